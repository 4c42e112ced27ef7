import asyncio

import pytest

from sunwire.schema.errors import SunwireError
from sunwire.simulator.catalog import CATALOG
from sunwire.simulator.fronius import Symo
from sunwire.simulator.modbus import TcpBus
from tests.support.hybrids import lag_read_back, on_next_write, on_write
from tests.support.verifying import Owner, attach_simulated, falsify, verified, with_verdict
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time
GOODWE_MODE = 47511
# They take commands in registers that hold no setting, and return to their own by themselves.
BLIND = ("kostal", "sma-storage", "sunny_island", "solax-hybrid-g4", "fronius_ifp")
SOLAREDGE_COMMAND = 57357  # It has no value until the first command.


async def start(world, what="goodwe-et", sun=0, **keys):
    world.plant.fixed_sun = sun
    bus = await attach_simulated(world, what, **{"access": "control"} | keys)
    await world.start(30)
    return getattr(bus, "units", {})


def settings_of(units):
    return {number: dict(unit.registers) for number, unit in units.items()}


def changed_since(before, units):
    return {
        at: (before[number].get(at), unit.registers.get(at))
        for number, unit in units.items()
        for address, words in unit.writes
        for at in range(address, address + len(words))
        if before[number].get(at) != unit.registers.get(at) and at != SOLAREDGE_COMMAND
    }


async def tried(world, owner=None):
    return await verified(world, seconds=30, owner=owner, with_commands=True)


async def until_written(unit):
    while not unit.writes:
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("what", CATALOG)
async def test_each_make_obeys_and_is_left_as_it_was(world, what):
    has_battery = what not in ("datamanager", "fronius_ifp", "solarinvert", "conext_rl")
    units = await start(world, what, sun=0 if has_battery else 0.8, access="installer")
    before = settings_of(units)
    powers = [source.ac for source in world.plant.sources]
    outcome = await tried(world)
    assert with_verdict(outcome, "wrong") == []
    assert with_verdict(outcome, "right", "command")
    if what not in BLIND:
        assert with_verdict(outcome, "right", "put_back")
        assert changed_since(before, units) == {}
    await asyncio.sleep(200)
    assert [source.ac for source in world.plant.sources] == pytest.approx(powers, abs=50)


async def test_it_says_what_it_will_do_and_touches_only_everyday_controls(world):
    [inverter, _] = (await start(world, "gen24", sun=0.5, access="installer")).values()
    owner, lowest = Owner(), []
    trying = asyncio.create_task(tried(world, owner))
    while not trying.done():
        lowest.append((inverter.source.is_on, inverter.source.limit))
        await asyncio.sleep(0.5)
    assert min(lowest) >= (True, 10)
    claimed = {control for claims in world.on("gen24/claims") for control in claims}
    assert claimed >= {"power_limit", "battery_mode", "battery_power_setpoint"}
    assert all(f"({control})" in " ".join(owner.plan) for control in claimed)
    assert not claimed & {"enabled", "power_factor_setpoint", "reactive_power_setpoint"}


@pytest.mark.parametrize(
    ("access", "agrees", "with_commands"),
    [("control", True, False), ("control", False, True), ("read", True, True)],
)
async def test_nothing_is_written_unless_all_agree(world, access, agrees, with_commands):
    units = await start(world, access=access)
    outcome = await verified(world, owner=Owner(agrees), with_commands=with_commands)
    assert not units[247].writes
    assert {each.name for each in outcome.checks}.isdisjoint({"command", "put_back"})


async def test_a_device_that_takes_a_command_and_ignores_it_is_wrong(world):
    units = await start(world)
    units[247].obey = lambda: None
    before = settings_of(units)
    outcome = await tried(world)
    assert with_verdict(outcome, "right", "command") == []
    wrong = with_verdict(outcome, "wrong", "command")
    assert {"battery_mode", "battery_power_setpoint"} <= {each.keys[0] for each in wrong}
    assert "went from 2000 W to 2000 W, so it does not obey" in wrong[0].text
    assert changed_since(before, units) == {}


async def test_a_register_that_does_not_come_back_is_not_called_right(world):
    unit = (await start(world))[247]
    stores = []

    def store_only_once(store):
        if not stores:
            store()
        stores.append(store)

    on_write(unit, 45356, store_only_once)
    [check] = [each for each in (await tried(world)).checks if each.name == "put_back"]
    assert check.verdict == "undecided"
    assert "does not show that yet" in check.text


@pytest.mark.parametrize("delay", [0, 0.03, 0.3, 3])
@pytest.mark.parametrize("is_killed", [False, True])
async def test_all_is_put_back_when_the_asker_stops_or_dies(world, delay, is_killed):
    units = await start(world)
    units[247].obey = lambda: None
    before, owner = settings_of(units), Owner()
    trying = asyncio.create_task(tried(world, owner))
    await until_written(units[247])
    await asyncio.sleep(delay)
    if is_killed:
        trying.cancel()
        await asyncio.sleep(5)
    else:
        owner.stop.set()
        outcome = await asyncio.wait_for(trying, 5)
        assert with_verdict(outcome, "wrong") == []
        assert with_verdict(outcome, "right", "put_back")
    assert changed_since(before, units) == {}


@pytest.mark.parametrize("how", ["stop", "crash", "reload"])
async def test_a_trial_ends_whatever_happens_to_the_daemon(world, how):
    units = await start(world)
    before = settings_of(units)
    trying = asyncio.create_task(tried(world))
    while units[247].registers[GOODWE_MODE] != 11:
        await asyncio.sleep(0.1)
    if how == "reload":
        world.tables["devices.goodwe"]["interval"] = 4
        await world.reload()
        assert with_verdict(await trying, "wrong") == []
    else:
        await getattr(world, how)()
        with pytest.raises(SunwireError, match="has stopped meanwhile"):
            await trying
        await world.start(70)
    assert changed_since(before, units) == {}


@pytest.mark.parametrize("how", ["moved", "replaced"])
async def test_no_other_unit_gets_the_trials_that_were_agreed_to(world, how):
    world.plant.fixed_sun = 0.8
    bus = TcpBus({1: Symo(world.plant)})
    await world.attach_bus("roof", bus, driver="sunspec", framing="tcp", access="control")
    await world.start(30)
    trying = asyncio.create_task(tried(world))
    await asyncio.sleep(3)
    other = Symo(world.plant, serial="2")
    if how == "moved":
        await world.attach("roof", other, access="control")
    else:
        bus.units[1] = other
    world.tables["devices.roof"]["interval"] = 2
    await world.reload()
    assert "replaced since" in with_verdict(await trying, "undecided", "command")[0].text
    assert not other.writes


async def test_a_running_command_is_left_alone(world):
    unit = (await start(world))[247]
    await world.command("goodwe", "battery_power_setpoint", -1500, 3600)
    unit.writes.clear()
    outcome = await tried(world)
    assert not unit.writes
    assert "a command is running" in with_verdict(outcome, "undecided", "command")[0].text


async def test_a_forced_charge_from_the_makers_app_is_left_alone(world):
    unit = (await start(world))[247]
    unit.write(GOODWE_MODE, [11, 1500])
    await tried(world)
    assert not unit.writes
    assert unit.battery.power == pytest.approx(-1500)


async def test_the_owners_command_during_a_trial_stays(world):
    unit = (await start(world))[247]
    trying = asyncio.create_task(tried(world))
    while unit.registers[GOODWE_MODE] != 11:
        await asyncio.sleep(0.1)
    await world.command("goodwe", "battery_mode", "hold")
    assert with_verdict(await trying, "wrong") == []
    await asyncio.sleep(100)
    assert world.state("goodwe")["battery_mode"] == "hold"


async def test_a_power_that_is_wrong_judges_no_command(world):
    world.plant.fixed_sun = 0
    bus = await attach_simulated(world, "goodwe-et", access="control")
    falsify(world, "goodwe-et", "battery_power", 10)
    await world.start(30)
    outcome = await tried(world)
    assert with_verdict(outcome, "wrong", "balance")
    assert not bus.units[247].writes


async def test_an_old_read_back_is_no_accusation(world):
    units = await start(world, "sungrow-sh")
    lag_read_back(units[1], 120)
    before = settings_of(units)
    assert with_verdict(await tried(world), "wrong") == []
    await asyncio.sleep(1500)
    assert world.plant.sources[0].battery.power == pytest.approx(2000)
    assert changed_since(before, units) == {}


async def test_only_one_asker_tries_commands(world):
    await start(world)
    first = asyncio.create_task(tried(world))
    await asyncio.sleep(5)
    with pytest.raises(SunwireError, match="another verification"):
        await tried(world)
    assert with_verdict(await first, "right", "put_back")


async def test_a_register_that_the_device_changes_beside_a_command_is_named(world):
    unit = (await start(world))[247]
    on_write(unit, GOODWE_MODE, lambda store: (store(), unit.put(GOODWE_MODE + 1, [777])))
    [wrong] = with_verdict(await tried(world), "wrong", "put_back")
    assert "ems_power was 0 and is 777" in wrong.text


async def test_a_stop_waits_for_a_write_that_the_device_has_dropped(world):
    unit = (await start(world))[247]
    owner = Owner()
    trying = asyncio.create_task(tried(world, owner))
    await until_written(unit)
    await asyncio.sleep(2)
    on_next_write(unit, 45356, lambda store: None)
    owner.stop.set()
    assert with_verdict(await trying, "wrong") == []
    assert unit.registers[45356] == 10


async def test_a_load_that_ends_by_chance_is_no_effect(world):
    unit = (await start(world))[247]
    unit.obey = lambda: setattr(world.plant, "fixed_load", 100)
    assert with_verdict(await tried(world), "right", "command") == []


async def test_the_owners_setting_between_two_trials_is_no_fault(world):
    unit = (await start(world))[247]
    trying = asyncio.create_task(tried(world))
    while unit.registers[GOODWE_MODE] != 11:
        await asyncio.sleep(0.1)
    await world.command("goodwe", "battery_min_soc", 20)
    assert with_verdict(await trying, "wrong") == []
    assert unit.registers[45356] == 20


async def test_nothing_is_tried_during_a_power_cut(world):
    unit = (await start(world))[247]
    unit.registers[35187] = 2
    await tried(world)
    assert not unit.writes


@pytest.mark.parametrize("begins_first", [False, True])
async def test_no_trial_breaks_the_export_limit(world, begins_first):
    await start(world, "gen24", sun=0.5)
    await world.attach("shed", Symo(world.plant), access="control")
    world.plant.sources[-1].panels = 0
    if not begins_first:
        world.regulate("shed", limit=1000)
    await world.reload()
    trying, grid = asyncio.create_task(tried(world)), []
    await asyncio.sleep(3)
    world.regulate("shed", limit=1000)
    await world.reload()
    while not trying.done():
        grid.append(world.plant.grid)
        await asyncio.sleep(0.2)
    assert min(grid) > -1100
    assert any("export limit" in each.text for each in trying.result().checks)


async def test_a_stop_during_the_write_lifts_no_setting_but_a_trials(world):
    unit = (await start(world))[247]
    world.send("goodwe", "battery_min_soc", 30, 600)
    await until_written(unit)
    await world.stop()
    assert unit.registers[45356] == 30


@pytest.mark.parametrize("seconds_after_write", [0, 2])
async def test_a_stop_of_the_daemon_ends_the_trial_of_a_setting_too(world, seconds_after_write):
    unit = (await start(world))[247]
    trying = asyncio.create_task(tried(world))
    await until_written(unit)
    await asyncio.sleep(seconds_after_write)
    await world.stop()
    await asyncio.wait([trying])
    assert trying.exception()
    assert unit.registers[45356] == 10
