"""This package's sections of the state file."""

from collections.abc import Collection
from datetime import date
from typing import NamedTuple

from msgspec import Struct, field

from sunwire.energy.counter import Counters
from sunwire.schema.nameplate import Nameplate


class SavedCounter(Struct, gc=False):
    """The last good reading of a unit's own counter."""

    value: int | float
    time: float  # when the device last confirmed it, in Unix time
    exact: bool  # nothing newer has been published


class DeviceCounters(Counters, omit_defaults=True):
    """In a device's record."""

    readings: dict[str, SavedCounter] = field(default_factory=dict, name="counters")
    counted_unit: Nameplate | None = None  # whose readings and marks these are
    boot: str = ""  # during which the readings' times were taken
    inverted: bool = False  # import and export are exchanged in the readings
    former_id: str | None = None  # under which the site may still know these counters

    def last_read_at(self) -> float:
        return max((reading.time for reading in self.readings.values()), default=0)

    def forget_readings(self) -> None:
        """Another unit's readings say nothing about the last one's."""
        self.readings.clear()
        for counter in self.continued.values():
            counter.mark = None


class PartingReadings(Struct, omit_defaults=True):
    """In a unit's record, from when another unit takes its place until it answers again.

    With these, two units that exchange addresses lose none of the energy that they make meanwhile.
    """

    parting_readings: dict[str, SavedCounter] = {}  # as the unit gives them, not inverted


class Mark(NamedTuple):
    """How far the site has added up one counter of a member."""

    made: float
    time: float  # in Unix time


class SiteCounters(Counters, omit_defaults=True):
    """In the site's record."""

    marks: dict[str, Mark] = field(default_factory=dict)  # by the member's id and key
    newcomers: set[str] = field(default_factory=set)  # ids that count from their next reading on
    day: date | None = None
    day_starts: dict[str, float] = field(default_factory=dict)  # each counter's `made` at midnight

    def forget_members(self, ids: Collection[str]) -> None:
        """What these make until they are next seen as members is not the site's."""
        self.newcomers.update(ids)
        self.marks = {name: mark for name, mark in self.marks.items() if name.split()[0] not in ids}
