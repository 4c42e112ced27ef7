"""The counter guard: a counter that drops or leaps keeps its last good value."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sunwire.polling.memory import SavedCounter
from sunwire.schema.fields import Field, Kind, Values

_RESET_AFTER = 15 * 60
_PERIOD_RESET_SAMPLES = 3
_UNKNOWN_RATING = 50_000  # W; a larger device shows its size by the power it reports
_HEADROOM = 2  # panels and batteries can exceed an inverter's AC rating
_LAG = 300  # s; a Datamanager brings its counters up to date every few minutes
# A Pi without power has no clock. So a rise since the last run is also believed if a second sample
# bears it out, and it takes at most so many hours at full load: a sunny day's, or a month's.
_UNSEEN_HOURS, _UNSEEN_HOURS_OF_A_REBOOT = 8, 240
_USUAL_RATING = 10_000
_COARSE_STEPS = (100, 1_000, 10_000, 100_000)  # Wh; Fronius IFP counts with 16 bits of mantissa
_COARSEST_SHARE = 1 / 5000
_WATT_HOURS = {"Wh": 1, "kWh": 1_000, "MWh": 1_000_000}
_WRAPS = [2**32 * 10.0**exponent for exponent in range(-3, 2)]


class Break(NamedTuple):
    """A counter was accepted at a level that does not follow from its last."""

    key: str
    old: float
    start: float  # the reading from which it counts on
    is_reset: bool = True  # else its period restarted, or it had only ever been 0


@dataclass(slots=True)
class _Level:
    value: float
    seen: float  # on the loop's clock
    since: float = 0
    samples: int = 1
    first: float = 0


class CounterGuard:
    def __init__(
        self, saved: dict[str, SavedCounter], now: float, has_rebooted: bool = False
    ) -> None:
        self.must_save = False  # the state file claims to be exact, and is about to stop being so
        self._saved = saved
        self._good = {key: _Level(each.value, now) for key, each in saved.items()}
        self._of_last_run = {*saved}
        self._unseen = _UNSEEN_HOURS_OF_A_REBOOT if has_rebooted else _UNSEEN_HOURS
        # After a crash the saved value is only a lower bound. Publishing it could be a step back.
        self._outdated = {key for key, each in saved.items() if not each.exact}
        self._rivals: dict[str, _Level] = {}

    def value(self, key: str) -> float | None:
        return self._good[key].value if key in self._good and key not in self._outdated else None

    def age(self, key: str, now: float) -> float:
        """Seconds since the last good sample. The wall clock may be set late."""
        if key not in self._good:
            return 0
        by_wall = time.time() - self._saved[key].time if key in self._of_last_run else 0
        return max(now - self._good[key].seen, by_wall)

    def check(
        self, counters: Mapping[str, Field], values: Values, power: float, now: float
    ) -> list[Break]:
        """Takes a poll's samples. `power` is the most that the device is known to handle."""
        breaks = []
        for key, field in counters.items():
            sample, good = values.get(key), self._good.get(key)
            if sample is None:
                continue
            if sample < 0 or (sample == 0 and self._is_false_zero(key, counters, values)):
                self._rivals.pop(key, None)
            elif good is None or _can_follow(
                good.value, sample, field, power, self._time_to_rise(key, field, now)
            ):
                self._accept(key, sample, now)
            elif found := self._judge(key, sample, field, power, now):
                breaks.append(found)
                self._accept(key, sample, now)
                self.must_save = True
        return [each for each in breaks if each.start != each.old]

    def interrupt(self) -> None:
        """A level has not held while nobody looked."""
        self._rivals.clear()

    def settle(self) -> None:
        """No sample is expected for a while, so what is saved next will be exact."""
        for key, each in self._saved.items():
            each.exact = key not in self._outdated

    def forget(self, *keys: str) -> None:
        for key in keys:
            self._outdated.discard(key)
            self._of_last_run.discard(key)
            for table in (self._saved, self._good, self._rivals):
                table.pop(key, None)

    def _time_to_rise(self, key: str, field: Field, now: float) -> float:
        """A lifetime counter's first 0 may have been false, so no gap explains a leap from it."""
        return self.age(key, now) if self._good[key].value or field.kind is Kind.PERIOD else 0

    def _is_false_zero(self, key: str, counters: Mapping[str, Field], values: Values) -> bool:
        """Devices give 0 for hours, and then the true value. Mostly they do so for all at once."""
        lifetime = [name for name, each in counters.items() if each.kind is Kind.LIFETIME]
        counted = (name for name in lifetime if name in self._good and self._good[name].value)
        # While a lifetime counter has fallen to 0, a day or year counter's 0 means just as little.
        is_blank = any(values.get(name) == 0 for name in counted)
        return is_blank or (key in lifetime and not any(map(values.get, lifetime)))

    def _accept(self, key: str, sample: float, now: float) -> None:
        self._good[key] = _Level(sample, now)
        self._outdated.discard(key)
        self._of_last_run.discard(key)
        self._rivals.pop(key, None)
        saved = self._saved.get(key)
        if saved is None:
            self._saved[key] = SavedCounter(sample, time.time(), exact=True)
            self.must_save = True
            return
        if saved.exact and sample != saved.value:
            saved.exact, self.must_save = False, True
        saved.value, saved.time = sample, time.time()

    def _judge(
        self, key: str, sample: float, field: Field, power: float, now: float
    ) -> Break | None:
        """Whether the level of a sample that cannot follow the last has held for long enough."""
        old, rival = self._good[key].value, self._rivals.get(key)
        if rival is None or not _can_follow(rival.value, sample, field, power, now - rival.seen):
            self._rivals[key] = _Level(sample, now, since=now, first=sample)
            return None
        rival.value, rival.seen, rival.samples = sample, now, rival.samples + 1
        if field.kind is Kind.LIFETIME and old == 0:
            return Break(key, old, rival.first, is_reset=False)
        if key in self._of_last_run and sample > old:
            usual = power if power != _UNKNOWN_RATING else _USUAL_RATING
            seconds = 3600 * self._unseen * (1.5 if field.unit == "h" else 1 / _HEADROOM)
            if _can_follow(old, sample, field, usual, seconds):
                return Break(key, old, old)
        is_restart = field.kind is Kind.PERIOD and sample < old
        if is_restart and sample < old / 2 and rival.samples >= _PERIOD_RESET_SAMPLES:
            return Break(key, old, 0, is_reset=False)
        if now - rival.since < _RESET_AFTER:
            return None
        if is_restart:
            return Break(key, old, 0, is_reset=False)
        gap = self.age(key, now) - (now - rival.since)
        wrapped = (old - each for each in _WRAPS if old <= each)
        starts = (
            each
            for each in wrapped
            if sample < old and _can_follow(each, rival.first, field, power, gap)
        )
        return Break(key, old, next(starts, rival.first))


def _can_follow(last: float, sample: float, field: Field, power: float, seconds: float) -> bool:
    rise = sample - last
    if rise <= 0:
        return rise == 0
    hours = (seconds + _LAG) / 3600
    if field.unit == "h":
        return rise <= _HEADROOM * hours + 1 + sample * _COARSEST_SHARE
    if field.unit not in _WATT_HOURS:
        return True
    rise *= _WATT_HOURS[field.unit]
    if rise <= _HEADROOM * power * hours:
        return True
    return rise in _COARSE_STEPS and math.fmod(sample * _WATT_HOURS[field.unit], rise) == 0


def known_power(rating: float | None, watts: list[float | None]) -> float:
    """The most that a device is known to handle: its rating, or what it reports if that is more."""
    return max(rating or _UNKNOWN_RATING, 0, *(abs(each) for each in watts if each))
