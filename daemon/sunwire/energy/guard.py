"""The counter guard: a unit's counter that drops or leaps keeps its last good value.

A sample that cannot follow the last good one starts a candidate: a level that may be the counter's
new one, or a glitch. While there is a candidate, the last good value is published.

A counter at 1,000,000 Wh reads 100, and is still shown as 1,000,000. If the next sample is
1,000,020, the 100 is forgotten. If the samples go on from 100 for 15 minutes, the counter was
reset. The guard then shows the new level and returns a `Break`, with which `device` sends the event
`counter_reset` and lets the continued counter go on from 1,000,000.

A candidate is believed sooner where there is a plain reason for it; `_judge` has those cases. A
lifetime counter that falls to exactly 0 is never believed, since some devices give 0 for hours.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from sunwire.energy.memory import SavedCounter
from sunwire.energy.rise import (
    UNSEEN_HOURS_OF_A_REBOOT,
    UNSEEN_HOURS_OF_A_RESTART,
    WATT_HOURS,
    can_follow,
    can_follow_unseen,
)
from sunwire.schema.fields import Field, Kind, Values

# A candidate that has held for this long is the counter's new level, whatever the reason.
_RESET_AFTER = 15 * 60  # s
# A day or year counter is meant to start again, so a few samples far below its last are enough.
_PERIOD_RESTART_SAMPLES = 3
NEW_PERIOD_SHARE = 1 / 2  # of the last value
# A 32-bit register wraps at one of these values, depending on its scale factor.
_WRAPS = [2**32 * 10.0**exponent for exponent in range(-3, 2)]


class Cause(Enum):
    """Why a counter is at a level that does not follow from its last."""

    RESET = auto()  # It was reset, has wrapped, or has leapt for good.
    NEW_PERIOD = auto()  # A day or a year has begun.
    FALSE_ZERO = auto()  # It had only ever read 0, and now tells its true value.
    UNSEEN_RISE = auto()  # It has risen while sunwire was stopped.


class Break(NamedTuple):
    """A counter was accepted at a level that does not follow from its last."""

    key: str
    cause: Cause
    old: float
    start: float  # What it has made is counted from this reading on.

    @property
    def is_reset(self) -> bool:
        """Whether the owner should hear of it, which the other causes are too ordinary for."""
        return self.cause is Cause.RESET


@dataclass(slots=True)
class _Candidate:
    """A level that does not follow from the last good sample. Times are on the loop's clock."""

    first: float
    first_at: float
    latest: float
    latest_at: float
    samples: int = 1


@dataclass(slots=True)
class _Watch:
    """What this run has seen of one counter."""

    read_at: float | None = None  # The time of its last good sample, on the loop's clock.
    is_after_gap: bool = True  # It has had no good sample since the start, or since an outage.
    candidate: _Candidate | None = None
    # A day counter's last good value may be yesterday's. Then it is not shown meanwhile.
    may_be_outdated: bool = False

    def drop_candidate(self) -> None:
        self.candidate = None
        self.may_be_outdated = False


class _Sample(NamedTuple):
    key: str
    field: Field
    value: float
    at: float
    power: float | None  # The most that the device is known to handle.


class CounterGuard:
    def __init__(
        self, readings: dict[str, SavedCounter], now: float, has_rebooted: bool = False
    ) -> None:
        """`readings` has each counter's last good sample. It is saved, and is kept up to date."""
        # The state file would mislead a restart unless it is written before the next state.
        self.must_save = False
        self._readings = readings
        self._watches: defaultdict[str, _Watch] = defaultdict(_Watch)
        self._started_at = now
        self._unseen_hours = UNSEEN_HOURS_OF_A_REBOOT if has_rebooted else UNSEEN_HOURS_OF_A_RESTART

    def value(self, key: str) -> float | None:
        """The value to publish."""
        reading = self._readings.get(key)
        if reading is None:
            return None
        watch = self._watches[key]
        # To show a saved reading that may be behind what was published could be a step back.
        may_be_behind = not reading.exact and watch.read_at is None
        return None if may_be_behind or watch.may_be_outdated else reading.value

    def withheld(self) -> tuple[str, ...]:
        """The counters whose latest samples are not believed yet."""
        return tuple([key for key, watch in self._watches.items() if watch.candidate])

    def was_read(self, key: str) -> bool:
        """Whether it has had a good sample in this run."""
        return self._watches[key].read_at is not None

    def age(self, key: str, now: float) -> float:
        """The seconds since the last good sample."""
        read_at = self._watches[key].read_at
        if read_at is not None:
            return now - read_at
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
        rested: Collection[str] = (),
    ) -> list[Break]:
        """Takes a poll's samples.

        `power` is the most that the device is known to handle. `rested` has the day counters that
        have had a night since their last good sample.
        """
        breaks = []
        for key, field in counters.items():
            value = values.get(key)
            if value is None:
                continue
            if self._is_meaningless(key, counters, values):
                self._watches[key].drop_candidate()
                continue
            sample = _Sample(key, field, value, now, power)
            if self._follows(sample):
                found = self._take_following(sample, has_rested=key in rested)
            else:
                found = self._take_odd(sample, counters, has_rested=key in rested)
            # A counter that simply goes on from its old value needs nothing bridged.
            if found and found.start != found.old:
                breaks.append(found)
        return breaks

    def interrupt(self) -> None:
        """The device has fallen silent. A level has not held while nobody looked."""
        for watch in self._watches.values():
            watch.candidate = None
            watch.is_after_gap = True

    def mark_exact(self) -> None:
        """No sample is expected for a while, so nothing newer than these will be published."""
        for key, reading in self._readings.items():
            if self.was_read(key):
                reading.exact = True

    def forget(self, key: str) -> None:
        self._readings.pop(key, None)
        self._watches.pop(key, None)

    # A sample is meaningless, or follows from the last good one, or is odd.

    def _is_meaningless(self, key: str, counters: Mapping[str, Field], values: Values) -> bool:
        """Some devices give 0 for hours, and then the true value. So such a 0 is no candidate."""
        value: float = values[key]
        if value != 0:
            return value < 0
        lifetime = [name for name, each in counters.items() if each.kind is Kind.LIFETIME]
        # Such a device mostly gives 0 for all its lifetime counters at once.
        if key in lifetime and not any(values.get(name) for name in lifetime):
            return True
        # A lifetime counter that has fallen to 0 is ignored while it stays there, and so is
        # every other 0 in the same poll.
        counting = (name for name in lifetime if name in self._readings)
        return any(self._readings[name].value and values.get(name) == 0 for name in counting)

    def _follows(self, sample: _Sample) -> bool:
        if sample.key not in self._readings:
            return True
        last = self._readings[sample.key].value
        # A lifetime counter's first 0 may have been false, so no gap explains a leap from it.
        is_from_zero = last == 0 and sample.field.kind is Kind.LIFETIME
        seconds = 0 if is_from_zero else self.age(sample.key, sample.at)
        return can_follow(last, sample.value, sample.field, sample.power, seconds)

    def _take_following(self, sample: _Sample, *, has_rested: bool) -> Break | None:
        """After a night, a day counter has started again, even if it is above yesterday's now."""
        last = self._readings.get(sample.key)
        found = None
        if last and has_rested and sample.value != last.value:
            found = Break(sample.key, Cause.NEW_PERIOD, last.value, start=0)
        self._accept(sample)
        return found

    def _take_odd(
        self, sample: _Sample, counters: Mapping[str, Field], *, has_rested: bool
    ) -> Break | None:
        if has_rested or self._may_have_restarted(sample, counters):
            self._watches[sample.key].may_be_outdated = True
        candidate = self._add_to_candidate(sample)
        if candidate.samples == 1:
            return None  # One sample alone proves nothing.
        found = self._judge(sample, candidate)
        if found:
            self._accept(sample)
            self.must_save = True
        return found

    def _accept(self, sample: _Sample) -> None:
        watch = self._watches[sample.key]
        since_last = 0 if watch.read_at is None else sample.at - watch.read_at
        watch.read_at = sample.at
        watch.is_after_gap = False
        watch.drop_candidate()
        reading = self._readings.get(sample.key)
        if reading is None:
            self._readings[sample.key] = SavedCounter(sample.value, time.time(), exact=True)
            self.must_save = True
            return
        if reading.exact and sample.value != reading.value:
            # The file has to stop claiming that nothing newer was published. Once it has, further
            # samples need no save.
            reading.exact = False
            self.must_save = True
        # A clock that is behind must not date a day earlier than an earlier run has. The next run
        # would take the difference for a night.
        is_same_period = sample.field.kind is Kind.PERIOD and sample.value >= reading.value
        is_clock_behind = is_same_period and time.time() < reading.time
        reading.value = sample.value
        reading.time = reading.time + since_last if is_clock_behind else time.time()

    # What becomes of a candidate.

    def _add_to_candidate(self, sample: _Sample) -> _Candidate:
        """A sample that does not follow from the candidate either starts a new one."""
        watch = self._watches[sample.key]
        candidate = watch.candidate
        if candidate:
            seconds = sample.at - candidate.latest_at
            if can_follow(candidate.latest, sample.value, sample.field, sample.power, seconds):
                candidate.latest = sample.value
                candidate.latest_at = sample.at
                candidate.samples += 1
                return candidate
        watch.candidate = _Candidate(sample.value, sample.at, sample.value, sample.at)
        return watch.candidate

    def _judge(self, sample: _Sample, candidate: _Candidate) -> Break | None:
        """Returns a break if a candidate of at least two samples is the counter's new level."""
        key, kind = sample.key, sample.field.kind
        old = self._readings[key].value
        if kind is Kind.LIFETIME and old == 0:
            return Break(key, Cause.FALSE_ZERO, old, start=candidate.first)
        if self._is_rise_since_last_run(old, sample):
            return Break(key, Cause.UNSEEN_RISE, old, start=old)
        has_held = sample.at - candidate.first_at >= _RESET_AFTER
        if kind is Kind.PERIOD and sample.value < old:
            is_new_period = has_held or self._is_plain_restart(old, sample, candidate)
            return Break(key, Cause.NEW_PERIOD, old, start=0) if is_new_period else None
        if has_held:
            return Break(key, Cause.RESET, old, self._start_of_reset(old, sample, candidate))
        return None

    def _is_rise_since_last_run(self, old: float, sample: _Sample) -> bool:
        if self.was_read(sample.key):
            return False
        return can_follow_unseen(old, sample.value, sample.field, sample.power, self._unseen_hours)

    def _may_have_restarted(self, sample: _Sample, counters: Mapping[str, Field]) -> bool:
        """Whether a day or year counter is lower after a gap, which may have held its restart.

        This does not count where the days are added up for want of a lifetime counter. A unit that
        has merely lost its last few Wh in a power cut would have its whole day counted twice.
        """
        key = sample.key
        is_lower = sample.field.kind is Kind.PERIOD and sample.value < self._readings[key].value
        has_lifetime_energy = any(
            each.kind is Kind.LIFETIME and each.unit in WATT_HOURS for each in counters.values()
        )
        return self._watches[key].is_after_gap and is_lower and has_lifetime_energy

    def _is_plain_restart(self, old: float, sample: _Sample, candidate: _Candidate) -> bool:
        if candidate.samples < _PERIOD_RESTART_SAMPLES:
            return False
        return sample.value < NEW_PERIOD_SHARE * old or self._watches[sample.key].may_be_outdated

    def _start_of_reset(self, old: float, sample: _Sample, candidate: _Candidate) -> float:
        """It is below 0 if the register has wrapped, so that the energy across the wrap counts."""
        if sample.value < old:
            gap = self.age(sample.key, sample.at) - (sample.at - candidate.first_at)
            for wrap in _WRAPS:
                start = old - wrap
                if start <= 0 and can_follow(
                    start, candidate.first, sample.field, sample.power, gap
                ):
                    return start
        return candidate.first
