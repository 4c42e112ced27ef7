"""Whether the battery's level rises while it charges, and falls while it discharges."""

from itertools import groupby, pairwise
from statistics import fmean
from typing import NamedTuple

from sunwire.verify.checks import REVERSED, Fault, Finding, Verdict, amount, watch_for
from sunwire.verify.flows import Energy
from sunwire.verify.trace import LEAST_SAMPLES, Trace, without_spikes

_KEYS = ("battery_soc", "battery_power")
_WORKING = 250  # W; below this, a battery's own estimate of its level may drift either way
_LAG = 30  # s by which the level may be behind the power
_LEAST_STEPS = 2  # A single one may be a level that wavers, or is corrected.
_SLOWEST_PACE = 120  # s; rarer readings of the power say too little of the energy
_TENTH_OF_FULL = 10  # %
# Few batteries are larger than both of these, and those tell their size or only whole percents.
_LARGE_BATTERY = 55_000  # Wh
_MOST_HOURS = 5  # at the inverter's rating


class _Stretch(NamedTuple):
    """A time for which the battery has only charged, or only discharged."""

    watts: float
    seconds: float
    first: float
    last: float
    steps: int  # Those of the level in the right direction, less those in the wrong one.

    def __str__(self) -> str:
        doing = "discharged" if self.watts > 0 else "charged"
        return (
            f"battery_soc went from {self.first:g} to {self.last:g} % in {self.seconds:.0f} s, "
            f"while battery_power says that it {doing} with {amount(abs(self.watts))}."
        )


def judge_level(trace: Trace) -> Finding | None:
    if not trace.has(*_KEYS):
        return None
    stretches = _stretches(trace)
    if not stretches:
        text = "The battery has hardly worked. Try again while it charges or discharges."
        return Finding("level", _KEYS, Verdict.UNDECIDED, text)
    best, worst = (pick(stretches, key=lambda each: each.steps) for pick in (max, min))
    right = sum(each.steps for each in stretches if each.steps > 0)
    wrong = -sum(each.steps for each in stretches if each.steps < 0)
    if wrong >= _LEAST_STEPS and not right and _is_no_correction(worst):
        reversed_power = [Fault("battery_power", REVERSED)]
        return Finding("level", _KEYS, Verdict.WRONG, str(worst), reversed_power)
    if stuck := _judge_standstill(stretches, trace):
        return stuck
    is_low = max(trace.rows("battery_soc")[1]) <= _TENTH_OF_FULL
    if is_low and trace.pace < _SLOWEST_PACE and (too_small := _judge_scale(trace)):
        return too_small
    if right < max(_LEAST_STEPS, 3 * wrong):
        longer = watch_for(max(2 * trace.seconds, 600))
        text = f"battery_soc has moved too little. Try {longer}, with the battery working."
        return Finding("level", _KEYS, Verdict.UNDECIDED, text)
    if is_low:
        text = (
            f"{best} That is the right direction, but such a low level may have a wrong scale. "
            "Compare it with the display, or try again with a fuller battery."
        )
        return Finding("level", _KEYS, Verdict.UNDECIDED, text)
    return Finding(
        "level", _KEYS, Verdict.RIGHT, str(best), rules_out=[Fault("battery_power", REVERSED)]
    )


def _is_no_correction(worst: _Stretch) -> bool:
    """A battery may correct its estimate step by step, but then far faster than it could move."""
    fastest = 300 * worst.seconds / 3600  # % at three times its capacity an hour
    return abs(worst.last - worst.first) <= max(fastest, _LEAST_STEPS)


def _judge_standstill(stretches: list[_Stretch], trace: Trace) -> Finding | None:
    """Near full and near empty, a battery's own estimate may well wait for its cells."""
    levels = {*without_spikes(trace.rows("battery_soc")[1])}
    longest = max(stretches, key=lambda each: abs(each.watts) * each.seconds)
    energy = abs(longest.watts) * longest.seconds / 3600
    if len(levels) > 1 or not 20 <= longest.first <= 80 or energy < _largest_capacity(trace) / 12:
        return None
    return Finding("level", _KEYS, Verdict.WRONG, str(longest))


def _judge_scale(trace: Trace) -> Finding | None:
    """A low level may be a tenth of the true one. The battery would then seem far too large."""
    times, levels, powers = trace.rows(*_KEYS)
    steps = zip(times[1:], pairwise(without_spikes(levels)), strict=True)
    # Whichever way it moves, the level is at the same mark when it passes between two steps.
    marks = sorted((max(old, new), at) for at, (old, new) in steps if old != new)
    if not marks or marks[0][0] == marks[-1][0] or not any(each % 1 for each in levels):
        return None
    (low, low_at), (high, high_at) = marks[0], marks[-1]
    charged = -Energy(times, without_spikes(powers), lambda *two: fmean(two)).within(
        low_at, high_at
    )
    capacity = 100 * charged / (high - low)
    if capacity <= _largest_capacity(trace):
        return None
    text = (
        f"battery_soc moved between {low:g} and {high:g} % with {amount(charged, 'Wh')}, "
        f"which would take a battery of {capacity / 1000:.0f} kWh."
    )
    suspects = [Fault("battery_soc", 10), Fault("battery_power", 0.1)]
    return Finding("level", _KEYS, Verdict.WRONG, text, suspects)


def _largest_capacity(trace: Trace) -> float:
    told = trace.rows("battery_capacity")[1][-1] if trace.has("battery_capacity") else 0
    by_rating = _MOST_HOURS * (trace.identity.rated_power or 0)
    return 3 * told or max(_LARGE_BATTERY, by_rating)


def _stretches(trace: Trace) -> list[_Stretch]:
    times, levels, powers = trace.rows(*_KEYS)
    lag = min(_LAG, trace.seconds / 4)
    samples = zip(times, without_spikes(levels), without_spikes(powers), strict=True)
    stretches = []
    for direction, group in groupby(samples, key=lambda sample: _direction(sample[2])):
        run = [*group]
        run = [sample for sample in run if sample[0] >= run[0][0] + lag]
        if direction and len(run) >= LEAST_SAMPLES:
            (start, *_, end), shown, watts = zip(*run, strict=True)
            steps = sum(direction * ((new > old) - (new < old)) for old, new in pairwise(shown))
            stretches.append(_Stretch(fmean(watts), end - start, shown[0], shown[-1], steps))
    return stretches


def _direction(watts: float) -> int:
    """That of the level."""
    return (watts < -_WORKING) - (watts > _WORKING)
