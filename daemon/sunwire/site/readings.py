"""The latest power of one source, how large the next one may be, and how long it may take."""

from collections import deque
from statistics import median_low
from typing import NamedTuple

import structlog

from sunwire.energy.rise import UNKNOWN_RATING
from sunwire.schema.plausible import MOST_POWER

# A topic's usual gap is the median of so many. Until there is one, this gap is assumed.
_GAPS_KEPT = 5
_ASSUMED_GAP = 10  # s
# A wait of so many usual gaps allows for one lost message, and for some lateness of the next.
GAPS_TO_WAIT = 2.3
# Energy is still added up from a topic that is as slow as this.
SLOWEST_FOR_ENERGY = 900  # s
# Nothing tells a source's size but its readings. One that is so many times the largest is a leap.
_LEAP = 4

log = structlog.get_logger()


class PowerReading(NamedTuple):
    watts: float
    at: float


class Readings:
    def __init__(self) -> None:
        self.latest: PowerReading | None = None
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)
        self._bound: float = UNKNOWN_RATING
        self._leapt_at: float | None = None  # The time of the last reading, if that was a leap.
        self._has_warned = False

    def admit(self, reading: PowerReading, source: str) -> bool:
        """Whether this power can be true. Of several leaps in a row, only the first is junk."""
        watts = reading.watts
        is_leap = abs(watts) > self._bound
        # A reload hands over the same reading again, which confirms nothing.
        is_first = self._leapt_at in (None, reading.at)
        is_junk = abs(watts) > MOST_POWER or (is_leap and is_first)
        self._leapt_at = reading.at if is_leap else None
        if not is_junk:
            self._bound = max(self._bound, _LEAP * abs(watts))
        elif not self._has_warned:
            self._has_warned = True
            log.warning("an unlikely power is ignored", source=source, watts=watts)
        return not is_junk

    def take(self, reading: PowerReading) -> None:
        if self.latest:
            self._gaps.append(reading.at - self.latest.at)
        self.latest = reading

    def patience(self, slowest: float) -> float:
        """The seconds to wait for the next one. The usual gap counts only up to `slowest`."""
        return GAPS_TO_WAIT * min(median_low(self._gaps or [_ASSUMED_GAP]), slowest)
