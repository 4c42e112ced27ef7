"""The reading at which a battery holds the grid.

That is 0, unless the battery aims at a little export, or its own meter differs from ours. Such a
battery answers each cut by charging less, so the export stays, and the regulator would go on
cutting until the battery got no sun at all.

The regulator cuts at an export of 62 W, and again at 58 W. When that leaves 60 W, it does not cut a
third time. The balance point becomes a reading of -60 W, which is left alone from then on.
"""

from collections import deque

# So many cuts in a row at the same export are no chance.
_CUTS = 3
# No battery aims at more export than so many times the slack. More than that is always cut.
_FARTHEST = 3


class Balance:
    def __init__(self) -> None:
        self.point = 0.0  # A grid reading, so below 0 for export.
        self._readings_at_cuts: deque[float] = deque(maxlen=_CUTS)

    def learn_from_cut(self, grid: float, slack: float) -> bool:
        """Returns whether cut after cut has left the same small export, which is then the point."""
        readings = self._readings_at_cuts
        readings.append(grid)
        low, high = min(readings), max(readings)
        is_same = len(readings) == _CUTS and high - low <= slack
        is_small_export = -_FARTHEST * slack < low < 0
        if not (is_same and is_small_export):
            return False
        self.point = (low + high) / 2
        readings.clear()
        return True

    def forget_cuts(self) -> None:
        """The output was raised, so the next cut has a cause of its own."""
        self._readings_at_cuts.clear()
