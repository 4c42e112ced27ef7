"""Whether the meter follows the inverters.

A house does not follow the clouds. So when the sun adds 1000 W, the grid has to give 1000 W less.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from statistics import fmean, median, stdev
from typing import NamedTuple

from sunwire.verify.checks import Finding, Verdict, amount, watch_for
from sunwire.verify.trace import LEAST_SAMPLES, Series, Trace, near, span_of, usual_gap

LAG = 20  # s by which one reading may be behind another, besides their pace
NOISE = 150  # W
TO_ADD_UNREAD = (
    "add the inverter that sunwire does not read, as a device or in `pv_topics` of [site]"
)
_LEAST_MOVE = 150  # W, or else a third of all that the output has varied by
_TELLING_MOVE = 220  # W
_LONGEST_MOVE = 180  # s
_MOST_MOVES = 0.8  # This share of them has to agree.
_SCATTER, _WIDEST_SCATTER = 0.3, 0.6  # shares of a response
_DEAD = 3  # W; no control keeps a real grid power within this while the output moves


class _Move(NamedTuple):
    """A change of the output that the sun has caused."""

    start: int  # This and `end` are indexes.
    end: int
    output: float  # This and `grid` are the changes in W.
    grid: float
    lowest_grid: float

    @property
    def response(self) -> float:
        """It is 1 for a meter that shows just that change."""
        return -self.grid / self.output

    def __str__(self) -> str:
        return (
            f"When the sun changed the inverters' output by {self.output:+.0f} W, "
            f"grid_power changed by {self.grid:+.0f} W."
        )


class Site(NamedTuple):
    """What the checks of the grid's power need to know."""

    trace: Trace
    pace: float  # The seconds for which its slowest device keeps its values.
    is_limited: bool  # An inverter has told that its output is held down.
    has_working_battery: bool  # Its power has changed.
    to_reverse: str  # It says how to turn the grid's sign.


def judge_meter(site: Site) -> Finding:
    keys = ("grid_power", "ac_power", "pv_power")
    rows = site.trace.rows(*keys) if site.trace.has(*keys) else ((),) * 4
    return _Meter(site, *rows).finding()


class _Meter:
    def __init__(
        self, site: Site, times: Series, grid: Series, output: Series, sun: Series
    ) -> None:
        self._site = site
        self._times = times
        self._grid = grid
        self._output = output
        self._sun = sun
        self._least_move = max(_LEAST_MOVE, span_of(output) / 3)

    def finding(self) -> Finding:
        moves = self._moves()
        if move := _agreeing(moves, 1, least=3):
            return _of_meter(Verdict.RIGHT, str(move))
        telling = self._without_export_limit(moves) if self._least_move >= _TELLING_MOVE else []
        if (move := _agreeing(telling, -1)) and not self._may_be_late():
            cure = f"The meter counts the wrong way round, so {self._site.to_reverse}."
            return _of_meter(Verdict.WRONG, f"{move} {cure}")
        if move := _agreeing(telling, 10) or _agreeing(telling, 0.1) or self._too_large(telling):
            cure = "Check the meter's scale, and the ratio of its clamps"
            cure += f", or {TO_ADD_UNREAD}." if move.response > 1 else "."
            return _of_meter(Verdict.WRONG, f"{move} {cure}")
        if move := self._without_response(moves):
            return self._standstill(move, moves)
        longer = watch_for(max(2 * self._site.trace.seconds, 600))
        if len(moves) < LEAST_SAMPLES:
            text = (
                "The sun has changed the output too seldom to show that the meter follows. Try "
                f"again under passing clouds, with a full battery if you have one, or try {longer}."
            )
        else:
            text = (
                f"In {len(moves)} changes of the sun, the grid has followed the output by about "
                f"{median(each.response for each in moves):.0%}, and not evenly. The house may "
                f"have changed too, or one clamp may be wrong. Try {longer}, with a quiet house."
            )
        return _of_meter(Verdict.UNDECIDED, text)

    def _without_export_limit(self, moves: list[_Move]) -> list[_Move]:
        """A limit makes the output follow the house, and holds the grid at one level meanwhile."""
        floor = min((each.lowest_grid for each in moves), default=math.inf)
        tolerance = min(NOISE, span_of(self._grid) / 20)
        at_floor = [abs(each - floor) <= tolerance for each in self._grid]
        held = sum(all(at_floor[at : at + 3]) for at in range(len(at_floor) - 2))
        is_held = held > len(at_floor) / 12
        if floor > NOISE or not (is_held or self._site.is_limited):
            return moves
        return [each for each in moves if each.lowest_grid > floor + NOISE]

    def _may_be_late(self) -> bool:
        """Under even waves of cloud, a meter that is half a wave behind looks reversed.

        That is the likelier cause while it shows an export, as one expects by day.
        """
        if fmean(self._grid) > 0:
            return False
        most = int((LAG + self._site.pace) / usual_gap(self._times))
        for shift in range(1, min(most, len(self._times) // 2) + 1, max(most // 8, 1)):
            early, late = slice(None, -shift), slice(shift, None)
            for of_grid, of_output in ((early, late), (late, early)):
                others = (each[of_output] for each in (self._output, self._sun))
                shifted = _Meter(self._site, self._times[early], self._grid[of_grid], *others)
                if _agreeing(shifted._moves(), 1, least=3):
                    return True
        return False

    def _too_large(self, moves: list[_Move]) -> _Move | None:
        """Only clouds count, since a control that chases the house moves the output a little."""
        large = [each for each in moves if abs(each.output) > max(self._output) / 5]
        usual = median(each.response for each in large) if large else 0
        return _agreeing(large, usual, least=6) if usual > 1.8 else None

    def _without_response(self, moves: list[_Move]) -> _Move | None:
        """A typical move, if the grid has answered hardly any, or none on the whole."""
        if self._site.pace > _LONGEST_MOVE / 2:  # A slow meter misses most moves.
            return None
        least = LEAST_SAMPLES + self._site.pace // 10
        responses = [each.response for each in moves]
        if len(moves) >= 2 * least:
            error = stdev(responses) / math.sqrt(len(moves))
            if abs(fmean(responses)) + 2 * error < _SCATTER:
                return min(moves, key=lambda each: abs(each.response))
        return _typical(moves, lambda response: abs(response) < 0.25, least)

    def _standstill(self, move: _Move, moves: list[_Move]) -> Finding:
        # A meter that is only late does move, a little before or after.
        seconds = 2 * (LAG + self._site.pace)
        around = [near(self._times, each.start, each.end, seconds) for each in moves]
        still = sum(span_of(self._grid[it]) < 0.6 * span_of(self._output[it]) for it in around)
        may_be_held = self._site.is_limited or self._site.has_working_battery
        if still >= len(moves) / 2 and not may_be_held:
            if max(map(abs, self._grid)) <= _DEAD or _agreeing(moves, 0.001):
                cure = (
                    f"It stays near {amount(median(self._grid))}. Check that the meter's clamps "
                    "are fitted and plugged in. For a topic in kW, add `grid_scale = 1000` to "
                    "[site]."
                )
                return _of_meter(Verdict.WRONG, f"{move} {cure}")
            if median(each.lowest_grid for each in moves) > 1.5 * NOISE:
                cure = (
                    "The inverters' power does not pass this meter, or its scale is too small. "
                    "Name the one at the grid connection as `grid_meter` in [site], or have the "
                    "clamps moved there."
                )
                return _of_meter(Verdict.WRONG, f"{move} {cure}")
        text = (
            f"{move} An export limit, a battery or a heater may be holding it, or else a clamp is "
            "missing. Try again while you import by day, or export freely."
        )
        return _of_meter(Verdict.UNDECIDED, text)

    def _moves(self) -> list[_Move]:
        times, output = self._times, self._output
        longest = max(_LONGEST_MOVE, 3 * usual_gap(times))
        moves, start = [], 0
        while start < len(times):
            later = range(start + 1, bisect_right(times, times[start] + longest))
            ends = (it for it in later if abs(output[it] - output[start]) >= self._least_move)
            end = next(ends, None)
            if end and (move := self._move(start, end)):
                moves.append(move)
            start = end or start + 1
        return moves

    def _move(self, start: int, end: int) -> _Move | None:
        before, after = self._levels(start), self._levels(end)
        grid, output, sun = (new - old for old, new in zip(before, after, strict=True))
        # Whatever a battery adds follows the house, and so says nothing of the meter.
        if abs(output) < self._least_move / 2 or abs(sun - output) > abs(output) / 3:
            return None
        return _Move(start, end, output, grid, min(before[0], after[0]))

    def _levels(self, at: int) -> list[float]:
        """Of the samples nearby that have much the same output, since one alone may be behind."""
        nearby = near(self._times, at, at, LAG)
        alike = [
            index
            for index in range(nearby.start, nearby.stop)
            if abs(self._output[index] - self._output[at]) < self._least_move / 3
        ]
        return [median(each[it] for it in alike) for each in (self._grid, self._output, self._sun)]


def _agreeing(moves: list[_Move], response: float, least: int = LEAST_SAMPLES) -> _Move | None:
    """A typical move, if they have this response.

    The house changes too. The more moves there are, the more of that evens out.
    """
    scatter = min(_SCATTER * max(len(moves), LEAST_SAMPLES) / LEAST_SAMPLES, _WIDEST_SCATTER)
    move = _typical(moves, lambda it: abs(it / response - 1) < scatter, least)
    usual = median(each.response for each in moves) if move else 0
    return move if abs(usual / response - 1) < _SCATTER else None


def _typical(moves: list[_Move], is_meant: Callable[[float], bool], least: float) -> _Move | None:
    """One of those with such a response, if most are. A house seldom matches a rise and a fall."""
    fitting = sorted((it for it in moves if is_meant(it.response)), key=lambda it: it.response)
    has_both_ways = len({each.output > 0 for each in fitting}) == 2
    is_most = len(fitting) >= max(least, _MOST_MOVES * len(moves))
    return fitting[len(fitting) // 2] if has_both_ways and is_most else None


def _of_meter(verdict: Verdict, text: str) -> Finding:
    return Finding("meter", ["grid_power"], verdict, text)
