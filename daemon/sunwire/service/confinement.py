"""What the systemd service cannot reach, although whoever runs `sunwire check` can."""

import contextlib
import os
import shlex
import stat
from pathlib import Path

from sunwire import drivers
from sunwire.config.load import CREDENTIAL
from sunwire.config.model import Config

_CONFIG, _UNIT = Path("etc/sunwire/sunwire.toml"), Path("etc/systemd/system/sunwire.service")
_HIDDEN = ("home", "root", "run/user", "tmp", "var/tmp")
_WRITABLE = ("var/lib/sunwire", "var/lib/private/sunwire")
_OWN_NAMES = {"sunwire", "dialout"}


def installed_below(path: Path) -> Path | None:
    """The root of the installation, if this is the service's configuration."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 - it may be a link to somewhere else
    root = Path(*path.parts[: -len(_CONFIG.parts)])
    return root if path == root / _CONFIG and (root / _UNIT).exists() else None


def is_customised(root: Path) -> bool:
    """Then the service may well have more rights."""
    return Path(f"{root / _UNIT}.d").exists()


def problems(config: Config, root: Path) -> list[str]:
    folder, mqtt = root / _CONFIG.parent, config.mqtt
    elsewhere = f"put the password into {folder / CREDENTIAL}, which stays private,"
    cures = {
        root / _CONFIG: f"{elsewhere} remove `password`, and run: "
        * bool(mqtt.password and not mqtt.password_file)
    }
    for device in config.devices.values():
        cures |= dict.fromkeys(drivers.family(device.table.driver).files(device.options), "")
    cures |= dict.fromkeys(mqtt.certificates, "")
    found = []
    for file, preparation in cures.items():
        if obstacle := _obstacle(file, root):
            cure = preparation + _cure(obstacle, folder, root)
            if str(file) == mqtt.key_file:
                cure = "hand it over with a LoadCredential= line (sudo systemctl edit sunwire)"
            found.append(f"{file}: the service cannot read this; {cure}")
    secret = Path(mqtt.password_file or folder / CREDENTIAL)
    if secret != folder / CREDENTIAL and _obstacle(secret, root):
        cure = f"{elsewhere} and remove `password_file`"
        found.append(f"{secret}: the service cannot read this; {cure}")
    if config.is_state_dir_given and not _is_below(config.state_dir, root, _WRITABLE):
        found.append(f"{config.state_dir}: the service cannot write here; remove `state_dir`")
    return found


def _cure(obstacle: Path, folder: Path, root: Path) -> str:
    if _is_below(obstacle, root, _HIDDEN):
        return f"move it into {folder}"
    return f"sudo chmod {'o+x' if obstacle.is_dir() else '644'} {shlex.quote(str(obstacle))}"


def _is_below(path: Path, root: Path, folders: tuple[str, ...]) -> bool:
    return any(path.resolve().is_relative_to(root.resolve() / each) for each in folders)


def _obstacle(file: Path, root: Path) -> Path | None:
    file, root = file.resolve(), root.resolve()
    if _is_below(file, root, _HIDDEN):
        return file
    for each in (file, *file.parents):
        is_checked = root in each.parents and "credentials" not in file.parts
        if is_checked and not _is_open(each, stat.S_IROTH if each == file else stat.S_IXOTH):
            return each
    return None


def _is_open(path: Path, right: int) -> bool:
    mode = path.stat().st_mode
    with contextlib.suppress(KeyError):
        if (path.group() in _OWN_NAMES and mode & right << 3) or path.owner() in _OWN_NAMES:
            return True
    return bool(mode & right)
