"""Energy that was really made: counters that go on across swaps and resets, and those that a device
lacks.

The state file may be half an hour behind what was published. So after a start, the broker's copy
of the last state is a floor for each counter.
"""

import math
from collections.abc import Collection, Mapping

from sunwire.polling.counters import Break, known_power
from sunwire.polling.memory import Memory, Tally
from sunwire.schema.fields import Field, Kind, Values
from sunwire.schema.keys import CONTINUED, FROM_POWER, continued
from sunwire.schema.numbers import as_number

_UNSAVED_HOURS = 0.5
_NEW_CYCLE = 0.9  # Home Assistant takes a lower share of the last value for one, and books it whole


def watt_hours(before: float, after: float, seconds: float) -> float:
    return (max(before, 0) + max(after, 0)) / 2 * seconds / 3600


def is_safe(start: float, now: float, watts: float) -> bool:
    """Whether a counter that was `start` in a crash's state file is near what was published."""
    return now >= _NEW_CYCLE * (start + watts * _UNSAVED_HOURS)


class Books:
    def __init__(self, memory: Memory, has_crashed: bool) -> None:
        self._tallies, self._last = memory.tallies, memory.recalled
        self._saved = {key: each.shown for key, each in self._tallies.items()}
        self._has_crashed = has_crashed
        self._first: dict[str, float] = {}  # what each showed when this run first saw it
        self._powers: tuple[float, Values] = (-math.inf, {})

    def start_anew(self) -> None:
        """Another unit's readings say nothing about the last one's."""
        for tally in self._tallies.values():
            tally.mark = None

    def take(self, key: str, reading: float, field: Field, broken: Break | None) -> None:
        if (tally := self._tallies.get(key)) is None:
            tally = self._tallies[key] = Tally(origin=reading)
        if broken and tally.mark is not None:
            tally.mark = broken.start
            if field.kind is Kind.PERIOD and not broken.is_reset:
                tally.origin = -tally.made
        if reading != tally.mark:
            tally.add(0 if tally.mark is None else reading - tally.mark)
            tally.mark = reading
        if field.kind is Kind.LIFETIME:
            self._open(key)

    def add_up_days(self, before: float | None) -> None:
        """`before` is what the day counter had made before this poll."""
        day = self._tallies["energy_today"]
        total = self._tallies.setdefault(
            "energy_total", Tally(origin=day.shown if before is None else 0)
        )
        total.add(0 if before is None else day.made - before)
        self._open("energy_total")

    def integrate(
        self, keys: Collection[str], state: Values, now: float, longest_gap: float
    ) -> None:
        (then, earlier), self._powers = self._powers, (now, state)
        for key in keys:
            tally, (power, sign) = self._tallies.setdefault(key, Tally()), FROM_POWER[key]
            tally.mark = None  # should the device come to count it, that is no rise
            self._open(key)
            if now - then <= longest_gap and None not in (earlier.get(power), state[power]):
                tally.add(watt_hours(sign * earlier[power], sign * state[power], now - then))

    def recall(self, state: Values, computed: Collection[str]) -> None:
        """Takes the last state that an earlier run published."""
        self._has_crashed = False
        for key in state:
            if (shown := continued(state, key)) is not None:
                own = 0 if key in computed else as_number(state[key]) or 0
                self._last[key] = (shown, own)
        for key in [*self._first]:
            self._open(key)

    def keep_recalled(self, counters: Mapping[str, Field]) -> None:
        """Only a poll tells which keys of the last state were lifetime counters."""
        for key in [*self._last]:
            if key not in counters or counters[key].kind is not Kind.LIFETIME:
                del self._last[key]

    def fill(
        self,
        state: Values,
        counters: Mapping[str, Field],
        computed: Collection[str],
        rating: float | None,
    ) -> None:
        for key in computed:
            state[key] = self._computed(key, known_power(rating, []))
        state.pop(CONTINUED, None)
        known = {
            key: each
            for key in counters
            if state[key] is not None and key not in computed and (each := self._tallies.get(key))
        }
        if any(abs(each.origin + each.made - state[key]) > 0.002 for key, each in known.items()):
            state[CONTINUED] = {k: known[k].shown if k in known else state[k] for k in counters}

    def _computed(self, key: str, watts: float) -> float | None:
        if (tally := self._tallies.get(key)) is None:
            return None
        if key not in self._first:  # not seen in this run
            return None if self._has_crashed else max(tally.shown, self._last.get(key, (0,))[0])
        is_lossy = self._has_crashed and key in FROM_POWER and key in self._saved
        return (
            None if is_lossy and not is_safe(self._saved[key], tally.shown, watts) else tally.shown
        )

    def _open(self, key: str) -> None:
        tally = self._tallies[key]
        if key not in self._first:
            self._first[key] = tally.shown
        if key in self._last:
            first, (shown, own) = self._first[key], self._last.pop(key)
            if key in self._saved:
                tally.add(max(shown - first, 0))
            else:  # the state file was lost
                tally.origin += max(shown - own if own else 0, shown - first)
