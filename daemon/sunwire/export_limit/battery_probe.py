"""Finding out how much a battery will take. Pure.

A battery only charges from export that it sees. So while sun is thrown away it is offered a little
more, and each offer that it takes is followed by a larger one.
"""

import math
from dataclasses import dataclass

from sunwire.export_limit.balance import Balance
from sunwire.export_limit.meter_history import MeterHistory

# Shares of the plant's rating
_FIRST, _LARGEST = 0.015, 0.25
_LEAST = 100  # W; a smaller one is lost in the noise
_GROWTH = 3
_UNTAKEN = 0.45  # of an offer may be left when the next follows
REACTION = 4  # s that a battery gets to follow the meter
_REST, _REST_UNSEEN, _LONGEST_REST = 15, 60, 3600
_HOLDING = 8
_GIVE_UP = 3


@dataclass(frozen=True)
class Storage:
    """The batteries that sunwire polls, and that follow the meter by themselves."""

    discharge: float
    can_charge: bool


@dataclass
class _Offer:
    size: float
    supply: float  # before it, as is the next
    output: float
    arrived_at: float = math.inf


class BatteryProbe:
    def __init__(self) -> None:
        self.balance = Balance()
        self._offer: _Offer | None = None
        self._last_rest = 0.0
        self._next = 0.0
        self._rest_until = -math.inf
        self._is_saturated = False
        self._refusals = _GIVE_UP  # since the last sign of a battery that sunwire does not poll
        self._holding_since = math.inf

    @property
    def pending(self) -> float:
        return self._offer.size if self._offer else 0

    def may_absorb(self, storage: Storage | None) -> bool:
        """Whether export is likely to end by itself in a moment."""
        if storage and storage.can_charge:
            return not self._is_saturated
        return self._refusals == 0

    def watch(self, is_at_zero: bool, is_unlimited: bool, now: float) -> None:
        """A grid that stays at 0 without our doing has a battery behind it."""
        self._holding_since = min(self._holding_since, now) if is_at_zero else math.inf
        if is_unlimited and now > self._holding_since + _HOLDING:
            self._refusals, self._is_saturated = 0, False

    def keeps(self, grid: float, slack: float) -> bool:
        """Call this before a cut. Returns whether the export turns out to be a battery's aim."""
        if is_aim := self.balance.cut_at(grid, slack):
            self._refusals, self._is_saturated, self._rest_until = 0, False, -math.inf
        return is_aim

    def make(
        self, trace: MeterHistory, storage: Storage | None, output: float, plant: float, now: float
    ) -> float:
        is_seen = storage is not None and storage.can_charge
        is_suspected = self._refusals < _GIVE_UP or now > self._holding_since + _HOLDING
        if self._offer or now < self._rest_until or not (is_seen or (is_suspected and not storage)):
            return 0
        size = min(max(self._next, _FIRST * plant, _LEAST), _LARGEST * plant)
        self._offer = _Offer(size, trace.supply, output)
        return size

    def judge(
        self, trace: MeterHistory, storage: Storage | None, output: float, wears: bool, now: float
    ) -> bool:
        """Whether it has just been taken. Call this once the inverters have made the offer.

        Where each limit `wears` their memory, the rest grows with each refusal.
        """
        if (offer := self._offer) is None:
            return False
        offer.arrived_at = min(offer.arrived_at, now)
        # A polled battery shows in the supply at once. Of another, only the meter tells.
        shown_at, left = (
            (now, trace.supply - offer.supply)
            if storage
            else (trace.shows_from, self.balance.point - trace.grid)
        )
        if shown_at >= offer.arrived_at and left < _UNTAKEN * (output - offer.output):
            self._offer, self._next, self._is_saturated = None, _GROWTH * offer.size, False
            self._refusals, self._last_rest = _GIVE_UP if storage else 0, 0
            return True
        if shown_at > offer.arrived_at + REACTION:
            self._offer, self._next, self._is_saturated = None, 0, True
            grown = min(_GROWTH * self._last_rest, _LONGEST_REST) if wears else 0
            self._last_rest = max(_REST if storage else _REST_UNSEEN, grown)
            self._rest_until = now + self._last_rest
            self._refusals = min(self._refusals + 1, _GIVE_UP)
            if self._refusals == _GIVE_UP:
                self.balance.point = 0
            self.balance.raised()
        return False

    def drop(self) -> None:
        self._offer, self._next = None, 0
