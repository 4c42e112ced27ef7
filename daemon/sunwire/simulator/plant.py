"""The physics behind the simulated devices: a day's sun, a house, inverters and batteries."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

_SUNRISE, _SUNSET = 6, 20  # o'clock
_STEP = 0.1  # s
_MAX_STEPS = 50


@dataclass
class Battery:
    capacity: float  # Wh
    rating: float  # W
    level: float = 0.6
    reserve: float = 0.05
    window: tuple[float, float] = (-math.inf, math.inf)  # W; negative charges
    may_charge_from_ac: bool = True
    power: float = 0
    charged: float = 2_100_000
    discharged: float = 1_950_000

    def limits(self) -> tuple[float, float]:
        least = -self.rating if self.level < 1 else 0
        most = self.rating if self.level > self.reserve else 0
        low, high = (min(max(end, least), most) for end in self.window)
        return low, high


@dataclass
class Source:
    """An inverter. With a battery, it tries to keep the grid's power at 0."""

    rating: float
    panels: float  # W at full sun
    battery: Battery | None = None
    limit: float = 100  # % of the rating
    feed_in_limit: float = math.inf  # W at the grid connection
    is_on: bool = True
    shade: float = 0
    lag: float = 0.7  # s
    ac: float = 0
    is_throttled: bool = False
    energy: float = 12_345_000
    energy_year: float = 1_698_000
    energy_today: float = 4_200
    pv_today: float = 4_200
    stored: float = 0  # Wh that the panels made beyond `energy`

    @property
    def pv(self) -> float:
        return max(0, self.ac - (self.battery.power if self.battery else 0))

    def step(self, sun: float, demand: float, seconds: float, pull: float) -> None:
        available = self.panels * sun * (1 - self.shade)
        cap = self.rating * self.limit / 100 if self.is_on else 0
        cap = min(cap, max(demand + self.feed_in_limit, 0))
        flow = 0.0
        if battery := self.battery:
            low, high = battery.limits()
            flow = min(max(min(demand, cap) - available, low), high, cap)
            flow = flow if battery.may_charge_from_ac else max(flow, -available)
            battery.power += (flow - battery.power) * pull
            moved = battery.power * seconds / 3600
            battery.level = min(max(battery.level - moved / battery.capacity, 0), 1)
            battery.discharged += max(moved, 0)
            battery.charged += max(-moved, 0)
        self.is_throttled = available + flow > cap + 1 and self.limit < 100
        self.ac += (min(available + flow, cap) - self.ac) * pull
        made = max(self.ac, 0) * seconds / 3600
        self.stored += self.pv * seconds / 3600 - made
        self.energy += made
        self.energy_year += made
        self.energy_today += made
        self.pv_today += self.pv * seconds / 3600


@dataclass
class Plant:
    start_hour: float = 12
    speed: float = 1  # of the sun alone; counters run in real time, as their guard expects
    clock: Callable[[], float] = time.monotonic
    fixed_sun: float | None = None
    fixed_load: float | None = None
    sources: list[Source] = field(default_factory=list)
    imported: float = 5_432_100
    exported: float = 8_765_400
    seconds: float = 0

    def __post_init__(self) -> None:
        self._started = self.clock()

    def add(self, source: Source) -> Source:
        self.sources.append(source)
        self._step(0, settle=True)
        return source

    @property
    def hour(self) -> float:
        return (self.start_hour + self.seconds * self.speed / 3600) % 24

    @property
    def sun(self) -> float:
        if self.fixed_sun is not None:
            return self.fixed_sun
        height = math.sin(math.pi * (self.hour - _SUNRISE) / (_SUNSET - _SUNRISE))
        clouds = 0.1 * math.sin(self.seconds / 47) + 0.04 * math.sin(self.seconds / 11)
        return max(0, height) * (0.8 + clouds) if _SUNRISE < self.hour < _SUNSET else 0

    @property
    def load(self) -> float:
        if self.fixed_load is not None:
            return self.fixed_load
        oven = 2000 if self.seconds % 300 > 200 else 0
        return 900 + 150 * math.sin(self.seconds / 17) + oven

    @property
    def grid(self) -> float:
        return self.load - sum(source.ac for source in self.sources)

    def voltage(self, phase: int = 0) -> float:
        return round(231 + 1.5 * math.sin(self.seconds / 13 + 2 * phase), 1)

    @property
    def frequency(self) -> float:
        return round(50 + 0.02 * math.sin(self.seconds / 7), 2)

    def advance(self) -> None:
        """Catches up with the clock. Each device calls this before it answers."""
        elapsed = self.clock() - self._started - self.seconds
        steps = min(math.ceil(elapsed / _STEP), _MAX_STEPS)
        for _ in range(steps):
            self._step(elapsed / steps)

    def _step(self, seconds: float, *, settle: bool = False) -> None:
        hour = self.hour
        self.seconds += seconds
        for source in sorted(self.sources, key=lambda each: each.battery is not None):
            pull = 1 if settle or not source.lag else 1 - math.exp(-seconds / source.lag)
            source.step(self.sun, self.grid + source.ac, seconds, pull)
            if self.hour < hour:
                source.energy_today = source.pv_today = 0
        self.imported += max(self.grid, 0) * seconds / 3600
        self.exported += max(-self.grid, 0) * seconds / 3600
