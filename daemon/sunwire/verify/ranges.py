"""Values that cannot be true whatever the others are. The daemon withholds most of these."""

import math
from collections.abc import Iterator
from statistics import median

from sunwire.schema import fields, plausible
from sunwire.verify.checks import REVERSED, Fault, Finding, Verdict, amount
from sunwire.verify.trace import LEAST_SAMPLES, Trace

_LEAST_SUN = -200  # W; where it is worked out from other powers, it can be a little below 0


def judge_ranges(trace: Trace) -> Iterator[Finding]:
    """A value that is merely possible is not proved, so these are all wrong."""
    for key, column in trace.columns.items():
        field = fields.lookup(key)
        span = plausible.of_field(key, field, trace.identity) if field else None
        if field is None or span is None:
            continue
        least, most = span
        if field.is_counter:
            least = 0
        elif key.startswith("pv") and field.unit == "W":
            least = _LEAST_SUN
        at_work = zip(column, trace.is_at_work, strict=True)
        values = [value for value, counts in at_work if counts and not math.isnan(value)]
        outside = [value for value in values if not least <= value <= most]
        if len(outside) >= max(LEAST_SAMPLES, len(values) / 2):
            value = median(outside)
            factors = [it for it in (REVERSED, 0.1, 0.01, 0.001) if least <= it * value <= most]
            text = f"{key} is {amount(value, field.unit or '')}, which cannot be."
            yield Finding(
                "range", [key], Verdict.WRONG, text, [Fault(key, it) for it in factors[:1]]
            )
