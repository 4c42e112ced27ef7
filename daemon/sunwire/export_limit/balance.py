"""The reading at which a battery holds the grid. Pure.

That is 0, unless the battery aims at a little export, or its own meter differs from ours.
"""

_CUTS = 3
_FARTHEST = 3  # times the slack


class Balance:
    def __init__(self) -> None:
        self.point = 0.0  # positive is import
        self._cuts: list[float] = []  # the readings at the last ones

    def cut_at(self, grid: float, slack: float) -> bool:
        """Whether cut after cut has left the same small export."""
        self._cuts = [*self._cuts[1 - _CUTS :], grid]
        low, high = min(self._cuts), max(self._cuts)
        if len(self._cuts) < _CUTS or high - low > slack or not -_FARTHEST * slack < low < 0:
            return False
        self.point, self._cuts = (low + high) / 2, []
        return True

    def raised(self) -> None:
        """The next cut has a cause of its own."""
        self._cuts = []
