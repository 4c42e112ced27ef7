"""Which wrong scale or sign would explain why a relation does not hold.

A hybrid shows 6000 W of sun, a battery that discharges 2000 W, and an output of 3800 W. The 4200 W
that are missing may be going to its backup port, so that alone proves nothing. But with the
battery's sign turned, all adds up. If it goes on adding up while the battery's power changes, no
load can be the cause, and the sign is wrong.
"""

from collections.abc import Sequence
from statistics import median, pstdev

from sunwire.verify.checks import REVERSED, Fault, faults_of
from sunwire.verify.relations import Relation, Row
from sunwire.verify.trace import LEAST_SAMPLES, Trace

HALF, MOSTLY, NEARLY_ALL = 0.5, 0.6, 0.85  # These are shares of the rows.
NEAR, APART, FAR_APART = 0.5, 1, 1.5  # These are for `Relation.lies_apart`.
# A power has moved if it has changed by so many watts, and by this share.
_LEAST_MOVE, _LEAST_MOVED_SHARE = 30, 0.03
_TELLING_POWER = 500  # W, for values that hardly change
# A battery often stays at its highest power. A port seldom carries just twice that, and this much.
_LIKELY_PORT = 4000  # W
_POSSIBLE_VOLTAGES = {"ac": (80, 1000), "pv": (15, 1500), "dc": (10, 1500)}


def suspects_of(relation: Relation, rows: Sequence[Row], trace: Trace) -> list[Fault]:
    """For each key, the factor that explains it best."""
    # Two powers that were read at different instants may well have opposite signs.
    with_sign = trace.is_lively and not relation.is_product
    suspects = []
    for key in relation.keys:
        faults = faults_of([key], with_sign=with_sign)
        guesses = [_Guess(relation, rows, trace, fault) for fault in faults]
        if convincing := [each for each in guesses if each.is_convincing()]:
            suspects.append(min(convincing, key=_Guess.rest).fault)
    return suspects


class _Guess:
    def __init__(self, relation: Relation, rows: Sequence[Row], trace: Trace, fault: Fault) -> None:
        self.fault = fault
        self._relation = relation
        self._rows = rows
        self._is_lively = trace.is_lively
        self._telling = [row for row in rows if self._makes_a_difference(row)]
        self._misfits = [row for row in self._telling if relation.excess(row)]
        self._mended = [relation.mended(row, fault) for row in self._misfits]
        self._fits = [row for row in self._mended if not relation.excess(row)]

    def rest(self) -> float:
        return median(abs(self._relation.difference(row)) for row in self._mended)

    def is_convincing(self) -> bool:
        if not self._is_possible():
            return False
        relation, share = self._relation, len(self._fits) / len(self._mended)
        moves_in_step = self._moves_in_step()
        if moves_in_step and share >= NEARLY_ALL and self._is_more_than_lag():
            return True
        # With less than that, chance must have few ways to make it fit.
        if relation.name in ("phases", "strings") and self.fault.key != relation.whole:
            return False
        if self._may_be_unmeasured():
            return moves_in_step and share >= MOSTLY and relation.lies_apart(self._rows, APART)
        if self._is_lively:
            apart = NEAR if moves_in_step else FAR_APART
            return share >= HALF and relation.lies_apart(self._rows, apart)
        # One or two sets of values, such as a dump's, are seldom off by just such a factor.
        return share >= NEARLY_ALL and relation.largest(self._mended[0]) >= _TELLING_POWER

    def _is_possible(self) -> bool:
        """Whether the values misfit wherever they would have to, and often fit once mended."""
        relation, key = self._relation, self.fault.key
        if len(self._misfits) < max(LEAST_SAMPLES, NEARLY_ALL * len(self._telling)):
            return False
        if not any(map(relation.is_busy, self._misfits)):
            return False
        if "voltage" in key:
            least, most = _POSSIBLE_VOLTAGES[key[:2]]
            if not least <= median(row[relation.keys.index(key)] for row in self._mended) <= most:
                return False
        # A value that is merely made too small to matter would explain anything.
        return relation.tests(key, self._fits, max(LEAST_SAMPLES - 1, len(self._fits) / 3))

    def _may_be_unmeasured(self) -> bool:
        relation = self._relation
        excess = median(map(relation.excess, self._misfits))
        widest = relation.widest_gap
        if self.fault == Fault("battery_power", REVERSED) and self._stands_still():
            widest = min(widest, _LIKELY_PORT)
        return relation.may_hide(excess) and abs(excess) < widest

    def _stands_still(self) -> bool:
        powers = [row[self._relation.keys.index(self.fault.key)] for row in self._misfits]
        return pstdev(powers) < _LEAST_MOVED_SHARE * abs(median(powers))

    def _makes_a_difference(self, row: Row) -> bool:
        relation, mended = self._relation, self._relation.mended(row, self.fault)
        least, most = relation.band(min(row, mended, key=relation.largest))
        return abs(relation.difference(mended) - relation.difference(row)) > (most - least) / 2

    def _moves_in_step(self) -> bool:
        """Whether the key's power has changed, and the others have changed just as much."""
        relation, index = self._relation, self._relation.keys.index(self.fault.key)
        is_factor = relation.is_product and self.fault.key != relation.whole
        by_power = sorted(
            (relation.total(row) if is_factor else row[index], relation.difference(row))
            for row in self._mended
        )
        third = max(len(by_power) // 3, 2)
        low, rest_at_low = _medians(by_power[:third])
        high, rest_at_high = _medians(by_power[-third:])
        has_moved = high - low >= max(_LEAST_MOVE, _LEAST_MOVED_SHARE * max(-low, high))
        usual_rest = median(rest for _, rest in by_power)
        scatter = median(abs(rest - usual_rest) for _, rest in by_power)
        is_even = max(abs(rest_at_high - rest_at_low), scatter) <= (high - low) / 4
        return self._is_lively and has_moved and is_even

    def _is_more_than_lag(self) -> bool:
        """A value that is late is off by a part of what it varies by, and not all the time."""
        relation = self._relation
        powers = [-1] if relation.is_product else range(len(relation.keys))
        spread = max(pstdev([row[index] for row in self._rows]) for index in powers)
        is_large = median(abs(relation.excess(row)) for row in self._misfits) > spread / 2
        is_always = len(self._fits) >= NEARLY_ALL * len(self._rows)
        return is_large and (is_always or len({*map(tuple, self._misfits)}) >= LEAST_SAMPLES)


def _medians(pairs: Sequence[tuple[float, float]]) -> tuple[float, float]:
    return median(first for first, _ in pairs), median(second for _, second in pairs)
