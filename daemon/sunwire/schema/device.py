"""What a driver says about a device."""

import time
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from msgspec import Struct

from sunwire.schema.controls import Control
from sunwire.schema.fields import Field, Values
from sunwire.schema.hints import NO_HINTS, Hints

DeviceKind = Literal[
    "inverter", "wind_inverter", "meter", "string_combiner", "sensor", "site", "schedule"
]
OWN_KINDS = ("site", "schedule")  # These devices are sunwire's own, and have no unit behind them.
INVERTERS = ("inverter", "wind_inverter")
IDLE_WATTS = 50  # An inverter or a battery whose power is below this does no work.
AT_REST = ("sleeping", "off", "standby", "starting")  # The statuses of one that does not feed in.


class Identity(Struct, frozen=True, omit_defaults=True):
    kind: DeviceKind
    manufacturer: str | None = None
    model: str | None = None
    serial_number: str | None = None
    firmware: str | None = None
    rated_power: float | None = None
    own_fields: dict[str, Field] = {}  # keys that only this family has
    controls: dict[str, Control] = {}
    counts_only_days: bool = False  # it has `energy_today`, and no `energy_total`

    @property
    def full_model(self) -> str:
        return " ".join(filter(None, (self.manufacturer, self.model)))


class Reading(NamedTuple):
    """One poll. A key that was delivered before and is in neither part becomes null."""

    values: Values
    kept: Collection[str] = ()  # not asked for this time, so their last values stand
    hints: Hints = NO_HINTS


class Event(NamedTuple):
    type: str
    message: str
    details: Values


def timestamp() -> str:
    now = datetime.fromtimestamp(time.time(), UTC)
    return now.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def text(raw: bytes) -> str | None:
    """A device's zero-terminated string, without padding or control characters."""
    decoded = raw.partition(b"\0")[0].strip(b"\xff").decode(errors="replace")
    printable = decoded if decoded.isprintable() else "".join(filter(str.isprintable, decoded))
    return printable.strip() or None
