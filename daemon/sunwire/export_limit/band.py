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


class Band(NamedTuple):
    """All values are W of export."""

    bottom: float
    aim: float
    top: float
    slack: float  # Differences up to this size are noise.

    @classmethod
    def of(
        cls, export_limit: float, plant_rating: float, has_storage: bool, balance: float
    ) -> "Band":
        """`balance` is the grid reading at which a battery holds the grid."""
        slack = max(_SLACK * plant_rating, _LEAST_SLACK)
        bottom = export_limit - max(_WIDTH * plant_rating, 2 * slack)
        top = max(export_limit, slack - balance)
        # At a limit of about 0, the middle is an import, which a battery would discharge to cover.
        is_held_by_battery = has_storage and export_limit < slack
        aim = export_limit if is_held_by_battery else (export_limit + bottom) / 2
        return cls(bottom, aim, top, slack)

    @property
    def width(self) -> float:
        return self.top - self.bottom
