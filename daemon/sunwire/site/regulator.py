"""The export regulator: from one meter reading to a power limit for each inverter. Pure.

Each step starts from what the inverters really put out, so nothing accumulates under a cloud.
"""

from collections.abc import Sequence
from dataclasses import dataclass

# Shares of the plant's rating
_BAND = 0.015  # export that is up to this far below the limit is left alone
_BATTERY_SLACK = 0.004  # a battery holds the grid near 0 by itself; its noise is not ours to cut
_OFFER = 0.015
# Shares of a unit's rating
_AT_LIMIT = 0.03
_AT_REST = 0.002
_HEADROOM = 0.06
# Seconds
_OFFER_PATIENCE = 10
_REST = 60
_REST_WHILE_DISCHARGING = 300


@dataclass(frozen=True)
class Unit:
    rating: float
    output: float
    limit: float  # in %, as are the next three
    ceiling: float = 100  # the user's own limit
    floor: float = 0
    step: float = 1
    is_locked: bool = False  # may not be written now
    discharge: float = 0  # of its own battery
    earlier_output: float | None = None  # at the step before

    @property
    def margin(self) -> float:
        """How far the output is below the limit, as a share of the rating."""
        return self.limit / 100 - self.output / self.rating

    @property
    def is_shaded(self) -> bool:
        return self.margin > _AT_LIMIT

    @property
    def level(self) -> float:
        """Its output in W. At rest near the limit the limit counts, to cancel an error of scale."""
        earlier = self.output if self.earlier_output is None else self.earlier_output
        is_at_rest = abs(self.output - earlier) <= _AT_REST * self.rating
        is_at_limit = is_at_rest and abs(self.margin) <= _AT_LIMIT
        return self.rating * self.limit / 100 if is_at_limit else self.output


@dataclass(frozen=True)
class Storage:
    """The site's batteries that follow the meter by themselves."""

    discharge: float
    can_charge: bool


@dataclass(frozen=True)
class Memory:
    """A battery only charges from export that it sees, so it is offered some now and then."""

    offered_at: float | None = None
    rest_until: float = 0


def regulate(
    units: Sequence[Unit],
    export: float,
    limit: float,
    storage: Storage | None,
    memory: Memory,
    now: float,
) -> tuple[list[float], Memory]:
    """Takes the export and its limit in W, and returns each unit's limit in %."""
    excess = export - limit
    plant = sum(unit.rating for unit in units)
    top, aim = (_BATTERY_SLACK * plant, 0.0) if storage else (0.0, -_BAND * plant / 2)
    limits = [min(unit.limit, unit.ceiling) for unit in units]
    if excess > top:
        if memory.offered_at is not None:
            if excess <= top + _OFFER * plant and now < memory.offered_at + _OFFER_PATIENCE:
                return limits, memory
            is_discharging = storage and storage.discharge > top
            memory = Memory(None, now + (_REST_WHILE_DISCHARGING if is_discharging else _REST))
        return share(units, aim - excess), memory
    room = aim - excess if excess < -_BAND * plant else 0
    if storage is None or now < memory.rest_until:
        return share(units, room) if room else limits, Memory(None, memory.rest_until)
    covering = [unit.discharge > top and not unit.is_locked for unit in units]
    offer = 0.0
    if any(
        _is_curtailed(unit) and not covers for unit, covers in zip(units, covering, strict=True)
    ):
        if storage.discharge > top:
            offer = storage.discharge  # sun that is being thrown away can take the battery's place
        elif storage.can_charge and not room:
            offer = max(_OFFER * plant - max(export, 0), 0)
    shared = share(units, room + offer) if room or offer else limits
    # A battery that covers the house follows the load faster than any limit could.
    lifted = [
        unit.ceiling if covers else each
        for unit, covers, each in zip(units, covering, shared, strict=True)
    ]
    is_lifting = any(
        covers and each < unit.ceiling
        for unit, covers, each in zip(units, covering, limits, strict=True)
    )
    return lifted, Memory(now if offer or is_lifting else None)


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


def _is_curtailed(unit: Unit) -> bool:
    return not (unit.is_shaded or unit.is_locked) and unit.limit < unit.ceiling


def _output(unit: Unit, percent: float) -> float:
    allowed = unit.rating * min(max(percent, unit.floor), unit.ceiling) / 100
    return min(allowed, unit.output) if unit.is_shaded else allowed


def _limit(unit: Unit, percent: float, even: float) -> float:
    output = 100 * unit.output / unit.rating
    if unit.is_shaded and percent > output:
        # The others got what it cannot use. It keeps room to show that its sun is back, but no
        # more: when a cloud over the whole plant passes, the limits must add up to what is wanted.
        percent = min(percent, max(even, output + 100 * _HEADROOM))
        if abs(percent - unit.limit) < 100 * _AT_LIMIT and percent < unit.ceiling:
            percent = unit.limit  # not worth a write
    rounded = round(round(percent / unit.step) * unit.step, 2)
    return min(max(rounded, unit.floor), unit.ceiling)
