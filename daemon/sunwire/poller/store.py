"""The state file: what must outlive the process. Written seldom, for the sake of an SD card."""

import asyncio
import contextlib
import fcntl
import os
import zlib
from itertools import count
from pathlib import Path
from typing import Any

import msgspec
import structlog
from msgspec import Struct

from sunwire.schema.device import Identity
from sunwire.schema.fields import Values
from sunwire.threads import in_thread

VERSION = 1
_PERIOD = 1800

log = structlog.get_logger()


class SavedCounter(Struct):
    value: int | float
    time: float  # when the device last confirmed it, in Unix time
    exact: bool  # nothing newer has been published


class Lease(Struct):
    """A timed command that is still to be undone."""

    asked: tuple[str, Any]  # control and value
    back: tuple[str, Any]
    lifetime: float
    due: float  # on the monotonic clock, which no time server moves
    boot: str  # the boot during which `due` has a meaning
    wall_due: float
    rebooted: bool = False


class Memory(Struct, omit_defaults=True):
    """Of one device."""

    driver: str = ""
    identity: Identity | None = None
    keys: list[str] = []
    counters: dict[str, SavedCounter] = {}
    asleep: bool = False
    inverted: bool = False  # import and export are exchanged in `counters`
    leases: dict[str, Lease] = {}
    asked: Values = {}  # the user's last value for each control
    configured: Values = {}  # the site's controls as the configuration last had them
    entities: dict[str, str] = {}  # each Home Assistant component ever announced, and its platform
    pages: dict[str, int] = {}  # those that are not in the first discovery message


class _Version(Struct):
    version: int


class _File(_Version):
    devices: dict[str, Memory]


class Store:
    def __init__(self, path: Path) -> None:
        self.devices: dict[str, Memory] = {}
        self._path = path
        self._may_write = True
        self._has_warned = False
        self._written = b""
        self._requests = self._served = 0
        self._lock = asyncio.Lock()
        self._guard: int | None = None
        # Tells this installation's topics from another's, also after the file was lost.
        self.owner = _installation(path)
        if self._take():
            self._load()
        else:
            self.owner, self._may_write = os.urandom(4).hex(), False
            self._warn("is in use by another sunwire", "give each its own `base_topic`")

    def close(self) -> None:
        if self._guard is not None:
            os.close(self._guard)
            self._guard = None

    def memory(self, device_id: str, driver: str) -> Memory:
        memory = self.devices.setdefault(device_id, Memory(driver))
        if memory.driver != driver:  # the id now names something else
            memory = self.devices[device_id] = Memory(
                driver, entities=memory.entities, pages=memory.pages
            )
        return memory

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_PERIOD)
            await self.save()

    async def save(self) -> None:
        """Returns once everything changed so far is on disk. Calls that overlap share a write."""
        self._requests += 1
        request = self._requests
        # Shielded, so that a cancelled caller cannot let a second writer at the same file.
        await asyncio.shield(self._save(request))

    async def _save(self, request: int) -> None:
        async with self._lock:
            if request <= self._served or not self._may_write:
                return
            self._served = self._requests
            data = msgspec.json.encode(_File(VERSION, self.devices))
            if data == self._written:
                return
            try:
                await in_thread(lambda: _replace(self._path, data))
            except OSError as error:
                self._warn(
                    f"cannot be written ({error.strerror})", "check `state_dir` and its disk"
                )
            else:
                self._written, self._has_warned = data, False

    def _take(self) -> bool:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._guard = os.open(self._path.with_suffix(".lock"), os.O_CREAT | os.O_RDONLY, 0o600)
            fcntl.flock(self._guard, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # other trouble shows when the file is read or written
            return not isinstance(error, BlockingIOError)
        return True

    def _load(self) -> None:
        try:
            data = self._path.read_bytes()
            if msgspec.json.decode(data, type=_Version).version > VERSION:
                self._may_write = False
                self._warn("is from a newer sunwire, and is left as it is", "upgrade, or move it")
                return
            self.devices = msgspec.json.decode(data, type=_File).devices
            self._written = data
        except FileNotFoundError:
            pass
        except OSError as error:
            self._may_write = False
            self._warn(f"cannot be read ({error.strerror})", "check `state_dir` and its owner")
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            self._set_aside()

    def _set_aside(self) -> None:
        names = (self._path.with_name(f"{self._path.name}.corrupt-{n}") for n in count(1))
        aside = next(name for name in names if not name.exists())
        try:
            self._path.rename(aside)
        except OSError:
            self._may_write = False
            self._warn("is corrupt, and is left as it is", "move it away")
        else:
            log.warning("the state file is corrupt; starting a new one", kept_as=str(aside))

    def _warn(self, problem: str, cure: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                f"the state file {problem}, so counters and timed commands will not survive "
                f"a restart; {cure}",
                path=str(self._path),
            )


def _installation(path: Path) -> str:
    machine = b""
    with contextlib.suppress(OSError):
        machine = Path("/etc/machine-id").read_bytes()
    return f"{zlib.crc32(machine + os.fsencode(f'{os.uname().nodename}:{path.absolute()}')):08x}"


def _replace(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not path.stat().st_mode & 0o222:
        raise PermissionError(0, "it is read-only")  # a rename would go ahead regardless
    temporary = path.with_name(f"{path.name}.new")
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
