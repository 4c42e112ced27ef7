"""A Sensor Card on a ring."""

import asyncio

from sunwire.drivers.fronius_ifp import queries
from sunwire.drivers.fronius_ifp.unit import Unit
from sunwire.protocol import ifp
from sunwire.schema.device import Identity, Reading
from sunwire.schema.fields import Values


class SensorCard(Unit):
    device = ifp.SENSOR_CARD
    table = queries.SENSOR_CARD

    async def identify(self) -> Identity:
        await self._identify_type()
        return Identity("sensor", "Fronius", "Sensor Card", own_fields=self._own_fields)

    async def read(self) -> Reading:
        values: Values = {}
        self._errors.clear()
        await self._measure(self._live, values)
        is_there = bool(values or {ifp.SENSOR_ERROR, ifp.CHANNEL_OFF} & {*self._errors.values()})
        self._support.new_poll(is_there, asyncio.get_running_loop().time())
        if not is_there:
            await self._check_presence()
        broken = [each for each in self._live if self._errors.get(each) == ifp.SENSOR_ERROR]
        self._support.proven.update(broken)  # it is connected, and may be mended
        due = self._due_statistics()
        await self._measure(due, values)
        for key, value in values.items():
            if key.startswith("temperature") and self._options.temperature_unit == "fahrenheit":
                values[key] = round((value - 32) / 1.8, 1) + 0
        values["status"] = "running"
        values["alarms"] = [f"Sensor error on {self.table[each].key}" for each in broken]
        return self._reading(values, due)
