"""A plant with the delays and noise of real ones, and an export limit on it, on virtual time."""

import asyncio
import json
import random
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import pairwise

from sunwire.config.model import ExportLimit, SiteConfig, SiteTable
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import TcpBus
from sunwire.simulator.plant import Battery, Plant
from tests.support.virtual import MemoryPort, now

LOADS = (2000, 5000, 1500, 3000)
STEP = 0.2


def make_slow(plant, source, dead_time, ramp):
    """A new limit starts to act after `dead_time`, and then at `ramp` % a second."""
    asked, step, acting = [(-1e9, source.limit)], source.step, source.limit
    source.lag = 0

    def slowly(sun, demand, seconds, pull):
        nonlocal acting
        wanted = source.limit
        if wanted != asked[-1][1]:
            asked.append((plant.seconds, wanted))
        goal = asked[bisect_right(asked, (plant.seconds - dead_time, 101)) - 1][1]
        acting = max(min(acting, 100 * source.ac / source.rating + 1), min(acting, goal))
        source.limit = acting = min(max(goal, acting - ramp * seconds), acting + ramp * seconds)
        step(sun, demand, seconds, pull)
        source.limit = wanted

    source.step = slowly


def make_late(plant, unit, lag, refresh, phase=0):
    """The unit tells its powers as they were `lag` ago, and renews them only every `refresh`."""
    source, step, tell = unit.source, unit.source.step, unit.refresh
    battery = source.battery or Battery(0, 0)
    times, powers = [], []

    def step_and_note(*arguments):
        step(*arguments)
        times.append(plant.seconds)
        powers.append((source.ac, battery.power))

    def tell_late():
        moment = plant.seconds
        if refresh:
            moment -= (moment + phase) % refresh
        true = (source.ac, battery.power)
        if powers:
            source.ac, battery.power = powers[max(bisect_right(times, moment - lag) - 1, 0)]
        tell()
        source.ac, battery.power = true

    source.step, unit.refresh = step_and_note, tell_late


@dataclass
class Sensor:
    """The grid power as a meter tells it. It stands in for the plant behind a simulated meter."""

    plant: Plant
    lag: float = 0
    refresh: float = 0
    noise: float = 15
    fault: object = None  # from the true reading to the one that is told
    rng: random.Random = field(default_factory=lambda: random.Random(1))

    def __post_init__(self):
        self._history, self._held = [(-1e9, self.plant.grid)], (-1e9, 0)

    def sample(self):
        seconds = self.plant.seconds
        self._history.append((seconds, self.plant.grid))
        if seconds >= self._held[0] + self.refresh - 1e-6:
            true = self._history[bisect_right(self._history, (seconds - self.lag, 1e9)) - 1][1]
            self._held = (seconds, round(true + self.rng.uniform(-self.noise, self.noise)))

    @property
    def grid(self):
        return self.fault(self._held[1]) if self.fault else self._held[1]

    def __getattr__(self, name):
        return getattr(self.plant, name)


class Bench:
    """An 8.2 kW Symo in 7 kW of sun, unless `kind` is another, or None."""

    def __init__(self, virtual, kind=Symo, dead_time=1, ramp=20, interval=2, topic=0, **meter):
        self.virtual, self.interval, self.topic = virtual, interval, topic
        self.plant = Plant(clock=now, fixed_sun=1, fixed_load=LOADS[0])
        self.inverters, self.ports, self.losing = {}, {}, 0
        self._dynamics = (dead_time, ramp)
        self.roof = kind and self.add("roof", kind)
        self.sensor = Sensor(self.plant, **meter)
        self.samples = []  # second, export, load, and the inverters' output

    def add(self, name, kind=Symo, panels=7000, rating=None, dynamics=None):
        unit = self.inverters[name] = kind(self.plant)
        unit.source.panels = panels
        if rating:
            unit.source.rating = rating
            unit.build(floats=False)
        make_slow(self.plant, unit.source, *dynamics or self._dynamics)
        return unit

    def add_battery(self, *, is_polled, level=0.5, power=6000, lag=1.5):
        """Coupled on the AC side. It holds the grid at 0 by a meter of its own."""
        unit = Gen24(self.plant)
        unit.source.panels, unit.source.lag = 0, lag
        unit.source.battery.level, unit.source.battery.rating = level, power
        if is_polled:
            self.virtual.add("battery", MemoryPort(TcpBus({1: unit}), 0.03), interval=self.interval)
        return unit.source.battery

    def start(self, counted=None, wearing=(), **keys):
        virtual, common = self.virtual, {"interval": self.interval}
        self.plant.add(self.plant.sources.pop())  # lets everything settle
        self.sensor.__post_init__()
        for name, unit in self.inverters.items():
            self.ports[name] = MemoryPort(TcpBus({1: unit}), 0.03)
            virtual.add(name, self.ports[name], access="control", **common)
        self.meter = Meter(self.sensor)
        if not self.topic:
            virtual.add("meter", MemoryPort(TcpBus({1: self.meter}), 0.03), timeout=3, **common)
        grid = {"grid_topic": "grid"} if self.topic else {"grid_meter": "meter"}
        table = SiteTable(devices=counted, **grid)
        config = SiteConfig(table, ExportLimit([*self.inverters], **keys), frozenset(wearing))
        self.site = virtual.add_site(config)
        virtual.run(self._live())
        return self

    async def _live(self):
        sent_at = -1e9
        while True:
            self.plant.advance()
            self.sensor.sample()
            seconds, output = self.plant.seconds, sum(u.source.ac for u in self.inverters.values())
            self.samples.append((seconds, -self.plant.grid, self.plant.load, output))
            if self.topic and seconds >= sent_at + self.topic - 1e-6:
                sent_at, self.losing = seconds, self.losing - 1
                if self.losing < 0:
                    self.site.take_message("grid", json.dumps(self.sensor.grid).encode(), False)
            await asyncio.sleep(STEP)

    async def play(self, loads=LOADS, seconds=60):
        for load in loads:
            self.plant.fixed_load = load
            await asyncio.sleep(seconds)

    def energy(self, watts, last=200):
        """In Wh, of `watts(export, load, output)`."""
        return sum(watts(*each[1:]) for each in self.samples[-round(last / STEP) :]) * STEP / 3600

    def exports(self, last):
        return [each[1] for each in self.samples[-round(last / STEP) :]]

    @property
    def status(self):
        return self.virtual.state("site")["export_limit_status"]

    @property
    def alarms(self):
        return [event.message for event in self.virtual.events if event.type == "alarm"]


def ideal_waste(dead_time=1, ramp=20, interval=2, topic=0, lag=0, refresh=0, **_):
    """Wh that a controller with these delays wastes on LOADS, if one reading tells it the load."""
    steps = [abs(later - earlier) for earlier, later in pairwise(LOADS)]
    delay = dead_time + lag + (topic or interval) / 2 + refresh / 2
    return sum(step * (delay + step / 82 / ramp / 2) for step in steps) / 3600
