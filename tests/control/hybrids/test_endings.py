"""A hybrid's timed command ends, and leaves the owner's settings as they were, whatever happens."""

import asyncio

import pytest

from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.modbus import Refusal
from tests.support.hybrids import (
    DEYE,
    GOODWE,
    HUAWEI,
    MODE,
    SETPOINT,
    SOLIS,
    SUNGROW,
    attach,
    lag_read_back,
    on_next_write,
    on_write,
    refusing,
    start,
    take_writes,
)
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time

# The registers that decide what a battery does.
DECIDING = {GOODWE: [47511], SUNGROW: [13049, 33047], HUAWEI: [47100, 47078], SOLIS: [43135]}
DECIDING[DEYE] = [211]
BATTERY_COMMANDS = [
    *((make, SETPOINT, -2000) for make in (GOODWE, SUNGROW, HUAWEI, SOLIS)),
    *((make, MODE, "charge_only") for make in (GOODWE, SUNGROW, HUAWEI, DEYE)),
]
each_battery_command = pytest.mark.parametrize(("make", "control", "value"), BATTERY_COMMANDS)


def deciding(make, unit):
    unit.is_awake()
    unit.refresh()
    return [unit.registers[address] for address in DECIDING[make]]


@each_battery_command
@pytest.mark.parametrize("lag", [0, 150])
@pytest.mark.parametrize("trouble", ["none", "reload", "crash", "crash past its end"])
async def test_a_timed_command_ends(world, make, control, value, lag, trouble):
    unit = await start(world, make)
    lag_read_back(unit, lag)
    before = deciding(make, unit)
    result = await world.command("roof", control, value, 70)
    assert result["status"] == ("unverified" if lag else "ok")
    assert deciding(make, unit) != before
    if trouble == "reload":
        world.tables["devices.roof"]["interval"] = 4
        await world.reload()
    elif trouble != "none":
        await world.crash()
        await asyncio.sleep(5 if trouble == "crash" else 80)
        await world.start()
    await asyncio.sleep(75)
    assert deciding(make, unit) == before
    assert len(world.events("command_expired")) == 1
    take_writes(unit)
    await asyncio.sleep(200)
    assert take_writes(unit) == []
    assert (world.state("roof")[MODE], world.on("roof/claims")[-1]) == ("auto", {})


@each_battery_command
async def test_an_old_read_back_is_never_the_value_to_return_to(world, make, control, value):
    unit = await start(world, make)
    lag_read_back(unit, 150)
    before = deciding(make, unit)
    await world.command("roof", control, value, 60)
    await asyncio.sleep(170)
    assert world.state("roof")[control] == value  # It has long ended.
    await world.command("roof", control, value, 30)
    assert deciding(make, unit) != before
    await asyncio.sleep(40)
    assert deciding(make, unit) == before


async def test_an_untimed_command_replaces_a_timed_one_behind_an_old_read_back(world):
    unit = await start(world, SUNGROW)
    lag_read_back(unit, 150)
    await world.command("roof", MODE, "hold", 1000)
    await asyncio.sleep(800)
    assert (await world.command("roof", MODE, "charge_only"))["status"] == "unverified"
    await asyncio.sleep(900)
    assert deciding(SUNGROW, unit) == [0, 1]


@pytest.mark.parametrize("make", [SUNGROW, HUAWEI, DEYE])
async def test_a_saved_setting_outlives_a_crash_and_is_never_guessed(world, make):
    unit = await start(world, make)
    before = deciding(make, unit)
    await world.command("roof", MODE, "charge_only")
    await world.crash()
    await world.start()
    await world.command("roof", MODE, "charge_only")
    assert (await world.command("roof", MODE, "auto"))["status"] == "ok"
    assert deciding(make, unit) == before

    await world.command("roof", MODE, "charge_only")
    await world.crash()
    world.lose_files()
    await world.start()
    take_writes(unit)
    result = await world.command("roof", MODE, "auto")
    assert (result["status"] == "ok", take_writes(unit)) == (False, [])
    assert "has no record" in result.get("note", result["error"])


async def test_a_limit_that_the_owner_has_chosen_meanwhile_stays(world):
    unit = await start(world, HUAWEI)
    await world.command("roof", MODE, "charge_only")
    unit.registers[47078] = 1500
    await asyncio.sleep(6)
    await world.command("roof", SETPOINT, -1000, 30)
    await asyncio.sleep(40)
    assert deciding(HUAWEI, unit) == [0, 1500]


@pytest.mark.parametrize(
    ("make", "found"),
    [
        (GOODWE, {47509: 0, 47510: 4321}),
        (GOODWE, {47509: 1, 47510: 7000}),
        (HUAWEI, {47415: 0, 47417: 0}),
        (HUAWEI, {47415: 7, 47417: 123, 47418: 700}),
        (DEYE, {245: 8000}),  # This is above its rating.
    ],
)
async def test_a_timed_feed_in_limit_puts_back_exactly_what_it_found(world, make, found):
    unit = HYBRIDS[make](world.plant)
    unit.registers |= found
    unit.battery.level = 1
    await start(world, make, unit)
    for watts in (0, 500):
        assert (await world.command("roof", "feed_in_limit", watts, 60))["status"] == "ok"
        await asyncio.sleep(20)
        assert -world.plant.grid == pytest.approx(watts, abs=5)
    await world.crash()
    world.tables["devices.roof"]["access"] = "control"
    await world.start(60)
    assert {address: unit.registers[address] for address in found} == found


@pytest.mark.parametrize(("make", "latest"), [(HUAWEI, 600), (SOLIS, 300)])
async def test_the_devices_own_timer_ends_a_command_when_the_daemon_is_dead(world, make, latest):
    unit = await start(world, make)
    before = deciding(make, unit)
    await world.command("roof", SETPOINT, -2000, 550)
    await world.crash()
    await asyncio.sleep(latest - 10)
    assert deciding(make, unit) != before
    await asyncio.sleep(11)
    assert deciding(make, unit) == before


async def test_a_solis_setpoint_is_kept_alive_sparingly_and_across_a_short_restart(world):
    unit = await start(world, SOLIS, interval=30)
    await world.command("roof", SETPOINT, -500)
    await world.crash()
    await world.start()
    take_writes(unit)
    await asyncio.sleep(1000)
    writes = take_writes(unit)
    assert set(writes) == {(43135, 1)}
    assert len(writes) * 86.4 < 1000

    await world.crash()
    await asyncio.sleep(400)
    await world.start(200)
    assert (take_writes(unit), world.state("roof")[MODE]) == ([], "auto")


async def test_a_setpoint_that_could_not_be_repeated_is_released(world):
    unit = await start(world, SOLIS)
    await world.command("roof", SETPOINT, -500)
    unit.is_present = False
    await asyncio.sleep(400)
    unit.is_present = True
    await asyncio.sleep(200)
    assert (world.state("roof")[MODE], world.on("roof/claims")[-1]) == ("auto", {})


async def test_a_running_setpoint_of_unknown_origin_is_not_returned_to(world):
    unit = HYBRIDS[HUAWEI](world.plant)
    for address, values in [(47247, [0, 3000]), (47083, [60]), (47100, [1])]:
        unit.write(address, values)
    await start(world, HUAWEI, unit)
    await world.command("roof", SETPOINT, 500, 30)
    await asyncio.sleep(40)
    assert world.state("roof")[MODE] == "auto"


@pytest.mark.parametrize("habit", ["refuses", "shows 0"])
async def test_a_huawei_whose_trigger_cannot_be_read(world, habit):
    unit = HYBRIDS[HUAWEI](world.plant)
    read = unit.read

    def read_without_trigger(address, count):
        if address == 47100 and habit == "refuses":
            raise Refusal(2)
        return [0] if address == 47100 else read(address, count)

    unit.read = read_without_trigger
    await start(world, HUAWEI, unit)
    result = await world.command("roof", SETPOINT, -2000)
    assert result["status"] == ("ok" if habit == "refuses" else "unverified")
    await asyncio.sleep(1000)
    assert unit.registers[47100] == 1
    assert (await world.command("roof", MODE, "auto"))["status"] == "ok"
    assert unit.registers[47100] == 0


async def test_a_crash_between_two_writes_is_not_taken_for_someone_elses_setting(world):
    unit = HYBRIDS[SUNGROW](world.plant)
    unit.registers |= {13050: 0xBB, 13051: 9000}
    await start(world, SUNGROW, unit)
    has_begun = asyncio.Event()
    mend = on_write(unit, 13049, lambda store: (store(), has_begun.set()))
    world.send("roof", SETPOINT, -2000, 60)
    await has_begun.wait()
    await world.crash()
    mend()
    assert (unit.registers[13049], unit.registers[13050]) == (2, 0xBB)
    await asyncio.sleep(3600)
    await world.start()
    assert unit.registers[13049] == 0


async def test_what_someone_has_set_since_a_crash_stays(world):
    unit = await start(world, GOODWE)
    await world.command("roof", SETPOINT, -2000, 60)
    await world.crash()
    unit.write(47511, [8])
    await world.start(90)
    assert unit.registers[47511] == 8


@pytest.mark.parametrize("code", [3, 4])
async def test_a_command_that_is_refused_halfway_is_taken_back(world, code):
    unit = HYBRIDS[SUNGROW](world.plant)
    unit.registers[13051] = 9000
    await start(world, SUNGROW, unit)
    on_write(unit, 13051, refusing(code))
    assert (await world.command("roof", SETPOINT, -2000))["status"] == "failed"
    assert [unit.registers[address] for address in (13049, 13050)] == [0, 0xCC]


async def test_a_refused_write_that_has_landed_still_ends(world):
    unit = await start(world, SUNGROW)
    lag_read_back(unit, 150)
    mend = on_write(unit, 33047, lambda store: (store(), refusing(4)(store)))
    result = await world.command("roof", MODE, "charge_only", 30)
    assert (result["status"], unit.registers[33047]) == ("failed", 1)
    mend()
    await asyncio.sleep(40)
    assert unit.registers[33047] == 540


async def test_a_return_that_is_refused_for_a_while_is_tried_until_it_is_taken(world):
    unit = await start(world, HUAWEI)
    await world.command("roof", MODE, "charge_only", 30)
    mend = on_write(unit, 47077, refusing(4))
    await asyncio.sleep(120)
    assert world.on("roof/claims")[-1][MODE]["value"] == "charge_only"
    mend()
    await asyncio.sleep(30)
    assert deciding(HUAWEI, unit) == [0, 4500]


async def test_a_write_that_is_acknowledged_and_discarded_is_unverified(world):
    unit = await start(world, SOLIS)
    on_write(unit, 43011, lambda store: None)
    result = await world.command("roof", "battery_min_soc", 30)
    assert (result["status"], result["value"]) == ("unverified", 20)


async def test_a_fallback(world):
    unit = await attach(world, GOODWE, expire_after=30)
    world.tables["devices.roof.fallback"] = {MODE: "charge_only"}
    await world.start()
    await world.command("roof", SETPOINT, 900)
    await asyncio.sleep(40)
    assert take_writes(unit) == [(47511, 12, 900), (47511, 2, 0)]


async def test_one_alarm_past_1000_writes_a_day(world):
    unit = await start(world, GOODWE, interval=600)
    for number in range(1100):
        await world.command("roof", "battery_min_soc", 20 + number % 2)
        assert len(world.events("alarm")) == (number >= 1000)
    assert world.daemon.pollers[0].device.health.writes == 1100
    world.tables["devices.roof"]["interval"] = 3000
    await world.reload()
    await world.command("roof", "battery_min_soc", 30)
    assert (len(world.events("alarm")), world.events("alarm_cleared")) == (1, [])
    assert unit.registers[45356] == 30
    await asyncio.sleep(27 * 3600)
    assert len(world.events("alarm_cleared")) == 1


async def cut_short_after(world, unit, address, trouble, *command):
    """The command's write to this address is the last one to land. Then all comes back."""
    has_landed = asyncio.Event()

    def land(store):
        store()
        has_landed.set()
        unit.is_present = False

    on_next_write(unit, address, land)
    world.send("roof", *command)
    await has_landed.wait()
    if trouble != "crash":
        await asyncio.sleep(60)
    if trouble != "outage":
        await world.crash()
    unit.is_present = True
    if trouble != "outage":
        await world.start()
    await asyncio.sleep(60)


each_trouble = pytest.mark.parametrize("trouble", ["outage", "crash", "outage and crash"])


@each_trouble
@pytest.mark.parametrize("lag", [0, 150])
@pytest.mark.parametrize(("make", "address"), [(SUNGROW, 13049), (SUNGROW, 13050), (SOLIS, 43135)])
async def test_half_a_setpoint_is_taken_back(world, make, address, lag, trouble):
    unit = await start(world, make)
    before = deciding(make, unit)
    await world.command("roof", SETPOINT, 5000, 20)  # Its power stays in the register.
    await asyncio.sleep(40)
    lag_read_back(unit, lag)
    await cut_short_after(world, unit, address, trouble, SETPOINT, 200)
    assert (deciding(make, unit), world.on("roof/claims")[-1]) == (before, {})


@pytest.mark.parametrize("lifetime", [None, 3000])
@pytest.mark.parametrize("earlier_lifetime", [None, 3000])
async def test_half_a_setpoint_gives_way_to_the_one_before(world, earlier_lifetime, lifetime):
    unit = await start(world, SUNGROW)
    await world.command("roof", SETPOINT, -5000, earlier_lifetime)
    await cut_short_after(world, unit, 13050, "outage", SETPOINT, 200, lifetime)
    assert [unit.registers[address] for address in (13049, 13050, 13051)] == [2, 0xAA, 5000]
    assert "it is taken back as soon as" in world.on("roof/result")[-1]["error"]


@each_trouble
async def test_half_a_release_is_finished(world, trouble):
    unit = await start(world, SUNGROW)
    await world.command("roof", SETPOINT, -5000)
    await cut_short_after(world, unit, 13050, trouble, MODE, "auto")
    assert (unit.registers[13049], world.on("roof/claims")[-1]) == (0, {})


async def test_a_whole_untimed_setpoint_outlasts_a_crash(world):
    unit = await start(world, SUNGROW)
    await world.command("roof", SETPOINT, 200)
    await world.crash()
    take_writes(unit)
    await world.start(60)
    assert (take_writes(unit), world.state("roof")[SETPOINT]) == ([], 200)


@pytest.mark.parametrize(("make", "address"), [(HUAWEI, 47100), (SOLIS, 43135)])
async def test_an_untimed_setpoint_that_is_stopped_in_the_app_stays_stopped(world, make, address):
    unit = await start(world, make, interval=60)
    await world.command("roof", SETPOINT, -2000)
    unit.write(address, [0])
    take_writes(unit)
    await asyncio.sleep(9 * 3600)
    assert (take_writes(unit), world.on("roof/claims")[-1]) == ([], {})
    [event] = world.events("command_expired")
    assert "no longer repeated" in event["message"]


def hide_battery(make, unit):
    """The register that shows a battery reads 0, as after the battery has shut down."""
    address = {GOODWE: 35184, SUNGROW: 13019, SOLIS: 33133, DEYE: 183}[make]
    refresh = unit.refresh

    def refresh_and_hide():
        refresh()
        (unit.inputs if make in (SUNGROW, SOLIS) else unit.registers)[address] = 0

    unit.refresh = refresh_and_hide


@pytest.mark.parametrize(
    ("make", "control", "value"), [each for each in BATTERY_COMMANDS if each[0] != HUAWEI]
)
async def test_a_command_ends_although_the_battery_looks_absent_at_a_restart(
    world, make, control, value
):
    unit = await start(world, make)
    before = deciding(make, unit)
    await world.command("roof", control, value, 100)
    hide_battery(make, unit)
    await world.crash()
    await world.start(120)
    assert (deciding(make, unit), world.on("roof/claims")[-1]) == (before, {})


async def test_a_replacement_without_a_battery_inherits_no_controls(world):
    unit = await start(world, SUNGROW)
    await world.command("roof", MODE, "hold")
    await world.stop()
    unit.inputs |= HYBRIDS[SUNGROW](world.plant, "A2239999999").inputs
    hide_battery(SUNGROW, unit)
    await world.start(30)
    assert MODE not in world.on("roof/info")[-1]["controls"]
