"""Whether the meter tells the truth. Pure.

A reading that arouses suspicion is put to the test: the inverters are nudged, and the meter has to
follow. So no honest meter is blamed for being steady.
"""

import math
from collections import deque
from dataclasses import dataclass

from sunwire.export_limit.meter_history import LONGEST_REFRESH, MeterHistory

STUCK = (
    "the grid reading does not follow the inverters; check that the meter works, "
    "and that it sits at the grid connection"
)
REVERSED = (
    "the grid reading moves the wrong way when the inverters do; "
    "change `grid_invert` in [site], or turn the meter round"
)
# Shares of the plant's rating, and their least size in W
_SMALL_NUDGE, _LARGE_NUDGE, _NOISE = (0.02, 150), (0.1, 200), (0.008, 50)
_PATIENCE = 16  # s for a meter to show a change, or for the inverters to make one
_OFF_TARGET = 4
_NEAR_ZERO = 1.5  # small nudges; there, a battery that is not polled makes any meter look deaf
_RESTS = (10, 60, 300, 900, 3600)
_LIVELY, _QUIET_REST = 90, 300


@dataclass
class _Test:
    change: float
    since: float
    grid: float
    supply: float
    is_of_direction: bool
    moved_at: float = math.inf
    is_of_one_value: bool = False  # then any other value clears the meter


class MeterCheck:
    def __init__(self) -> None:
        self.verdict: str | None = None
        self._test: _Test | None = None
        self._flat = (math.inf, 0.0, 0.0)  # reading, supply, and since when it has been about so
        self._last = (0.0, 0.0)  # reading, and the step to it
        self._jitters = deque([-math.inf] * 2, maxlen=2)
        self._off_target_since = math.inf
        self._direction_rest = self._began_at = self._ended_at = -math.inf
        self._doubts = 0
        self._was_contrary = False  # once may be the load's doing
        self._blamed = (0.0, 0.0)  # the reading, and how far it has to move to be believed again

    @property
    def is_testing(self) -> bool:
        return self._test is not None

    def nudge(
        self,
        trace: MeterHistory,
        plant: float,
        leeway: tuple[float, float],
        error: float,
        wears: bool,
        now: float,
    ) -> float:
        """The change of output that a new test needs, or 0.

        `leeway` is how far the output can go down and up. `error` is how far the export stays from
        its aim with the inverters at rest. Where each limit `wears` their memory, one larger
        nudge has to settle the matter.
        """
        small, large, noise = (_size(each, plant) for each in (_SMALL_NUDGE, _LARGE_NUDGE, _NOISE))
        self._watch(trace, noise, now)
        recent = trace.supplies_since(trace.shows_from)
        is_off = abs(error) >= large > 2 * (max(recent) - min(recent)) and not trace.is_proven
        is_off &= abs(trace.grid) > _NEAR_ZERO * small
        self._off_target_since = min(self._off_target_since, now) if is_off else math.inf
        is_unproven = now > max(self._off_target_since + _OFF_TARGET, self._direction_rest)
        # Against what the reading asks for: that way is open, or it would not stay off target.
        is_down = error < 0 if is_unproven else leeway[0] >= small
        room = leeway[0] if is_down else leeway[1]
        is_unproven &= room >= 2 * large
        size = large if is_unproven else small
        if not (is_unproven or (room >= size and self._is_flat(trace, small, now))):
            return 0
        if wears and not is_unproven:
            size = min(room, 2 * small)
        self._began_at = now
        change = -size if is_down else size
        self._test = _Test(
            change,
            now,
            trace.grid,
            trace.supply,
            is_unproven,
            is_of_one_value=_is_frozen(trace, now),
        )
        return change

    def judge(self, trace: MeterHistory, plant: float, now: float) -> float:
        """Goes on with a test. Returns a further change of output, or 0."""
        test = self._test
        assert test
        moved, shown = trace.supply - test.supply, test.grid - trace.grid
        # A polled battery may undo the move before a slow meter has seen it.
        test.moved_at = min(test.moved_at, now) if moved / test.change > 0.6 else math.inf
        ratio = shown / moved if now >= test.moved_at and moved else 0
        noise = 0 if test.is_of_one_value else _size(_NOISE, plant)
        has_waited = now > min(
            test.moved_at + max(_PATIENCE, trace.delay), test.since + 2 * _PATIENCE
        )
        if not test.is_of_direction and abs(shown) > noise:
            self._end(now)
        elif 0.6 < ratio < 1.4:
            trace.is_proven, self._doubts, self._was_contrary = True, 0, False
            self._end(now)
        elif 0.6 < -ratio < 1.4 and self._was_contrary:
            self._blame(REVERSED, trace.grid, 0, now)
        elif 0.6 < -ratio < 1.4:
            self._test = _Test(test.change, now, trace.grid, trace.supply, is_of_direction=True)
            self._was_contrary = True
            return test.change
        elif has_waited and abs(shown) <= noise and trace.read_at > test.moved_at + _OFF_TARGET:
            self._blame(STUCK, trace.grid, 2 * noise, now)
        elif has_waited or abs(shown) > 2 * abs(test.change):
            self._was_contrary &= not moved  # an inverter that may not be written yet
            self._end(now)
        return 0

    def reconsider(self, trace: MeterHistory, output: float, plant: float, now: float) -> None:
        """Lifts a verdict once the reading contradicts it."""
        if self.verdict == STUCK:
            is_mended = abs(trace.grid - self._blamed[0]) > self._blamed[1]
        else:  # turned round, it would mean a house that makes power
            is_mended = now > self._direction_rest and trace.grid > output + _size(_NOISE, plant)
        if is_mended:
            self.verdict, self._ended_at = None, -math.inf

    def _watch(self, trace: MeterHistory, noise: float, now: float) -> None:
        if abs(trace.grid - self._flat[0]) > noise:
            self._flat = (trace.grid, trace.supply, now)
        if step := trace.grid - self._last[0]:
            is_jitter = step * self._last[1] < 0 and max(abs(step), abs(self._last[1])) < 4 * noise
            if is_jitter and now > self._ended_at + _PATIENCE:
                self._jitters.append(now)
            self._last = (trace.grid, step)

    def _is_flat(self, trace: MeterHistory, small: float, now: float) -> bool:
        grid, supply, since = self._flat
        if not _is_frozen(trace, now):
            is_deaf = min(abs(trace.supply - supply), abs(grid)) > _NEAR_ZERO * small
            return is_deaf and trace.read_at > since and now > since + LONGEST_REFRESH
        supplies = trace.supplies_since(max(trace.changed_at, self._ended_at) + _OFF_TARGET)
        unseen = max(supplies) - min(supplies)
        # One value for so long is odd at once only from a meter that used to jitter.
        was_lively = (
            self._jitters[0] > trace.changed_at - _LIVELY and trace.changed_at > self._began_at
        )
        last_proof = max(self._ended_at, trace.changed_at if trace.is_proven else -math.inf)
        return unseen > small / 2 or was_lively or now > last_proof + _QUIET_REST

    def _end(self, now: float) -> None:
        if self._test and self._test.is_of_direction:
            self._direction_rest = now + _RESTS[min(self._doubts, len(_RESTS) - 1)]
            self._doubts += 1
        else:
            self._ended_at = now
        self._test, self._off_target_since, self._flat = None, math.inf, (math.inf, 0, now)

    def _blame(self, verdict: str, grid: float, margin: float, now: float) -> None:
        self._end(now)
        self.verdict, self._blamed, self._was_contrary = verdict, (grid, margin), False
        self._direction_rest = max(self._direction_rest, now + 2 * _PATIENCE)


def _is_frozen(trace: MeterHistory, now: float) -> bool:
    return trace.read_at > trace.changed_at < now - LONGEST_REFRESH


def _size(size: tuple[float, float], plant: float) -> float:
    return max(size[0] * plant, size[1])
