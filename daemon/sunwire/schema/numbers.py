"""Arithmetic that keeps a device's resolution and adds no float noise."""

import math
from collections.abc import Sequence
from typing import Any

_FLOAT32_WHOLE = 1e7  # from here on, a float32 has no fraction, and all its digits count


def scaled(raw: int, exponent: int) -> float:
    # Dividing by a power of ten rounds correctly; multiplying by 0.1 does not.
    value: float = raw * 10**exponent if exponent >= 0 else raw / 10**-exponent
    return value


def unscaled(value: float, exponent: int) -> int:
    """The raw number nearest to a value."""
    return round(value / 10.0**exponent if exponent >= 0 else value * 10.0**-exponent)


def from_float32(value: float) -> float | None:
    if not math.isfinite(value):
        return None
    return value if abs(value) >= _FLOAT32_WHOLE else float(f"{value:.7g}") + 0.0


def tidy(value: float) -> float:
    """The result of a sum or product without its noise. Adding 0 turns -0.0 into 0.0."""
    return round(value, 6) + 0


def total(parts: Sequence[float | None]) -> float | None:
    """A sum, unless a part of it is missing."""
    known = [part for part in parts if part is not None]
    return tidy(sum(known)) if len(known) == len(parts) else None


def mean(parts: Sequence[float]) -> float:
    """A mean with as many decimals as its parts have, up to two."""
    digits = 1 if all(round(part, 1) == part for part in parts) else 2
    return round(sum(parts) / len(parts), digits)


def as_number(value: Any) -> float | None:
    """A finite number, also from quoted digits, or None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    if isinstance(value, str) and ("_" in value or not value.isascii()):
        return None  # Python reads "1_0" as 10; a user meant something else
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() else number
