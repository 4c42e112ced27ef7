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
    time: float  # When the device last confirmed it, in Unix time.
    exact: bool  # It is exactly what was published last, so a restart may show it.


class DeviceCounters(Counters, omit_defaults=True):
    """A section of a device's record."""

    readings: dict[str, SavedCounter] = field(default_factory=dict, name="counters")
    counted_unit: Nameplate | None = None  # All readings are of this unit.
    boot: str = ""  # The boot during which the readings' times were taken.
    inverted: bool = False  # Import and export are exchanged in the readings.
    former_id: str | None = None  # The site may still know these counters under this id.

    def last_read_at(self) -> float:
        return max((reading.time for reading in self.readings.values()), default=0)

    def forget_readings(self) -> None:
        """Another unit's readings say nothing about the last one's."""
        self.readings.clear()
        for counter in self.continued.values():
            counter.last_reading = None


class PartingReadings(Struct, omit_defaults=True):
    """A section of a unit's record, from when another takes its place until it answers again.

    With these, two units that exchange addresses lose none of the energy that they make meanwhile.
    """

    parting_readings: dict[str, SavedCounter] = {}  # They are never inverted.


class Mark(NamedTuple):
    """How far the site has added up one counter of a member."""

    made: float
    time: float  # It is in Unix time.


class SiteCounters(Counters, omit_defaults=True):
    """A section of the site's record."""

    # The key of a mark is the member's id and its counter's key, with a space between them.
    marks: dict[str, Mark] = field(default_factory=dict)
    # These members count from their next reading on.
    newcomers: set[str] = field(default_factory=set)
    day: date | None = None
    # This has each counter's `made` at the midnight that began `day`.
    day_starts: dict[str, float] = field(default_factory=dict)
    time_zone: int | None = None  # That of `day`, in seconds west of UTC.
    running_at: int | None = None  # When the site was last seen running, in Unix time.

    def forget_members(self, ids: Collection[str]) -> None:
        """What these make until they are next seen as members is not the site's."""
        self.newcomers.update(ids)
        self.marks = {name: mark for name, mark in self.marks.items() if name.split()[0] not in ids}
