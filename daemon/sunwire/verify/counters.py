"""Whether a counter rises as its power says.

A counter moves in steps, and some devices renew it only every few minutes. So little is known of it
before it has moved. But from one move to a later one, it must have counted what has flowed between.
"""

from bisect import bisect_left, bisect_right
from functools import cached_property
from itertools import compress, pairwise
from typing import NamedTuple

from sunwire.verify.checks import (
    REVERSED,
    Fault,
    Finding,
    Verdict,
    amount,
    faults_of,
    nearest_scale,
    watch_for,
)
from sunwire.verify.flows import Energies, Energy, Flow, energies_of, flow_of
from sunwire.verify.trace import LEAST_SAMPLES, Series, Trace, usual_gap, without_spikes

_LARGEST_STEP = 1000  # Wh
_SLOWEST_RENEWAL = 900  # s
_LAG = 30  # s by which a counter may be behind its power, or ahead of it
_LONG_WATCH = 8  # times that
_NOISE = 50  # W that one of the two may have, and the other lack
_TOLERANCE = 1.3  # for losses, since they may be measured at different places
# Wrong is off by this factor. The fewer the samples, the more they may miss of a pulsing load.
_GROSS, _GROSS_WITH_ONE_SAMPLE = 2, 30
_MOST_OF_A_RISE = 0.8
_LONGEST_GAP = 60  # s without a sample, or else four times the usual gap


class _Move(NamedTuple):
    at: float
    to: float
    by: float


class _Span(NamedTuple):
    """The Wh that have flowed, and by how much a true counter may be under or over that."""

    least: float
    most: float
    under: float
    over: float

    def allows(self, rise: float, factor: float) -> bool:
        return self.least / factor - self.under <= rise <= self.most * factor + self.over


def judge_counter(key: str, trace: Trace) -> Finding | None:
    """None if the key is no counter with a power to compare it to."""
    flow = flow_of(key, trace)
    energies = energies_of(flow, trace) if flow else None
    return _Counter(key, flow, energies, trace).finding() if flow and energies else None


class _Counter:
    def __init__(self, key: str, flow: Flow, energies: Energies, trace: Trace) -> None:
        self._key = key
        self._flow = flow
        self._energies = energies
        self._trace = trace
        self._times, self._values = _longest_stretch(trace, key, energies.times)
        self._lag = _LAG + usual_gap(self._times)

    def finding(self) -> Finding:
        times = self._times
        if backwards := self._runs_backwards():
            return backwards
        if len(times) < LEAST_SAMPLES:
            return self._found(Verdict.UNDECIDED, f"{self._key} was hardly read. Watch for longer.")
        moves = _moves(times, self._values)
        if self._trace.is_lively and (stuck := self._standstill(moves)):
            return stuck
        finding = self._from_move_to_move(moves)
        if moves and finding.verdict is Verdict.UNDECIDED:
            return self._falls_behind(moves) or finding
        return finding

    def _from_move_to_move(self, moves: list[_Move]) -> Finding:
        times = self._times
        # In a short watch, the first moves may still tell of what has flowed before it.
        if times[-1] - times[0] < _LONG_WATCH * self._lag:
            settled_at = times[0] + min(self._lag, (times[-1] - times[0]) / 4)
            moves = [each for each in moves if each.at >= settled_at]
        if len(moves) < 2 or self._samples(moves[0].at, moves[-1].at) < LEAST_SAMPLES:
            return self._too_little()
        return self._compare(moves)

    def _falls_behind(self, moves: list[_Move]) -> Finding | None:
        """However seldom it is renewed, a move has all in it that has flowed until then."""
        start, end, rise = self._times[0], moves[-1].at, moves[-1].to - self._values[0]
        if self._samples(start, end) < 3 * LEAST_SAMPLES or end - start < 2 * self._lag:
            return None
        flowed = self._energies.least.within(start + self._lag, end - self._lag)
        least = flowed - _NOISE * (end - start) / 3600
        step = min(_LARGEST_STEP, *(each.by for each in moves))
        if rise + step >= least / self._gross(start, end):
            return None
        likely = self._energies.likely.within(start, end)
        suspects = _suspects(self._key, self._flow.power, (rise + step / 2) / likely)
        finding = self._found(Verdict.WRONG, self._numbers(rise, start, end))
        return finding._replace(suspects=suspects)

    def _numbers(self, rise: float, start: float, end: float) -> str:
        likely = self._energies.likely.within(start, end)
        return (
            f"{self._key} rose by {amount(rise, 'Wh')} in {end - start:.0f} s, "
            f"and {self._flow.power} comes to {amount(likely, 'Wh')}."
        )

    def _gross(self, start: float, end: float) -> float:
        return _GROSS + _GROSS_WITH_ONE_SAMPLE / self._samples(start, end)

    def _compare(self, moves: list[_Move]) -> Finding:
        start, end, rise = moves[0].at, moves[-1].at, moves[-1].to - moves[0].to
        span = self._span(self._energies, moves)
        likely = self._energies.likely.within(start, end)
        text = self._numbers(rise, start, end)
        span = span._replace(over=span.over + self._both_ways(start, end, span.under))
        if not span.allows(rise, self._gross(start, end)):
            return self._wrong(text, rise, likely, moves)
        if not span.allows(rise, _TOLERANCE):
            longer = watch_for(3 * self._trace.seconds)
            return self._found(Verdict.UNDECIDED, f"{text} That may be chance; try {longer}.")
        if not likely / 2 < rise < likely * 2 or likely < 4 * _NOISE * (end - start) / 3600:
            return self._too_little()
        if self._fits_other_direction(rise, moves):
            return self._by_timing(text, moves[1:])
        return self._right(text)

    def _by_timing(self, text: str, moves: list[_Move]) -> Finding:
        """Where as much flows each way, only the time of its moves shows a direction."""
        own, other = self._energies.likely, self._of_other_direction.likely
        gap = usual_gap(self._times)

        def share_while(flowing: Energy, idle: Energy, before: float, after: float) -> float:
            times = [(each.at - before, each.at + after) for each in moves]
            fits = (flowing.within(*it) > 4 * idle.within(*it) for it in times)
            rises = [each.by for each in moves]
            return sum(compress(rises, fits)) / sum(rises)

        if share_while(own, other, gap, 0) >= _MOST_OF_A_RISE:
            return self._right(text)
        # Those of a counter that is late do not all fall into the middle of the other flow.
        is_opposite = share_while(other, own, gap, 0) >= _MOST_OF_A_RISE
        is_not_late = share_while(other, own, self._lag, self._lag) >= 0.5
        if is_opposite and is_not_late and len(moves) >= 2 * LEAST_SAMPLES:
            return self._reversed(text)
        hint = f"As much has flowed the other way. Try again {self._flow.when} all the time."
        return self._found(Verdict.UNDECIDED, f"{text} {hint}")

    @cached_property
    def _of_other_direction(self) -> Energies:
        energies = energies_of(self._flow._replace(sign=-self._flow.sign), self._trace)
        assert energies
        return energies

    def _span(self, energies: Energies, moves: list[_Move]) -> _Span:
        start, end = moves[0].at, moves[-1].at
        step = min(_LARGEST_STEP, *(each.by for each in moves))
        shifts = [self._lag * quarter / 4 for quarter in range(-4, 5)]

        def shifted(energy: Energy) -> list[float]:
            return [energy.within(start + shift, end + shift) for shift in shifts]

        # A move is seen only at the next sample. And where it comes with a renewal, the true count
        # may already be on its way to the next step.
        unseen = energies.peak * usual_gap(self._times) / 3600
        on_its_way = min(step, energies.peak * (moves[1].at - start) / 3600)
        noise = _NOISE * (end - start) / 3600
        least = min(shifted(energies.least)) - unseen - noise
        most = max(shifted(energies.most)) + unseen + noise
        # Between two samples, the power may have been anywhere that it has ever been.
        most += energies.swing * (end - start) / 3600 / max(self._samples(start, end), 1)
        return _Span(least, most, under=step, over=on_its_way)

    def _both_ways(self, start: float, end: float, step: float) -> float:
        """The Wh by which the opposite counter has outrun its power, and so this one may have too.

        Some meters count each phase by itself, and any counts a flow that turns between samples.
        """
        key = self._flow.opposite
        if key is None or not self._trace.has(key):
            return 0
        times, values = self._trace.rows(key)
        values = without_spikes(values)
        energies = self._of_other_direction
        first, last = max(bisect_right(times, start) - 1, 0), bisect_left(times, end)
        rise = max(values[min(last, len(values) - 1)] - values[first], 0)
        return max(
            rise + min(step, _resolution(values)) - energies.least.within(start, end) / _GROSS, 0
        )

    def _fits_other_direction(self, rise: float, moves: list[_Move]) -> bool:
        energies = self._of_other_direction
        if energies.likely.within(moves[0].at, moves[-1].at) < rise / 2:
            return False
        return self._span(energies, moves).allows(rise, _TOLERANCE)

    def _right(self, text: str) -> Finding:
        proved = faults_of(self._keys, with_sign=True)
        return self._found(Verdict.RIGHT, text)._replace(rules_out=proved)

    def _wrong(self, text: str, rise: float, likely: float, moves: list[_Move]) -> Finding:
        if self._fits_other_direction(rise, moves):
            return self._reversed(text)
        suspects = _suspects(self._key, self._flow.power, rise / likely) if likely else []
        return self._found(Verdict.WRONG, text)._replace(suspects=suspects)

    def _reversed(self, text: str) -> Finding:
        finding = self._found(Verdict.WRONG, f"{text} It counts what flows the other way.")
        return finding._replace(suspects=[Fault(key, REVERSED) for key in reversed(self._keys)])

    def _runs_backwards(self) -> Finding | None:
        """Some take off what flows the other way, so this has to be while nothing does."""
        times, values = self._trace.rows(self._key)
        moves = _moves(times, without_spikes(values))
        if len(moves) < LEAST_SAMPLES or any(each.by > 0 for each in moves):
            return None
        start, end, fall = times[0], times[-1], -sum(each.by for each in moves)
        if self._of_other_direction.most.within(start, end) > fall / _GROSS or not self._flows():
            return None
        text = f"{self._key} fell by {amount(fall, 'Wh')} in {end - start:.0f} s."
        return self._found(Verdict.WRONG, text)._replace(suspects=[Fault(self._key, REVERSED)])

    def _flows(self) -> bool:
        return self._mean_power() >= 4 * _NOISE

    def _mean_power(self) -> float:
        times = self._energies.times
        return 3600 * self._energies.likely.within(times[0], times[-1]) / (times[-1] - times[0])

    def _standstill(self, moves: list[_Move]) -> Finding | None:
        moments = [self._times[0], *(each.at for each in moves), self._times[-1]]
        for start, end in pairwise(moments):
            if (
                self._energies.least.within(start, end - _SLOWEST_RENEWAL)
                > _TOLERANCE * _LARGEST_STEP + _NOISE * (end - start) / 3600
            ):
                text = (
                    f"{self._key} stood still for {(end - start) / 60:.0f} minutes, and "
                    f"{self._flow.power} comes to "
                    f"{amount(self._energies.likely.within(start, end), 'Wh')}."
                )
                return self._found(Verdict.WRONG, text)
        return None

    def _too_little(self) -> Finding:
        if not self._flows():
            text = f"{self._key} has had too little to count. Try again {self._flow.when}."
        else:
            moves = _moves(self._times, self._values)
            step = min([_resolution(self._values), *(each.by for each in moves)])
            seconds = max(3 * 3600 * step / self._mean_power(), 2 * self._trace.seconds, 600)
            text = f"{self._key} has moved too little. At this power, try {watch_for(seconds)}."
        return self._found(Verdict.UNDECIDED, text)

    def _samples(self, start: float, end: float) -> int:
        """Those that are new, since a device may repeat its values for minutes."""
        changes = self._trace.changed_at
        return bisect_right(changes, end) - bisect_left(changes, start)

    @property
    def _keys(self) -> tuple[str, str]:
        return self._key, self._flow.power

    def _found(self, verdict: Verdict, text: str) -> Finding:
        return Finding("counter", self._keys, verdict, text)


def _suspects(counter: str, power: str, ratio: float) -> list[Fault]:
    scale = nearest_scale(ratio)
    return [Fault(power, scale), Fault(counter, 1 / scale)] if scale else []


def _longest_stretch(trace: Trace, key: str, power_times: Series) -> tuple[Series, Series]:
    """The times and values of one without an outage, a restart of the counter or a leap."""
    times, values = trace.rows(key)
    values = without_spikes(values)
    longest_gap = max(_LONGEST_GAP, 4 * usual_gap(power_times))
    # The power is unknown outside its samples too.
    moments = [trace.times[0], *power_times, trace.times[-1]]
    outages = [pair for pair in pairwise(moments) if pair[1] - pair[0] > longest_gap]
    cuts = [
        index
        for index in range(1, len(times))
        if not values[index - 1] <= values[index] <= 2 * values[index - 1] + _LARGEST_STEP
        or any(start < times[index] and times[index - 1] < end for start, end in outages)
    ]
    first, end = max(pairwise([0, *cuts, len(times)]), key=lambda pair: pair[1] - pair[0])
    return times[first:end], values[first:end]


def _moves(times: Series, values: Series) -> list[_Move]:
    steps = zip(times[1:], pairwise(values), strict=True)
    return [_Move(at, new, new - old) for at, (old, new) in steps if new != old]


def _resolution(values: Series) -> float:
    """The largest step that a counter with these values is likely to have."""
    steps = (_LARGEST_STEP, 500, 250, 100, 50, 10)
    return next((step for step in steps if all(round(it) % step == 0 for it in values)), 1)
