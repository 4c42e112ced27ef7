#!/bin/bash
# Installs, upgrades or removes sunwire as a service on Raspberry Pi OS or Debian.
#
# See `usage` below. With DESTDIR set, all goes below that folder and nothing starts.
set -euo pipefail
umask 022
source=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}
builds=$root/opt/sunwire-builds # an environment cannot be moved, so the program is a link to one
program=$root/opt/sunwire
command=$root/usr/local/bin/sunwire
unit=$root/etc/systemd/system/sunwire.service
config=$root/etc/sunwire/sunwire.toml
password=$root/etc/sunwire/mqtt_password
page_password=$root/etc/sunwire/page_password
setup_rights=$unit.d/10-setup.conf # It comes before the owner's own, whose credentials then stay.
setup_user=sunwire-setup
state=$root/var/lib/private/sunwire

fail() { echo "$1" >&2; exit 1; }
service() { [ -n "$root" ] || systemctl "$@"; }
has_config() { [ -e "$config" ] || [ -L "$config" ]; }
is_upgrade() { [ -e "$program" ] && [ -e "$unit" ] && has_config; }
step() { "$new/bin/python" -P -m sunwire.cli.installer "$@"; }

usage() {
    cat <<EOF
usage: sudo $0 [--setup] [TARGET] [--broker HOST[:PORT]] [--user NAME]
       sudo $0 --uninstall

--setup   Lets you set up everything in a browser. The installer asks for a password for
          that, and prints the address to open.
TARGET    Where your devices are: an address, a network such as 192.168.1.0/24, or a
          serial port. It is scanned if there is no configuration yet. Flags that are not
          named here go to \`sunwire scan\`.
--broker  The MQTT broker, often the Home Assistant machine. The default is this machine.
--user    The login at that broker. The installer asks for its password.

Of an existing configuration, only what --setup, --broker and --user name is changed.
EOF
}

read_arguments() {
    broker='' user='' scan_arguments=() is_uninstalling='' wants_setup=''
    while [ $# -gt 0 ]; do
        case $1 in
        -h | --help) usage && exit ;;
        --broker | --user | --username)
            [[ ${2:-} == [!-]* ]] || fail "$1 needs a value. See: $0 --help"
            set -- "$1=$2" "${@:3}"
            continue
            ;;
        --uninstall) is_uninstalling=yes ;;
        --setup) wants_setup=yes ;;
        --broker=*) broker=${1#*=} ;;
        --user=* | --username=*) user=${1#*=} ;;
        --pass*) fail "The password is no flag, since others could see it. --user asks for it." ;;
        *) scan_arguments+=("$1") ;;
        esac
        shift
    done
    [ -z "$is_uninstalling" ] || [ -z "$wants_setup$broker$user${scan_arguments[*]}" ] ||
        fail "--uninstall takes nothing else."
}

# A script can give the password on the standard input.
ask_for_password() {
    IFS= read -rs -p "The broker's password for $user: " new_password || true
    [ ! -t 0 ] || echo
    [ -n "$new_password" ] || echo "No password was given, so any that is stored stays."
}

# It is asked for before the build, so that nobody has to wait at the keyboard.
ask_for_page_password() {
    local again kept=''
    [ ! -s "$page_password" ] || kept=', or nothing to keep the present one'
    while true; do
        IFS= read -rs -p "A password for sunwire's page, of 8 characters or more$kept: " new_page_password ||
            [ ! -t 0 ] || fail "No password was given, so nothing has changed."
        [ ! -t 0 ] || echo
        [ -n "$new_page_password" ] || [ -z "$kept" ] || return 0
        if [ "$(printf %s "$new_page_password" | LC_ALL=C.UTF-8 wc -m)" -lt 8 ]; then
            [ -t 0 ] || fail "The page's password needs 8 characters or more, so nothing has changed."
            echo "That is too short."
            continue
        fi
        [ -t 0 ] || return 0
        IFS= read -rs -p "The same again: " again && echo
        [ "$again" != "$new_page_password" ] || return 0
        echo "The two are not the same."
    done
}

has_setup_user() { [ -z "$root" ] && getent -s files passwd $setup_user >/dev/null; }

# The service may write its configuration only while that has set-up turned on.
match_rights_to_config() {
    if step has-setup "$config"; then give_rights; else take_rights_back; fi
}

give_rights() {
    install -D -m 644 "$source/systemd/setup.conf" "$setup_rights"
    [ -z "$root" ] || return 0
    has_setup_user || useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin $setup_user
    for file in /etc/sunwire "$config" "$password" "$page_password"; do
        [ ! -e "$file" ] || chown -h $setup_user "$file"
    done
}

take_rights_back() {
    rm -f "$setup_rights"
    [ ! -d "$unit.d" ] || rmdir --ignore-fail-on-non-empty "$unit.d"
    has_setup_user || return 0
    [ ! -d /etc/sunwire ] || chown -hR --from=$setup_user root /etc/sunwire
    [ ! -d /etc/sunwire ] || chown -hR --from=:$setup_user :root /etc/sunwire
}

# The service makes no links, and root must not be led by one to write somewhere else.
refuse_services_links() {
    has_setup_user && [ -d /etc/sunwire ] || return 0
    local link
    link=$(find /etc/sunwire -type l -group $setup_user -print -quit)
    [ -z "$link" ] || fail "$link is a link that the service has made. Remove it, and try again."
}

# The state is kept either way, so a new installation can still put back what this could not.
put_back() {
    has_config && [ -x "$command" ] || return 0
    STATE_DIRECTORY=$state "$command" put-back --config "$config" ||
        echo "Not everything was put back. Set it in the maker's app, or install sunwire again." >&2
}

uninstall() {
    [ ! -e "$unit" ] || service disable --quiet --now sunwire
    put_back
    rm -rf "$unit" "$command" "$program" "$builds"
    take_rights_back
    ! has_setup_user || userdel $setup_user
    service daemon-reload
    echo "sunwire is removed."
    echo "Kept: the configuration in $root/etc/sunwire, and the state in $state ($root/var/lib/sunwire)."
}

set_broker() {
    [ -n "$broker$user" ] || return 0
    step set-broker "$1" --broker="$broker" --user="$user" ${new_password:+--new-password}
    [ -z "$new_password" ] || printf '%s\n' "$new_password" >"$password"
}

# The old version gets these back if the new one does not start.
keep_login() {
    kept=$(mktemp -d "$builds/kept.XXXXXX")
    cat "$config" >"$kept/config"
    cat "$password" >"$kept/password"
    [ ! -e "$page_password" ] || cat "$page_password" >"$kept/page_password"
}

restore_login() {
    cmp -s "$kept/config" "$config" || cat "$kept/config" >"$config"
    cmp -s "$kept/password" "$password" || cat "$kept/password" >"$password"
    if [ -e "$kept/page_password" ]; then cat "$kept/page_password" >"$page_password"; else rm -f "$page_password"; fi
}

# The file gets its name only when it is whole, so that a scan that finds nothing can be repeated.
write_config() {
    local draft=$config.draft devices
    {
        echo '[mqtt]'
        echo 'host = "localhost"'
        [ -n "$user$wants_setup" ] || echo '# username = "sunwire"  # its password goes into /etc/sunwire/mqtt_password'
        echo
        echo '[http]'
        [ -n "$wants_setup" ] ||
            echo 'listen = "127.0.0.1:8480"  # "0.0.0.0:8480" shows the page to your network'
    } >"$draft"
    set_broker "$draft"
    if [ ${#scan_arguments[@]} -gt 0 ]; then
        devices=$("$command" scan --config "$draft" "${scan_arguments[@]}")
        printf '\n%s\n' "$devices" >>"$draft"
    fi
    mv "$draft" "$config"
}

list_targets() {
    local flags='' target
    [ -z "$broker" ] || flags+=" --broker ${broker@Q}"
    [ -z "$user" ] || flags+=" --user ${user@Q}"
    echo "Installed. To find your devices and start, run one of these, or name a device's address:"
    "$command" scan | sed -n 's/^sunwire scan //p' | while read -r target; do
        echo "  sudo $0$flags $target"
    done
    echo "Or set it up in a browser: sudo $0 --setup"
}

start() {
    service daemon-reload
    service restart sunwire || return
    [ -n "$root" ] && return
    local process
    process=$(systemctl show --value -p MainPID sunwire)
    sleep 3
    [ "$process" != 0 ] && [ "$process" = "$(systemctl show --value -p MainPID sunwire)" ]
}

# The state is kept too: the old version could not read what the new one makes of it.
set_old_aside() {
    service stop sunwire
    had_rights=$([ ! -e "$setup_rights" ] || echo yes)
    old=$(mktemp -d "$builds/old.XXXXXX")
    cp -a "$unit" "$old/unit"
    [ ! -d "$state" ] || cp -a "$state" "$old/state"
    mv -T "$program" "$old/program"
}

clean_up() {
    if [ -n "$old" ]; then
        service stop sunwire
        rm -f "$program"
        mv -T "$old/program" "$program"
        cp -a "$old/unit" "$unit"
        [ ! -d "$old/state" ] || cp -a "$old/state/." "$state"
        restore_login
        if [ -n "$had_rights" ]; then give_rights; else take_rights_back; fi
        start || true
        echo "The new version did not start, so the old one is back. See: journalctl -eu sunwire" >&2
    fi
    rm -f "$config.draft"
    for build in "$builds"/*; do [ "$build" -ef "$program" ] || rm -rf "$build"; done
}

read_arguments "$@"
[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "This needs root: sudo $0 $*"
if [ -n "$is_uninstalling" ]; then
    uninstall
    exit
fi
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "sunwire needs Python 3.11 or later, as in Raspberry Pi OS 12."
new_password='' new_page_password=''
if [ -n "$user" ] && { has_config || [ -n "$wants_setup${scan_arguments[*]}" ]; }; then
    ask_for_password
fi
[ -z "$wants_setup" ] || ask_for_page_password

echo "Installing into $program"
install -d "$builds" "$root/usr/local/bin" "$root/etc/sunwire"
old='' new=$(mktemp -d "$builds/$(date +%F).XXXXXX")
trap clean_up EXIT
chmod 755 "$new"
bash "$source/systemd/build.sh" "$new" || fail "The build failed, so nothing has changed."
refuse_services_links
[ -e "$password" ] || install -m 600 /dev/null "$password"
if is_upgrade; then
    "$new/bin/sunwire" check --config "$config" >/dev/null ||
        fail "The new version turns down the configuration, so nothing has changed."
    keep_login
fi
if has_config; then set_broker "$config"; fi
if is_upgrade; then set_old_aside; fi
rm -rf "$program"
ln -s "$new" "$program"
ln -sf "$program/bin/sunwire" "$command"
install -D -m 644 "$source/systemd/sunwire.service" "$unit"

if has_config; then
    echo "Keeping the devices of $config"
    [ ${#scan_arguments[@]} = 0 ] ||
        echo "Only if one is missing, add it with: sunwire scan ${scan_arguments[*]} | sudo tee -a $config"
elif [ -n "$wants_setup${scan_arguments[*]}" ]; then
    write_config
else
    list_targets
    exit
fi

[ -z "$wants_setup" ] || step turn-on-setup "$config"
match_rights_to_config
[ -z "$new_page_password" ] || printf '%s\n' "$new_page_password" | "$command" password --config "$config" >/dev/null
"$command" check --config "$config"
service enable --quiet sunwire
started_at=$(date +%s.%N)
start || fail "sunwire did not start. See: journalctl -eu sunwire"
old=''
echo
if [ -z "$root" ]; then
    echo "sunwire is running. Its log: journalctl -fu sunwire"
    step report-arrival "$config" --since "$started_at"
fi
step whats-next "$config"
