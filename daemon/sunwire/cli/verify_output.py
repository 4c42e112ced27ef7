"""The outcome of `sunwire verify`, for a person or a program."""

import json
import textwrap
from collections import Counter

import msgspec

from sunwire.verify.checks import Check, Verdict
from sunwire.verify.session import Outcome

_WIDTH = 100
_HEADINGS = {
    Verdict.RIGHT: "Right",
    Verdict.UNDECIDED: "Could not tell",
    Verdict.WRONG: "WRONG",
}


def as_json(outcome: Outcome) -> str:
    checks = msgspec.to_builtins(outcome.checks)
    return json.dumps({"seconds": outcome.seconds, "checks": checks}, indent=2)


def in_words(outcome: Outcome) -> str:
    """What is wrong comes last, where it stays on the screen."""
    lines = []
    for verdict, heading in _HEADINGS.items():
        by_device: dict[str, list[Check]] = {}
        for check in outcome.checks:
            if check.verdict is verdict:
                by_device.setdefault(check.device, []).append(check)
        for device, checks in by_device.items():
            model = outcome.models.get(device)
            lines.append(f"{heading}: {device} ({model})" if model else f"{heading}: {device}")
            lines += [*map(_item, checks), ""]
    return "\n".join([*lines, _summary(outcome)])


def _item(check: Check) -> str:
    text = f"{check.text} The cause: {check.error}." if check.error else check.text
    return textwrap.fill(
        text, _WIDTH, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
    )


def _summary(outcome: Outcome) -> str:
    counts = Counter(check.verdict for check in outcome.checks)
    numbers = ", ".join(f"{counts[each]} {each}" for each in Verdict)
    if counts[Verdict.WRONG]:
        meaning = "Mend what is wrong, reload, and verify again."
    elif not counts[Verdict.RIGHT]:
        meaning = "Nothing is proved yet."
    elif counts[Verdict.UNDECIDED]:
        meaning = "Nothing is wrong so far. What is undecided is not proved yet."
    else:
        meaning = "All that can be checked is right."
    return f"After {outcome.seconds:.0f} s: {numbers}.\n{meaning}"
