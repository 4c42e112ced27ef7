"""What a scan tells while it runs, and how it fails."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from sunwire.drivers.base import Framing
from sunwire.line.line import Port
from sunwire.schema.device import Identity
from sunwire.schema.errors import SunwireError
from sunwire.schema.fields import Values


class Way(NamedTuple):
    """How to talk to a device. A serial port at another speed is another way."""

    port: Port
    framing: Framing


class Found(NamedTuple):
    way: Way
    driver: str
    unit: int
    options: Values
    identity: Identity
    other_unit: int | None = None  # There, another driver has found the same device.

    @property
    def description(self) -> str:
        identity = self.identity
        name = identity.full_model or identity.kind
        return f"{name}, serial number {identity.serial_number}" if identity.serial_number else name


class Withdrawn(NamedTuple):
    """An earlier find no longer counts, since there is a better way to the same device."""

    found: Found


class Stranger(NamedTuple):
    """A unit id that answers Modbus, and that no driver has recognised."""

    way: Way
    unit: int


class Note(NamedTuple):
    text: str


class Progress(NamedTuple):
    doing: str
    done: int
    total: int


Event = Found | Withdrawn | Stranger | Note | Progress
Tell = Callable[[Event], None]


class NothingFound(SunwireError):
    """The target could be reached. The message has what was heard there, if anything."""

    def __init__(self, message: str, medium: Literal["serial", "network"]) -> None:
        super().__init__(message)
        self.medium = medium
