"""The house's energy, from a grid and inverters that are read at different moments.

Their plain sum would book each cloud. Say the meter is read at 12:00:05, and shows 1,000 W of
export. The inverter gave 6,000 W at 12:00:00 and gives 1,200 W at 12:00:10, so the house used
anything from 200 to 5,000 W. Of that span, the power nearest to the house's last one is taken. So a
grid reading is booked only once each inverter has been read again.

That power is held until the next grid reading, since many readers send at each change. But a
battery that covers the house leaves the grid unchanged, so what it covers is added in between.

No device counts this energy, so a longer outage is left out. The other counters could not stand in
for it: while one of them is missing or behind, exported sun would pass for the house's.
"""

from collections import deque
from collections.abc import Mapping
from statistics import median

from sunwire.energy.trail import Trail
from sunwire.polling.device import Device
from sunwire.site.balance import is_within_error
from sunwire.site.pv_topics import PvSource
from sunwire.site.readings import PowerReading
from sunwire.site.totals import Powers

Sources = Mapping[Device | PvSource, Powers]


class _Sample:
    """A grid reading, with what the inverters gave before it and after it."""

    def __init__(self, grid: PowerReading, sources: Sources) -> None:
        self.grid = grid
        self.covered_watts = 0.0  # By how much the house has changed since, going by the batteries.
        self.covered_energy = 0.0  # Wh
        self._before = sources
        self._after: dict[Device | PvSource, Powers] = {}
        self._followed_until = grid.at

    @property
    def is_complete(self) -> bool:
        return self._before.keys() <= self._after.keys()

    def take_later_readings(self, sources: Sources) -> None:
        for source in self._before.keys() - self._after.keys():
            powers = sources.get(source, Powers(output=0))
            if powers.read_at is None or powers.read_at >= self.grid.at:
                self._after[source] = powers

    def follow_batteries(self, sources: Sources, now: float) -> None:
        """A cloud changes the output or the battery's power. Only the house changes both alike."""
        self.covered_energy += self.covered_watts * (now - self._followed_until) / 3600
        self._followed_until = now
        output = _output(sources) - _output(self._before)
        battery = _battery(sources) - _battery(self._before)
        self.covered_watts = median([0, output, battery])

    def load_nearest_to(self, last: float | None) -> float:
        pairs = [(it.output or 0, self._after[key].output or 0) for key, it in self._before.items()]
        least = self.grid.watts + sum(map(min, pairs))
        most = self.grid.watts + sum(map(max, pairs))
        watts = median([least, most] if last is None else [least, last, most])
        # A little below 0 is the meters' own error, which may last and is never made up for.
        return max(watts, 0) if is_within_error(watts, self.grid.watts) else watts


class House:
    def __init__(self) -> None:
        self._trail = Trail()
        self._waiting: deque[_Sample] = deque()
        self._newest: _Sample | None = None
        self._booked: tuple[_Sample, float] | None = None  # The last one, with the house's watts.
        self._booked_ahead = 0.0  # Wh

    def step(
        self, grid: PowerReading | None, sources: Sources, bridged_gap: float, now: float
    ) -> float:
        """Returns the Wh to add to the counter."""
        if any(each.output is None for each in sources.values()):
            return 0
        if self._newest:
            self._newest.follow_batteries(sources, now)
        if grid and not (self._newest and self._newest.grid.at == grid.at):
            self._newest = _Sample(grid, sources)
            self._waiting.append(self._newest)
        for sample in self._waiting:
            sample.take_later_readings(sources)
        used = -self._booked_ahead
        while self._waiting and self._waiting[0].is_complete:
            used += self._energy_until(self._waiting.popleft(), bridged_gap)
        # A cloud that comes and goes between two polls still passes for the house, and a spell of
        # sun for the opposite. The counter cannot fall, so that is taken off what follows.
        self._booked_ahead = max(-used, 0)
        return max(used, 0)

    def note_outage(self) -> None:
        self._trail.note_outage()
        self._waiting.clear()
        self._booked_ahead = 0

    def _energy_until(self, sample: _Sample, bridged_gap: float) -> float:
        earlier, held = self._booked or (None, 0)
        watts = sample.load_nearest_to(held + earlier.covered_watts if earlier else None)
        self._booked = (sample, watts)
        seconds = self._trail.step_to(watts, sample.grid.at, bridged_gap).seconds
        return held * seconds / 3600 + earlier.covered_energy if earlier and seconds else 0


def _output(sources: Sources) -> float:
    return sum(each.output or 0 for each in sources.values())


def _battery(sources: Sources) -> float:
    return sum(each.battery or 0 for each in sources.values())
