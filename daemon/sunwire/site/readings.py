"""The latest power of one source, and how long the next one may take."""

from collections import deque
from statistics import median_low
from typing import NamedTuple

# A topic's usual gap is the median of so many. Until there is one, this gap is assumed.
_GAPS_KEPT = 5
_ASSUMED_GAP = 10  # s
# A wait of so many usual gaps allows for one lost message, and for some lateness of the next.
GAPS_TO_WAIT = 2.3
# Energy is still added up from a topic that is as slow as this.
SLOWEST_FOR_ENERGY = 900  # s


class PowerReading(NamedTuple):
    watts: float
    at: float


class Readings:
    def __init__(self) -> None:
        self.latest: PowerReading | None = None
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)

    def take(self, reading: PowerReading) -> None:
        if self.latest:
            self._gaps.append(reading.at - self.latest.at)
        self.latest = reading

    def patience(self, slowest: float) -> float:
        """The seconds to wait for the next one. The usual gap counts only up to `slowest`."""
        return GAPS_TO_WAIT * min(median_low(self._gaps or [_ASSUMED_GAP]), slowest)
