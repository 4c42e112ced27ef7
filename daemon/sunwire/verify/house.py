"""Whether the grid's power fits the inverters' output.

What the two leave is the house's, which nobody measures. But a house cannot use less than nothing,
and it does not follow the clouds. So when the sun adds 1000 W, the grid has to give 1000 W less.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from itertools import groupby
from statistics import fmean, median
from typing import NamedTuple

from sunwire.schema.device import IDLE_WATTS
from sunwire.verify.checks import Finding, Verdict, amount, watch_for
from sunwire.verify.trace import LEAST_SAMPLES, Series, Trace, usual_gap

_HOUSE_KEYS, _METER_KEYS = ("load_power", "grid_power"), ("grid_power",)
_LAG = 20  # s by which one reading may be behind another, besides their pace
_NOISE, _ERROR_SHARE = 150, 0.06  # W, and a share of the powers
_LEAST_MOVE = 150  # W, or else a third of all that the output has varied by
_TELLING_MOVE = 220  # W
_LONGEST_MOVE = 180  # s
_MOST_MOVES = 0.8  # This share of them has to agree.
_SCATTER, _WIDEST_SCATTER = 0.3, 0.6  # shares of a response
_DEAD = 25  # W; no control keeps a real grid power within this while the output moves
_UNREAD = "add the inverter that sunwire does not read, as a device or in `pv_topics` of [site]"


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


def judge_house(site: Trace, members: Sequence[Trace], to_reverse: str) -> list[Finding]:
    """`to_reverse` says how to turn the grid's sign."""
    has_all = site.has("grid_power", "ac_power") and members
    if not has_all or len(site.rows("grid_power", "ac_power")[0]) < LEAST_SAMPLES:
        text = (
            "The grid's power and all inverters' output were hardly ever known together. "
            "Try again by day, when all devices answer."
        )
        if site.has("grid_power") and (grid := median(site.rows("grid_power")[1])) < -_NOISE:
            text += f" If it is dark, an export of {amount(-grid)} cannot be, so {to_reverse}."
        return [Finding("house", _HOUSE_KEYS, Verdict.UNDECIDED, text)]
    pace = max([*site.rows("age")[1], *(each.pace for each in members if _may_be_old(each))])
    if pace > site.seconds / LEAST_SAMPLES or not any(each.is_lively for each in members):
        longer = watch_for(max(2 * site.seconds, 1800 if pace > 100 else 600))
        text = f"A device's values have seldom changed, and may be old. Try {longer}."
        return [Finding("house", _HOUSE_KEYS, Verdict.UNDECIDED, text)]
    is_limited = any(each.was_limited for each in members)
    meter = _Meter(site, pace, is_limited, to_reverse).finding()
    return [_judge_load(site, pace, meter.verdict, to_reverse), meter]


def _may_be_old(trace: Trace) -> bool:
    """Nothing has to change in an inverter at rest, nor in a meter without its clamps."""
    idle = 0 if trace.identity.kind == "meter" else IDLE_WATTS
    return trace.has("ac_power") and max(map(abs, trace.rows("ac_power")[1])) > idle


def _judge_load(site: Trace, pace: float, meter: Verdict, to_reverse: str) -> Finding:
    times, grid, output = site.rows("grid_power", "ac_power")

    def numbers(indexes: Sequence[int]) -> str:
        middle = sorted(indexes, key=lambda at: grid[at] + output[at])[len(indexes) // 2]
        return (
            f"The inverters give {amount(output[middle])} and grid_power is "
            f"{amount(grid[middle])}, so the house uses {amount(grid[middle] + output[middle])}."
        )

    if negative := _negative_house(times, grid, output, pace):
        cure = (
            f"If the meter counts the wrong way round, {to_reverse}. Otherwise {_UNREAD}, "
            "or check that the meter is at the grid connection."
        )
        return Finding("house", _HOUSE_KEYS, Verdict.WRONG, f"{numbers(negative)} {cure}")
    text = numbers(range(len(times)))
    is_positive = fmean(grid) + fmean(output) > -_NOISE
    has_proved_sign = _negative_house(times, [-each for each in grid], output, pace)
    if is_positive and meter is not Verdict.WRONG and (has_proved_sign or meter is Verdict.RIGHT):
        return Finding("house", _HOUSE_KEYS, Verdict.RIGHT, text)
    hint = "That does not prove the meter's sign. Try again after dark, while you import."
    if not is_positive:
        hint = f"The readings may be of different times. Try {watch_for(3 * site.seconds)}."
    return Finding("house", _HOUSE_KEYS, Verdict.UNDECIDED, f"{text} {hint}")


def _negative_house(times: Series, grid: Series, output: Series, pace: float) -> Sequence[int]:
    """The indexes of a lasting time at which no output nearby explains the export."""
    seconds = times[-1] - times[0]
    lag = _LAG + pace

    def is_negative(at: int) -> bool:
        most = max(output[_near(times, at, at, lag)])
        return grid[at] + most < -_error(grid[at], most)

    for is_so, group in groupby(range(len(times)), key=is_negative):
        run = [*group]
        lasts = times[run[-1]] - times[run[0]] >= max(min(2 * lag, seconds / 2), 3 * pace)
        if is_so and lasts and len(run) >= LEAST_SAMPLES:
            return run
    # Under quick clouds there is always a high output nearby. But even the highest may be too low.
    highest = max(output)
    beyond = [at for at, watts in enumerate(grid) if watts + highest < -_error(watts, highest) * 2]
    is_often = len(beyond) >= max(LEAST_SAMPLES, len(times) / 4)
    if is_often and times[beyond[-1]] - times[beyond[0]] > lag and seconds > 10 * pace:
        return beyond
    # A mean hardly minds a lag.
    mean_grid, mean_output = fmean(grid), fmean(output)
    by_lag = _range(output) * lag / seconds
    by_chance = max(_range(grid), _range(output)) * math.sqrt(pace / seconds) / 2
    doubt = max(by_lag, by_chance)
    is_so = mean_grid + mean_output + doubt < -_error(mean_grid, mean_output)
    return range(len(times)) if is_so else ()


def _error(grid: float, output: float) -> float:
    return _NOISE + _ERROR_SHARE * max(abs(grid), abs(output))


def _near(times: Series, first: int, last: int, seconds: float) -> slice:
    return slice(
        bisect_left(times, times[first] - seconds), bisect_right(times, times[last] + seconds)
    )


class _Meter:
    """Whether the meter follows the inverters."""

    def __init__(self, site: Trace, pace: float, is_limited: bool, to_reverse: str) -> None:
        keys = ("grid_power", "ac_power", "pv_power")
        rows = site.rows(*keys) if site.has(*keys) else ((),) * 4
        self._times, self._grid, self._output, self._sun = rows
        self._seconds = site.seconds
        self._pace = pace
        self._is_limited = is_limited
        self._to_reverse = to_reverse
        self._least_move = max(_LEAST_MOVE, _range(self._output) / 3)

    def finding(self) -> Finding:
        moves = self._moves()
        if move := _agreeing(moves, 1, least=3):
            return _of_meter(Verdict.RIGHT, str(move))
        free = self._free(moves)
        if move := _agreeing(free, -1):
            cure = f"The meter counts the wrong way round, so {self._to_reverse}."
            return _of_meter(Verdict.WRONG, f"{move} {cure}")
        if move := _agreeing(free, 10) or _agreeing(free, 0.1) or self._too_large(free):
            cure = "Check the meter's scale, and the ratio of its clamps"
            cure += f", or {_UNREAD}." if move.response > 1 else "."
            return _of_meter(Verdict.WRONG, f"{move} {cure}")
        if move := _typical(moves, lambda it: abs(it) < 0.25, LEAST_SAMPLES + self._pace // 10):
            return self._standstill(move, moves)
        text = (
            "The sun has changed the output too seldom to show that the meter follows. Try again "
            f"under passing clouds, with a full battery if you have one, or try "
            f"{watch_for(max(2 * self._seconds, 600))}."
        )
        return _of_meter(Verdict.UNDECIDED, text)

    def _free(self, moves: list[_Move]) -> list[_Move]:
        """Those that can accuse a meter. They are not small, and no export limit is in them.

        A limit makes the output follow the house, and holds the grid at one level meanwhile.
        """
        moves = moves if self._least_move >= _TELLING_MOVE else []
        floor = min((each.lowest_grid for each in moves), default=math.inf)
        near = min(_NOISE, _range(self._grid) / 20)
        at_floor = [abs(each - floor) <= near for each in self._grid]
        held = sum(all(at_floor[at : at + 3]) for at in range(len(at_floor) - 2))
        is_held = held > len(at_floor) / 12
        if floor > _NOISE or not (is_held or self._is_limited):
            return moves
        return [each for each in moves if each.lowest_grid > floor + _NOISE]

    def _too_large(self, moves: list[_Move]) -> _Move | None:
        """Only clouds count, since a control that chases the house moves the output a little."""
        large = [each for each in moves if abs(each.output) > max(self._output) / 5]
        usual = median(each.response for each in large) if large else 0
        return _agreeing(large, usual, least=6) if usual > 1.8 else None

    def _standstill(self, move: _Move, moves: list[_Move]) -> Finding:
        """A meter that is only late does move, a little before or after."""
        around = [
            _near(self._times, each.start, each.end, 2 * (_LAG + self._pace)) for each in moves
        ]
        still = sum(_range(self._grid[it]) < 0.4 * _range(self._output[it]) for it in around)
        if still >= len(moves) / 2 and not self._is_limited:
            level = median(self._grid)
            if _range(self._grid) < _DEAD and level > -_NOISE:
                cure = (
                    f"It stays at {amount(level)}. Check that the meter's clamps are fitted and "
                    "plugged in, and for a topic in kW add `grid_scale = 1000` to [site]."
                )
                return _of_meter(Verdict.WRONG, f"{move} {cure}")
            if median(each.lowest_grid for each in moves) > 1.5 * _NOISE:
                cure = (
                    "The inverters' power does not pass this meter, or its scale is too small. "
                    "Name the one at the grid connection as `grid_meter` in [site], or have the "
                    "clamps moved there."
                )
                return _of_meter(Verdict.WRONG, f"{move} {cure}")
        text = (
            f"{move} An export limit, or something that takes up the surplus, may be holding it. "
            "Try again while you import by day, or export freely."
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
        near = _near(self._times, at, at, _LAG)
        alike = [
            index
            for index in range(near.start, near.stop)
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


def _range(values: Series) -> float:
    return max(values) - min(values) if values else 0


def _of_meter(verdict: Verdict, text: str) -> Finding:
    return Finding("meter", _METER_KEYS, verdict, text)
