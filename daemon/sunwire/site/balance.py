"""Whether the grid shows an export that the inverters do not explain.

A house cannot use less than nothing. So if the meter shows 6 kW of export while the inverters give
5 kW, an inverter is missing from the sum, or the meter's sign is wrong. For some seconds that is
usual, since the readings are not of one moment.
"""

from collections.abc import Sequence

from sunwire.site.readings import PowerReading
from sunwire.site.totals import Powers

ALARM = (
    "the grid shows more export than the inverters give, so the house's power is unknown; add an "
    "inverter that sunwire does not read, or check the meter's sign (`grid_invert` in [site])"
)
# Meters and inverters are only this exact: so many watts, and this share of the export.
_LEAST_ERROR = 100  # W
_ERROR_SHARE = 0.03
_PATIENCE = 60  # s
# A slow topic gives a reading only now and then, so a finding stands for this long without one.
_LONGEST_GAP = 900  # s


def is_within_error(load: float, grid: float) -> bool:
    """Whether a house can use this power, allowing for the error of the readings."""
    return -load <= _LEAST_ERROR + _ERROR_SHARE * abs(grid)


class Balance:
    """A companion of the site's record, so that a reload does not lift its alarm."""

    def __init__(self) -> None:
        self.has_lasted = False
        self.is_confirmed = False  # Each source has also been read since it began.
        self._since: float | None = None
        self._judged_at = 0.0

    @property
    def is_unexplained(self) -> bool:
        return self._since is not None

    def judge(
        self, load: float | None, grid: PowerReading | None, sources: Sequence[Powers], now: float
    ) -> None:
        if load is None or grid is None:
            if now > self._judged_at + _LONGEST_GAP:
                self._end()
            return
        self._judged_at = now
        if is_within_error(load, grid.watts):
            self._end()
        elif self._since is None:
            self._since = now
        elif now >= self._since + _PATIENCE:
            self.has_lasted = True
            # One old reading may be all that is wrong, until that source has been read again.
            times = (each.read_at for each in sources if each.read_at is not None)
            self.is_confirmed |= min([grid.at, *times]) > self._since

    def _end(self) -> None:
        self._since = None
        self.has_lasted = self.is_confirmed = False
