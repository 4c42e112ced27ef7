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


class _Sample:
    """The house's power at one grid reading, and the Wh that it has used since."""

    def __init__(self, grid: PowerReading, sources: Sequence[Powers]) -> None:
        self.at = grid.at
        self.used = 0.0
        watts = grid.watts + _output(sources)
        # A little below 0 is the meters' own error, which may last and is never made up for.
        self.watts = max(watts, 0) if is_within_error(watts, grid.watts) else watts
        self._sources = sources
        self._change = 0.0  # W
        self._counted_until = grid.at

    def count_until(self, time: float) -> None:
        self.used += (self.watts + self._change) * (time - self._counted_until) / 3600
        self._counted_until = time

    def follow_batteries(self, sources: Sequence[Powers]) -> None:
        """A battery that is left to itself covers a change in the house, which the grid then lacks.

        That changes the output and the battery's power alike. A cloud changes only one of them.
        """
        output = _output(sources) - _output(self._sources)
        battery = _battery(sources) - _battery(self._sources)
        shared = median([0, output, battery])  # The smaller of the two, or 0 if their signs differ.
        is_forced = any(each.is_forced for each in (*self._sources, *sources))
        self._change = 0 if is_forced else shared


class House:
    def __init__(self) -> None:
        self._trail = Trail()
        self._sample: _Sample | None = None
        self._overbooked = 0.0  # The Wh that are yet to be taken off the counter's rise.

    def step(
        self, grid: PowerReading | None, sources: Sequence[Powers], bridged_gap: float, now: float
    ) -> float:
        """Returns the Wh to add to the counter."""
        last = self._sample
        if any(each.output is None for each in sources):
            return 0
        if grid is None or (last and last.at == grid.at):
            if last:
                last.count_until(now)
                last.follow_batteries(sources)
            return 0
        self._sample = _Sample(grid, sources)
        stretch = self._trail.step_to(self._sample.watts, grid.at, bridged_gap)
        if last is None or not stretch.seconds:
            return 0
        last.count_until(grid.at)
        # A cloud just before a grid reading still passes for the house, as often upwards as
        # downwards. The counter cannot fall, so what is below 0 is taken off what follows.
        used = last.used - self._overbooked
        self._overbooked = max(-used, 0)
        return max(used, 0)

    def note_outage(self) -> None:
        self._trail.note_outage()
        self._overbooked = 0


def _output(sources: Sequence[Powers]) -> float:
    return sum(each.output or 0 for each in sources)


def _battery(sources: Sequence[Powers]) -> float:
    return sum(each.battery or 0 for each in sources)
