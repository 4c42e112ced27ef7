"""Dividing a change of output among inverters. Pure."""

from collections.abc import Sequence
from dataclasses import dataclass

# Shares of a unit's rating
AT_LIMIT = 0.03
_HEADROOM = 0.06


@dataclass(frozen=True)
class Unit:
    rating: float
    output: float
    limit: float  # in %, as are the next three
    ceiling: float = 100  # what the others' claims allow
    floor: float = 0
    step: float = 1
    is_locked: bool = False  # may not be written now
    is_moving: bool = False  # still on its way to a new limit

    @property
    def allowed(self) -> float:
        return self.rating * self.limit / 100

    @property
    def expected(self) -> float:
        """Its output once the last limit has taken effect."""
        return self.allowed if self.is_moving else self.output

    @property
    def is_shaded(self) -> bool:
        return self.allowed - self.expected > AT_LIMIT * self.rating

    @property
    def is_curtailed(self) -> bool:
        return not (self.is_shaded or self.is_locked) and self.limit < self.ceiling

    @property
    def level(self) -> float:
        """What a change starts from. Near the limit it is the limit, to cancel a scale error."""
        is_near = abs(self.allowed - self.expected) <= AT_LIMIT * self.rating
        return self.allowed if is_near else self.output


def share(units: Sequence[Unit], change: float) -> list[float]:
    """Limits that change the total output by `change` W, at one share of the rating for all."""
    free = [unit for unit in units if not unit.is_locked]
    if not free:
        return [unit.limit for unit in units]
    wanted = sum(unit.level for unit in free) + change
    low, high = 0.0, 100.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if sum(_output(unit, middle) for unit in free) <= wanted
            else (low, middle)
        )
    even = 100 * wanted / sum(unit.rating for unit in free)
    return [unit.limit if unit.is_locked else _limit(unit, high, even) for unit in units]


def _output(unit: Unit, percent: float) -> float:
    allowed = unit.rating * min(max(percent, unit.floor), unit.ceiling) / 100
    return min(allowed, unit.output) if unit.is_shaded else allowed


def _limit(unit: Unit, percent: float, even: float) -> float:
    output = 100 * unit.output / unit.rating
    if unit.is_shaded and percent > output:
        # The others got what it cannot use. It keeps room to show that its sun is back, but no
        # more: when a cloud over the whole plant passes, the limits must add up to what is wanted.
        percent = min(percent, max(even, output + 100 * _HEADROOM))
        if abs(percent - unit.limit) < 100 * AT_LIMIT and percent < unit.ceiling:
            percent = unit.limit  # not worth a write
    rounded = round(round(percent / unit.step) * unit.step, 2)
    return min(max(rounded, unit.floor), unit.ceiling)
