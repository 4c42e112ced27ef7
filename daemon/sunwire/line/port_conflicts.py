"""Finding another reader of a serial port. A getty takes no lock, and steals replies.

This only serves to explain a silence, so whatever cannot be read here counts as no conflict.
"""

import contextlib
import os
from pathlib import Path

from sunwire.line.serial import SerialPort

_CONSOLES = Path("/sys/class/tty/console/active")
_SYSTEMD_UNITS = Path("/run/systemd/units")
_CURE = "turn the serial console off (raspi-config, Interface Options), or stop"
# The search goes through all processes, which is too much for each timeout of a sleeping inverter.
_SEARCH_EVERY = 60  # s


class ConflictFinder:
    def __init__(self) -> None:
        self._conflict: str | None = None
        self._searched_at: float | None = None

    def find(self, port: SerialPort, now: float) -> str | None:
        """A message that names the other reader and the cure."""
        if self._searched_at is None or now > self._searched_at + _SEARCH_EVERY:
            self._searched_at = now
            self._conflict = find_conflict(port.key)
        return self._conflict


def find_conflict(device: str) -> str | None:
    """The confined service cannot see other processes, so the system's own lists are asked too."""
    return _running_getty(device) or _other_process(device) or _system_console(device)


def _running_getty(device: str) -> str | None:
    service = f"serial-getty@{Path(device).name}.service"
    if os.path.lexists(_SYSTEMD_UNITS / f"invocation:{service}"):
        return f"a getty reads {device} too, and steals replies; {_CURE} {service}"
    return None


def _other_process(device: str) -> str | None:
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if int(process.name) != os.getpid() and _reads(process, device):
                name = (process / "comm").read_text().strip()
                return (
                    f"{name!r} (process {process.name}) has {device} open too, "
                    "and steals replies as a getty does; stop it"
                )
    return None


def _reads(process: Path, device: str) -> bool:
    links = _open_files(process)
    # Whoever holds a pseudo-terminal's other end is the simulated device, and steals nothing.
    if any(path.endswith("/ptmx") for path in links):
        return False
    # In a container, the same name is another terminal.
    return device in links and links[device].samefile(device)


def _open_files(process: Path) -> dict[str, Path]:
    """The path of each file that a process has open, with the link to it in /proc."""
    links = {}
    for link in (process / "fd").iterdir():
        with contextlib.suppress(OSError):
            links[str(link.readlink())] = link
    return links


def _system_console(device: str) -> str | None:
    with contextlib.suppress(OSError):
        if Path(device).name in _CONSOLES.read_text().split():
            return f"{device} is the system's console, whose getty steals replies; {_CURE} that"
    return None
