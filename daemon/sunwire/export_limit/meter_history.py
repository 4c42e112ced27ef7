"""What the inverters supplied and the meter read lately, and how late the meter is. Pure."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Mapping
from itertools import pairwise

LONGEST_REFRESH = 12  # s for which a meter may repeat one value
_FIRST_GUESS = 8
_LAGS = range(-6, 21)  # s; an inverter may tell its output later than the meter does
_MEMORY = 60
_FINEST = 0.5
_SMOOTHING = 0.3
_ALMOST = 0.85


class MeterHistory:
    def __init__(self, least_delay: float | None) -> None:
        self.supply = 0.0  # W, give or take a constant: only its changes count
        self.grid = 0.0  # positive is import
        self.calm = 0.0  # the same without its noise
        self.read_at = self.changed_at = -math.inf
        self.is_proven = False  # the meter has followed the inverters' last large move
        self._least = least_delay or 0
        self._lag = _FIRST_GUESS if least_delay is None else least_delay
        self._outputs: Mapping[str, float] = {}
        self._times: deque[float] = deque()
        self._supplies: deque[float] = deque()
        self._readings: deque[tuple[float, float]] = deque()
        self._judged_at, self._unfollowed_since = -math.inf, math.inf

    @property
    def delay(self) -> float:
        return max(self._lag, self._least)

    def add_outputs(self, outputs: Mapping[str, float], now: float) -> None:
        """A device that comes or goes is no change."""
        self.supply += sum(
            outputs[each] - self._outputs[each] for each in outputs.keys() & self._outputs.keys()
        )
        self._outputs = outputs
        self._times.append(now)
        self._supplies.append(self.supply)
        while self._times[0] < now - _MEMORY - _LAGS[-1]:
            self._times.popleft()
            self._supplies.popleft()

    def add_reading(self, grid: float, read_at: float, large: float) -> None:
        if read_at <= self.read_at:
            return
        if grid != self.grid or not self._readings:
            self.changed_at = read_at
            if len(self._readings) > 1 and read_at - self._readings[-2][0] < _FINEST:
                self._readings.pop()
            self._readings.append((read_at, grid))
            while len(self._readings) > 2 and self._readings[1][0] < read_at - _MEMORY:
                self._readings.popleft()
        self.calm += (grid - self.calm) * (_SMOOTHING if abs(grid - self.calm) < large / 4 else 1)
        self.grid, self.read_at = grid, read_at
        if read_at >= self._judged_at + _FINEST:
            self._judged_at = read_at
            self._learn(large)

    @property
    def taken_at(self) -> float:
        """When the latest reading was new. A meter may repeat one."""
        return max(self.changed_at, self.read_at - LONGEST_REFRESH)

    @property
    def shows_from(self) -> float:
        """The earliest moment that the latest reading may be of."""
        return self.taken_at - self.delay

    def supplies_since(self, moment: float) -> list[float]:
        return list(self._supplies)[max(bisect_right(self._times, moment) - 1, 0) :]

    def _learn(self, large: float) -> None:
        """The load is the reading plus the supply. At the true lag, our moves vanish from it."""
        seen = self.supplies_since(self._readings[0][0])
        spread = max(seen) - min(seen)
        if spread < large:
            self._unfollowed_since = math.inf
            return
        times, supplies = list(self._times), list(self._supplies)

        def unrest(lag: float) -> float:
            places = (bisect_right(times, time - lag + _FINEST) - 1 for time, _ in self._readings)
            loads = (
                grid + supplies[max(at, 0)]
                for (_, grid), at in zip(self._readings, places, strict=True)
            )
            return sum(abs(later - earlier) for earlier, later in pairwise(loads))

        unexplained = unrest(math.inf)
        gains = {lag: unexplained - unrest(lag) for lag in _LAGS}
        if (best := max(gains.values())) >= spread / 2:
            self._lag = max(0, *(lag for lag, gain in gains.items() if gain >= _ALMOST * best)) + 1
        if best >= large:
            self.is_proven, self._unfollowed_since = True, math.inf
        else:
            self._unfollowed_since = min(self._unfollowed_since, self.read_at)
            self.is_proven &= self.read_at < self._unfollowed_since + _LAGS[-1]
