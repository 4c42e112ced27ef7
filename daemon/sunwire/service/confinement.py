"""What the systemd service cannot reach, although whoever runs `sunwire check` can."""

import contextlib
import os
import shlex
import stat
from pathlib import Path

from sunwire import drivers
from sunwire.config.load import CREDENTIAL
from sunwire.config.model import Config, Mqtt

_CONFIG, _UNIT = Path("etc/sunwire/sunwire.toml"), Path("etc/systemd/system/sunwire.service")
_SETUP_RIGHTS = "10-setup.conf"
_HIDDEN = ("home", "root", "run/user", "tmp", "var/tmp")
_STATE = "var/lib/private/sunwire"
_WRITABLE = ("var/lib/sunwire", _STATE)
_OWN_NAMES = {"sunwire", "sunwire-setup", "dialout", "plugdev"}


def installed_below(path: Path) -> Path | None:
    """The root of the installation, if this is the service's configuration."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 - it may be a link to somewhere else
    root = Path(*path.parts[: -len(_CONFIG.parts)])
    return root if path == root / _CONFIG and (root / _UNIT).exists() else None


def state_dir(root: Path) -> Path:
    """Where the service keeps its state, which systemd tells only the service itself."""
    return root / _STATE


def is_customised(root: Path) -> bool:
    """Then the service may well have more rights."""
    return any(each.name != _SETUP_RIGHTS for each in _drop_ins(root))


def setup_rights_warning(path: Path, has_setup: bool) -> str | None:
    """The service may write its configuration if that had set-up on at the last installation."""
    root = installed_below(path)
    if root is None or has_setup == any(each.name == _SETUP_RIGHTS for each in _drop_ins(root)):
        return None
    if has_setup:
        return (
            "the service may not write this file; to let it, run: sudo systemd/install.sh --setup"
        )
    return "the service may still write this file; to end that, run: sudo systemd/install.sh"


def _drop_ins(root: Path) -> list[Path]:
    return [*Path(f"{root / _UNIT}.d").glob("*")]


def problems(config: Config, root: Path) -> list[str]:
    folder = root / _CONFIG.parent
    found = []
    for file in _files_to_read(config, root):
        if obstacle := _obstacle(file, root):
            cure = _cure(file, obstacle, config.mqtt, root)
            found.append(f"{file}: the service cannot read this; {cure}")
    secret = Path(config.mqtt.password_file or folder / CREDENTIAL)
    if secret != folder / CREDENTIAL and _obstacle(secret, root):
        cure = f"{_move_the_password(folder)} and remove `password_file`"
        found.append(f"{secret}: the service cannot read this; {cure}")
    if config.is_state_dir_given and not _is_below(config.state_dir, root, _WRITABLE):
        found.append(f"{config.state_dir}: the service cannot write here; remove `state_dir`")
    return found


def _files_to_read(config: Config, root: Path) -> list[Path]:
    """The configuration, its maps and its certificates, each once."""
    files = [root / _CONFIG]
    for device in config.devices.values():
        files += drivers.family(device.table.driver).files(device.options)
    files += config.mqtt.certificates
    return list(dict.fromkeys(files))


def _cure(file: Path, obstacle: Path, mqtt: Mqtt, root: Path) -> str:
    """The owner is never told to make a private key or a password readable for everyone."""
    if str(file) == mqtt.key_file:
        return "hand it over with a LoadCredential= line (sudo systemctl edit sunwire)"
    folder = root / _CONFIG.parent
    if _is_below(obstacle, root, _HIDDEN):
        cure = f"move it into {folder}"
    else:
        cure = f"sudo chmod {'o+x' if obstacle.is_dir() else '644'} {shlex.quote(str(obstacle))}"
    if file == root / _CONFIG and mqtt.password and not mqtt.password_file:
        return f"{_move_the_password(folder)} remove `password`, and run: {cure}"
    return cure


def _move_the_password(folder: Path) -> str:
    return f"put the password into {folder / CREDENTIAL}, which stays private,"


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
    group_right = right << 3  # `right` is the bit for others.
    with contextlib.suppress(KeyError):  # The owner or the group has no name.
        if (path.group() in _OWN_NAMES and mode & group_right) or path.owner() in _OWN_NAMES:
            return True
    return bool(mode & right)
