"""A live plant under the export limit, whose meter lags and freezes."""

import asyncio

from benchmarks.soak.faults import PATIENCE
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from tests.support.broker import until
from tests.support.plant import LOADS, STEP, Sensor, make_slow

NAMES = ("regulated", "grid", "site")
_SETTLED, _SETTLE_TIME, _NOTICE_TIME = 150, 60, 45


class Regulated:
    def __init__(self):
        self.plant = Plant(fixed_sun=1, fixed_load=LOADS[0])
        self.unit = Symo(self.plant)
        make_slow(self.plant, self.unit.source, dead_time=1, ramp=20)
        self.sensor = Sensor(self.plant)
        self.status, self.problems = None, []

    async def set_up(self, rig):
        await rig.attach("regulated", self.unit, access="control", interval=1)
        await rig.attach("grid", Meter(self.sensor), interval=1)
        rig.tables["site"] = {"grid_meter": "grid", "devices": ["regulated"]}
        rig.tables["site.export_limit"] = {"devices": ["regulated"]}

    async def live(self):
        while True:
            self.plant.advance()
            self.sensor.sample()
            await asyncio.sleep(STEP)

    async def lagging_meter(self, rng):
        self.sensor.lag = rng.uniform(0, 3)
        self.plant.fixed_load = rng.choice([each for each in LOADS if each != self.plant.load])
        await self._within(_SETTLE_TIME, "settle", lambda: abs(self.plant.grid) < _SETTLED)

    async def frozen_meter(self, rng):
        self.sensor.fault = lambda true: 400
        await self._within(_NOTICE_TIME, "fall back", lambda: self.status == "fallback")
        self.sensor.fault = None
        await self._within(PATIENCE, "resume", lambda: self.status == "limiting")

    async def _within(self, seconds, what, condition):
        try:
            await until(condition, seconds)
        except TimeoutError:
            self.problems.append(
                f"did not {what} in {seconds} s; {self.status} at {self.plant.grid:.0f} W"
            )
