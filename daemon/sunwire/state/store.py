"""The state file: what must outlive the process. Written seldom, for the sake of an SD card."""

import asyncio
import contextlib
import fcntl
import hashlib
import os
import shutil
import zlib
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import structlog
from msgspec import Struct

from sunwire.state.migrations import VERSION, migrate
from sunwire.threads import in_thread

S = TypeVar("S", bound=Struct)

OWN = "bridge"  # the record that is of no device
_PERIOD = 1800
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError)

log = structlog.get_logger()


class _Version(Struct):
    version: int


class _File(_Version):
    devices: dict[str, dict[str, Any]]
    running: bool = False


class Store:
    """A device's record is flat. Each section is a structure with some of its keys."""

    def __init__(self, path: Path) -> None:
        self._records: dict[str, dict[str, Any]] = {}  # what no section has taken
        self._sections: dict[str, dict[type, Any]] = {}
        self.has_crashed = False  # so the file is behind what was published
        self._is_running = True
        self._requests = self._served = 0
        self._lock = asyncio.Lock()
        self._guard: int | None = None
        self._open(path)

    async def move(self, path: Path) -> None:
        """Goes on in another file. Of a device that both know, this one knows better."""
        if path.resolve() != self._path.resolve():
            await self.save()
            async with self._lock:
                self.close()
                known, has_crashed = self._records, self.has_crashed
                old = self._path if self._may_write else None
                self._open(path)
                self._records, self.has_crashed = self._records | known, has_crashed
            await self.save()
            if old and self._may_write and not self._has_warned:
                with contextlib.suppress(OSError):
                    old.unlink()  # used again one day, it would end commands a second time

    def _open(self, path: Path) -> None:
        self._path = path
        self._may_write = True
        self._has_warned = self._is_set_aside = False
        self._written = b""  # the digest of what the file holds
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

    @property
    def ids(self) -> set[str]:
        return self._records.keys() - {OWN}

    def section(self, device_id: str, kind: type[S]) -> S:
        """The same object each time. Changes to it go into the next save."""
        record = self._records.setdefault(device_id, {})
        sections = self._sections.setdefault(device_id, {})
        if kind not in sections:
            given = {key: record.pop(key) for key in kind.__struct_fields__ if key in record}
            try:
                sections[kind] = msgspec.convert(given, kind)
            except msgspec.ValidationError:
                sections[kind] = kind()
                self._set_aside()
        found: S = sections[kind]
        return found

    def remove(self, device_id: str) -> None:
        self._records.pop(device_id, None)
        self._sections.pop(device_id, None)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_PERIOD)
            await self.save()

    async def save(self, *, last: bool = False) -> None:
        """Returns once everything changed so far is on disk. Calls that overlap share a write."""
        self._is_running &= not last
        self._requests += 1
        request = self._requests
        # Shielded, so that a cancelled caller cannot let a second writer at the same file.
        await asyncio.shield(self._save(request))

    async def _save(self, request: int) -> None:
        async with self._lock:
            if request <= self._served or not self._may_write:
                return
            self._served = self._requests
            data = self._encode()
            if (digest := _digest(data)) == self._written:
                return
            try:
                await in_thread(lambda: _replace(self._path, data))
            except OSError as error:
                self._warn(
                    f"cannot be written ({error.strerror})", "check `state_dir` and its disk"
                )
            else:
                self._written, self._has_warned = digest, False

    def _encode(self) -> bytearray:
        """One record at a time, so that a large plant is never in memory twice."""
        encoder = msgspec.json.Encoder()
        data = bytearray(encoder.encode({"version": VERSION, "running": self._is_running})[:-1])
        data += b',"devices":{'
        for device_id, rest in self._records.items():
            record = dict(rest)
            for section in self._sections.get(device_id, {}).values():
                record |= msgspec.to_builtins(section)
            if record or device_id != OWN:
                data += encoder.encode({device_id: record})[1:-1] + b","
        data[len(data) - data.endswith(b",") :] = b"}}"
        return data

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
            file = msgspec.json.decode(data, type=_File)
            self.has_crashed = file.running
            migrate(file.devices, file.version)
            self._records, self._written = file.devices, _digest(data)
        except FileNotFoundError:
            pass
        except OSError as error:
            self._may_write = False
            self._warn(f"cannot be read ({error.strerror})", "check `state_dir` and its owner")
        except (msgspec.DecodeError, *_MALFORMED):
            self._set_aside()

    def _set_aside(self) -> None:
        if self._is_set_aside:
            return
        self._is_set_aside = True
        names = (self._path.with_name(f"{self._path.name}.corrupt-{n}") for n in count(1))
        aside = next(name for name in names if not name.exists())
        try:
            shutil.copy(self._path, aside)
        except OSError:
            self._may_write = False
            self._warn("is corrupt, and is left as it is", "move it away")
        else:
            log.warning("the state file is corrupt; going on without that part", kept_as=str(aside))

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


def _digest(data: bytes | bytearray) -> bytes:
    return hashlib.blake2s(data).digest()


def _replace(path: Path, data: bytearray) -> None:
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
