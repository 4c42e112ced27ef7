"""What the inverters supplied and the meter read lately, and how late the meter is.

The house's load is the grid reading plus the supply. When the inverters are cut by 2 kW, a meter
that is 6 s late shows that 6 s later. Paired with the supply of the same moment, its readings make
the load seem to fall by 2 kW and then to rise again. Paired with the supply of 6 s before, they
show a steady load. So the meter's lag is the one at which the load varies least.
"""

import math
import operator
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from sunwire.export_limit.caution import Caution
from sunwire.export_limit.streak import Streak

# Some meters renew their value only every ten seconds, and repeat it in between.
LONGEST_REFRESH = 12  # s
# Until the lag is known, a slow meter is assumed. Too short a lag makes the output swing, while
# too long a one only makes the regulator slower.
_FIRST_GUESS = 8  # s
# The lags that are tried. Below 0, an inverter tells its output later than the meter shows it.
_LONGEST_LAG = 20  # s
_LAGS = range(-6, _LONGEST_LAG + 1)
_LAG_MARGIN = 1  # s that are added to the lag, since only whole seconds are tried
# The readings that are kept hold a whole move, even behind the longest lag.
_WINDOW = 60  # s
# Supplies are kept for the window and the longest lag, and for the longest delay with all caution.
_SUPPLIES_KEPT = 120  # s
# Readings that come faster than this are thinned out, which bounds the work for a chatty topic.
_RESOLUTION = 0.5  # s
# The outputs of one round of polls are noted up to this long after that round's grid reading.
_ROUND = 0.5  # s
# The weight of a new reading in `smooth_grid`, which so averages about three of them.
_SMOOTHING = 0.3
# A step of this share of a large move is no noise, and `smooth_grid` follows it at once.
_STEP_SHARE = 0.25
# The jitter is judged by so many steps between readings. It reaches about this many times their
# median to either side.
_STEPS_KEPT = 40
_JITTER_PER_MEDIAN_STEP = 1.8


class _Reading(NamedTuple):
    at: float
    grid: float


class _Goal(NamedTuple):
    at: float
    supply: float


class MeterHistory:
    """Its values have a meaning from the first reading on."""

    def __init__(self, least_delay: float | None, caution: Caution) -> None:
        # The sum of all outputs, give or take a constant. Only its changes count.
        self.supply = 0.0
        self.grid = 0.0
        self.smooth_grid = 0.0
        self.read_at = 0.0
        self.changed_at = 0.0  # When the reading last differed from the one before.
        self.is_proven = False  # The meter has followed the inverters' last large move.
        self._caution = caution
        self._least_delay = least_delay or 0
        self._lag = _FIRST_GUESS if least_delay is None else least_delay
        self._outputs: Mapping[str, float] = {}
        self._supply_times: deque[float] = deque()
        self._supplies: deque[float] = deque()
        self._goals: deque[_Goal] = deque()
        self._readings: deque[_Reading] = deque()  # Repeats of a value are left out.
        self._steps: deque[float] = deque(maxlen=_STEPS_KEPT)
        self._estimated_at: float | None = None
        self._unfollowed = Streak()  # There is a large move that the meter does not show.

    @property
    def goal(self) -> float:
        """The supply once the inverters have obeyed their limits."""
        return self._goals[-1].supply

    @property
    def jitter(self) -> float:
        """By how many W the readings stray from their mean. It is 0 until that can be told."""
        is_known = len(self._steps) == _STEPS_KEPT
        return _JITTER_PER_MEDIAN_STEP * median(self._steps) if is_known else 0

    @property
    def delay(self) -> float:
        return max(self._lag, self._least_delay) + self._caution.extra_time

    @property
    def taken_at(self) -> float:
        """When the latest reading was new, since a meter may repeat one."""
        return max(self.changed_at, self.read_at - LONGEST_REFRESH)

    @property
    def shows_from(self) -> float:
        """The earliest moment that the latest reading may be of."""
        return self.taken_at - self.delay

    def supplies_since(self, moment: float) -> list[float]:
        """The supply at that moment, and all later ones."""
        return list(self._supplies)[_index_at(self._supply_times, moment) :]

    def goals_since(self, moment: float) -> list[float]:
        """The supplies that the inverters have been on their way to since then."""
        return [goal.supply for goal in self._goals if goal.at >= moment]

    def supply_spread_since(self, moment: float, until: float = math.inf) -> float:
        times = self._supply_times
        supplies = list(self._supplies)[_index_at(times, moment) : _index_at(times, until) + 1]
        return max(supplies) - min(supplies) if supplies else 0

    def add_outputs(self, outputs: Mapping[str, float], now: float) -> None:
        # A device that comes or goes in the polls has not changed its output, so it is left out.
        lasting = outputs.keys() & self._outputs.keys()
        self.supply += sum(outputs[name] - self._outputs[name] for name in lasting)
        self._outputs = outputs
        self._supply_times.append(now)
        self._supplies.append(self.supply)
        while self._supply_times[0] < now - _SUPPLIES_KEPT:
            self._supply_times.popleft()
            self._supplies.popleft()

    def add_goal(self, supply: float, now: float) -> None:
        self._goals.append(_Goal(now, supply))
        while self._goals[0].at < now - _SUPPLIES_KEPT:
            self._goals.popleft()

    def add_reading(self, grid: float, read_at: float, large_move: float) -> None:
        """A change of supply by `large_move` W stands out from the changes of the load."""
        is_first = not self._readings
        if not is_first and read_at <= self.read_at:
            return
        if is_first or grid != self.grid:
            self.changed_at = read_at
            self._keep(_Reading(read_at, grid))
        self._steps.append(abs(grid - self.grid))
        is_step = abs(grid - self.smooth_grid) >= _STEP_SHARE * large_move
        self.smooth_grid += (grid - self.smooth_grid) * (1 if is_step else _SMOOTHING)
        self.grid = grid
        self.read_at = read_at
        if self._estimated_at is None or read_at >= self._estimated_at + _RESOLUTION:
            self._estimated_at = read_at
            self._estimate_lag(large_move)

    def _keep(self, reading: _Reading) -> None:
        readings = self._readings
        if len(readings) > 1 and reading.at - readings[-2].at < _RESOLUTION:
            readings.pop()
        readings.append(reading)
        # One reading from before the window stays, since it was still in force at its start.
        while len(readings) > 2 and readings[1].at < reading.at - _WINDOW:
            readings.popleft()

    def _estimate_lag(self, large_move: float) -> None:
        spread = self.supply_spread_since(self._readings[0].at)
        if spread < large_move:
            self._unfollowed.end()
            return
        explained = self._variation_explained_by_lag()
        best = max(explained.values())
        # If less than half of the move shows, the load has changed too, and the best lag is chance.
        if best >= spread / 2:
            likely = [lag for lag, watts in explained.items() if watts == best]
            self._lag = max(0, *likely) + _LAG_MARGIN
        is_followed = best >= large_move
        self._unfollowed.update(not is_followed, self.read_at)
        if is_followed:
            self.is_proven = True
        elif self._unfollowed.seconds(self.read_at) >= _LONGEST_LAG:
            self.is_proven = False

    def _variation_explained_by_lag(self) -> dict[int, float]:
        """For each lag, by how many W the load varies less than the bare readings do."""
        # Lists are much quicker to search than deques.
        times, supplies = list(self._supply_times), list(self._supplies)
        of_readings = _variation([reading.grid for reading in self._readings])
        explained = {}
        for lag in _LAGS:
            loads = [
                grid + supplies[_index_at(times, at - lag + _ROUND)] for at, grid in self._readings
            ]
            explained[lag] = of_readings - _variation(loads)
        return explained


def _index_at(times: Sequence[float], moment: float) -> int:
    """The index of the last time up to that moment, or else of the first one."""
    return max(bisect_right(times, moment) - 1, 0)


def _variation(values: Sequence[float]) -> float:
    """The sum of all steps, up and down alike."""
    steps: Iterable[float] = map(operator.sub, values[1:], values)
    return sum(map(abs, steps))
