"""A bad disk loses no setting and holds up no poll, and a controller wears out neither memory."""

import asyncio
from itertools import pairwise

import pytest

from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from tests.support.hybrids import (
    DEYE,
    GOODWE,
    HUAWEI,
    MODE,
    SETPOINT,
    SOLIS,
    SUNGROW,
    attach,
    start,
    take_writes,
)
from tests.support.virtual import now, on_virtual_time
from tests.support.world import conext

pytestmark = on_virtual_time

STALL = 40  # s for a save, whose two syncs take 20 s each


@pytest.mark.parametrize(
    ("make", "command"),
    [
        (DEYE, (MODE, "charge_only")),
        (HUAWEI, (MODE, "charge_only", 60)),
        (GOODWE, ("feed_in_limit", 0, 60)),
        (SOLIS, ("battery_min_soc", 40, 60)),
    ],
)
async def test_a_setting_that_cannot_be_saved_is_not_overwritten(world, make, command):
    unit = await start(world, make)
    world.disk.is_full = True
    result = await world.command("roof", *command)
    assert (result["status"], take_writes(unit)) == ("rejected", [])
    assert "state file cannot be written (No space left on device)" in result["error"]
    world.disk.is_full = False
    assert (await world.command("roof", *command))["status"] == "ok"


async def test_a_full_disk_refuses_nothing_else(world):
    unit = await start(world, SUNGROW)
    await world.command("roof", MODE, "charge_only")
    world.disk.is_full = True
    for command in [(MODE, "auto"), ("battery_min_soc", 20), (SETPOINT, -2000, 30)]:
        result = await world.command("roof", *command)
        assert result["status"] == "ok"
    assert "after a crash this would not end" in result["note"]
    await asyncio.sleep(40)
    assert (unit.registers[13049], unit.registers[33047]) == (0, 540)


async def test_polls_and_states_never_wait_for_the_disk(world):
    world.disk.delay = STALL
    unit = await attach(world, DEYE, interval=2)
    await world.attach("meter", Meter(world.plant), interval=2)
    world.tables["site"] = {"grid_meter": "meter"}
    times = {"roof": [0], "site": [0]}

    def note(topic, payload):
        if topic.endswith("/state"):
            times.get(topic.split("/")[1], []).append(now())

    world.broker.watchers.append(note)
    await world.start(10)
    assert (await world.command("roof", MODE, "charge_only", 20))["status"] == "ok"
    assert b"85" in world.copy_files()["state.json"].partition(b'"_discharge_current"')[2][:20]
    await asyncio.sleep(25)
    assert unit.registers[211] == 85
    world.tables["mqtt"]["base_topic"] = "pv"
    await world.reload(100)
    assert max(later - earlier for each in times.values() for earlier, later in pairwise(each)) < 5
    assert [name[:8] for name in world.copy_files()] == ["state-pv"]


async def test_no_end_waits_behind_a_command_that_waits_for_the_disk(world):
    unit = await start(world, GOODWE)
    await world.command("roof", SETPOINT, -2000, 10)
    world.disk.delay = STALL
    world.send("roof", "feed_in_limit", 0, 600)
    await asyncio.sleep(12)
    assert (unit.registers[47511], unit.registers[47509]) == (1, 0)
    world.send("roof", SETPOINT, 3000, 600)
    await asyncio.sleep(1)
    began_at = now()
    assert (await world.command("roof", MODE, "auto"))["status"] == "ok"
    assert now() - began_at < 3
    await asyncio.sleep(200)
    assert (unit.registers[47511], unit.registers[47509]) == (1, 1)


@pytest.mark.parametrize("make", [GOODWE, SUNGROW, HUAWEI, SOLIS, "gen24"])
@pytest.mark.parametrize(("every", "lifetime"), [(60, 180), (300, 900)], ids=["EMHASS", "Predbat"])
async def test_a_recipe_stays_under_the_wear_alarm(world, make, every, lifetime):
    """Its plan changes each half hour. The battery must never drop out of it."""
    if make == "gen24":
        unit = await world.attach("roof", Gen24(world.plant), access="control", interval=600)
    else:
        unit = await attach(world, make, interval=600)
    await world.start(20)
    saves, began_at, hours = world.disk.saves, now(), 2
    for second in range(0, hours * 3600, every):
        await asyncio.sleep(began_at + second + second % 7 / 10 - now())
        unit.is_awake()
        unit.answer(unit.requests[0])  # Its timer runs when it is asked.
        least, most = unit.source.battery.window
        assert least == most or not second
        watts = [-2000, 1500, -800, 0][second // 1800]
        assert (await world.command("roof", SETPOINT, watts, lifetime))["status"] == "ok"
    assert len(unit.writes) * 25 / hours < 1000
    assert (world.disk.saves - saves) * 24 / hours < 500


@pytest.mark.parametrize("make", [HUAWEI, "gen24"])
async def test_a_renewal_without_a_write_still_lasts_its_whole_lifetime(world, make):
    if make == "gen24":
        unit = await world.attach("roof", Gen24(world.plant), access="control", interval=600)
    else:
        unit = await attach(world, make, interval=600)
    await world.start(20)
    await world.command("roof", SETPOINT, -2000, 180)
    await asyncio.sleep(60)
    take_writes(unit)
    await world.command("roof", SETPOINT, -2000, 180)
    assert take_writes(unit) == []
    await asyncio.sleep(175)
    unit.is_awake()
    unit.answer(unit.requests[0])
    assert unit.source.battery.window == (-2000, -2000)


@pytest.mark.parametrize("lifetime", [None, 600])
async def test_a_command_that_is_answered_during_a_stall_outlasts_a_crash(world, lifetime):
    unit = await start(world, GOODWE)
    world.disk.delay = 20
    assert (await world.command("roof", "feed_in_limit", 3000, lifetime))["status"] == "ok"
    await asyncio.sleep(0 if lifetime else 22)
    await world.crash()
    world.disk.delay = 0
    await world.start(30)
    assert (unit.registers[47509], unit.registers[47510]) == (1, 3000)
    await asyncio.sleep(600)
    assert unit.registers[47509] == (lifetime is None)


async def test_a_timed_release_of_the_owners_limit_needs_the_disk_too(world):
    unit = await start(world, SUNGROW)
    await world.command("roof", "power_limit", 70)
    world.disk.is_full = True
    assert (await world.command("roof", "power_limit", 100, 60))["status"] == "rejected"
    await asyncio.sleep(100)
    assert unit.source.limit == 70
    assert "a restart may undo this" in (await world.command("roof", "power_limit", 100))["note"]


async def test_a_clients_limit_ends_after_a_crash_during_a_stall(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    world.serve("roof", min_write_interval=1)
    await world.start()
    world.disk.delay = STALL
    await world.client_writes(30, 300)
    await asyncio.sleep(STALL + 5)
    await world.client_writes(40, 300)
    await asyncio.sleep(5)
    assert unit.source.limit == 40
    await world.crash()
    world.disk.delay = 0
    await world.start(320)
    assert unit.source.limit == 100


async def test_auto_with_a_lifetime_ends_a_lasting_hold_on_a_full_disk(world):
    unit = await start(world, GOODWE)
    await world.command("roof", MODE, "hold")
    world.disk.is_full = True
    assert (await world.command("roof", MODE, "auto", 900))["status"] == "ok"
    assert unit.registers[47511] == 1
