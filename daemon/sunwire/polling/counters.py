"""The counter guard: a counter that drops or leaps keeps its last good value."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

from sunwire.polling.memory import SavedCounter
from sunwire.schema.device import Event
from sunwire.schema.fields import Field, Kind, Values

_RESET_AFTER = 15 * 60
_PERIOD_RESET_SAMPLES = 3
_UNKNOWN_RATING = 50_000  # W; a larger device shows its size by the power it reports
_HEADROOM = 2  # panels and batteries can exceed an inverter's AC rating
_LAG = 300  # s; a Datamanager brings its counters up to date every few minutes
_COARSE_STEPS = (100, 1_000, 10_000, 100_000)  # Wh; Fronius IFP counts with 16 bits of mantissa
_COARSEST_SHARE = 1 / 5000
_WATT_HOURS = {"Wh": 1, "kWh": 1_000, "MWh": 1_000_000}


@dataclass
class _Level:
    value: float
    seen: float  # on the loop's clock
    since: float = 0
    samples: int = 1


class CounterGuard:
    def __init__(self, saved: dict[str, SavedCounter], now: float) -> None:
        self.must_save = False  # the state file claims to be exact, and is about to stop being so
        self._saved = saved
        self._good = {
            key: _Level(each.value, now - max(0, time.time() - each.time))
            for key, each in saved.items()
        }
        # After a crash the saved value is only a lower bound. Publishing it could be a step back.
        self._outdated = {key for key, each in saved.items() if not each.exact}
        self._rivals: dict[str, _Level] = {}

    def value(self, key: str) -> float | None:
        return self._good[key].value if key in self._good and key not in self._outdated else None

    def check(
        self, counters: Mapping[str, Field], values: Values, power: float, now: float
    ) -> list[Event]:
        """Takes a poll's samples. `power` is the most that the device is known to handle."""
        events = []
        # While the lifetime counters read 0, a day or year counter's 0 means just as little.
        is_blank = any(
            values.get(key) == 0 and key in self._good
            for key, each in counters.items()
            if each.kind is Kind.LIFETIME
        )
        for key, field in counters.items():
            sample, good = values.get(key), self._good.get(key)
            if sample is None:
                continue
            if sample < 0 or (sample == 0 and (is_blank or field.kind is Kind.LIFETIME)):
                self._rivals.pop(key, None)  # devices give 0 for hours, and then the true value
            elif good is None or _can_follow(good, sample, field, power, now):
                self._accept(key, sample, now)
            elif self._has_held(key, sample, field, power, now):
                if field.kind is Kind.LIFETIME or sample > good.value:
                    message = f"{key} went from {good.value} to {sample} and stayed there"
                    details = {"key": key, "old": good.value, "new": sample}
                    events.append(Event("counter_reset", message, details))
                self._accept(key, sample, now)
                self.must_save = True
        return events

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
            for table in (self._saved, self._good, self._rivals):
                table.pop(key, None)

    def _accept(self, key: str, sample: float, now: float) -> None:
        self._good[key] = _Level(sample, now)
        self._outdated.discard(key)
        self._rivals.pop(key, None)
        saved = self._saved.get(key)
        if saved is None:
            self._saved[key] = SavedCounter(sample, time.time(), exact=True)
            self.must_save = True
            return
        if saved.exact and sample != saved.value:
            saved.exact, self.must_save = False, True
        saved.value, saved.time = sample, time.time()

    def _has_held(self, key: str, sample: float, field: Field, power: float, now: float) -> bool:
        rival = self._rivals.get(key)
        if rival is None or not _can_follow(rival, sample, field, power, now):
            self._rivals[key] = _Level(sample, now, since=now)
            return False
        rival.value, rival.seen, rival.samples = sample, now, rival.samples + 1
        if field.kind is Kind.PERIOD and sample < self._good[key].value / 2:
            return rival.samples >= _PERIOD_RESET_SAMPLES
        return now - rival.since >= _RESET_AFTER


def _can_follow(level: _Level, sample: float, field: Field, power: float, now: float) -> bool:
    rise = sample - level.value
    if rise <= 0:
        return rise == 0
    hours = (now - level.seen + _LAG) / 3600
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
