"""Merging a state that an earlier run published into a device's counters.

The state file and the broker are two witnesses of the same counters, and either can be the later.
Say last week's file has a reading of 10.5 MWh, and the broker has 10.7. If the inverter is asleep,
the broker's is the latest reading, and is adopted. If it has already answered with 10.8, that
reading stays, and the continued counter becomes the published one plus the 0.1 made since. Both
ways end at the same values, so it does not matter whether the device or the broker answers first.
"""

import time
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import NamedTuple

from sunwire.energy import nights
from sunwire.energy.counter import ContinuedCounter
from sunwire.energy.guard import NEW_PERIOD_SHARE
from sunwire.energy.memory import DeviceCounters, PartingReadings, SavedCounter
from sunwire.energy.nights import Gap
from sunwire.energy.rise import UNSEEN_HOURS_OF_A_REBOOT, can_follow, can_follow_unseen
from sunwire.schema import fields
from sunwire.schema.fields import Field, Kind, Values
from sunwire.schema.keys import CONTINUED, FROM_POWER, TURNED, continued
from sunwire.schema.nameplate import Nameplate
from sunwire.schema.numbers import as_number

# For a counter of a device's own, until the device has told what it is. Only lifetime counters
# decide whether a state is news, so this kind can do no harm.
_UNKNOWN_COUNTER = Field("", kind=Kind.PERIOD)


class PublishedCounter(NamedTuple):
    field: Field
    value: float  # That of the continued counter.
    reading: float  # That of the unit's own counter.


class PublishedState(NamedTuple):
    time: float  # It is in Unix time, and 0 if the state does not tell.
    counters: dict[str, PublishedCounter]
    unit: Nameplate | None = None  # Whose readings they are, if the broker tells.
    is_final: bool = False  # The device went offline after it, so none came later.

    @classmethod
    def of(cls, state: Values, known: Mapping[str, Field]) -> "PublishedState":
        """Anyone may have put `state` on the broker, so whatever makes no sense is left out."""
        counters = {}
        for key in state:
            field = _counter_field(key, state, known)
            if field is None:
                continue
            value = continued(state, key)
            reading = as_number(state[key])
            if value is not None and reading is not None and reading >= 0:
                counters[key] = PublishedCounter(field, value, reading)
        return cls(_unix_time(state.get("time")), counters)

    def turned_round(self) -> "PublishedState":
        """With the readings that a meter gives after a change of `invert`."""
        counters = {
            key: counter._replace(reading=self.counters[TURNED.get(key, key)].reading)
            for key, counter in self.counters.items()
            if TURNED.get(key, key) in self.counters
        }
        return self._replace(counters=counters)

    def lifetime_values(self) -> dict[str, float]:
        return {key: counter.value for key, counter in self.lifetime_counters().items()}

    def lifetime_counters(self) -> dict[str, PublishedCounter]:
        return {
            key: each for key, each in self.counters.items() if each.field.kind is Kind.LIFETIME
        }


class Progress(NamedTuple):
    """What each of a device's lifetime counters is known to have made since a publication."""

    since: float
    made: dict[str, float]


def merge(
    memory: DeviceCounters,
    published: PublishedState,
    rating: float | None,
    by_serial_number: Mapping[str | None, PublishedState],
) -> Progress:
    """Raises the counters to a published state where that is news. A second call changes nothing.

    `by_serial_number` has the states of all devices, since a unit may have changed places with
    another since they were published.
    """
    computed = memory.continued.keys() - memory.readings.keys()  # The unit has none of these.
    _outdate_saved_values(memory, published, computed)
    adopted = _adopt_latest_readings(memory, published, computed)

    # What the present unit has made is known only from a state that has its own readings.
    of_unit: PublishedState | None = published
    if memory.counted_unit and not _is_of_counted_unit(memory, published):
        of_unit = by_serial_number.get(memory.counted_unit.serial_number)
    progress = Progress(published.time, {})
    for key, counter in published.lifetime_counters().items():
        if key in adopted:
            made = 0.0
        elif key in computed and key in FROM_POWER:
            made = memory.counted_since(key, counter.value, published.time)
        else:
            made = _made_since(memory, of_unit, key, rating) if of_unit else 0
        progress.made[key] = made
        if memory.raise_to(key, counter.value, made) and of_unit:
            _correct_reading(memory, of_unit, key, rating)
    return progress


def merge_parting(parting: PartingReadings, published: PublishedState) -> None:
    """What a unit has been published with was counted, and must not be again at its next place."""
    for key, counter in published.lifetime_counters().items():
        reading = parting.parting_readings.get(key)
        if reading and reading.value < counter.reading:
            parting.parting_readings[key] = SavedCounter(counter.reading, published.time, False)


def _outdate_saved_values(
    memory: DeviceCounters, published: PublishedState, computed: Collection[str]
) -> None:
    """Where the published state is the later one, it also counts for what it has not raised.

    A counter that has stood still may have a reading that has not, as after a change of `invert`.
    And one that is lower, and yet later, is of a new start under an old id.
    """
    if memory.unchecked is None:
        return
    is_news = memory.is_behind(published.lifetime_values())
    is_later = published.time > memory.unchecked.saved_at
    for key, value in published.lifetime_values().items():
        known = memory.last_published(key) or 0
        has_stood_still = is_news and value == known
        is_of_new_start = is_later and value < known
        if key not in computed and (has_stood_still or is_of_new_start):
            memory.outdate(key)


def _adopt_latest_readings(
    memory: DeviceCounters, published: PublishedState, computed: Collection[str]
) -> list[str]:
    """Returns the keys for which nothing later than the published state is known."""
    if not published.counters or _is_stale(memory, published):
        return []
    if not _is_of_counted_unit(memory, published):
        if any(_is_read_later(memory, published, key) for key in memory.readings):
            return []
        memory.forget_readings()  # There was a swap that the file knows nothing of.
        memory.counted_unit = None
    memory.counted_unit = memory.counted_unit or published.unit
    keys = published.counters.keys() - computed
    adopted = [key for key in keys if not _is_read_later(memory, published, key)]
    for key in adopted:
        _adopt(memory, published, key)
    return adopted


def _correct_reading(
    memory: DeviceCounters, of_unit: PublishedState, key: str, rating: float | None
) -> None:
    """Puts the guard at the published reading, if its own cannot have followed that one.

    Its own may be an old one from the file. It may also be a glitch in the first poll, which the
    guard had nothing to compare with.
    """
    counter, published = memory.continued[key], of_unit.counters.get(key)
    if published is None or counter.last_reading is None:
        return
    if not _may_follow(published, counter.last_reading, of_unit.time, rating):
        counter.last_reading = published.reading
        memory.readings[key] = SavedCounter(published.reading, of_unit.time, exact=False)


def _is_of_counted_unit(memory: DeviceCounters, published: PublishedState) -> bool:
    known, unit = memory.counted_unit, published.unit
    if known and not known.serial_number and memory.unchecked and memory.unchecked.has_swapped:
        return False  # Only its address tells it from the last one, and the broker has none.
    return known is None or unit is None or not known.difference(unit)


def _is_stale(memory: DeviceCounters, published: PublishedState) -> bool:
    """Whether a later state than this one is known to have been published."""
    return any(
        counter.value < (memory.last_published(key) or 0)
        for key, counter in published.lifetime_counters().items()
    )


def _is_read_later(memory: DeviceCounters, published: PublishedState, key: str) -> bool:
    """Whether the unit's last good reading is later than the published one."""
    reading, unchecked = memory.readings.get(key), memory.unchecked
    if reading is None:
        return False
    if unchecked and key in unchecked.read:
        return unchecked.began_after(published.time) or reading.time >= published.time
    if unchecked and memory.is_behind(published.lifetime_values()):
        return False  # The file is behind, whatever its readings and times are.
    return reading.time >= published.time


def _adopt(memory: DeviceCounters, published: PublishedState, key: str) -> None:
    _, value, reading = published.counters[key]
    known = memory.readings.get(key)
    # A sleeping device's state is published again at each start, long after it was read.
    read_at = known.time if known and known.value == reading else published.time
    # A power cut that has left the file behind may have left a broker on the same Pi behind too.
    is_exact = published.is_final or known is None or known.exact
    memory.readings[key] = SavedCounter(reading, read_at, is_exact)
    counter = memory.continued.setdefault(key, ContinuedCounter())
    counter.last_reading = reading
    counter.go_on_from(value)
    memory.raise_to(key, value)


def _made_since(
    memory: DeviceCounters, published: PublishedState, key: str, rating: float | None
) -> float:
    """What the unit is known to have made since this state was published."""
    counter = memory.continued.get(key)
    if counter is None or key not in published.counters:
        return 0
    if counter.last_reading is not None:
        return _rise(published.counters[key], counter.last_reading, published.time, rating)
    return _made_by_days_since(memory, published, rating) if key == "energy_total" else 0


def _rise(then: PublishedCounter, reading: float, at: float, rating: float | None) -> float:
    """Returns 0 if the unit's counter was reset or has leapt meanwhile."""
    return reading - then.reading if _may_follow(then, reading, at, rating) else 0


def _may_follow(then: PublishedCounter, reading: float, at: float, rating: float | None) -> bool:
    if then.reading == 0:  # That 0 may have been false, so no gap explains a leap from it.
        return can_follow(0, reading, then.field, rating, 0)
    gap = max(time.time() - at, 0) if at else 0
    return can_follow(then.reading, reading, then.field, rating, gap) or can_follow_unseen(
        then.reading, reading, then.field, rating, UNSEEN_HOURS_OF_A_REBOOT
    )


def _made_by_days_since(
    memory: DeviceCounters, published: PublishedState, rating: float | None
) -> float:
    """For a total that is added up from days.

    What the day counter has made, and what the total has, are both sure not to be too high. So the
    higher of the two is taken.
    """
    now = memory.readings.get("energy_today")
    then = published.counters.get("energy_today")
    if now is None or then is None:
        return 0
    hours = memory.readings.get("operating_hours")
    hours_then = published.counters.get("operating_hours")
    worked = nights.worked(hours_then.reading, hours.value) if hours and hours_then else None
    had_night = Gap(now.time - published.time, worked, now.value, rating).had_night
    if now.value != then.reading and (had_night or now.value < NEW_PERIOD_SHARE * then.reading):
        of_today = now.value  # The day counter has started again since.
    else:
        of_today = now.value - then.reading
    # Without a file, the total has started from a day counter that may hold the published one.
    is_from_file = memory.last_published("energy_total") is not None
    start = published.counters["energy_total"].value if is_from_file else then.reading
    return max(of_today, memory.continued["energy_total"].value - start, 0)


def _counter_field(key: str, state: Values, known: Mapping[str, Field]) -> Field | None:
    field = known.get(key) or fields.lookup(key)
    if field:
        return field if field.is_counter else None
    # Only counters are listed as continued, so that gives away one that is not known yet.
    is_continued = isinstance(state.get(CONTINUED), dict) and key in state[CONTINUED]
    return _UNKNOWN_COUNTER if is_continued and key.isidentifier() else None


def _unix_time(text: object) -> float:
    try:
        moment = datetime.fromisoformat(str(text)).timestamp()
        datetime.fromtimestamp(moment)  # Some years can be written, but not converted back.
    except (ValueError, OverflowError, OSError):
        return 0
    return max(moment, 0)
