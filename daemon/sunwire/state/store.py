"""The state file: what must outlive the process. Written seldom, for the sake of an SD card."""

import asyncio
import contextlib
import fcntl
import hashlib
import mmap
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import msgspec
import structlog
from msgspec import Struct

from sunwire.files import replace_file
from sunwire.state.records import DeviceRecord, UnitRecord
from sunwire.threads import in_thread

VERSION = 4
# A save takes no longer than this, unless the disk stalls. Whoever waits for one gives up then.
HEALTHY_SAVE = 1  # s
_PERIOD = 1800
_MALFORMED = (
    msgspec.DecodeError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RecursionError,
)

log = structlog.get_logger()


class _TooNew(Exception):
    """The file is of a later version than this one."""


class _Version(Struct):
    version: int


class Content(_Version):
    devices: dict[str, dict[str, Any]]
    spare_units: list[dict[str, Any]] = []
    running: bool = False
    config: str | None = None


class Store:
    def __init__(self, path: Path, config_path: Path | None = None) -> None:
        """`config_path` is noted in the file, so that a start can tell whose it is."""
        self.devices: dict[str, DeviceRecord] = {}  # by id, also of those that have left
        self.spare_units: list[UnitRecord] = []  # that no device has now
        self.was_left_running = False  # the last run did not stop in good order
        self.trouble: str | None = None  # Why the last save has failed, if it has.
        self.loss: str | None = None  # Why something that the file held is not known, if so.
        self._config_path = config_path and str(config_path)
        self._is_running = True
        self._next_save: asyncio.Task[str | None] | None = None  # It has not begun to write yet.
        self._saves: set[asyncio.Task[str | None]] = set()  # All that have not ended.
        self._former_files: list[tuple[Path | None, int | None]] = []  # Each with its lock.
        self._lock = asyncio.Lock()
        self._lock_file: int | None = None
        self._open(path)

    def device(self, device_id: str) -> DeviceRecord:
        if device_id not in self.devices:
            self.devices[device_id] = DeviceRecord(device_id, {}, self._set_aside)
        return self.devices[device_id]

    def add_spare_unit(self, saved: dict[str, Any]) -> None:
        """Takes a unit's record from another file."""
        unit = UnitRecord(saved, self._set_aside)
        unit.tag.left_at = time.time()
        self.spare_units.append(unit)

    def add_devices(self, saved: dict[str, dict[str, Any]]) -> list[DeviceRecord]:
        """Takes the records of a file."""
        added = [DeviceRecord(name, each, self._set_aside) for name, each in saved.items()]
        self.devices |= {record.id: record for record in added}
        return added

    def content(self) -> bytes:
        """What a save would write now."""
        return b"".join(self._pieces())

    def move(self, path: Path) -> None:
        """Goes on in another file, with all that it knows. The old one goes after that."""
        if path.resolve() == self._path.resolve():
            return
        # An earlier move may still hold the lock of the file that this one goes back to.
        self._release_former_files(only=path)
        self._former_files.append((None if self._obstacle else self._path, self._lock_file))
        self._lock_file = None
        self._open(path, is_moving=True)
        self.save()

    def close(self) -> None:
        self._release_former_files()
        if self._lock_file is not None:
            os.close(self._lock_file)
            self._lock_file = None

    async def run(self) -> None:
        while True:
            # The first save marks the file as in use, which tells the next start of a crash.
            self.save()
            await asyncio.sleep(_PERIOD)

    def save(self, *, last: bool = False) -> asyncio.Future[str | None]:
        """Has all that was changed so far written. Calls that overlap share a write.

        The result says why the file could not be written, or is None. Nobody has to await it.
        """
        self._is_running &= not last
        if self._next_save is None:
            self._next_save = asyncio.create_task(self._save())
            self._saves.add(self._next_save)
            self._next_save.add_done_callback(self._saves.discard)
        # Shielded, so that a cancelled caller cannot let a second writer at the same file.
        return asyncio.shield(self._next_save)

    async def wait_briefly(self, seconds: float = HEALTHY_SAVE) -> None:
        """Returns once the saves that were asked for have ended, or the disk is seen to stall."""
        if self._saves:
            await asyncio.wait(self._saves, timeout=seconds)

    def _open(self, path: Path, *, is_moving: bool = False) -> None:
        self._path = path
        self._obstacle: str | None = None  # Why the file must not be written.
        self._has_warned = self._is_set_aside = False
        self._written = b""  # the digest of what the file holds
        # Tells this installation's topics from another's, also after the file was lost.
        self.owner = _installation(path)
        try:
            self._lock_file = lock(path)
        except BlockingIOError:
            self.owner = os.urandom(4).hex()
            self._leave_alone("is in use by another sunwire", "give each its own `base_topic`")
            return
        except OSError:
            pass  # other trouble shows when the file is read or written
        # After a move, what is in memory is later than whatever the new file may hold.
        if (file := self._read()) and not is_moving:
            self._take(file)

    def _take(self, file: Content) -> None:
        self.was_left_running = file.running
        self.spare_units = [UnitRecord(saved, self._set_aside) for saved in file.spare_units]
        self.add_devices(file.devices)

    async def _save(self) -> str | None:
        async with self._lock:
            self._next_save = None
            self.trouble = self._obstacle or await self._write()
            return self.trouble

    async def _write(self) -> str | None:
        path, data = self._path, self._encode()
        if (digest := _digest(data)) == self._written:
            return None
        try:
            await in_thread(lambda: _replace(path, data))
        except OSError as error:
            problem = f"cannot be written ({error.strerror})"
            self._warn(problem, "check `state_dir` and its disk")
            self._written = b""  # It may have got as far as the new content.
            return problem
        if path == self._path:
            self._written, self._has_warned = digest, False
            self._remove_former_files()
        return None

    def _remove_former_files(self) -> None:
        """Used again one day, each would be a stale file."""
        for path, _ in self._former_files:
            if path:
                with contextlib.suppress(OSError):
                    path.unlink()
        self._release_former_files()

    def _release_former_files(self, only: Path | None = None) -> None:
        for path, lock_file in list(self._former_files):
            if only in (None, path):
                self._former_files.remove((path, lock_file))
                if lock_file is not None:
                    os.close(lock_file)

    def _encode(self) -> mmap.mmap:
        """Into memory that the system gets back. The heap would keep a large plant's megabytes."""
        data = mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
        for piece in self._pieces():
            if data.tell() + len(piece) > len(data):
                data.resize(2 * (len(data) + len(piece)))
            data.write(piece)
        data.resize(data.tell())
        return data

    def _pieces(self) -> Iterator[bytes]:
        """One record at a time, so that a large plant is never in memory twice."""
        encode = msgspec.json.Encoder().encode
        head = {
            "version": VERSION,
            "running": self._is_running,
            "config": self._config_path,
            "spare_units": [unit.to_json() for unit in self.spare_units],
        }
        yield encode(head).removesuffix(b"}") + b',"devices":{'
        separator = b""
        for device_id, record in self.devices.items():
            yield separator + encode(device_id) + b":" + encode(record.to_json())
            separator = b","
        yield b"}}"

    def _read(self) -> Content | None:
        try:
            return _parse(self._path.read_bytes())
        except _TooNew:
            self._leave_alone(
                "is from a newer sunwire, and is left as it is", "upgrade, or move it"
            )
        except FileNotFoundError:
            pass
        except OSError as error:
            self._leave_alone(
                f"cannot be read ({error.strerror})", "check `state_dir` and its owner"
            )
        except _MALFORMED:
            self._set_aside()
        return None

    def _set_aside(self) -> None:
        if self._is_set_aside:
            return
        self._is_set_aside = True
        self.loss = "is corrupt"
        names = (self._path.with_name(f"{self._path.name}.corrupt-{n}") for n in count(1))
        aside = next(name for name in names if not name.exists())
        try:
            shutil.copy(self._path, aside)
        except OSError:
            self._leave_alone("is corrupt, and is left as it is", "move it away")
        else:
            log.warning("the state file is corrupt; going on without that part", kept_as=str(aside))

    def _leave_alone(self, problem: str, cure: str) -> None:
        self._obstacle = self.loss = problem
        self._warn(problem, cure)

    def _warn(self, problem: str, cure: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                f"the state file {problem}, so counters and timed commands will not survive "
                f"a restart; {cure}",
                path=str(self._path),
            )


def lock(path: Path) -> int:
    """Keeps other daemons off a state file until the descriptor is closed.

    Raises BlockingIOError if one has it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path.with_suffix(".lock"), os.O_CREAT | os.O_RDONLY, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def peek(path: Path) -> Content | None:
    """What a file holds, without taking it into use. None if that cannot be told."""
    try:
        return content_of(path.read_bytes())
    except OSError:
        return None


def content_of(data: bytes) -> Content | None:
    """None if it is corrupt, or of a later version."""
    try:
        return _parse(data)
    except (_TooNew, *_MALFORMED):
        return None


def _parse(data: bytes) -> Content:
    version = msgspec.json.decode(data, type=_Version).version
    if version > VERSION:
        raise _TooNew
    content = msgspec.json.decode(data)
    if version < VERSION:
        from sunwire.state.migrations import migrate  # needed once in a file's life

        migrate(content)
    return msgspec.convert(content, Content)


def _installation(path: Path) -> str:
    machine = b""
    with contextlib.suppress(OSError):
        machine = Path("/etc/machine-id").read_bytes()
    return f"{zlib.crc32(machine + os.fsencode(f'{os.uname().nodename}:{path.absolute()}')):08x}"


def _digest(data: mmap.mmap) -> bytes:
    return hashlib.blake2s(data).digest()


def _replace(path: Path, data: mmap.mmap) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, data)
