import asyncio

from tests.support.verifying import attach_simulated, falsify
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time
HOUR = 3600


async def start(world, factor=None):
    world.plant.fixed_sun, world.plant.fixed_load = 0.6, None
    bus = await attach_simulated(world, "goodwe-et", latency=0, interval=10)
    if factor:
        falsify(world, "goodwe-et", "ac_power", factor)
    await world.start()
    return bus.units[247]


def alarms(world, kind="alarm"):
    return [each["message"] for each in world.events(kind) if "contradicted" in each["message"]]


async def test_a_true_plant_has_no_alarm(world):
    await start(world)
    await asyncio.sleep(3.1 * HOUR)
    assert world.events("alarm") == []


async def test_a_lasting_contradiction_raises_one_alarm_until_it_is_mended(world):
    await start(world, factor=0.1)
    await asyncio.sleep(1.1 * HOUR)
    assert alarms(world) == []
    await asyncio.sleep(HOUR)
    world.plant.fixed_sun, world.plant.fixed_load = 0, 10
    await asyncio.sleep(2 * HOUR)
    [alarm] = alarms(world)
    assert "sunwire verify goodwe" in alarm
    assert alarms(world, "alarm_cleared") == []
    for name in ("goodwe", "goodwe_meter"):
        world.tables[f"devices.{name}"]["map"] = "goodwe-et"
    await world.reload(70)
    assert alarms(world, "alarm_cleared") == [alarm]


async def test_an_hour_of_trouble_is_forgotten_once_the_values_agree_again(world):
    unit = await start(world)
    true_refresh = unit.refresh

    def refresh_with_stuck_total():
        true_refresh()
        unit.registers[35138] = 30000

    for refresh in (refresh_with_stuck_total, true_refresh, refresh_with_stuck_total):
        unit.refresh = refresh
        await asyncio.sleep(HOUR)
    assert alarms(world) == []
    await asyncio.sleep(HOUR)
    assert len(alarms(world)) == 1
