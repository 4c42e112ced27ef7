"""Judging one relation between a device's values.

A hybrid shows 6000 W of sun, a battery that discharges 2000 W, and an output of 3800 W. The 4200 W
that are missing may be going to its backup port, so that alone proves nothing. But with the
battery's sign turned, all adds up. If it goes on adding up while the battery's power changes, no
load can be the cause, and the sign is wrong.

The values are right only if they agree, and would not if one of them had another scale or sign.
"""

from collections.abc import Sequence
from itertools import accumulate
from statistics import fmean, median, pstdev

from sunwire.schema import fields
from sunwire.verify.checks import REVERSED, Fault, Finding, Verdict, amount, faults_of, listed
from sunwire.verify.relations import Relation
from sunwire.verify.trace import LEAST_SAMPLES, Trace

Row = Sequence[float]

# More samples than this are averaged, which also evens out that values are of different instants.
_MOST_ROWS = 60
_HALF, _MOSTLY, _NEARLY_ALL = 0.5, 0.6, 0.85  # shares of the rows
# Without an explanation, a contradiction has to last this long. So does one in a part of a watch.
_LASTING, _LASTING_AS_A_PART = 20, 120  # s
# A power has moved if it has changed by so many watts, and by this share.
_LEAST_MOVE, _LEAST_MOVED_SHARE = 30, 0.03
_REVERSED_BATTERY = Fault("battery_power", REVERSED)
_TELLING_POWER = 500  # W
_POSSIBLE_VOLTAGES = {"ac": (80, 1000), "pv": (15, 1500), "dc": (10, 1500)}


def judge_relation(relation: Relation, trace: Trace) -> Finding | None:
    """None if the whole is worked out from the parts, so that they cannot but agree."""
    times, *columns = trace.rows(*relation.keys)
    if relation.is_product:
        columns = [[*map(abs, column)] for column in columns]  # A current may lack its sign.
    rows = [*zip(*columns, strict=True)]
    if _is_worked_out(relation, rows):
        return None
    if len(rows) < LEAST_SAMPLES:
        text = f"{listed(relation.keys)} were hardly ever read together. Try again {relation.when}."
        return Finding(relation.name, relation.keys, Verdict.UNDECIDED, text)
    size = -(-len(rows) // _MOST_ROWS)
    starts = range(0, len(rows), size)
    means = [[fmean(column[at : at + size]) for column in columns] for at in starts]
    return _Judge(relation, means, [times[at] for at in starts], trace).finding()


def _is_worked_out(relation: Relation, rows: Sequence[Row]) -> bool:
    if "pv_power" in relation.parts:  # No driver works the output out from the sun.
        return False
    rounding = 0.51 if relation.is_product else 0.01
    has_flow = any(row[-1] for row in rows)
    return has_flow and all(abs(relation.difference(row)) <= rounding for row in rows)


class _Judge:
    def __init__(
        self, relation: Relation, rows: Sequence[Row], times: list[float], trace: Trace
    ) -> None:
        self._relation = relation
        self._rows = rows
        self._times = times
        self._is_lively = trace.is_lively
        self._trace = trace
        self._misfits = [row for row in rows if relation.excess(row)]

    def finding(self) -> Finding:
        if len(self._misfits) >= LEAST_SAMPLES and (wrong := self._contradiction()):
            return wrong
        if len(self._misfits) > (1 - _MOSTLY) * len(self._rows):
            return self._unexplained()
        relation = self._relation
        fits = [row for row in self._rows if not relation.excess(row)]
        tested = [key for key in relation.keys if self._is_tested(key, fits)]
        if len(tested) < 2:
            text = f"Too little has flowed to compare {listed(relation.keys)}."
            return self._undecided(f"{text} Try again {relation.when}.")
        text = f"{self._numbers(_typical(relation, fits))}."
        if untested := [key for key in relation.keys if key not in tested]:
            text += f" That is too little to prove {listed(untested)}."
        # A sum's parts often share their scale with it, and then agree even if all are wrong.
        proves = tested if relation.name == "balance" or relation.is_product else []
        faults = faults_of(proves, with_sign=not relation.is_product)
        return Finding(relation.name, tested, Verdict.RIGHT, text, rules_out=faults)

    def _tests(self, key: str, row: Row) -> bool:
        """Whether a row that fits would not if this key had another scale or sign."""
        factors = (10, 0.1) if self._relation.is_product else (10, 0.1, REVERSED)
        return all(self._relation.excess(self._with(Fault(key, it), row)) for it in factors)

    def _is_tested(self, key: str, fits: Sequence[Row], times: float = LEAST_SAMPLES - 1) -> bool:
        counts = accumulate(self._tests(key, row) for row in fits)
        return any(count >= times for count in counts)

    # What is wrong.

    def _contradiction(self) -> Finding | None:
        relation = self._relation
        row = _typical(relation, self._misfits)
        suspects = self._suspects()
        is_certain = self._is_beyond_excuse()
        if not (suspects or is_certain):
            return None
        text = f"{self._numbers(row)}."
        return Finding(relation.name, relation.keys, Verdict.WRONG, text, suspects, not is_certain)

    def _suspects(self) -> list[Fault]:
        """For each key, the factor that explains it best."""
        relation = self._relation
        with_sign = self._is_lively and not relation.is_product
        suspects = []
        for key in relation.keys:
            fitting = [it for it in faults_of([key], with_sign=with_sign) if self._explains(it)]
            if fitting:
                suspects.append(min(fitting, key=self._rest))
        return suspects

    def _rest(self, fault: Fault) -> float:
        return median(abs(self._relation.difference(self._with(fault, it))) for it in self._misfits)

    def _explains(self, fault: Fault) -> bool:
        relation = self._relation
        telling = [row for row in self._rows if self._makes_a_difference(fault, row)]
        misfits = [row for row in telling if relation.excess(row)]
        if len(misfits) < max(LEAST_SAMPLES, _NEARLY_ALL * len(telling)):
            return False
        mended = [self._with(fault, row) for row in misfits]
        fits = [row for row in mended if not relation.excess(row)]
        # A value that is merely made too small to matter would explain anything.
        is_tested = self._is_tested(fault.key, fits, max(LEAST_SAMPLES - 1, len(fits) / 3))
        if not (is_tested and _is_possible(fault.key, relation, mended)):
            return False
        share = len(fits) / len(mended)
        moves_in_step = self._moves_in_step(fault.key, mended)
        if moves_in_step and share >= _NEARLY_ALL and self._is_more_than_lag(misfits):
            return True
        # With less than that, chance must not have many ways to make it fit.
        excess = median(map(relation.excess, misfits))
        if relation.name in ("phases", "strings") and fault.key != relation.whole:
            return False
        # A battery often stays at its highest power, so it need not move if that is large.
        widest_gap = relation.widest_gap / (2 if fault == _REVERSED_BATTERY else 1)
        if relation.may_hide(excess) and abs(excess) < widest_gap:
            return moves_in_step and share >= _MOSTLY and self._lies_apart(1)
        if self._is_lively:
            return share >= _HALF and self._lies_apart(0.5 if moves_in_step else 1.5)
        # One or two sets of values, such as a dump's, are seldom off by just such a factor.
        return share >= _NEARLY_ALL and relation.largest(mended[0]) >= _TELLING_POWER

    def _is_more_than_lag(self, misfits: Sequence[Row]) -> bool:
        """A value that is late is off by a part of what it varies by."""
        relation = self._relation
        powers = [-1] if relation.is_product else range(len(relation.keys))
        spread = max(pstdev([row[index] for row in self._rows]) for index in powers)
        is_large = median(abs(relation.excess(row)) for row in misfits) > spread / 2
        return is_large and len({*map(tuple, misfits)}) >= LEAST_SAMPLES

    def _lies_apart(self, spreads: float) -> bool:
        """Whether the two sides differ on the whole by so many times what they vary by.

        Values that are merely of different instants do not.
        """
        relation = self._relation
        sides = [*map(relation.total, self._rows)], [row[-1] for row in self._rows]
        spread = max(pstdev(side) for side in sides)
        return abs(fmean(map(relation.excess, self._rows))) > spreads * spread

    def _makes_a_difference(self, fault: Fault, row: Row) -> bool:
        relation, mended = self._relation, self._with(fault, row)
        least, most = relation.band(min(row, mended, key=relation.largest))
        return abs(relation.difference(mended) - relation.difference(row)) > (most - least) / 2

    def _moves_in_step(self, key: str, rows: Sequence[Row]) -> bool:
        """Whether this key's power has changed, and the others have changed just as much."""
        relation, index = self._relation, self._relation.keys.index(key)
        is_factor = relation.is_product and key != relation.whole
        by_power = sorted(
            (relation.total(row) if is_factor else row[index], relation.difference(row))
            for row in rows
        )
        third = max(len(rows) // 3, 2)
        low, high = (
            [*map(median, zip(*part, strict=True))]
            for part in (by_power[:third], by_power[-third:])
        )
        move: float = high[0] - low[0]
        has_moved = move >= max(_LEAST_MOVE, _LEAST_MOVED_SHARE * max(-low[0], high[0]))
        has_moved &= len(self._trace.changed_at) > LEAST_SAMPLES
        rest: float = high[1] - low[1]
        return has_moved and abs(rest) <= move / 4

    def _is_beyond_excuse(self) -> bool:
        """Whether they differ so grossly and steadily that no explanation is needed."""
        relation = self._relation
        busy = [
            (at, row)
            for at, row in zip(self._times, self._rows, strict=True)
            if relation.largest(row) > 2 * relation.band(row)[1]
        ]
        if len(self._trace.changed_at) < 2 * LEAST_SAMPLES or len(busy) < LEAST_SAMPLES:
            return False
        seconds = (self._times[-1] - self._times[0]) * len(busy) / len(self._rows)
        is_most_of_it = 2 * len(busy) >= len(self._rows)
        if seconds < (_LASTING if is_most_of_it else _LASTING_AS_A_PART):
            return False
        gross = [relation.excess(row) > 0 for _, row in busy if self._is_gross(row)]
        one_way = max(gross.count(True), gross.count(False))
        return one_way >= _NEARLY_ALL * len(busy) and self._lies_apart(1.5)

    def _is_gross(self, row: Row) -> bool:
        relation = self._relation
        excess = relation.excess(row)
        if relation.may_hide(excess):
            return abs(excess) > 2 * relation.widest_gap
        return abs(excess) > relation.gross * relation.largest(row)

    def _with(self, fault: Fault, row: Row) -> Row:
        mended = [*row]
        mended[self._relation.keys.index(fault.key)] *= fault.factor
        return mended

    # Words.

    def _unexplained(self) -> Finding:
        relation = self._relation
        row = _typical(relation, self._misfits)
        if relation.may_hide(relation.excess(row)):
            cause = f"That may be {relation.excuse}. Try again while the power is high and changes"
        elif self._is_lively:
            cause = "They may be of different instants. Try again while the power is steady"
        else:
            cause = "They have hardly changed, and may be of different instants. Watch for longer"
        return self._undecided(f"{self._numbers(row)}. {cause}.")

    def _undecided(self, text: str) -> Finding:
        return Finding(self._relation.name, self._relation.keys, Verdict.UNDECIDED, text)

    def _numbers(self, row: Row) -> str:
        relation = self._relation
        *parts, whole = (
            f"{key} {amount(value, _unit(key))}"
            for key, value in zip(relation.keys, row, strict=True)
        )
        total = amount(relation.total(row))
        if len(parts) > 3:
            parts = [f"the sum of {len(parts)} strings"]
        formula = (" times " if relation.is_product else " plus ").join(parts)
        result = formula if len(relation.parts) == 1 else f"{formula} is {total}, which"
        return f"{result} {'does not fit' if relation.excess(row) else 'fits'} {whole}"


def _typical(relation: Relation, rows: Sequence[Row]) -> Row:
    """One with much power, but not the very most, which may be a spike."""
    return sorted(rows, key=relation.largest)[3 * (len(rows) - 1) // 4]


def _is_possible(key: str, relation: Relation, rows: Sequence[Row]) -> bool:
    if "voltage" not in key:
        return True
    least, most = _POSSIBLE_VOLTAGES[key[:2]]
    return least <= median(row[relation.keys.index(key)] for row in rows) <= most


def _unit(key: str) -> str:
    field = fields.lookup(key)
    assert field and field.unit
    return field.unit
