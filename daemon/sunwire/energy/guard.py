"""The counter guard: a unit's counter that drops or leaps keeps its last good value.

A sample that cannot follow the last good one starts a candidate: a level that may be the counter's
new one, or a glitch. A counter at 1,000,000 Wh that reads 100 is still shown as 1,000,000. If the
next sample is 1,000,020, the 100 is forgotten. If the samples go on from 100 for 15 minutes, the
counter was reset, and the guard reports a break.
"""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sunwire.energy.memory import SavedCounter
from sunwire.schema.fields import Field, Kind, Values

UNKNOWN_RATING = 50_000  # W; a larger device shows its size by the power that it reports

_RESET_AFTER = 15 * 60
_PERIOD_RESET_SAMPLES = 3
_HEADROOM = 2  # panels and batteries can exceed an inverter's AC rating
_LAG = 300  # s; a Datamanager brings its counters up to date every few minutes
_COARSE_STEPS = (100, 1_000, 10_000, 100_000)  # Wh; Fronius IFP counts with 16 bits of mantissa
_COARSEST_SHARE = 1 / 5000
_WATT_HOURS = {"Wh": 1, "kWh": 1_000, "MWh": 1_000_000}
_WRAPS = [2**32 * 10.0**exponent for exponent in range(-3, 2)]

# A Pi without power has no clock. So a rise since the last run is also believed if a second sample
# bears it out, and it takes at most so many hours at full load: a sunny day's, or a month's.
_UNSEEN_HOURS = 8
UNSEEN_HOURS_OF_A_REBOOT = 240
_USUAL_RATING = 10_000  # W; for so many hours, UNKNOWN_RATING would let almost anything pass
_WORKING_HOURS_PER_FULL_LOAD_HOUR = 3


class Break(NamedTuple):
    """A counter was accepted at a level that does not follow from its last."""

    key: str
    old: float
    start: float  # the reading from which it counts on
    is_reset: bool = True  # else its period restarted, or it had only ever been 0


@dataclass(slots=True)
class _Candidate:
    """A level that does not follow from the last good sample. Times are on the loop's clock."""

    first: float
    first_at: float
    latest: float
    latest_at: float
    samples: int = 1


class _Sample(NamedTuple):
    key: str
    field: Field
    value: float
    at: float
    power: float | None  # the most that the device is known to handle


class CounterGuard:
    def __init__(
        self, readings: dict[str, SavedCounter], now: float, has_rebooted: bool = False
    ) -> None:
        """`readings` has each counter's last good sample, and is kept up to date."""
        self.must_save = False  # the state file claims to be exact, and is about to stop being so
        self._readings = readings
        self._started_at = now
        self._unseen_hours = UNSEEN_HOURS_OF_A_REBOOT if has_rebooted else _UNSEEN_HOURS
        self._read_at: dict[str, float] = {}  # of each good sample of this run
        self._silent: set[str] = set()  # counters without a good sample since an outage
        self._candidates: dict[str, _Candidate] = {}
        self._in_question: set[str] = set()  # day counters whose last good value may be yesterday's

    def value(self, key: str) -> float | None:
        """None for a saved reading that may be behind, since showing it could be a step back."""
        reading = self._readings.get(key)
        if reading is None or key in self._in_question:
            return None
        return reading.value if reading.exact or key in self._read_at else None

    def held(self) -> tuple[str, ...]:
        """The counters whose latest samples are not believed yet."""
        return tuple(self._candidates)

    def age(self, key: str, now: float) -> float:
        """Seconds since the last good sample."""
        if key in self._read_at:
            return now - self._read_at[key]
        if key not in self._readings:
            return 0
        # The wall clock may be set only later, so at least this run's time has passed.
        return max(time.time() - self._readings[key].time, now - self._started_at)

    def check(
        self,
        counters: Mapping[str, Field],
        values: Values,
        power: float | None,
        now: float,
        restarted: Collection[str] = (),
    ) -> list[Break]:
        """Takes a poll's samples.

        `power` is the most that the device is known to handle. `restarted` has the day counters
        that have rested for a night since their last good sample.
        """
        breaks = []
        for key, field in counters.items():
            value = values.get(key)
            if value is None:
                continue
            if value < 0 or (value == 0 and self._is_false_zero(key, counters, values)):
                self._drop_candidate(key)
                continue
            sample = _Sample(key, field, value, now, power)
            if self._follows(sample):
                found = self._take_following(sample, has_rested=key in restarted)
            else:
                if key in restarted or self._may_have_restarted(sample, counters):
                    self._in_question.add(key)
                found = self._take_odd(sample)
            if found:
                breaks.append(found)
        return [each for each in breaks if each.start != each.old]

    def interrupt(self) -> None:
        """The device has fallen silent. A level has not held while nobody looked."""
        self._candidates.clear()
        self._silent = {*self._read_at}

    def mark_exact(self) -> None:
        """No sample is expected for a while, so what is saved next will be exact."""
        for key in self._read_at.keys() & self._readings.keys():
            self._readings[key].exact = True

    def forget(self, key: str) -> None:
        self._readings.pop(key, None)
        self._read_at.pop(key, None)
        self._drop_candidate(key)

    def _take_following(self, sample: _Sample, *, has_rested: bool) -> Break | None:
        last = self._readings.get(sample.key)
        found = None
        if last and has_rested and sample.value != last.value:
            found = Break(sample.key, last.value, 0, is_reset=False)
        self._accept(sample)
        return found

    def _take_odd(self, sample: _Sample) -> Break | None:
        candidate = self._add_to_candidate(sample)
        if candidate.samples == 1:
            return None
        found = self._judge(self._readings[sample.key].value, sample, candidate)
        if found:
            self._accept(sample)
            self.must_save = True
        return found

    def _follows(self, sample: _Sample) -> bool:
        if sample.key not in self._readings:
            return True
        last = self._readings[sample.key].value
        # A lifetime counter's first 0 may have been false, so no gap explains a leap from it.
        is_from_zero = last == 0 and sample.field.kind is Kind.LIFETIME
        seconds = 0 if is_from_zero else self.age(sample.key, sample.at)
        return can_follow(last, sample.value, sample.field, sample.power, seconds)

    def _is_false_zero(self, key: str, counters: Mapping[str, Field], values: Values) -> bool:
        """Devices give 0 for hours, and then the true value. Mostly they do so for all at once."""
        lifetime = [name for name, each in counters.items() if each.kind is Kind.LIFETIME]
        if key in lifetime and not any(values.get(name) for name in lifetime):
            return True
        # While a lifetime counter has fallen to 0, a day or year counter's 0 means just as little.
        counting = (name for name in lifetime if name in self._readings)
        return any(self._readings[name].value and values.get(name) == 0 for name in counting)

    def _may_have_restarted(self, sample: _Sample, counters: Mapping[str, Field]) -> bool:
        """Whether a day or year counter is lower after a gap, which may have held its restart.

        Not so where the days are added up for want of a lifetime counter: a unit that has merely
        lost its last few Wh in a power cut would have its whole day counted twice.
        """
        key = sample.key
        is_after_gap = key in self._silent or key not in self._read_at
        is_lower = sample.field.kind is Kind.PERIOD and sample.value < self._readings[key].value
        has_lifetime_energy = any(
            each.kind is Kind.LIFETIME and each.unit in _WATT_HOURS for each in counters.values()
        )
        return is_after_gap and is_lower and has_lifetime_energy

    def _accept(self, sample: _Sample) -> None:
        key = sample.key
        self._read_at[key] = sample.at
        self._silent.discard(key)
        self._drop_candidate(key)
        reading = self._readings.get(key)
        if reading is None:
            self._readings[key] = SavedCounter(sample.value, time.time(), exact=True)
            self.must_save = True
            return
        if reading.exact and sample.value != reading.value:
            reading.exact = False
            self.must_save = True
        reading.value = sample.value
        reading.time = time.time()

    def _drop_candidate(self, key: str) -> None:
        self._candidates.pop(key, None)
        self._in_question.discard(key)

    def _judge(self, old: float, sample: _Sample, candidate: _Candidate) -> Break | None:
        """Whether a candidate of at least two samples is the counter's new level."""
        key, kind = sample.key, sample.field.kind
        if kind is Kind.LIFETIME and old == 0:  # the 0 was false
            return Break(key, old, candidate.first, is_reset=False)
        if self._is_rise_since_last_run(old, sample):
            return Break(key, old, old)
        has_held = sample.at - candidate.first_at >= _RESET_AFTER
        if kind is Kind.PERIOD and sample.value < old:
            is_restart = has_held or self._is_plain_restart(old, sample, candidate)
            return Break(key, old, 0, is_reset=False) if is_restart else None
        if has_held:
            return Break(key, old, self._start_of_reset(old, sample, candidate))
        return None

    def _is_plain_restart(self, old: float, sample: _Sample, candidate: _Candidate) -> bool:
        if candidate.samples < _PERIOD_RESET_SAMPLES:
            return False
        return sample.value < old / 2 or sample.key in self._in_question

    def _add_to_candidate(self, sample: _Sample) -> _Candidate:
        candidate = self._candidates.get(sample.key)
        if candidate and can_follow(
            candidate.latest,
            sample.value,
            sample.field,
            sample.power,
            sample.at - candidate.latest_at,
        ):
            candidate.latest = sample.value
            candidate.latest_at = sample.at
            candidate.samples += 1
        else:
            candidate = _Candidate(sample.value, sample.at, sample.value, sample.at)
            self._candidates[sample.key] = candidate
        return candidate

    def _is_rise_since_last_run(self, old: float, sample: _Sample) -> bool:
        if sample.key in self._read_at:
            return False
        return can_follow_unseen(old, sample.value, sample.field, sample.power, self._unseen_hours)

    def _start_of_reset(self, old: float, sample: _Sample, candidate: _Candidate) -> float:
        """Below 0 if a 32-bit register has wrapped, so that the energy across the wrap counts."""
        if sample.value < old:
            gap = self.age(sample.key, sample.at) - (sample.at - candidate.first_at)
            for start in (old - wrap for wrap in _WRAPS if old <= wrap):
                if can_follow(start, candidate.first, sample.field, sample.power, gap):
                    return start
        return candidate.first


def can_follow(
    last: float, sample: float, field: Field, power: float | None, seconds: float
) -> bool:
    """Whether a device of this power can have taken a counter from `last` to `sample` in time."""
    rise = sample - last
    if rise <= 0:
        return rise == 0
    hours = (seconds + _LAG) / 3600
    if field.unit == "h":
        return rise <= _HEADROOM * hours + 1 + sample * _COARSEST_SHARE
    if field.unit not in _WATT_HOURS:
        return True
    rise *= _WATT_HOURS[field.unit]
    if rise <= _HEADROOM * (power or UNKNOWN_RATING) * hours:
        return True
    return rise in _COARSE_STEPS and math.fmod(sample * _WATT_HOURS[field.unit], rise) == 0


def can_follow_unseen(
    last: float, sample: float, field: Field, power: float | None, full_load_hours: float
) -> bool:
    """Like `can_follow`, across a gap whose length no clock tells."""
    hours = full_load_hours * (_WORKING_HOURS_PER_FULL_LOAD_HOUR if field.unit == "h" else 1)
    return can_follow(last, sample, field, power or _USUAL_RATING, 3600 * hours / _HEADROOM)


def known_power(rating: float | None, watts: list[float | None]) -> float | None:
    """The most that a device is known to handle: its rating, or what it reports if that is more."""
    reported = max((abs(each) for each in watts if each), default=0)
    if rating:
        return max(rating, reported)
    return reported if reported > UNKNOWN_RATING else None
