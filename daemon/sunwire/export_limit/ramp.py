"""Whether an inverter is still on its way to its last limit.

After a write, an inverter does nothing for some seconds, and then ramps. Meanwhile the meter goes
on showing the old error, and to correct that a second time would overshoot. So the regulator counts
a moving inverter with the output that it is going to.

An inverter at 2 kW gets a limit of 5 kW. It reads 2, 2, 3.5, 4.2 and 4.2 kW. It counts as 5 kW
until the last of these readings, which shows that the sun gives no more.
"""

from enum import Enum, auto

from sunwire.export_limit.inverter import AT_LIMIT, Inverter

# An inverter that makes no progress for so many seconds is not going to obey.
_LONGEST_DEAD_TIME = 13
# One that still tells an output above its limit gets longer, since that reading may be old. Were it
# taken for the truth, the same export would be cut twice.
_LONGEST_WAIT_FOR_CUT = 25
# A gain of at most this share of the rating from one reading to the next is noise.
_NOISE = 0.003
# It is near its goal only once at most this share of the way is left. AT_LIMIT alone would let a
# small move count as done before it has begun.
_LAST_PART = 0.3


class _Phase(Enum):
    AT_REST = auto()
    DEAD_TIME = auto()  # It has a new limit, and has not begun to move.
    RAMPING = auto()


class Ramp:
    def __init__(self) -> None:
        self._phase = _Phase.AT_REST
        self._origin = 0.0  # W
        self._goal = 0.0  # W
        self._started_at = 0.0
        self._progress_at = 0.0
        self._last_seen: Inverter | None = None

    @property
    def is_moving(self) -> bool:
        return self._phase is not _Phase.AT_REST

    def start(self, inverter: Inverter, limit: float, now: float) -> None:
        self._origin = inverter.output
        self._goal = inverter.rating * limit / 100
        self._started_at = now
        self._progress_at = now
        # More room changes nothing for an inverter that does not use what it has.
        will_move = self._goal < inverter.output or not inverter.is_shaded
        self._phase = _Phase.DEAD_TIME if will_move else _Phase.AT_REST

    def follow(self, inverter: Inverter, extra_time: float, now: float) -> None:
        """For `extra_time` after a new limit, a reading may be from before it, and is ignored."""
        if now < self._started_at + extra_time:
            self._last_seen = inverter
            self._progress_at = now
            return
        last = self._last_seen
        if last is None or inverter.read_at > last.read_at:
            if last and self.is_moving:
                self._take_reading(inverter, last.output, now)
            self._last_seen = inverter
        patience = _LONGEST_WAIT_FOR_CUT if inverter.output > self._goal else _LONGEST_DEAD_TIME
        if now > self._progress_at + patience:
            self._phase = _Phase.AT_REST

    def _take_reading(self, inverter: Inverter, last_output: float, now: float) -> None:
        noise = _NOISE * inverter.rating
        tolerance = AT_LIMIT * inverter.rating
        left = abs(self._goal - inverter.output)
        gained = abs(self._goal - last_output) - left
        is_near_goal = left <= min(_LAST_PART * abs(self._goal - self._origin), tolerance)
        has_stalled = self._phase is _Phase.RAMPING and gained <= noise
        has_fallen = gained < -tolerance
        if is_near_goal:
            if gained <= noise or left <= noise:
                self._phase = _Phase.AT_REST
        elif gained > noise:
            self._phase = _Phase.RAMPING
            self._progress_at = now
        elif inverter.output < self._goal and (has_stalled or has_fallen):
            self._phase = _Phase.AT_REST  # The sun gives no more.
