#!/bin/bash
# Installs, upgrades or removes sunwire as a service on Raspberry Pi OS or Debian.
#
#   sudo systemd/install.sh [HOST | NETWORK | SERIAL_PORT]
#   sudo systemd/install.sh --uninstall
#
# If there is no configuration yet, the target is scanned to make one. An existing configuration
# is never touched. With DESTDIR set, all goes below that folder and nothing starts.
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

uninstall() {
    [ ! -e "$unit" ] || service disable --quiet --now sunwire
    rm -rf "$unit" "$command" "$program" "$builds"
    service daemon-reload
    echo "sunwire is removed. Limits that it has set stay on devices without a timer of their own."
    echo "Kept: the configuration in $root/etc/sunwire, and the state in $state ($root/var/lib/sunwire)."
}

write_config() {
    local devices
    devices=$("$command" scan --config "$config" "$@")
    cat >"$config" <<EOF
[mqtt]
host = "localhost"
# username = "sunwire"  # its password goes into /etc/sunwire/mqtt_password

[http]
listen = "127.0.0.1:8480"  # "0.0.0.0:8480" shows the status page to your network

$devices
EOF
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
        start || true
        echo "The new version did not start, so the old one is back. See: journalctl -eu sunwire" >&2
    fi
    for build in "$builds"/*; do [ "$build" -ef "$program" ] || rm -rf "$build"; done
}

[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "This needs root: sudo $0 $*"
if [ "${1:-}" = --uninstall ]; then
    uninstall
    exit
fi
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "sunwire needs Python 3.11 or later, as in Raspberry Pi OS 12."

echo "Installing into $program"
install -d "$builds" "$root/usr/local/bin" "$root/etc/sunwire"
old='' new=$(mktemp -d "$builds/$(date +%F).XXXXXX")
trap clean_up EXIT
chmod 755 "$new"
bash "$source/systemd/build.sh" "$new" || fail "The build failed, so nothing has changed."
if [ -e "$program" ] && [ -e "$unit" ] && has_config; then
    "$new/bin/sunwire" check --config "$config" >/dev/null ||
        fail "The new version turns down the configuration, so nothing has changed."
    set_old_aside
fi
rm -rf "$program"
ln -s "$new" "$program"
ln -sf "$program/bin/sunwire" "$command"
install -D -m 644 "$source/systemd/sunwire.service" "$unit"
[ -e "$password" ] || install -m 600 /dev/null "$password"

if has_config; then
    echo "Keeping $config"
elif [ $# -gt 0 ]; then
    write_config "$@"
else
    echo "Installed. To find your devices and start, give the installer one of these, or a host:"
    "$command" scan | sed -n "s|^sunwire scan|  sudo $0|p"
    exit
fi

"$command" check --config "$config"
service enable --quiet sunwire
start || fail "sunwire did not start. See: journalctl -eu sunwire"
old=''
[ -n "$root" ] || echo "sunwire is running. Its log: journalctl -fu sunwire"
