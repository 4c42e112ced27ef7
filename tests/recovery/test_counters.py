"""Counters where restarts and reloads meet a lost or stale file, a new name or a new address."""

import asyncio
import json

import pytest

from sunwire.schema.keys import continued
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from tests.support.sunspec import handmade
from tests.support.world import DAY, conext, on_virtual_time

pytestmark = on_virtual_time


@pytest.fixture
async def symo(world):
    """It makes only what a test adds to its counter."""
    symo = await world.attach("roof", Symo(world.plant))
    symo.source.panels = symo.source.ac = 0
    world.tables["site"] = {}
    return symo


def series(world, name, key, since=0):
    """Each value that Home Assistant got, once."""
    states = filter(None, world.on(f"/{name}/state", since))
    values = [value for state in states if (value := continued(state, key)) is not None]
    return [value for at, value in enumerate(values) if values[at - 1 : at] != [value]]


async def make_in_a_week(world, unit, watt_hours):
    """The last 500 Wh are of the last day."""
    await world.stop()
    world.turn_clock(6 * DAY)
    unit.source.energy += watt_hours - 500
    await world.start()
    world.turn_clock(DAY)
    await make(unit, 0)
    await make(unit, 500)


async def make(unit, watt_hours):
    unit.source.energy += watt_hours
    await asyncio.sleep(11)


async def swap(symo, reading):
    symo.set(1, {"SN": "another"})
    symo.source.energy = reading
    await asyncio.sleep(11)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("new_units_reading", [None, 4_000_000, 20_000_000])
async def test_a_new_card_whose_first_start_misses_the_broker(
    world, symo, restarts, new_units_reading
):
    await world.start()
    await make_in_a_week(world, symo, 900_000)
    if new_units_reading:
        await swap(symo, new_units_reading)
    await world.stop()
    since = len(world.messages)
    world.lose_files()
    world.broker.go_down()
    symo.source.energy += 30
    await world.start()
    await make(symo, 70)
    if restarts:
        await world.stop()
        world.broker.is_up = True
        await world.start()
    world.broker.is_up = True
    await asyncio.sleep(15)
    await make(symo, 200)
    assert series(world, "site", "pv_energy", since) == pytest.approx([900_100, 900_300], abs=300)
    assert series(world, "site", "pv_energy_today", since) == pytest.approx([600, 800], abs=300)
    assert series(world, "roof", "energy_total", since) == [11_598_100, 11_598_300]


@pytest.mark.parametrize("file", ["stale", "lost"])
@pytest.mark.parametrize("delay", [0, 1.5])
@pytest.mark.parametrize("is_swapped", [False, True])
async def test_a_file_that_is_behind_while_the_inverter_sleeps(world, file, delay, is_swapped):
    unit = await world.attach("roof", conext(world.plant))
    unit.source.panels = unit.source.ac = 0
    world.tables["site"] = {}
    await world.start()
    await world.stop()
    stale = world.copy_files()
    await world.start()
    await make_in_a_week(world, unit, 200_000)
    if is_swapped:
        unit.is_present = False
        await asyncio.sleep(20)
        unit.registers[0x14], unit.source.energy, unit.is_present = 0x5858, 4_000_000, True
        await asyncio.sleep(20)
    world.plant.fixed_sun = 0
    await asyncio.sleep(30)
    await world.stop()
    own_reading, since = world.state("roof")["energy_total"], len(world.messages)
    world.restore_files(stale if file == "stale" else {})
    world.broker.retained_delay, world.broker.retained_copies = delay, 2
    await world.start()
    assert {state["energy_total"] for state in world.on("roof/state", since)} == {own_reading}
    unit.source.energy += 100
    world.plant.fixed_sun = 1
    await asyncio.sleep(30)
    assert series(world, "roof", "energy_total", since) == [18_965_400, 18_965_500]
    assert series(world, "site", "pv_energy", since) == [200_000, 200_100]
    assert series(world, "site", "pv_energy_today", since) == [500, 600]


@pytest.mark.parametrize("new_id", ["roof", "barn"])
async def test_a_swapped_device_that_is_removed_and_added_back_goes_on(world, symo, new_id):
    await world.attach("meter", Meter(world.plant))
    await world.start()
    await swap(symo, 4_000_000)
    table = world.tables.pop("devices.roof")
    await world.reload()
    await world.stop()
    assert not [topic for topic in world.broker.retained if "roof" in topic]
    symo.source.energy += 300
    world.tables[f"devices.{new_id}"] = table
    await world.start()
    await make(symo, 50)
    assert continued(world.state(new_id), "energy_total") == 10_698_350
    assert series(world, "site", "pv_energy") == [0, 50]


@pytest.mark.parametrize("mishap", ["renamed", "exchanged"])
async def test_the_site_counts_what_was_made_during_a_change(world, mishap):
    units = [conext(world.plant), conext(world.plant, "RL2")]
    for name, unit, reading in zip(("roof", "barn"), units, (1e6, 5e6), strict=True):
        unit.source.energy, unit.source.panels, unit.source.ac = reading, 0, 0
        await world.attach(name, unit)
    world.tables["site"] = {}
    await world.start()
    await world.stop()
    world.turn_clock(3600)
    units[0].source.energy += 2000
    units[1].source.energy += 300
    if mishap == "renamed":
        world.rename("roof", "shed")
    else:
        world.exchange("roof", "barn")
    await world.start()
    assert world.state("site")["pv_energy"] == 2300
    assert series(world, "barn", "energy_total") == [5e6, 5e6 + (300, 2000)[mishap == "exchanged"]]


@pytest.mark.parametrize("clock", ["is right", "has stood still"])
@pytest.mark.parametrize("today", [8000, 12_000, 300])
async def test_a_day_counter_after_a_night_that_nobody_saw(world, clock, today):
    unit = await world.attach("roof", conext(world.plant))
    unit.source.panels, unit.source.ac, unit.source.energy_today = 0, 0, 12_300
    await world.start()
    await world.stop()
    world.turn_clock(DAY if clock == "is right" else 0)
    unit.source.energy_today = today
    unit.source.energy += today
    since = len(world.messages)
    await world.start(20)
    assert series(world, "roof", "energy_today", since) == [today]
    assert world.events("counter_reset") == []


@pytest.mark.parametrize("rating", [49_000, 50_000, 51_000])
async def test_a_true_rise_after_a_reboot_is_no_reset(world, rating):
    models = {103: {"W": 900, "St": 4, "WH": 1e6, "WH_SF": 0}, 120: {"WRtg": rating}}
    unit = await world.attach("roof", handmade("ACME", models))
    await world.start()
    await world.stop()
    saved = json.loads(world.copy_files()["state.json"])
    saved["devices"]["roof"]["boot"] = "an earlier one"
    world.restore_files({"state.json": json.dumps(saved).encode()})
    unit.set(103, {"WH": 6e6, "WH_SF": 0})
    await world.start()
    assert (series(world, "roof", "energy_total"), world.on("/event")) == ([1e6, 6e6], [])


@pytest.mark.parametrize(
    "junk",
    [
        b"[]",
        b'{"time": "9999-12-31T23:59:59-23:00", "energy_total": "x", "continued": 5}',
        b'{"time": 7, "energy_total": -4, "pv_energy": 1e300, "continued": {"+": 1, "time": 2}}',
    ],
)
async def test_junk_on_the_broker_changes_no_counter(world, symo, junk):
    for topic in ("roof/state", "roof/info", "site/state"):
        world.broker.retained[f"sunwire/{topic}"] = junk
    await world.start()
    assert series(world, "roof", "energy_total") == [10_698_000]
    assert series(world, "site", "pv_energy") == [0]
