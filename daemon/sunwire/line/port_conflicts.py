"""Finding another reader of a serial port. A getty takes no lock, and steals replies."""

import contextlib
import os
from pathlib import Path

_CONSOLES = Path("/sys/class/tty/console/active")
_UNITS = Path("/run/systemd/units")
_CURE = "turn the serial console off (raspi-config, Interface Options), or stop"


def find_conflict(device: str) -> str | None:
    """The confined service cannot see other processes, so the system's own lists are asked too."""
    name = Path(device).name
    unit = f"serial-getty@{name}.service"
    if os.path.lexists(_UNITS / f"invocation:{unit}"):
        return f"a getty reads {device} too, and steals replies; {_CURE} {unit}"
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            files = _open_files(process)
            # Whoever holds a pseudo-terminal's other end is the device, and no rival.
            is_far_end = any(each.endswith("/ptmx") for each in files)
            # In a container, the same name is another terminal.
            is_same = device in files and files[device].samefile(device)
            if is_same and not is_far_end and int(process.name) != os.getpid():
                program = f"{(process / 'comm').read_text().strip()!r} (process {process.name})"
                return (
                    f"{program} has {device} open too, and steals replies as a getty does; stop it"
                )
    with contextlib.suppress(OSError):
        if name in _CONSOLES.read_text().split():
            return f"{device} is the system's console, whose getty steals replies; {_CURE} that"
    return None


def _open_files(process: Path) -> dict[str, Path]:
    files = {}
    for link in (process / "fd").iterdir():
        with contextlib.suppress(OSError):
            files[str(link.readlink())] = link
    return files
