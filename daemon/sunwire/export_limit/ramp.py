"""Whether an inverter is still on its way to its last limit. Pure."""

import math

from sunwire.export_limit.allocation import AT_LIMIT, Unit

_LONGEST_DEAD_TIME = 13  # s
_STILL = 0.003  # of its rating, from one reading to the next
_NEAR = 0.3  # of the way


class Ramp:
    def __init__(self) -> None:
        self._start = self._goal = self._output = 0.0
        self._since = self._read_at = -math.inf
        self._is_moving = self._has_begun = False

    def start(self, unit: Unit, limit: float, now: float) -> None:
        goal = unit.rating * limit / 100
        self._start, self._goal, self._since = unit.output, goal, now
        self._has_begun = False
        # More room changes nothing for a unit that does not use what it has.
        self._is_moving = goal < unit.output or not unit.is_shaded

    def follow(self, unit: Unit, read_at: float, now: float) -> bool:
        if read_at > self._read_at:
            left = abs(self._goal - unit.output)
            gained = abs(self._goal - self._output) - left
            if left <= min(_NEAR * abs(self._goal - self._start), AT_LIMIT * unit.rating):
                self._is_moving &= gained > _STILL * unit.rating and left > _STILL * unit.rating
            elif gained > _STILL * unit.rating:
                self._since, self._has_begun = now, True
            elif unit.output < self._goal and (self._has_begun or gained < -AT_LIMIT * unit.rating):
                self._is_moving = False  # the sun gives no more
            self._output, self._read_at = unit.output, read_at
        if now > self._since + _LONGEST_DEAD_TIME:
            self._is_moving = False
        return self._is_moving
