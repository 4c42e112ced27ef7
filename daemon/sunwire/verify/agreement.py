"""Judging one relation between a device's values.

The values are right only if they agree, and would not if one of them had another scale or sign.
"""

import math
from collections.abc import Sequence
from statistics import fmean

from sunwire.schema import fields
from sunwire.verify.checks import Finding, Verdict, amount, faults_of, listed
from sunwire.verify.relations import Relation, Row
from sunwire.verify.suspects import FAR_APART, MOSTLY, NEARLY_ALL, suspects_of
from sunwire.verify.trace import LEAST_SAMPLES, Trace, span_of

# More samples than this are averaged, which also evens out that values are of different instants.
_MOST_ROWS = 60
# Without an explanation, a contradiction has to last this long. So does one in a part of a watch.
_LASTING, _LASTING_AS_A_PART = 20, 120  # s
_SLOWEST_RENEWAL = 330  # s for which a true power may stand still while the others move


def judge_relation(relation: Relation, trace: Trace) -> Finding | None:
    """None if the whole is worked out from the parts, so that they cannot but agree."""
    _, *columns = trace.rows(*relation.keys)
    if relation.is_product:
        columns = [[*map(abs, column)] for column in columns]  # A current may lack its sign.
    rows = [*zip(*columns, strict=True)]
    if _is_worked_out(relation, rows):
        return None
    if len(rows) < LEAST_SAMPLES:
        text = f"{listed(relation.keys)} were hardly ever read together. Try again {relation.when}."
        return Finding(relation.name, relation.keys, Verdict.UNDECIDED, text)
    size = math.ceil(len(rows) / _MOST_ROWS)
    starts = range(0, len(rows), size)
    means = [[fmean(column[at : at + size]) for column in columns] for at in starts]
    return _Judge(relation, means, trace).finding()


def _is_worked_out(relation: Relation, rows: Sequence[Row]) -> bool:
    if "pv_power" in relation.parts:  # No driver works the output out from the sun.
        return False
    rounding = 0.51 if relation.is_product else 0.01
    has_flow = any(row[-1] for row in rows)
    return has_flow and all(abs(relation.difference(row)) <= rounding for row in rows)


class _Judge:
    def __init__(self, relation: Relation, rows: Sequence[Row], trace: Trace) -> None:
        self._relation = relation
        self._rows = rows
        self._trace = trace
        self._misfits = [row for row in rows if relation.excess(row)]

    def finding(self) -> Finding:
        if len(self._misfits) >= LEAST_SAMPLES and (wrong := self._contradiction()):
            return wrong
        if len(self._misfits) > (1 - MOSTLY) * len(self._rows):
            return self._unexplained()
        relation = self._relation
        fits = [row for row in self._rows if not relation.excess(row)]
        tested = [key for key in relation.keys if relation.tests(key, fits, LEAST_SAMPLES - 1)]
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

    # What is wrong.

    def _contradiction(self) -> Finding | None:
        relation = self._relation
        row = _typical(relation, self._misfits)
        suspects = suspects_of(relation, self._rows, self._trace)
        is_certain = self._is_beyond_excuse() or self._is_one_side_stuck()
        if not (suspects or is_certain):
            return None
        text = f"{self._numbers(row)}."
        return Finding(relation.name, relation.keys, Verdict.WRONG, text, suspects, not is_certain)

    def _is_one_side_stuck(self) -> bool:
        relation, rows = self._relation, self._rows
        still, moving = sorted(map(span_of, relation.sides(rows)))
        seen = [row for row in self._misfits if not relation.may_hide(relation.excess(row))]
        is_large = moving > relation.largest(_typical(relation, rows)) / 2
        is_lasting = self._trace.seconds > _SLOWEST_RENEWAL and len(seen) > len(rows) / 3
        return still == 0 and is_large and is_lasting and any(map(relation.is_busy, seen))

    def _is_beyond_excuse(self) -> bool:
        """Whether they differ so grossly and steadily that no explanation is needed."""
        relation = self._relation
        busy = [*filter(relation.is_busy, self._rows)]
        if len(self._trace.changed_at) < 2 * LEAST_SAMPLES or len(busy) < LEAST_SAMPLES:
            return False
        seconds = self._trace.seconds * len(busy) / len(self._rows)
        is_most_of_it = 2 * len(busy) >= len(self._rows)
        if seconds < (_LASTING if is_most_of_it else _LASTING_AS_A_PART):
            return False
        gross = [relation.excess(row) > 0 for row in busy if self._is_gross(row)]
        one_way = max(gross.count(True), gross.count(False))
        return one_way >= NEARLY_ALL * len(busy) and relation.lies_apart(self._rows, FAR_APART)

    def _is_gross(self, row: Row) -> bool:
        relation = self._relation
        excess = relation.excess(row)
        if relation.may_hide(excess):
            return abs(excess) > 2 * relation.widest_gap
        return abs(excess) > relation.gross * relation.largest(row)

    # Words.

    def _unexplained(self) -> Finding:
        relation = self._relation
        row = _typical(relation, self._misfits)
        if relation.may_hide(relation.excess(row)):
            cause = f"That may be {relation.excuse}. Try again while the power is high and changes"
        elif self._trace.is_lively:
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


def _unit(key: str) -> str:
    field = fields.lookup(key)
    assert field and field.unit
    return field.unit
