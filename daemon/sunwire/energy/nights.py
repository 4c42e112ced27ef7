"""Whether a day counter has started again during a gap, although it is higher than before.

It read 3 kWh, and after the gap it reads 5. That is 2 kWh more of the same day, or 5 of another. A
clock may be days off, so the inverter's own operating hours have to agree with it.
"""

from typing import NamedTuple

_HOUR = 3600  # s
# A gap is taken for a night if it is this long, and the inverter has rested for this much of it.
_NIGHT = 8 * _HOUR
_LEAST_REST = 4 * _HOUR
# An inverter works for this long on the darkest day. A gap has had such a day for each 24 hours by
# which it is longer than half a day.
_SHORTEST_DAY = 2 * _HOUR
# Panels can exceed an inverter's rating.
_HEADROOM = 2


class Gap(NamedTuple):
    """The time between two readings of a day counter."""

    seconds: float  # This is what the clock says.
    worked: float | None  # The seconds by which the operating hours have risen, if they are told.
    reading: float  # The Wh of the day counter after it.
    rating: float | None

    @property
    def had_night(self) -> bool:
        if self.seconds <= _NIGHT or self.worked is None:
            return self.seconds > _NIGHT
        whole_days = (self.seconds - 12 * _HOUR) // (24 * _HOUR)
        has_rested = self.seconds - self.worked > _LEAST_REST
        return has_rested and self.worked >= whole_days * _SHORTEST_DAY and self._could_make_it

    @property
    def _could_make_it(self) -> bool:
        """All of a new day's energy was made in the gap. Hours that stand still tell nothing."""
        if not self.worked or not self.rating:
            return True
        return self.reading <= _HEADROOM * self.rating * self.worked / _HOUR


def worked(hours_before: float | None, hours: float | None) -> float | None:
    return _HOUR * max(hours - hours_before, 0) if hours and hours_before else None
