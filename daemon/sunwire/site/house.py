"""The house's energy, from a grid and inverters that are read at different moments.

Between two grid readings only the inverters are read, and each cloud would pass for a change in the
house. So the house's power is taken at each grid reading. It is held until the next one, since many
readers send at each change.

Say the grid leaps from -5,600 to -800 W, while the inverter was last read at 6,000 W. Their sum
leaps from 400 to 5,200 W. If the next poll shows 1,200 W, that was a cloud, and the house is taken
to have stayed at 400 W.

No device counts this energy, so a longer outage is left out. The other counters could not stand in
for it: while one of them is missing or behind, exported sun would pass for the house's.
"""

from collections.abc import Sequence
from statistics import median

from sunwire.energy.trail import Trail
from sunwire.site.balance import is_within_error
from sunwire.site.readings import PowerReading
from sunwire.site.totals import Powers

# The grid has stood still if two readings are this near.
_STILL = 100  # W
# Late readings explain no more than this. An unread inverter would take it off the night's energy.
_MOST_OVERBOOKED = 100  # Wh


class _Sample:
    """One grid reading, and what the inverters tell of the house until the next."""

    def __init__(
        self, grid: PowerReading, sources: Sequence[Powers], last: "_Sample | None"
    ) -> None:
        self.grid = grid
        self._sources = sources
        self._sum = grid.watts + _output(sources)
        # A cloud since the last poll shows as a step in the grid, and as the same step in the sum.
        self._suspect_step: float = 0
        if last:
            self._suspect_step = _shared(grid.watts - last.grid.watts, self._sum - last.watts)
            if sources == last._sources:  # No poll has come, so the same cloud may go on.
                self._suspect_step += last._suspect_step
        self._cloud_step = 0.0  # The part of that step which the next polls have explained.
        self._has_old_output = _is_one_older(sources, grid)
        self._covered_watts = 0.0  # The change in the house since, as the batteries show it.
        self._covered_energy = 0.0  # Wh
        self._followed_until = grid.at

    @property
    def watts(self) -> float:
        """The house's power at the time of the reading."""
        watts = self._sum - self._cloud_step
        # A little below 0 is the meters' own error. It counts as 0, or it would pile up as a debt.
        return max(watts, 0) if is_within_error(watts, self.grid.watts) else watts

    def follow(self, sources: Sequence[Powers], now: float) -> None:
        self._add_covered_energy(now)
        output_step = _output(sources) - _output(self._sources)
        if self._has_old_output:
            self._cloud_step = _shared(self._suspect_step, -output_step)
            self._has_old_output = _is_one_older(sources, self.grid)
        # A battery that covers the house changes its own power and the output alike. A cloud
        # changes only one of them.
        battery_step = _battery(sources) - _battery(self._sources)
        self._covered_watts = _shared(output_step + self._cloud_step, battery_step)
        if any(each.is_forced for each in (*self._sources, *sources)):
            self._covered_watts = 0

    def energy_until(self, later: PowerReading) -> float:
        """If the grid has moved, the batteries may just have become full or empty."""
        self._add_covered_energy(later.at)
        is_still = abs(later.watts - self.grid.watts) <= _STILL
        held = self.watts * (later.at - self.grid.at) / 3600
        return held + self._covered_energy if is_still else held

    def _add_covered_energy(self, until: float) -> None:
        self._covered_energy += self._covered_watts * (until - self._followed_until) / 3600
        self._followed_until = until


class House:
    def __init__(self) -> None:
        self._trail = Trail()
        self._sample: _Sample | None = None
        self._overbooked = 0.0  # The Wh that are yet to be taken off the counter's rise.

    def step(
        self, grid: PowerReading | None, sources: Sequence[Powers], bridged_gap: float, now: float
    ) -> float:
        """Returns the Wh to add to the counter."""
        if any(each.output is None for each in sources):
            return 0  # The next complete set of readings bridges this time, if it comes soon.
        last = self._sample
        if last:
            last.follow(sources, now)
        if grid is None or (last and last.grid == grid):
            return 0
        self._sample = _Sample(grid, sources, last)
        stretch = self._trail.step_to(self._sample.watts, grid.at, bridged_gap)
        if last is None or not stretch.seconds:
            return 0
        # If the grid is read before the inverter is again, a cloud still passes for the house, and
        # its end for the opposite. The counter cannot fall, so that is taken off what follows.
        used = last.energy_until(grid) - self._overbooked
        self._overbooked = min(max(-used, 0), _MOST_OVERBOOKED)
        return max(used, 0)

    def note_outage(self) -> None:
        self._trail.note_outage()
        self._overbooked = 0


def _shared(one: float, other: float) -> float:
    """The smaller of two steps, or 0 if they go in opposite directions."""
    return median([0, one, other])


def _is_one_older(sources: Sequence[Powers], grid: PowerReading) -> bool:
    return any(each.read_at is not None and each.read_at < grid.at for each in sources)


def _output(sources: Sequence[Powers]) -> float:
    return sum(each.output or 0 for each in sources)


def _battery(sources: Sequence[Powers]) -> float:
    return sum(each.battery or 0 for each in sources)
