"""The house's energy, from a grid and inverters that are read at different moments.

Between two grid readings only the inverters are read, and each cloud would pass for a change in the
house. So the house's power is taken at each grid reading. It is held until the next one, since many
readers send at each change.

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
# What comes out below 0 is taken off later energy, up to this much. Without a cap, the export of an
# unread inverter would be taken off the night's.
_MOST_OVERBOOKED = 100  # Wh


class _Sample:
    """One grid reading, and what the inverters tell of the house until the next."""

    def __init__(self, grid: PowerReading, sources: Sequence[Powers]) -> None:
        self.grid = grid
        watts = grid.watts + _output(sources)
        # A little below 0 is the meters' own error. It counts as 0, or it would be taken off later.
        self.watts = max(watts, 0) if is_within_error(watts, grid.watts) else watts
        self._sources = sources
        self._covered_watts = 0.0  # The change in the house since, as the batteries show it.
        self._covered_energy = 0.0  # Wh
        self._followed_until = grid.at

    def follow_batteries(self, sources: Sequence[Powers], now: float) -> None:
        """A battery that covers the house changes its own power and the output alike.

        A cloud changes only one of them, and a forced battery does not follow the house.
        """
        self._add_covered_energy(now)
        output = _output(sources) - _output(self._sources)
        battery = _battery(sources) - _battery(self._sources)
        shared = median([0, output, battery])  # The smaller step, or 0 if their signs differ.
        is_forced = any(each.is_forced for each in (*self._sources, *sources))
        self._covered_watts = 0 if is_forced else shared

    def energy_until(self, later: PowerReading) -> float:
        """The Wh that the house has used.

        What the batteries have covered counts only if the grid has stood still. Otherwise they may
        just have become full or empty.
        """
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
            last.follow_batteries(sources, now)
        if grid is None or (last and last.grid == grid):
            return 0
        self._sample = _Sample(grid, sources)
        stretch = self._trail.step_to(self._sample.watts, grid.at, bridged_gap)
        if last is None or not stretch.seconds:
            return 0
        # A cloud just before a grid reading still passes for the house, and its end for the
        # opposite. The counter cannot fall, so what is below 0 is taken off what follows.
        used = last.energy_until(grid) - self._overbooked
        self._overbooked = min(max(-used, 0), _MOST_OVERBOOKED)
        return max(used, 0)

    def note_outage(self) -> None:
        self._trail.note_outage()
        self._overbooked = 0


def _output(sources: Sequence[Powers]) -> float:
    return sum(each.output or 0 for each in sources)


def _battery(sources: Sequence[Powers]) -> float:
    return sum(each.battery or 0 for each in sources)
