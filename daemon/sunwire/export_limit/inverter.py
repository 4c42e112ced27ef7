"""One inverter at one moment, in the numbers that the regulator goes by."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

# An output within this share of the rating from its limit is taken to be held by that limit.
# Inverters do not hit a limit exactly, and their own readings are not exact either.
AT_LIMIT = 0.03


@dataclass(frozen=True)
class Inverter:
    rating: float  # W
    output: float  # W
    limit: float  # %, as are the next three
    ceiling: float = 100  # The claims of the owner and of Modbus clients allow no more.
    floor: float = 0  # Below this, it might go to standby.
    step: float = 1  # It takes limits in steps of this size.
    read_at: float = 0
    charging: float = 0  # W that a hybrid puts into its own battery.
    is_locked: bool = False  # It may not be written now.
    is_moving: bool = False  # It is still on its way to a new limit.
    is_silent: bool = False  # Its polls or its last write go unanswered.
    runs_on_battery: bool = False  # It is a hybrid, and a limit would hold back its battery.
    wears: bool = False  # Each limit may wear its permanent memory.

    @property
    def allowed(self) -> float:
        """Its limit in W."""
        return self.rating * self.limit / 100

    @property
    def expected(self) -> float:
        """Its output once the last limit has taken effect."""
        return self.allowed if self.is_moving else self.output

    @property
    def is_shaded(self) -> bool:
        """Whether the sun holds it back, so that a higher limit would bring nothing."""
        return self.allowed - self.expected > AT_LIMIT * self.rating

    @property
    def is_curtailed(self) -> bool:
        """Whether the regulator holds it back, and could give it more now."""
        return not self.is_shaded and not self.is_locked and self.limit < self.ceiling

    @property
    def rests_at_floor(self) -> bool:
        return self.limit <= self.floor + self.step / 2 and not self.is_moving

    @property
    def baseline(self) -> float:
        """The output from which a change is counted.

        Near the limit, that is the limit itself. An inverter that always makes 2 % less than it may
        would otherwise lose those 2 % again with each change. An output above the limit may be an
        old reading, and to count from that would undo the last cut.
        """
        return self.output if self.is_shaded else self.allowed


class Leeway(NamedTuple):
    """By how many W the output can be moved in each direction."""

    down: float
    up: float

    @classmethod
    def of(cls, inverters: Iterable[Inverter]) -> "Leeway":
        down = up = 0.0
        for each in inverters:
            if not each.is_locked:
                down += max(each.expected - each.rating * each.floor / 100, 0)
            if each.is_curtailed:
                up += each.rating * (each.ceiling - each.limit) / 100
        return cls(down, up)

    def allows(self, change: float) -> bool:
        return -self.down < change < self.up
