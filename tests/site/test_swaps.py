"""The site takes many steps while a new unit is identified over a slow link."""

import asyncio

import pytest

from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import TcpBus
from sunwire.simulator.plant import Plant
from tests.support.virtual import on_virtual_time
from tests.support.wires import SlowWire

pytestmark = on_virtual_time


@pytest.mark.parametrize("kind", [Symo, Meter])
async def test_what_two_units_make_while_they_exchange_addresses_is_counted(world, kind):
    plants = [Plant(clock=lambda: 0) for _ in range(2)]
    units = [kind(plant) for plant in plants]
    units[1].set(1, {"SN": "other"})
    for name, unit in zip(("roof", "barn"), units, strict=True):
        bus = TcpBus({1: unit})
        wire = await world.attach_bus(name, bus, SlowWire, driver="sunspec", framing="tcp", unit=1)
        wire.latency = lambda: 0.4
    world.tables["site"] = {"grid_meter": "roof"} if kind is Meter else {}
    await world.start(60)

    world.exchange("roof", "barn")
    for plant in plants:
        plant.imported += 100
        for source in plant.sources:
            source.energy += 100
    await asyncio.sleep(120)

    key, made = ("energy_import", 100) if kind is Meter else ("pv_energy", 200)
    assert world.state("site")[key] == made
