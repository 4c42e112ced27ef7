"""A lifetime counter for a unit that counts only its days, as a SolarInvert does.

The total rises by what `energy_today` rises. The hard case is the gap since the last run. The day
counter read 3 kWh and now reads 5, and the clock says that an hour has passed, so 2 kWh are added.
If the clock is then set to the next day, all 5 kWh were new, and the other 3 are added too.
"""

import time
from typing import NamedTuple

from sunwire.energy.counter import ContinuedCounter
from sunwire.energy.daybook import LONGEST_WAIT_FOR_CLOCK
from sunwire.energy.memory import DeviceCounters
from sunwire.energy.nights import Gap


class _FirstGap(NamedTuple):
    """That of `energy_today` since the last run."""

    gap: Gap
    reading_before: float
    began_at: float  # It is in Unix time.
    ended_at: float  # It is on the loop's clock.


class TotalOfDays:
    __slots__ = ("_first_gap", "_made_before", "_memory")

    def __init__(self, memory: DeviceCounters) -> None:
        self._memory = memory
        self._first_gap: _FirstGap | None = None
        self._made_before: float | None = None  # By the day counter, until this poll.

    def begin_poll(self, first_gap: Gap | None, now: float) -> None:
        """Call this before the day counter takes its reading. Only a run's first has a gap."""
        day = self._memory.continued.get("energy_today")
        self._made_before = day.made if day else None
        before = self._memory.readings.get("energy_today")
        if first_gap and before:
            has_risen = first_gap.worked and first_gap.reading > before.value
            seems_one_day = has_risen and not first_gap.had_night
            self._first_gap = (
                _FirstGap(first_gap, before.value, before.time, now) if seems_one_day else None
            )

    def end_poll(self, now: float) -> None:
        continued = self._memory.continued
        day = continued["energy_today"]
        if "energy_total" not in continued:
            continued["energy_total"] = ContinuedCounter(origin=day.value)
        elif self._made_before is not None:
            continued["energy_total"].add(day.made - self._made_before + self._made_unseen(now))

    def _made_unseen(self, now: float) -> float:
        """What was missed of that day, as soon as the clock tells that it was another."""
        first = self._first_gap
        if first is None:
            return 0
        seconds = time.time() - (now - first.ended_at) - first.began_at
        had_night = first.gap._replace(seconds=seconds).had_night
        if had_night or now > first.ended_at + LONGEST_WAIT_FOR_CLOCK:
            self._first_gap = None
        return first.reading_before if had_night else 0
