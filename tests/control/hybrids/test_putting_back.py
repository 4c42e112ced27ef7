"""What a command overwrites comes back, on slow links and while people use the maker's app."""

import asyncio

import pytest

from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.modbus import Unit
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
    on_write,
    start,
    take_writes,
)
from tests.support.virtual import on_virtual_time
from tests.support.world import CONEXT_LIMIT, conext, set_limit_by_hand

pytestmark = on_virtual_time

RESERVE, FEED_IN = "battery_min_soc", "feed_in_limit"
DISCHARGE_LIMITS = {HUAWEI: 47078, SUNGROW: 33047, DEYE: 211}


def settings(unit):
    unit.is_awake()
    unit.refresh()
    return {address: unit.registers[address] for address in unit.writable}


@pytest.mark.parametrize("make", DISCHARGE_LIMITS)
async def test_charge_only_at_any_instant_of_a_slow_poll(world, make):
    unit = await start(world, make, latency=0.25)
    before = settings(unit)
    for tenths in range(0, 50, 3):
        await asyncio.sleep(5 - asyncio.get_running_loop().time() % 5 + tenths / 10)
        assert (await world.command("roof", MODE, "charge_only", 8))["status"] == "ok"
        assert settings(unit) != before
        await asyncio.sleep(16)
        assert settings(unit) == before


@pytest.mark.parametrize(
    ("make", "control", "value", "in_the_app"),
    [
        (GOODWE, FEED_IN, 0, {47509: 1, 47510: 4200}),
        (HUAWEI, FEED_IN, 0, {47415: 6, 47417: 4200}),
        (DEYE, FEED_IN, 0, {245: 4200}),
        (SOLIS, RESERVE, 40, {43011: 17}),
        (SUNGROW, "power_limit", 20, {13088: 0xAA, 13089: 700}),
        (GOODWE, SETPOINT, -1000, {47511: 3, 47512: 1500}),
        (HUAWEI, MODE, "charge_only", {47078: 1200}),
    ],
)
@pytest.mark.parametrize("moment", ["before the next poll", "during", "during a stall", "at last"])
async def test_a_setting_from_the_app_stays(world, make, control, value, in_the_app, moment):
    unit = await start(world, make, latency=0.25, interval=600 if moment != "during" else 5)
    expected = settings(unit) | in_the_app
    if moment == "before the next poll":
        unit.registers |= in_the_app
    if moment == "during a stall":
        world.disk.delay = 40
        asyncio.get_running_loop().call_later(20, unit.registers.update, in_the_app)
    assert (await world.command("roof", control, value, 60))["status"] == "ok"
    is_overruled = moment in ("during", "at last")
    if is_overruled:
        unit.registers |= in_the_app
    await asyncio.sleep(80)
    assert settings(unit) == expected
    assert world.on("roof/claims")[-1] == {}
    messages = [event["message"] for event in world.on("roof/event")]
    assert any("was changed on the device" in each for each in messages) == is_overruled


async def test_a_feed_in_limit_that_the_installer_sets_is_not_written_over_meanwhile(world):
    unit = await start(world, GOODWE)
    await world.command("roof", FEED_IN, 0, 600)
    take_writes(unit)
    unit.registers[47510] = 3000
    await asyncio.sleep(700)
    [event] = world.on("roof/event")
    assert (event["type"], event["control"], event["value"]) == ("command_expired", FEED_IN, 3000)
    assert (take_writes(unit), unit.registers[47509]) == ([], 1)


async def test_a_switch_and_its_limit_are_one_piece(world):
    """The installer's limit happens to be the one that was there, switched off, before."""
    unit = await start(world, GOODWE)
    await world.command("roof", FEED_IN, 500, 60)
    unit.registers[47510] = 10000
    await asyncio.sleep(70)
    assert (unit.registers[47509], unit.registers[47510]) == (1, 10000)


async def test_a_new_mode_from_the_app_stays_and_the_discharge_limit_comes_back(world):
    unit = await start(world, SUNGROW)
    await world.command("roof", MODE, "charge_only", 600)
    unit.registers[13049] = 4
    await asyncio.sleep(20)
    assert (unit.registers[13049], unit.registers[33047]) == (4, 540)


@pytest.mark.parametrize(("make", "power"), [(GOODWE, 47512), (SUNGROW, 13051)])
async def test_a_new_power_from_the_app_does_not_make_a_charge_endless(world, make, power):
    unit = await start(world, make)
    await world.command("roof", SETPOINT, -2000, 60)
    unit.registers[power] = 3000
    await asyncio.sleep(70)
    assert world.state("roof")[MODE] == "auto"
    [event] = world.events("command_expired")
    assert "changed on the device to -3000, but its mode is put back" in event["message"]


@pytest.mark.parametrize("seconds_before", [-40, 40])
async def test_a_setting_from_the_app_stays_behind_an_old_read_back(world, seconds_before):
    unit = await start(world, SUNGROW)
    lag_read_back(unit, 150)
    asyncio.get_running_loop().call_later(50 - seconds_before, unit.write, 13058, [170])
    await asyncio.sleep(50)
    await world.command("roof", RESERVE, 40, 300)
    await asyncio.sleep(400)
    assert unit.registers[13058] == 170


async def test_the_other_families_read_before_they_write_and_give_way(world):
    gen24 = await world.attach("roof", Gen24(world.plant), access="control", interval=600)
    barn = await world.attach("barn", conext(world.plant), access="control", interval=600)
    await world.start()
    reserve = gen24.slots[124]["MinRsvPct"].address
    for is_during in (False, True):
        for moment in ("before", "after"):
            if is_during == (moment == "after"):
                gen24.write(reserve, [3000 if is_during else 2000])
                set_limit_by_hand(barn, 60 if is_during else 70)
            if moment == "before":
                await world.command("roof", RESERVE, 90, 30)
                await world.command("barn", "power_limit", 10, 30)
        await asyncio.sleep(40)
        held = gen24.registers[reserve], barn.registers[CONEXT_LIMIT]
        assert held == ((3000, 60) if is_during else (2000, 70))


@pytest.mark.parametrize("mode", [0, 2], ids=["off", "a curve"])
@pytest.mark.parametrize(
    ("control", "value"), [("power_factor_setpoint", 0.9), ("reactive_power_setpoint", 30)]
)
async def test_a_conext_gets_back_the_values_behind_its_modes(world, mode, control, value):
    unit = conext(world.plant)
    found = {0xFA60: mode, 0xFA61: 95, 0xFA66: 12}
    unit.registers |= found
    await world.attach("roof", unit, access="installer")
    await world.start()
    assert (await world.command("roof", control, value, 30))["status"] == "ok"
    await asyncio.sleep(40)
    assert found.items() <= unit.registers.items()


@pytest.mark.parametrize(
    ("found", "control", "value"),
    [
        ({0xFAF0: 1, 0xFAF1: 100}, "power_limit", 40),
        ({0xFA60: 1, 0xFA61: 100}, "power_factor_setpoint", 0.9),
        ({0xFA60: 1, 0xFA61: 100, 0xFA66: 12}, "reactive_power_setpoint", 30),
        ({0xFA60: 3, 0xFA61: 95, 0xFA66: 0}, "power_factor_setpoint", 0.9),
        ({0xFA60: 3, 0xFA66: 0}, "reactive_power_setpoint", 30),
        ({0xFA60: 3, 0xFA66: 0}, "reactive_mode", "off"),
        ({0xFA60: 0}, "reactive_mode", "var_by_voltage"),
        ({0xFA60: 1, 0xFA61: 100}, "reactive_mode", "cos_phi_by_power"),
    ],
)
async def test_a_conext_gets_back_a_mode_that_did_nothing(world, found, control, value):
    unit = conext(world.plant)
    unit.registers |= found
    await world.attach("roof", unit, access="installer")
    await world.start()
    for _ in range(2):
        assert (await world.command("roof", control, value, 30))["status"] == "ok"
    await asyncio.sleep(40)
    assert found.items() <= unit.registers.items()
    assert [event["status"] for event in world.events("command_expired")] == ["ok"]


async def test_no_release_ends_a_conexts_grid_function_that_was_there_before(world):
    unit = conext(world.plant)
    unit.registers[0xFA60] = 4
    await world.attach("roof", unit, access="installer")
    await world.start()
    await world.command("roof", "reactive_mode", "var_by_voltage", 60)
    assert (await world.command("roof", "power_factor_setpoint", 1))["status"] == "rejected"
    await asyncio.sleep(100)
    assert unit.registers[0xFA60] == 4


async def test_a_conext_keeps_a_mode_that_somebody_has_turned_off(world):
    unit = conext(world.plant)
    unit.registers |= {0xFA60: 1, 0xFA61: 100}
    await world.attach("roof", unit, access="installer")
    await world.start()
    await world.command("roof", "power_factor_setpoint", 0.9, 30)
    await asyncio.sleep(29)
    unit.registers[0xFA60] = 0
    await asyncio.sleep(10)
    assert unit.registers[0xFA60] == 0


@pytest.mark.parametrize(
    ("make", "found"),
    [
        (GOODWE, {47512: 700}),
        (SUNGROW, {13051: 9000}),
        (HUAWEI, {47083: 45, 47246: 1, 47248: 3300}),
        (SOLIS, {43136: 50}),
    ],
)
@pytest.mark.parametrize("end", ["its time", "auto"])
async def test_a_setpoint_leaves_each_register_as_it_was(world, make, found, end):
    unit = HYBRIDS[make](world.plant)
    unit.registers |= found
    await start(world, make, unit)
    expected = settings(unit) | ({47512: 0} if (make, end) == (GOODWE, "auto") else {})
    await world.command("roof", SETPOINT, -2000, 50)
    if end == "auto":
        await world.command("roof", MODE, "auto")
    await asyncio.sleep(60)
    assert settings(unit) == expected


@pytest.mark.parametrize(
    ("make", "found"), [(SUNGROW, {13050: 0xBB, 13051: 9000}), (SOLIS, {43136: 900})]
)
async def test_an_old_power_or_direction_never_acts_on_the_way_back(world, make, found):
    unit = HYBRIDS[make](world.plant)
    unit.registers |= found
    await start(world, make, unit)
    await world.command("roof", SETPOINT, -2000, 30)
    forced = []
    for address in found:
        on_write(unit, address, lambda store: (store(), forced.append(unit.battery.window)))
    await asyncio.sleep(40)
    assert {low for low, high in forced if low == high} <= {0, -2000}
    assert world.state("roof")[MODE] == "auto"


async def forced_without_a_record(world, make):
    if make == "gen24":
        await world.attach("roof", Gen24(world.plant), access="control")
    else:
        await attach(world, make)
    await world.start(20)
    await world.command("roof", SETPOINT, -2000, 40_000)  # No GEN24's timer holds that.
    await world.crash()
    world.lose_files()


@pytest.mark.parametrize("make", [GOODWE, SUNGROW, HUAWEI, SOLIS, "gen24"])
@pytest.mark.parametrize("command", [(SETPOINT, -2000, 60), (SETPOINT, 500, 60), (MODE, "auto")])
async def test_a_forced_charge_that_was_found_is_never_returned_to(world, make, command):
    await forced_without_a_record(world, make)
    world.tables["devices.roof"]["expire_after"] = 60
    await world.start(20)
    for _ in range(3):
        assert (await world.command("roof", *command))["status"] == "ok"
        await asyncio.sleep(30)
    await asyncio.sleep(60)
    assert world.state("roof")[MODE] == "auto"


@pytest.mark.parametrize("make", [GOODWE, SUNGROW])
@pytest.mark.parametrize("since", ["nothing", "a crash", "auto", "the app"])
async def test_the_owners_lasting_setpoint_is_returned_to_while_it_stands(world, make, since):
    unit = await start(world, make, interval=600)
    await world.command("roof", SETPOINT, -2000)
    if since == "a crash":
        await world.crash()
        await world.start()
    elif since != "nothing":
        registers = dict(settings(unit))
        if since == "auto":
            await world.command("roof", MODE, "auto")
            unit.registers |= registers
        else:
            unit.registers[47512 if make == GOODWE else 13051] = 3000
    await world.command("roof", MODE, "hold", 30)
    await asyncio.sleep(40)
    expected = -2000 if since in ("nothing", "a crash") else None
    assert world.state("roof")[SETPOINT] == expected


async def test_an_end_that_the_device_discards_is_owed_until_it_shows(world):
    unit = await start(world, DEYE)
    await world.command("roof", MODE, "charge_only", 30)
    take_writes(unit)
    mend = on_write(unit, 211, lambda store: None)
    await asyncio.sleep(600)
    [event] = world.events("command_expired")
    assert (event["status"], len(take_writes(unit))) == ("unverified", 3)
    await world.crash()
    mend()
    await world.start(60)
    assert unit.registers[211] == 85


STATUS_APART = """
[registers]
ac_power = { address = 0 }
_order = { address = 2 }
_in_force = { address = 4 }

[controls.power_limit]
reads = "_in_force"
min = 0
max = 100
actions = [{ writes = [{ key = "_order", to = "value" }] }]
"""


@pytest.mark.parametrize(("follows", "status"), [(True, "ok"), (False, "unverified")])
async def test_a_return_is_judged_by_the_value_of_the_control(world, tmp_path, follows, status):
    (tmp_path / "own.toml").write_text(STATUS_APART)
    unit = Unit()
    unit.registers = {0: 500, 1: 0, 2: 80, 3: 0, 4: 80}
    mend = on_write(unit, 2, lambda store: (store(), unit.put(4, [unit.registers[2]])))
    await start(world, "own.toml", unit)
    assert (await world.command("roof", "power_limit", 30, 30))["status"] == "ok"
    if not follows:
        mend()
    await asyncio.sleep(40)
    [event] = world.events("command_expired")
    assert (event["status"], event["value"]) == (status, 80 if follows else 30)


START_AND_STOP = """
[registers]
ac_power = { address = 0 }
_start = { address = 2 }
_stop = { address = 4 }
_watts = { address = 6 }
_running = { address = 8 }
_mode = [{ text = "auto", when = { _running = 0 } }, { text = "custom" }]
_setpoint = { sum = ["_watts"], when = { _running = 1 } }

[controls.battery_mode]
reads = "_mode"
actions = [{ value = "auto", writes = [{ key = "_stop", to = 1 }] }]

[controls.battery_power_setpoint]
reads = "_setpoint"
min = 0
max = 5000
actions = [{ writes = [{ key = "_watts", to = "value" }, { key = "_start", to = 1 }] }]
"""


async def test_a_device_that_stops_by_a_register_of_its_own(world, tmp_path):
    (tmp_path / "own.toml").write_text(START_AND_STOP)
    unit = Unit()
    unit.registers = dict.fromkeys(range(10), 0) | {0: 500}
    on_write(unit, 2, lambda store: unit.put(8, [unit.registers[8] | unit.writes[-1][1][0]]))
    on_write(unit, 4, lambda store: unit.put(8, [0]))
    await start(world, "own.toml", unit)
    for _ in range(2):
        assert (await world.command("roof", SETPOINT, 900, 30))["status"] == "ok"
        await asyncio.sleep(40)
        assert (unit.registers[8], world.events("command_expired")[-1]["status"]) == (0, "ok")
    take_writes(unit)
    await asyncio.sleep(8000)
    assert take_writes(unit) == []


async def test_a_mode_from_the_app_ends_a_lasting_charge_only(world):
    unit = await start(world, SUNGROW)
    await world.command("roof", MODE, "charge_only")
    unit.registers[13049] = 3
    await asyncio.sleep(10)
    assert (unit.registers[13049], unit.registers[33047]) == (3, 540)


async def test_a_forced_mode_at_no_power_is_not_returned_to(world):
    unit = HYBRIDS[SUNGROW](world.plant)
    unit.registers |= {13049: 2, 13050: 0xAA, 13051: 0}
    await start(world, SUNGROW, unit)
    await world.command("roof", SETPOINT, -1200, 30)
    await asyncio.sleep(40)
    assert unit.registers[13049] == 0
