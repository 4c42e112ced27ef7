"""Whether the grid's power fits the inverters' output.

What the two leave is the house's, which nobody measures. But a house cannot use less than nothing.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from statistics import fmean, median

from sunwire.schema.device import IDLE_WATTS
from sunwire.verify.checks import Finding, Verdict, amount, watch_for
from sunwire.verify.meter import LAG, NOISE, TO_ADD_UNREAD, Site, judge_meter
from sunwire.verify.trace import LEAST_SAMPLES, Series, Trace, near, span_of

_KEYS = ("load_power", "grid_power")
_ERROR_SHARE = 0.06  # of the powers


def judge_house(trace: Trace, members: Sequence[Trace], to_reverse: str) -> list[Finding]:
    """`to_reverse` says how to turn the grid's sign."""
    has_all = trace.has("grid_power", "ac_power") and members
    if not has_all or len(trace.rows("grid_power", "ac_power")[0]) < LEAST_SAMPLES:
        text = (
            "The grid's power and all inverters' output were hardly ever known together. "
            "Try again by day, when all devices answer."
        )
        if trace.has("grid_power") and (grid := median(trace.rows("grid_power")[1])) < -NOISE:
            text += f" If it is dark, an export of {amount(-grid)} cannot be, so {to_reverse}."
        return [_found(Verdict.UNDECIDED, text)]
    pace = max([*trace.rows("age")[1], *(each.pace for each in members if _may_be_old(each))])
    if pace > trace.seconds / LEAST_SAMPLES or not any(each.is_lively for each in members):
        longer = watch_for(max(2 * trace.seconds, 1800 if pace > 100 else 600))
        text = f"A device's values have seldom changed, and may be old. Try {longer}."
        return [_found(Verdict.UNDECIDED, text)]
    if _is_at_the_inverters(trace):
        text = (
            "The grid takes just what the inverters give, so the house would use nothing. That is "
            "true only if nothing else is connected. Otherwise the meter is on the inverters' "
            "own cable; name the one at the grid connection as `grid_meter` in [site]."
        )
        return [_found(Verdict.UNDECIDED, f"{text} Try again with a kettle on.")]
    is_limited = any(each.was_limited for each in members)
    site = Site(trace, pace, is_limited, any(map(_has_working_battery, members)), to_reverse)
    meter = judge_meter(site)
    return [_judge_load(site, meter.verdict), meter]


def _may_be_old(trace: Trace) -> bool:
    """Nothing has to change in an inverter at rest, nor in a meter without its clamps."""
    idle = 0 if trace.identity.kind == "meter" else IDLE_WATTS
    return trace.has("ac_power") and max(map(abs, trace.rows("ac_power")[1])) > idle


def _has_working_battery(trace: Trace) -> bool:
    return trace.has("battery_power") and span_of(trace.rows("battery_power")[1]) > NOISE


def _is_at_the_inverters(trace: Trace) -> bool:
    _, grid, output = trace.rows("grid_power", "ac_power")
    house = median(abs(one + other) for one, other in zip(grid, output, strict=True))
    return median(output) > 2 * NOISE and house < median(output) / 50


def _judge_load(site: Site, meter: Verdict) -> Finding:
    times, grid, output = site.trace.rows("grid_power", "ac_power")

    def numbers(indexes: Sequence[int]) -> str:
        middle = sorted(indexes, key=lambda at: grid[at] + output[at])[len(indexes) // 2]
        return (
            f"The inverters give {amount(output[middle])} and grid_power is "
            f"{amount(grid[middle])}, so the house uses {amount(grid[middle] + output[middle])}."
        )

    if negative := _Export(times, grid, output, site.pace).unexplained():
        cure = (
            f"If the meter counts the wrong way round, {site.to_reverse}. Otherwise "
            f"{TO_ADD_UNREAD}, or check that the meter is at the grid connection."
        )
        return _found(Verdict.WRONG, f"{numbers(negative)} {cure}")
    text = numbers(range(len(times)))
    if fmean(grid) + fmean(output) < -NOISE:
        hint = f"The readings may be of different times. Try {watch_for(3 * site.trace.seconds)}."
        return _found(Verdict.UNDECIDED, f"{text} {hint}")
    has_proved_sign = _Export(times, [-each for each in grid], output, site.pace).unexplained()
    if meter is Verdict.RIGHT or (has_proved_sign and meter is not Verdict.WRONG):
        return _found(Verdict.RIGHT, text)
    hint = "That does not prove the meter's sign. Try again after dark, while you import."
    return _found(Verdict.UNDECIDED, f"{text} {hint}")


class _Export:
    """Each method gives the indexes of the samples that show more export than there is output."""

    def __init__(self, times: Series, grid: Series, output: Series, pace: float) -> None:
        self._times = times
        self._grid = grid
        self._output = output
        self._pace = pace
        self._lag = LAG + pace
        self._seconds = times[-1] - times[0]

    def unexplained(self) -> Sequence[int]:
        # Under quick clouds there is always a high output nearby, so the first is not enough.
        return self._for_a_while() or self._beyond_any_output() or self._on_the_whole()

    def _for_a_while(self) -> Sequence[int]:
        times = self._times
        lasting = max(min(2 * self._lag, self._seconds / 2), 3 * self._pace)

        def is_negative(at: int) -> bool:
            return _is_negative(self._grid[at], max(self._output[near(times, at, at, self._lag)]))

        for is_so, group in groupby(range(len(times)), key=is_negative):
            run = [*group]
            if is_so and times[run[-1]] - times[run[0]] >= lasting and len(run) >= LEAST_SAMPLES:
                return run
        return ()

    def _beyond_any_output(self) -> Sequence[int]:
        times, highest = self._times, max(self._output)
        beyond = [at for at, it in enumerate(self._grid) if _is_negative(it, highest, errors=2)]
        if len(beyond) < max(LEAST_SAMPLES, len(times) / 4) or self._seconds < 10 * self._pace:
            return ()
        # At one end of the watch, the inverters may have yet to tell of a rise.
        return beyond if times[beyond[-1]] - times[beyond[0]] > self._lag else ()

    def _on_the_whole(self) -> Sequence[int]:
        """A mean hardly minds a lag."""
        grid, output = self._grid, self._output
        by_lag = span_of(output) * self._lag / self._seconds
        by_chance = max(span_of(grid), span_of(output)) * math.sqrt(self._pace / self._seconds) / 2
        is_so = _is_negative(fmean(grid) + max(by_lag, by_chance), fmean(output))
        return range(len(grid)) if is_so else ()


def _is_negative(grid: float, output: float, errors: int = 1) -> bool:
    return grid + output < -errors * (NOISE + _ERROR_SHARE * max(abs(grid), abs(output)))


def _found(verdict: Verdict, text: str) -> Finding:
    return Finding("house", _KEYS, verdict, text)
