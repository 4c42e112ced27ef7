"""What a family provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from msgspec import Struct

from sunwire.line.line import Line
from sunwire.protocol.modbus import Call, Read
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Access, Control
from sunwire.schema.device import Event, Identity, Reading
from sunwire.schema.errors import ConfigError, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.look import Controls, Look
from sunwire.schema.overwritten import Overwritten
from sunwire.schema.value_look import ValueLook

S = TypeVar("S", bound=Struct)

Framing = Literal["tcp", "rtu", "solarman", "goodwe_udp"]
LOGGER_FRAMINGS = ("solarman", "goodwe_udp")


class Purpose(Enum):
    POLL = auto()
    WATCH = auto()  # like POLL, but nothing on the device is turned on or off
    ONCE = auto()  # one reading of everything; nothing on the device is turned on
    SCAN = auto()  # probably nobody is there, so an unanswered request is not repeated

    @property
    def has_next_poll(self) -> bool:
        return self in (Purpose.POLL, Purpose.WATCH)


class UnitMemory(Protocol):
    """What a driver has the daemon remember of its unit."""

    def section(self, kind: type[S]) -> S:
        """Changes to it outlive the driver, and go into the next save."""

    @property
    def overwritten(self) -> Callable[[], Iterable[Overwritten]]:
        """Gives the records of what commands have overwritten on it."""

    def count_write(self) -> None:
        """Call this for each request that may change the device."""


class _NoMemory:
    """For a scan, which never writes."""

    def section(self, kind: type[S]) -> S:
        return kind()

    def overwritten(self) -> Iterable[Overwritten]:
        return ()

    def count_write(self) -> None:
        pass


_NO_MEMORY = _NoMemory()


@dataclass(frozen=True)
class Link:
    """A driver's way to its device."""

    line: Line
    unit: int
    framing: Framing
    timeout: float | None = None  # None leaves it to the family
    pause: float = 0
    access: Access = "read"
    purpose: Purpose = Purpose.POLL
    notify: Callable[[Event], None] = lambda event: None  # for what a device reports unasked
    interval: float = 0
    last_sent: Callable[[str], Any] = lambda control: None  # by the user, also in an earlier run
    # How often the first request is sent through a logger, where a scan wants fewer than usual.
    first_tries: int | None = None
    memory: UnitMemory = _NO_MEMORY


class Driver(ABC):
    """Every method may raise DeviceError. After one, `confirm` or `identify` comes before a poll.

    A look and its write may run between two requests of a `read` or an `identify`.
    """

    @abstractmethod
    async def identify(self) -> Identity: ...

    async def recognise(self) -> None:  # noqa: B027 - only a map can tell this apart from the rest
        """Raises Unrecognised if this is another device. `identify` begins with it."""

    async def confirm(self) -> bool:
        """After a short gap: whether this is still the same device, if that is cheap to tell."""
        return False

    async def check_serial_number(self) -> None:  # noqa: B027 - some families have none
        """Raises Changed if the unit is not the identified one. This comes before each write."""

    @abstractmethod
    async def read(self) -> Reading: ...

    async def look(self, control: str, group: Controls) -> Look:
        """Reads a control and the rest of its group. Each write is made through such a look.

        This one is for a device that tells none of them.
        """
        return ValueLook(group, {}, self.write)

    async def write(self, command: Command) -> Written:
        """Carries out a command that was checked against the controls of the identity."""
        raise Rejected("this device has no controls")

    async def read_settings(self) -> Values:
        """The present value of each control that is a setting."""
        return {}

    async def read_all(self) -> Values:
        """Whatever else the device tells, for `sunwire read --all`."""
        return await self.read_settings()

    async def relay(self, request: Read, timeout: float) -> bytes:
        """Registers that another program wants, asked for once."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027 - few drivers leave anything on their line
        """Its device is no longer configured."""

    def siblings(self) -> list[Values]:
        """The options that select each further device at this unit id, for `sunwire scan`."""
        return []

    async def dump(self) -> Values:
        """A capture's `blocks`, with serial numbers masked."""
        raise ConfigError("this family has no register image; use --trace to log its frames")


class Candidate(NamedTuple):
    """One thing that `scan` can try, and where it usually is."""

    options: Values
    unit: int
    baudrate: int
    pause: float
    connect_wait: float
    logger: Framing | None = None  # That of the maker's own Wi-Fi logger.


class NoOptions(Struct, frozen=True):
    pass


@dataclass(frozen=True)
class Family:
    create: Callable[[Link, Any], Driver]  # takes what `prepare` returned
    options: type[Struct] = NoOptions  # the family's own keys in a device's table
    # Checks the options, and loads what they name from the configuration's folder.
    prepare: Callable[[Any, Path], Any] = lambda options, folder: options
    # Defaults for `unit`, `baudrate` and `pause` that depend on those options.
    defaults: Callable[[Any], Values] = lambda options: {}
    files: Callable[[Any], list[Path]] = lambda options: []  # that `prepare` has read
    # All controls that such a device can have, where the options tell that without asking it.
    controls: Callable[[Any], Mapping[str, Control] | None] = lambda options: None
    # Tells apart devices that share a unit id.
    subaddress: Callable[[Any], object] = lambda options: None
    protocol: str = "Modbus"
    framing: Framing = "tcp"  # the default with `host`
    baudrates: Sequence[int] = (9600,)  # the default first
    units: range = range(1, 248)
    # Whether a power limit may wear the device's permanent memory.
    stores_limit: bool = False
    # For `scan`: the usual unit ids in order, and how long to wait for each on a serial line.
    likely_units: Sequence[int] = ()
    scan_timeout: float = 1
    # The likeliest of those ids get a first, short question. That is a read, unless this names one.
    home_units: Sequence[int] = ()
    knock: Call | None = None
    # Or what to try at each unit that answers.
    candidates: Callable[[], list[Candidate]] | None = None
    # Or, where the line can be asked who is there: each unit id, with its options.
    discover: Callable[[Link], Awaitable[list[tuple[int, Values]]]] | None = None
