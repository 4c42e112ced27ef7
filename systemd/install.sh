#!/bin/bash
# Installs or upgrades sunwire as a service on Raspberry Pi OS or Debian.
#
#   sudo systemd/install.sh [HOST | SERIAL_PORT]
#
# If there is no configuration yet, the host or port is scanned to make one. An existing
# configuration is never touched. With DESTDIR set, all goes below that folder and nothing starts.
set -euo pipefail
umask 022
source=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}
program=$root/opt/sunwire
config=$root/etc/sunwire/sunwire.toml

fail() { echo "$1" >&2; exit 1; }

[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "This needs root: sudo $0 $*"
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "sunwire needs Python 3.11 or later, as in Raspberry Pi OS 12."
if ! python3 -c 'import ensurepip' 2>/dev/null; then
    apt-get update -qq
    apt-get install -y -qq python3-venv
fi

echo "Installing into $program"
# After an upgrade of the system's Python, the old environment is of no use.
"$program/bin/python" -m pip --version >/dev/null 2>&1 || python3 -m venv --clear "$program"
"$program/bin/python" -m pip install --quiet --disable-pip-version-check --upgrade "${source}[web]"
install -d "$root/usr/local/bin" "$root/etc/sunwire"
ln -sf "$program/bin/sunwire" "$root/usr/local/bin/sunwire"
install -D -m 644 "$source/systemd/sunwire.service" "$root/etc/systemd/system/sunwire.service"
[ -e "$root/etc/sunwire/mqtt_password" ] || install -m 600 /dev/null "$root/etc/sunwire/mqtt_password"

if [ -e "$config" ] || [ -L "$config" ]; then
    echo "Keeping $config"
elif [ $# -gt 0 ]; then
    devices=$("$program/bin/sunwire" scan "$@")
    cat >"$config" <<EOF
[mqtt]
host = "localhost"
# username = "sunwire"  # its password goes into /etc/sunwire/mqtt_password

[http]
listen = "127.0.0.1:8480"  # "0.0.0.0:8480" shows the status page to your network

$devices
EOF
else
    echo "Installed. To find your devices and start: sudo $0 HOST_OR_SERIAL_PORT"
    exit 0
fi

"$program/bin/sunwire" check --config "$config"
if [ -z "$root" ]; then
    systemctl daemon-reload
    systemctl enable --quiet sunwire
    systemctl restart sunwire
    echo "sunwire is running. Its log: journalctl -fu sunwire"
fi
