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
state=$root/var/lib/private/sunwire

fail() { echo "$1" >&2; exit 1; }
service() { [ -n "$root" ] || systemctl "$@"; }
has_config() { [ -e "$config" ] || [ -L "$config" ]; }
is_upgrade() { [ -e "$program" ] && [ -e "$unit" ] && has_config; }
step() { "$new/bin/python" -P -m sunwire.cli.installer "$@"; }

usage() {
    cat <<EOF
usage: sudo $0 [TARGET] [--broker HOST[:PORT]] [--user NAME]
       sudo $0 --uninstall

TARGET    Where your devices are: an address, a network such as 192.168.1.0/24, or a
          serial port. It is scanned if there is no configuration yet. Flags that are not
          named here go to \`sunwire scan\`.
--broker  The MQTT broker, often the Home Assistant machine. The default is this machine.
--user    The login at that broker. The installer asks for its password.

Of an existing configuration, only what --broker and --user name is changed.
EOF
}

read_arguments() {
    broker='' user='' scan_arguments=() is_uninstalling=''
    while [ $# -gt 0 ]; do
        case $1 in
        -h | --help) usage && exit ;;
        --broker | --user | --username)
            [[ ${2:-} == [!-]* ]] || fail "$1 needs a value. See: $0 --help"
            set -- "$1=$2" "${@:3}"
            continue
            ;;
        --uninstall) is_uninstalling=yes ;;
        --broker=*) broker=${1#*=} ;;
        --user=* | --username=*) user=${1#*=} ;;
        --pass*) fail "The password is no flag, since others could see it. --user asks for it." ;;
        *) scan_arguments+=("$1") ;;
        esac
        shift
    done
    [ -z "$is_uninstalling" ] || [ -z "$broker$user${scan_arguments[*]}" ] ||
        fail "--uninstall takes nothing else."
}

# A script can give the password on the standard input.
ask_for_password() {
    IFS= read -rs -p "The broker's password for $user: " new_password || true
    [ ! -t 0 ] || echo
    [ -n "$new_password" ] || echo "No password was given, so any that is stored stays."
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
}

restore_login() {
    cmp -s "$kept/config" "$config" || cat "$kept/config" >"$config"
    cmp -s "$kept/password" "$password" || cat "$kept/password" >"$password"
}

# The file gets its name only when it is whole, so that a scan that finds nothing can be repeated.
write_config() {
    local draft=$config.new devices
    {
        echo '[mqtt]'
        echo 'host = "localhost"'
        [ -n "$user" ] || echo '# username = "sunwire"  # its password goes into /etc/sunwire/mqtt_password'
        echo
        echo '[http]'
        echo 'listen = "127.0.0.1:8480"  # "0.0.0.0:8480" shows the status page to your network'
    } >"$draft"
    set_broker "$draft"
    devices=$("$command" scan --config "$draft" "${scan_arguments[@]}")
    printf '\n%s\n' "$devices" >>"$draft"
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
        start || true
        echo "The new version did not start, so the old one is back. See: journalctl -eu sunwire" >&2
    fi
    rm -f "$config.new"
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
new_password=''
if [ -n "$user" ] && { has_config || [ ${#scan_arguments[@]} -gt 0 ]; }; then
    ask_for_password
fi

echo "Installing into $program"
install -d "$builds" "$root/usr/local/bin" "$root/etc/sunwire"
old='' new=$(mktemp -d "$builds/$(date +%F).XXXXXX")
trap clean_up EXIT
chmod 755 "$new"
bash "$source/systemd/build.sh" "$new" || fail "The build failed, so nothing has changed."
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
elif [ ${#scan_arguments[@]} -gt 0 ]; then
    write_config
else
    list_targets
    exit
fi

"$command" check --config "$config"
service enable --quiet sunwire
started_at=$(date +%s.%N)
start || fail "sunwire did not start. See: journalctl -eu sunwire"
old=''
[ -z "$root" ] || exit 0
echo
echo "sunwire is running. Its log: journalctl -fu sunwire"
step report-arrival "$config" --since "$started_at"
echo "To prove its values on your own plant, run this by day: sunwire verify"
