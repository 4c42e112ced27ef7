"""What a check has found."""

import math
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

from msgspec import Struct

# The mistakes that a map or a maker's table tends to have.
SCALES = (10, 0.1, 100, 0.01, 1000, 0.001)
REVERSED = -1


class Verdict(StrEnum):
    RIGHT = "right"
    WRONG = "wrong"
    UNDECIDED = "undecided"


class Check(Struct, frozen=True, omit_defaults=True):
    """As the owner is told."""

    device: str
    name: str
    keys: Sequence[str]  # If it is right, these are only the keys that were put to the test.
    verdict: Verdict
    text: str
    # It may name a host or a serial number, so it is apart from the text, and in no report.
    error: str | None = None


class Fault(NamedTuple):
    """The guess that a key would be right if it were multiplied by a factor."""

    key: str
    factor: float


class Finding(NamedTuple):
    """One check's own view. The cure depends on what the others have found."""

    name: str
    keys: Sequence[str]
    verdict: Verdict
    text: str
    suspects: Sequence[Fault] = ()  # Each of these would explain what is wrong.
    # Something unmeasured could explain it too, so it is no longer wrong without a suspect.
    needs_suspect: bool = False
    rules_out: Sequence[Fault] = ()


def faults_of(keys: Iterable[str], *, with_sign: bool) -> list[Fault]:
    factors = (*SCALES, REVERSED) if with_sign else SCALES
    return [Fault(key, factor) for key in keys for factor in factors]


def nearest_scale(ratio: float) -> float | None:
    """The one that is less than twice as large or small."""
    return next((each for each in SCALES if each / 2 < ratio < each * 2), None)


def listed(words: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]


def amount(value: float, unit: str = "W") -> str:
    digits = 0 if unit == "W" else sum(abs(value) < each for each in (10, 100))
    return f"{round(value, digits) + 0:.10g} {unit}"


def watch_for(seconds: float) -> str:
    """The flag for a watch of at least this length."""
    minutes = math.ceil(seconds / 60)
    return f"--seconds {60 * minutes if minutes < 10 else 300 * math.ceil(minutes / 5)}"
