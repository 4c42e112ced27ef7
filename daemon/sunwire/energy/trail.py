"""Energy that is added up from the readings of a power, and which gaps between them count."""

from typing import NamedTuple

# While nothing goes offline, a gap between two readings is only lost replies. Energy is added up
# across one of up to this length.
_LONGEST_GAP_ONLINE = 300  # s


class Stretch(NamedTuple):
    """The time between two readings, with the watts at its ends."""

    before: float = 0
    after: float = 0
    seconds: float = 0

    def watt_hours(self, sign: int = 1) -> float:
        """What has flowed in the direction of this sign."""
        watts = (max(sign * self.before, 0) + max(sign * self.after, 0)) / 2
        return watts * self.seconds / 3600


class Trail:
    """The last reading of one power, and whether an outage has followed it."""

    __slots__ = ("_at", "_has_had_outage", "_watts")

    def __init__(self) -> None:
        self._watts: float | None = None
        self._at: float | None = None
        self._has_had_outage = False

    def step_to(self, watts: float | None, at: float, bridged_gap: float) -> Stretch:
        """The stretch is empty if the power in it is unknown, or if this reading is not new.

        A gap of up to `bridged_gap` counts even after an outage.
        """
        before, began_at = self._watts, self._at
        if at == began_at:
            return Stretch()
        longest = bridged_gap if self._has_had_outage else max(bridged_gap, _LONGEST_GAP_ONLINE)
        self._watts, self._at, self._has_had_outage = watts, at, False
        if before is None or watts is None or began_at is None or at - began_at > longest:
            return Stretch()
        return Stretch(before, watts, at - began_at)

    def note_outage(self) -> None:
        self._has_had_outage = True

    def cut(self) -> None:
        """Nothing is added from the last reading on."""
        self._watts = None
