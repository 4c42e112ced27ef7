"""A total that the readings do not bear out is unknown."""

import asyncio
import random

import pytest

from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import TcpBus
from tests.support import hybrids
from tests.support.plant import Bench
from tests.support.sunspec import handmade
from tests.support.virtual import now, on_virtual_time
from tests.support.wires import SlowWire

pytestmark = on_virtual_time

DUSK = 0.004
NO_SUN_NO_HOUSE = {"pv_power": None, "load_power": None}


def alarms(world):
    return [event["message"] for event in world.events("alarm")]


async def start_with_meter(world, **site):
    await world.attach("meter", Meter(world.plant))
    world.tables["site"] = {"grid_meter": "meter"} | site
    await world.start(30)


@pytest.mark.parametrize(
    ("watts", "level", "reserve", "status"),
    [
        (150, 60, None, "offline"),
        (0, 60, None, "offline"),  # It holds, and may begin at any moment.
        (150, 8, None, "offline"),
        (0, None, None, "offline"),
        (0, 8, None, "sleeping"),
        (0, 20, 20, "sleeping"),
        (0, 20, 5, "offline"),
    ],
)
async def test_a_hybrid_sleeps_only_with_an_empty_battery(world, watts, level, reserve, status):
    models = {
        103: {"W": watts, "W_SF": 0, "St": 4},
        120: {"WRtg": 10_000, "WRtg_SF": 0},
        802: {"WHRtg": 9000, "W": watts, "W_SF": 0, "SoC": level, "SoC_SF": 0},
    }
    if reserve:
        storage = {"WChaMax": 5000, "WChaMax_SF": 0, "MinRsvPct": reserve, "MinRsvPct_SF": 0}
        models[124] = storage | {"ChaState": level, "ChaState_SF": 0}
    unit = await world.attach("roof", handmade("Acme", models), access="control")
    await world.start(20)
    unit.is_present = False
    await asyncio.sleep(60)
    assert world.state("roof")["status"] == status


async def test_a_hybrid_that_drops_out_at_night_leaves_the_totals_unknown(world):
    world.plant.fixed_sun, world.plant.fixed_load = 0, 150
    unit = await world.attach("roof", Gen24(world.plant))
    await start_with_meter(world)
    assert world.state("roof")["battery_power"] == pytest.approx(150, abs=15)
    unit.is_present = False
    await asyncio.sleep(30)
    assert world.state("roof")["status"] == "offline"
    assert NO_SUN_NO_HOUSE.items() <= world.state("site").items()


async def test_no_sleep_is_believed_while_the_grid_shows_an_export(world):
    world.plant.fixed_sun = DUSK
    unit = await world.attach("roof", Symo(world.plant))
    await start_with_meter(world)
    unit.is_present = False
    await asyncio.sleep(300)
    assert (world.state("roof")["status"], world.state("site")["pv_power"]) == ("sleeping", 0)

    since, world.plant.fixed_sun = len(world.messages), 1
    await asyncio.sleep(90)
    assert all((state["load_power"] or 0) > -200 for state in world.on("site/state", since))
    assert (world.state("roof")["status"], world.state("roof")["ac_power"]) == ("offline", None)

    world.plant.fixed_load = 9000  # The house takes all of it, so nothing shows the sun.
    await world.stop()
    await world.start(60)
    assert NO_SUN_NO_HOUSE.items() <= world.state("site").items()
    unit.is_present = True
    await asyncio.sleep(60)
    assert world.state("site")["load_power"] == pytest.approx(9000, abs=100)


async def test_an_export_that_a_battery_explains_wakes_no_sleeper(world):
    world.plant.fixed_sun = DUSK
    sleeper = await world.attach("barn", Symo(world.plant))
    await world.attach("roof", Gen24(world.plant), access="control", interval=90)
    await start_with_meter(world)
    sleeper.is_present = False
    await asyncio.sleep(62)
    world.unit_at("roof").source.battery.window = (5000, 5000)  # Its next poll is in 88 s.
    await asyncio.sleep(200)
    assert world.state("site")["grid_power"] < -2000
    assert (world.state("barn")["status"], alarms(world)) == ("sleeping", [])


@pytest.mark.parametrize("cause", ["an unread inverter", "the sign"])
async def test_a_house_that_gives_power_for_a_minute_is_an_alarm(world, cause):
    await world.attach("roof", roof := Symo(world.plant))
    roof.source.panels = 500
    if cause == "an unread inverter":
        Symo(world.plant).source.panels = 3000
    await start_with_meter(world, grid_invert=cause == "the sign")
    assert (world.state("site")["load_power"] < -800, alarms(world)) == (True, [])
    await asyncio.sleep(45)
    await world.reload()
    site, [alarm] = world.state("site"), alarms(world)
    assert (site["load_power"], site["pv_power"] > 0) == (None, True)
    assert "inverter that sunwire does not read" in alarm
    assert "`grid_invert`" in alarm

    world.plant.sources[-1].panels = 0
    world.tables["site"]["grid_invert"] = False
    await world.reload(30)
    assert world.state("site")["load_power"] == pytest.approx(2000, abs=50)
    assert [event["message"] for event in world.events("alarm_cleared")] == [alarm]


@pytest.mark.parametrize("topic", [0, 2])
@pytest.mark.parametrize(
    "fault", [lambda watts: 400, lambda watts: -watts], ids=["stuck", "turned"]
)
async def test_a_meter_that_the_export_limit_distrusts_is_not_believed(virtual, topic, fault):
    bench = Bench(virtual, topic=topic)
    if fault(1) == 400:
        await bench.start().play([2000])
        bench.sensor.fault = fault
    else:
        bench.sensor.fault = fault
        bench.start()
    await asyncio.sleep(50)
    assert bench.status == "fallback"
    before = virtual.state("site")
    await asyncio.sleep(20)
    after = virtual.state("site")
    assert (after["grid_power"], after["load_power"]) == (None, None)
    booked = ("load_energy", "energy_import", "energy_export") if topic else ("load_energy",)
    assert [after[key] for key in booked] == [before[key] for key in booked]

    bench.sensor.fault = None
    await asyncio.sleep(90)
    assert virtual.state("site")["load_power"] == pytest.approx(2000, abs=200)


async def test_lost_replies_cost_the_house_no_energy(world):
    """Each lost reply takes as long as through a Solarman, and none makes the inverter offline."""
    unit = hybrids.HYBRIDS[hybrids.DEYE](world.plant)
    keys = {"driver": "register_map", "map": hybrids.DEYE, "framing": "tcp", "timeout": 15}
    wire = await world.attach_bus("roof", TcpBus({1: unit}), SlowWire, unit=1, **keys)
    world.tables["devices.meter"] = world.tables["devices.roof"] | {"subdevice": 2}
    world.tables["site"] = {"grid_meter": "meter"}
    await world.start(30)
    rng = random.Random(1)
    wire.is_lost = lambda: rng.random() < 0.01  # This is asked of the request and of the reply.
    began_at, before = now(), world.state("site")["load_energy"]
    await asyncio.sleep(3600)
    wire.is_lost = lambda: False
    await asyncio.sleep(60)
    assert b"offline" not in world.on("/availability")
    assert None in [state["load_power"] for state in world.on("site/state")[20:]]
    used = 2000 * (now() - began_at) / 3600
    assert world.state("site")["load_energy"] - before == pytest.approx(used, rel=0.01)
