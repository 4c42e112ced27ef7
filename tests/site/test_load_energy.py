"""The house of these tests takes a steady 2 kW, unless a test says otherwise."""

import asyncio
from itertools import pairwise

import pytest

from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from tests.support.virtual import now, on_virtual_time

pytestmark = on_virtual_time


async def start(world):
    await world.attach("roof", Gen24(world.plant), interval=10)
    await world.attach("meter", Meter(world.plant), interval=10)
    world.tables["site"] = {"grid_meter": "meter"}
    await world.start(360)


@pytest.mark.parametrize("mishap", ["restart", "crash", "lost file", "old file", "outage", "swap"])
async def test_it_neither_falls_nor_leaps(world, mishap):
    await start(world)
    assert world.state("site")["load_energy"] == pytest.approx(200, abs=7)
    old_files = world.copy_files()
    await asyncio.sleep(360)
    if mishap == "outage":
        world.unit_at("meter").is_present = False
        await asyncio.sleep(100)
        world.unit_at("meter").is_present = True
    elif mishap == "swap":
        roof = world.unit_at("roof")
        roof.source.energy += 5e6
        roof.set(1, {"SN": "34119999"})
    else:
        await (world.stop() if mishap == "restart" else world.crash())
        if mishap.endswith("file"):
            world.restore_files(old_files if mishap == "old file" else {})
        await world.start(0)
    await asyncio.sleep(360)
    for key in ("load_energy", "load_energy_today"):
        values = [each[key] for each in world.on("site/state") if each[key] is not None]
        assert all(0 <= later - earlier < 20 for earlier, later in pairwise(values))
        assert 550 < values[-1] <= now() * 2000 / 3600


async def test_today_begins_at_midnight(world):
    await start(world)
    world.turn_clock(12 * 3600 - now() - 20)
    await asyncio.sleep(200)
    assert world.state("site")["load_energy_today"] == pytest.approx(100, abs=7)


async def test_without_a_grid_reading_there_is_none(world):
    await world.attach("roof", Gen24(world.plant))
    world.tables["site"] = {}
    await world.start(30)
    assert [world.state("site")[key] for key in ("load_energy", "load_energy_today")] == [None] * 2


async def test_a_slow_grid_topic_loses_none(world):
    await world.attach("roof", Gen24(world.plant), interval=10)
    world.tables["site"] = {"grid_topic": "grid"}
    await world.start()
    energies = []
    for _ in range(8):
        world.broker.publish("grid", str(world.plant.grid).encode())
        await asyncio.sleep(300)
        energies.append(world.state("site")["load_energy"])
    assert energies[-1] - energies[-4] == pytest.approx(500, rel=0.02)


def send_grid_power(world):
    world.plant.advance()
    world.broker.publish("grid", str(round(world.plant.grid)).encode())


@pytest.mark.parametrize("grid_every", [30, 120, 300])
async def test_a_cloud_between_two_grid_readings_is_not_booked(world, grid_every):
    world.plant.fixed_load = 400
    await world.attach("roof", Symo(world.plant), interval=5)
    world.tables["site"] = {"grid_topic": "grid"}
    await world.start(12)
    for second in range(0, 1810, 10):
        world.plant.advance()
        world.plant.fixed_sun = 0.2 if second % grid_every == 10 else 1
        if second % grid_every == 0:
            send_grid_power(world)
        await asyncio.sleep(10)
    assert world.state("site")["load_energy"] == pytest.approx(200, rel=0.01)


@pytest.mark.parametrize("has_sleeper", [False, True])
async def test_sun_and_shade_between_two_polls_cancel_out(world, has_sleeper):
    world.plant.fixed_load, world.plant.fixed_sun = 400, 0.5
    await world.attach("roof", Symo(world.plant), interval=60)
    world.tables["site"] = {"grid_topic": "grid"}
    if has_sleeper:
        world.tables["site.pv_topics"] = {"topic": "balcony"}
    await world.start(2)
    world.broker.publish("balcony", b"0")
    for second in range(0, 1205, 5):
        world.plant.advance()
        world.plant.fixed_sun = {20: 0.7, 30: 0.3}.get(second % 60, 0.5)
        send_grid_power(world)
        await asyncio.sleep(5)
    assert world.state("site")["load_energy"] == pytest.approx(400 / 3, rel=0.03)


async def pass_quarter_hour_on_slow_topic(world, in_minute_6):
    """A hybrid and a house of 400 W, whose grid power comes every five minutes."""
    world.plant.fixed_load = 400
    await world.attach("roof", Gen24(world.plant), interval=5, access="control")
    world.tables["site"] = {"grid_topic": "grid"}
    await world.start(12)
    for minute in range(16):
        if minute % 5 == 0:
            send_grid_power(world)
        elif minute == 6:
            in_minute_6()
        await asyncio.sleep(60)


async def test_a_battery_that_stops_charging_is_not_taken_for_the_house(world):
    def fill_battery():
        assert world.state("roof")["battery_power"] < -2000
        world.unit_at("roof").source.battery.level = 1

    world.plant.fixed_sun = 0.4
    await pass_quarter_hour_on_slow_topic(world, fill_battery)
    assert world.state("roof")["battery_power"] == 0
    assert world.state("site")["load_energy"] == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize("watts", [4000, -4000])
async def test_a_forced_battery_is_not_taken_for_the_house(world, watts):
    world.plant.fixed_sun = 0
    await pass_quarter_hour_on_slow_topic(
        world, lambda: world.send("roof", "battery_power_setpoint", watts, 180)
    )
    assert world.state("site")["load_energy"] == pytest.approx(100, abs=6)


async def test_spells_of_an_unread_inverter_cost_the_night_little(world):
    await world.attach("meter", Meter(world.plant), interval=5)
    world.tables["site"] = {"grid_meter": "meter"}
    await world.start()
    for watts, seconds in [(-3000, 50), (0, 10)] * 30:
        world.plant.fixed_load = watts
        await asyncio.sleep(seconds)
    world.plant.fixed_load = 2000
    await asyncio.sleep(1800)
    assert 890 <= world.state("site")["load_energy"] <= 1000


@pytest.mark.parametrize("reader", ["sends each change", "is slow, and a battery covers the hob"])
async def test_a_hob_is_booked_for_as_long_as_it_is_on(world, reader):
    """It adds 2 kW to a house of 300 W for 10 s of each minute, which makes 633 W on average."""
    is_slow = "slow" in reader
    world.plant.fixed_load, world.plant.fixed_sun = 300, 0 if is_slow else 1
    await world.attach("roof", (Gen24 if is_slow else Symo)(world.plant), interval=5)
    world.tables["site"] = {"grid_topic": "grid", "grid_timeout": 60}
    await world.start(12)
    for second in range(0, 1810, 10):
        world.plant.advance()
        world.plant.fixed_load = 2300 if second % 60 == 10 else 300
        if second % 60 in ((0,) if is_slow else (0, 10, 20)):
            send_grid_power(world)
        await asyncio.sleep(10)
    assert world.state("site")["load_energy"] == pytest.approx(633 / 2, rel=0.02)


@pytest.mark.parametrize("watts", [-60, -3000])
async def test_a_house_that_seemed_to_give_power_has_nothing_to_make_up_for(world, watts):
    world.plant.fixed_load = watts
    await world.attach("roof", Symo(world.plant), interval=10)
    await world.attach("meter", Meter(world.plant), interval=10)
    world.tables["site"] = {"grid_meter": "meter"}
    await world.start(1800)
    world.plant.fixed_load = 2000
    await asyncio.sleep(180)
    assert world.state("site")["load_energy"] == pytest.approx(100, abs=10)
