"""The range of export that is left alone. Without one, each flicker of the load would be a write.

On a 10 kW plant with a limit of 2,000 W, the band is from 1,850 to 2,000 W, and export outside it
is moved to 1,925 W. With a limit of 0, it is from 150 W of import to 40 W of export.
"""

from typing import NamedTuple

# Export may be this far below the limit. That is more than one step of 1 % in the inverters' limit,
# so that there is always a step that lies within the band.
_WIDTH = 0.015  # of the plant's rating
# A battery holds the grid near 0 by itself, and this much export is its noise. To cut that would
# take the sun from the battery bit by bit.
_SLACK = 0.004  # of the plant's rating
_LEAST_SLACK = 25  # W
# A small plant's band is narrower than some meters' jitter, and so is widened for up to this much.
# Larger steps are the load's, and are followed.
_MOST_JITTER = 50  # W
# The band holds the jitter to both sides, and the error of the one reading that has set the limit.
_JITTERS_IN_BAND = 3


class Band(NamedTuple):
    """All values are W of export."""

    bottom: float
    aim: float
    top: float
    slack: float  # Differences up to this size are noise.

    @classmethod
    def of(
        cls,
        export_limit: float,
        plant_rating: float,
        has_storage: bool,
        balance: float,
        jitter: float,
    ) -> "Band":
        """`balance` is the grid reading at which a battery holds the grid."""
        slack = max(_SLACK * plant_rating, _LEAST_SLACK)
        # Only its lower end gives way, so that no more is exported than with a steady meter.
        room_for_jitter = _JITTERS_IN_BAND * min(jitter, _MOST_JITTER) - slack
        bottom = export_limit - max(_WIDTH * plant_rating, 2 * slack, room_for_jitter)
        top = max(export_limit, slack - balance)
        # At a limit of about 0, the middle is an import, which a battery would discharge to cover.
        is_held_by_battery = has_storage and export_limit < slack
        aim = export_limit if is_held_by_battery else (export_limit + bottom) / 2
        return cls(bottom, aim, top, slack)

    @property
    def width(self) -> float:
        return self.top - self.bottom
