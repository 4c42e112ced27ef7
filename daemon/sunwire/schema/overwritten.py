"""The one record of what commands have overwritten on a control, or on a group of controls.

A driver fills it from the device just before a write, and `control` keeps it in the state file. It
ends only when what it names has been put back and read back, or when a person has decided since.
"""

from enum import StrEnum
from typing import Any, NamedTuple, TypeVar

from msgspec import Struct, structs

T = TypeVar("T")

# A read-back is never so old that it shows more than this many values back.
_MOST_VALUES = 16


class Setting(NamedTuple):
    control: str
    value: Any


class Doubt(StrEnum):
    """Why the device may not hold just what the record has last."""

    UNANSWERED = "unanswered"  # The last write was cut short, or got no reply.
    UNSEEN = "unseen"  # The device took the last write, and may yet show it in a form of its own.
    UNCONFIRMED = "unconfirmed"  # The end has been written, and has yet to be read back.


class Register(Struct, frozen=True, omit_defaults=True):
    former: float | None  # What a person has last put there, if that is known.
    ours: tuple[float, ...] = ()  # What it may hold by sunwire's doing. The last is the latest.

    def with_ours(self, *values: float) -> "Register":
        return Register(self.former, appended(self.ours, *values))


class Overwritten(Struct, frozen=True, omit_defaults=True):
    former: Setting | None  # What the controls read as once all is put back, if that is known.
    # What they may hold by sunwire's doing. The last is the latest. It is empty while nothing is
    # overwritten, and `former` is then only what the claims are compared with.
    ours: tuple[Setting, ...] = ()
    registers: dict[str, Register] = {}  # Only the driver looks inside.
    doubt: Doubt | None = None

    @property
    def is_owed(self) -> bool:
        return bool(self.ours)

    def with_ours(self, *settings: Setting) -> "Overwritten":
        return structs.replace(self, ours=appended(self.ours, *settings))

    def with_doubt(self, doubt: Doubt | None) -> "Overwritten":
        return structs.replace(self, doubt=doubt)

    def after_crash(self) -> "Overwritten":
        """No save comes before putting back, so a crash may have left any part of that done."""
        registers = {
            key: Register(each.former, appended((each.former,), *each.ours))
            if each.ours and each.former is not None
            else each
            for key, each in self.registers.items()
        }
        return structs.replace(self, registers=registers)


def appended(values: tuple[T, ...], *newer: T) -> tuple[T, ...]:
    """Each value stands once, at its latest place."""
    for value in newer:
        values = (*(each for each in values if each != value), value)
    return values[-_MOST_VALUES:]
