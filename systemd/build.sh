#!/bin/bash
# Builds sunwire into a new virtual environment, for the installer and the image.
#
#   build.sh FOLDER
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
folder=$1

debian() {
    echo "Installing $*"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}
build() { "$folder/bin/python" -m pip install --quiet --disable-pip-version-check "${source}[web]" 2>&1; }

python3 -c 'import ensurepip' 2>/dev/null || debian python3-venv
python3 -m venv "$folder"
said=$(build) && exit

# msgspec and argon2 have no wheels for 32-bit ARM, so there they are compiled.
missing=()
command -v gcc >/dev/null && [ -e /usr/include/stdio.h ] || missing+=(gcc libc6-dev)
headers=$(python3 -c 'import sysconfig; print(sysconfig.get_path("include"))')
[ -e "$headers/Python.h" ] || missing+=(python3-dev)
! grep -q cffi <<<"$said" || compgen -G '/usr/include/*/ffi.h' >/dev/null || missing+=(libffi-dev)
if [ ${#missing[@]} -gt 0 ] && grep -qiE 'build(ing)? .*wheel|failed to build|gcc|Python\.h' <<<"$said"; then
    echo "A library has to be compiled for this machine, which takes some minutes."
    debian "${missing[@]}"
    said=$(build) && exit
fi
echo "$said" >&2
exit 1
