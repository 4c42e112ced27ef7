"""Inverters and their meter behind one Datamanager, whose manual allows 10 s for a reply."""

import asyncio
from itertools import pairwise

import pytest

from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import TcpBus
from tests.support.virtual import now, on_virtual_time
from tests.support.wires import FaultyWire

pytestmark = on_virtual_time

ROOF, BARN, METER = 1, 2, 240


async def start(world, latencies):
    """`latencies` has the seconds by unit id, or None for a unit that is silent."""
    units = {ROOF: Symo(world.plant), BARN: Symo(world.plant), METER: Meter(world.plant)}
    units[BARN].set(1, {"SN": "barn"})
    units[BARN].source.panels = 500
    keys = {"driver": "sunspec", "framing": "tcp", "interval": 2, "access": "control"}
    wire = await world.attach_bus("roof", TcpBus(units), FaultyWire, unit=ROOF, **keys)
    for name, number in (("barn", BARN), ("meter", METER)):
        if number in latencies:
            world.tables[f"devices.{name}"] = world.tables["devices.roof"] | {"unit": number}
    wire.fault = lambda request, reply: (
        [] if (seconds := latencies[request[6]]) is None else [seconds, reply]
    )
    world.regulate("roof", fallback=20)
    await world.start(120)
    return units[ROOF]


@pytest.mark.parametrize("is_slow_at_first", [False, True])
async def test_replies_after_4_s_keep_all_online_and_the_fallback_gets_through(
    world, is_slow_at_first
):
    latencies = dict.fromkeys((ROOF, METER), 4 if is_slow_at_first else 0.05)
    roof = await start(world, latencies)
    latencies |= dict.fromkeys(latencies, 4)
    await asyncio.sleep(300)
    for _ in range(20):
        await asyncio.sleep(10)
        assert roof.source.limit <= 30
    assert b"offline" not in world.on("/availability")


@pytest.mark.parametrize("offset", [0, 0.7, 1.9])
async def test_a_silent_unit_neither_holds_up_the_meter_nor_brings_the_fallback(world, offset):
    latencies = dict.fromkeys((ROOF, BARN, METER), 0.05)
    await start(world, latencies)
    await asyncio.sleep(offset)
    times = []
    world.broker.watchers.append(lambda topic, _: "meter/state" in topic and times.append(now()))
    latencies[BARN] = None
    await asyncio.sleep(620)
    long_gaps = [later - earlier for earlier, later in pairwise(times) if later - earlier > 5.5]
    assert len(long_gaps) <= 3  # The first try has the full timeout, and one each five minutes.
    assert "fallback" not in {state["export_limit_status"] for state in world.on("site/state")}


async def test_a_unit_that_comes_back_slower_is_found(world):
    latencies = dict.fromkeys((ROOF, BARN, METER), 0.05)
    await start(world, latencies)
    latencies[BARN] = None
    await asyncio.sleep(60)
    latencies[BARN] = 4
    await asyncio.sleep(200)
    assert world.state("barn")["status"] == "running"
