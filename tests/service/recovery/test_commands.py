"""Commands where restarts and reloads meet a lost or stale file, a new name or a new address."""

import asyncio

import pytest

from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import Refusal
from sunwire.state import store
from tests.support.sunspec import handmade
from tests.support.virtual import on_virtual_time
from tests.support.world import CONEXT_LIMIT, World, conext, set_limit_by_hand

pytestmark = on_virtual_time


async def lose_file(world):
    await world.stop()
    world.lose_files()
    await world.start()


async def change_base_topic(world):
    await world.stop()
    world.tables["mqtt"]["base_topic"] = "pv"
    await world.start()


async def lower_and_raise_access(world):
    tables = {name: dict(table) for name, table in world.tables.items()}
    world.tables["devices.roof"]["access"] = "read"
    world.tables.pop("site.export_limit", None)
    await world.reload()
    world.tables = tables
    await world.reload()


async def regulated(world, unit, **keys):
    await world.attach("roof", unit, access="control", interval=2)
    await world.attach("meter", Meter(world.plant), interval=2)
    world.regulate("roof", **keys)
    await world.start(40)
    return unit


async def dip_and_rise(world):
    for world.plant.fixed_load in (500, 6000):
        await asyncio.sleep(60)


@pytest.mark.parametrize("mishap", [lose_file, change_base_topic, lower_and_raise_access])
async def test_the_regulators_limit_never_becomes_the_ceiling(world, mishap):
    symo = await regulated(world, Symo(world.plant))
    assert symo.source.limit == pytest.approx(24, abs=1)
    await mishap(world)
    await dip_and_rise(world)
    assert symo.source.ac == pytest.approx(6000, abs=150)
    assert all(revert_time for _, (_, _, revert_time, _, is_on) in symo.writes if is_on)
    assert world.events("limit_found") == []


async def test_a_limit_without_timer_or_record_is_reported_once(world):
    world.plant.fixed_load = 1000
    unit = await regulated(world, conext(world.plant), min_write_interval=5)
    found = unit.source.limit
    await lose_file(world)
    await dip_and_rise(world)
    await world.stop()
    await world.start(60)
    [event] = world.events("limit_found")
    assert (event["value"], unit.source.limit) == (found, found)
    assert "sunwire set roof power_limit 100" in event["message"]
    await world.command("roof", "power_limit", 100)
    await asyncio.sleep(30)
    assert unit.source.limit == 100


@pytest.mark.parametrize(("control", "value"), [("power_limit", 30), ("enabled", False)])
async def test_a_value_that_a_datamanager_keeps_alive_is_reported_too(world, control, value):
    symo = await world.attach("roof", Symo(world.plant), access="control", interval=60)
    await world.start()
    await world.command("roof", control, value, 100)
    await lose_file(world)
    await asyncio.sleep(1000)
    assert (len(world.events("limit_found")), len(symo.writes)) == (1, 1)


@pytest.mark.parametrize(
    ("control", "value", "shown", "released"),
    [
        ("battery_power_setpoint", -3000, "battery_mode", "auto"),
        ("battery_mode", "hold", "battery_mode", "auto"),
        ("power_limit", 30, "power_limit", 100),
        ("enabled", False, "enabled", True),
        ("power_factor_setpoint", 0.9, "power_factor_setpoint", 1),
        ("reactive_power_setpoint", 20, "reactive_power_setpoint", 0),
    ],
)
async def test_a_value_with_a_timer_is_never_returned_to(world, control, value, shown, released):
    await world.attach("roof", Gen24(world.plant), access="installer")
    await world.start()
    await world.command("roof", control, value, 30)
    await lose_file(world)
    assert world.state("roof")[control] == value
    await world.command("roof", control, value, 30)
    await asyncio.sleep(40)
    assert world.state("roof")[shown] == released


async def test_a_timer_of_model_704_tells_the_value_to_return_to(world):
    limit = {"WMaxLimPct": 100, "WMaxLimPctRvrt": 100, "WMaxLimPct_SF": 0}
    switches = {"WMaxLimPctEna": 0, "WMaxLimPctEnaRvrt": 0, "WMaxLimPctRvrtTms": 0}
    unit = handmade("ACME", {103: {"W": 900, "St": 4}, 704: limit | switches})
    await world.attach("roof", unit, access="control")
    await world.start()
    await world.command("roof", "power_limit", 70)
    await world.command("roof", "power_limit", 30, 30)
    await lose_file(world)
    await world.command("roof", "power_limit", 30, 30)
    await asyncio.sleep(40)
    assert world.state("roof")["power_limit"] == 70


@pytest.mark.parametrize("mishap", [change_base_topic, lower_and_raise_access])
async def test_a_return_outlives_its_labels(world, mishap):
    unit = await world.attach("roof", conext(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 20, 8)
    await mishap(world)
    assert (unit.source.limit, len(world.copy_files())) == (100, 1)


@pytest.mark.parametrize("same", ["device", "path"])
async def test_a_second_daemon_leaves_the_file_of_a_stopped_one(world, monkeypatch, tmp_path, same):
    unit = await world.attach("roof", conext(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 20, 8)
    await world.stop()
    second = await World(tmp_path, monkeypatch).open()
    second.tables["mqtt"]["base_topic"] = "second"
    if same == "device":
        second.path = tmp_path / "second.toml"
        second.tables["devices.roof"] = world.tables["devices.roof"]
    else:
        await second.attach("roof", conext(world.plant, "RL2"), access="control")
    await second.start()
    assert unit.source.limit == 20
    await world.start()
    await second.close()
    assert unit.source.limit == 100


@pytest.mark.parametrize("make", [conext, Symo])
@pytest.mark.parametrize("lifetime", [20, 3600], ids=["ended", "still running"])
async def test_a_stale_file_overrules_no_later_decision(world, make, lifetime):
    unit = await world.attach("roof", make(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 30, lifetime)
    stale = world.copy_files()
    await asyncio.sleep(30)
    await world.command("roof", "power_limit", 60)
    await world.stop()
    world.restore_files(stale)
    unit.writes.clear()
    await world.start(60)
    assert (unit.source.limit, [*unit.writes]) == (60, [])


async def test_a_crash_between_the_save_and_the_write_leaves_nothing_standing(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 30, 40)
    saved = []
    unit.write = lambda *_: saved.append(world.copy_files())
    await world.command("roof", "power_limit", 20, 40)
    del unit.write
    await world.stop()
    world.restore_files(saved[0])
    await world.start(60)
    assert unit.source.limit == 100


@pytest.mark.parametrize("make", [conext, Symo])
@pytest.mark.parametrize("source", ["client", "timed client", "owner"])
async def test_a_claim_that_the_device_has_lost_is_written_again(world, make, source):
    unit = await world.attach("roof", make(world.plant), access="control", interval=1)
    world.serve("roof", min_write_interval=20)
    await world.start()
    if source == "owner":
        await world.command("roof", "power_limit", 30, 600)
    else:
        await world.client_writes(30, 600 if source == "timed client" else 0)
    for _ in range(2):
        await asyncio.sleep(2)
        set_limit_by_hand(unit, 100)
        await asyncio.sleep(10)
        assert unit.source.limit == (30 if source == "owner" else 100)
        await asyncio.sleep(9)
        assert unit.source.limit == 30
    assert len(unit.writes) == 3


async def test_an_untimed_command_is_written_once(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 30)
    set_limit_by_hand(unit, 100)
    await asyncio.sleep(100)
    assert len(unit.writes) == 1


async def test_a_fight_with_another_controller_slows_down(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 30, 3600)
    for _ in range(180):
        set_limit_by_hand(unit, 80)
        await asyncio.sleep(10)
    assert 10 < len(unit.writes) < 15


def refuse(address, values):
    raise Refusal(2)


@pytest.mark.parametrize("refusal", [3, 4])
async def test_a_refused_write_changes_nothing(world, refusal):
    """This unit has no ramp time, which only shows when the write is passed on."""
    limit = {"WMaxLimPct": 100, "WMaxLimPct_SF": 0, "WMaxLim_Ena": 0}
    unit = handmade("ACME", {103: {"W": 900, "St": 4}, 123: limit})
    await world.attach("roof", unit, access="control")
    world.serve("roof")
    await world.start()
    assert await world.client_writes(40, 3) == 0
    await asyncio.sleep(1)
    unit.write = refuse
    assert await world.client_writes(50, 600, ramp=5 if refusal == 3 else 0) == refusal
    del unit.write
    assert await world.client_reads() == [4000, 0, 3, 0, 1]
    await asyncio.sleep(3)
    assert world.state("roof")["power_limit"] == 100


async def test_a_refused_write_does_not_block_the_next(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    world.serve("roof", min_write_interval=300)
    await world.start()
    unit.write = refuse
    assert await world.client_writes(50, 600) == 4
    del unit.write
    await world.client_writes(40, 600)
    await asyncio.sleep(1)
    assert unit.registers[CONEXT_LIMIT] == 40


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("make", "control", "value"),
    [
        (Symo, "power_factor_setpoint", 0.9),
        (Symo, "121.WMax", 5000),
        (conext, "power_factor_setpoint", 0.9),
        (conext, "start_frequency", 50.5),
    ],
)
async def test_an_installers_command_is_undone_with_control_access(
    world, make, control, value, restarts
):
    unit = await world.attach("roof", make(world.plant), access="installer")
    await world.start()
    before = (world.state("roof") | world.on("/settings")[-1])[control]
    assert (await world.command("roof", control, value, 30))["status"] == "ok"
    world.tables["devices.roof"]["access"] = "control"
    if restarts:
        await world.stop()
        await world.start(40)
    else:
        await world.reload(40)
    [event] = world.events("command_expired")
    assert (event["status"], event["value"], len(unit.writes)) == ("ok", before, 2)
    assert (await world.command("roof", control, value))["status"] == "rejected"


async def pair(world, family, second_access):
    first, second = {
        "sunspec": (Symo(world.plant), Symo(world.plant, serial="2")),
        "conext": (conext(world.plant), conext(world.plant, "RL2")),
    }[family]
    await world.attach("roof", first, access="control", interval=30)
    await world.attach("barn", second, beside="roof", access=second_access, interval=30)
    await world.start()
    return first, second


@pytest.mark.parametrize("family", ["sunspec", "conext"])
@pytest.mark.parametrize("gap", ["none", "a failed poll", "a reload", "a restart"])
async def test_no_write_reaches_the_unit_that_has_taken_an_address(world, family, gap):
    first, second = await pair(world, family, "read")
    if gap == "a failed poll":
        first.is_present = False
        await asyncio.sleep(30)
        first.is_present = True
    world.exchange("roof", "barn", hangs_up=False)
    if gap == "a reload":
        world.tables["devices.roof"]["name"] = "Roof"
        world.begin_reload()
    elif gap == "a restart":
        second.is_present = False
        await world.stop()
        second.is_present = True
        second.is_awake = slow_to_answer(second)
        await world.start(0.3)
    result = await world.command("roof", "power_limit", 20)
    await asyncio.sleep(60)
    assert (result["status"], [*first.writes], [*second.writes]) == ("failed", [], [])


def slow_to_answer(unit):
    """Its gateway answers for it at first, so that the first poll takes a moment."""
    until = asyncio.get_running_loop().time() + 0.5
    return lambda: asyncio.get_running_loop().time() > until


@pytest.mark.parametrize("family", ["sunspec", "conext"])
async def test_returns_follow_their_units_to_new_addresses(world, family):
    units = await pair(world, family, "control")
    for name, own, timed in (("roof", 70, 20), ("barn", 80, 30)):
        await world.command(name, "power_limit", own)
        await world.command(name, "power_limit", timed, 100)
    world.exchange("roof", "barn")
    await asyncio.sleep(60)
    assert [unit.source.limit for unit in units] == [20, 30]
    await asyncio.sleep(60)
    assert [unit.source.limit for unit in units] == [70, 80]


async def test_two_units_with_one_serial_number_keep_their_own_claims(world):
    first = await world.attach("roof", Symo(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 20, 60)
    twin = await world.attach("barn", Symo(world.plant), access="control")
    await world.reload()
    assert (first.source.limit, world.on("barn/availability")) == (20, ["online"])
    await asyncio.sleep(60)
    assert (first.source.limit, [*twin.writes]) == (100, [])


async def test_an_inverter_at_the_meters_address_is_not_the_grid(world):
    symo = await regulated(world, Symo(world.plant), fallback=15)
    await world.attach("stranger", Symo(world.plant, serial="2"))
    world.exchange("meter", "stranger")
    await asyncio.sleep(5)
    before = world.state("site")
    await asyncio.sleep(100)
    after = world.state("site")
    assert (after["grid_power"], after["load_power"]) == (None, None)
    assert (after["export_limit_status"], symo.source.limit) == ("fallback", 15)
    assert all(after[key] == before[key] for key in ("energy_import", "energy_export"))
    assert "answers as an inverter" in world.events("alarm")[0]["message"]
    world.exchange("meter", "stranger")
    await asyncio.sleep(30)
    assert world.state("site")["grid_power"] is not None
    assert "answers as an inverter" in world.events("alarm_cleared")[0]["message"]


@pytest.mark.parametrize("delay", [0, 0.01, 0.5])
@pytest.mark.parametrize("change", ["access", "id", "nothing about it"])
async def test_a_command_waits_for_a_reload(world, change, delay):
    symo = Symo(world.plant)
    await world.attach("roof", symo, access="read" if change == "access" else "control", pause=0.2)
    world.tables["site"] = {}
    await world.start()
    world.tables["devices.roof"] |= {"access": "control", "name": "Roof"}
    name = "barn" if change == "id" else "roof"
    world.rename("roof", name)
    world.begin_reload()
    await asyncio.sleep(delay)
    assert (await world.command(name, "power_limit", 40))["status"] == "ok"
    assert symo.source.limit == 40


@pytest.mark.parametrize("change", ["the id", "the topics", "the login"])
async def test_commands_that_are_queued_when_a_reload_begins_are_carried_out(world, change):
    await world.attach("roof", Gen24(world.plant), access="control", pause=0.2)
    await world.start()
    for control, value in (("power_limit", 40), ("battery_mode", "hold"), ("battery_min_soc", 20)):
        world.send("roof", control, value)
    await asyncio.sleep(0.1)
    if change == "the id":
        world.rename("roof", "barn")
    else:
        world.tables["mqtt"] |= {"value_topics": True} if "topics" in change else {"username": "u"}
    await world.reload(20)
    assert [result["status"] for result in world.on("/result")] == ["ok"] * 3


async def test_no_command_is_missed_while_the_topics_change(world):
    await world.attach("roof", Symo(world.plant), access="control")
    await world.start()
    world.tables["homeassistant"] = {"enabled": False}
    world.begin_reload()
    sent = set()
    for _ in range(200):
        sent.add(world.send("roof", "power_limit", 50))
        await asyncio.sleep(0)
    await asyncio.sleep(10)
    assert {result["id"] for result in world.on("/result")} == sent


@pytest.mark.parametrize("has_been_polled", [True, False])
async def test_a_queued_command_stays_with_its_unit_through_a_reload(world, has_been_polled):
    await world.attach("roof", Gen24(world.plant), access="control", pause=0.2)
    other = await world.attach("barn", Gen24(world.plant, serial="2"), pause=0.2)
    await world.start()
    roof, barn = world.tables["devices.roof"], world.tables["devices.barn"]
    if not has_been_polled:
        roof["name"] = "Roof"
        await world.reload(0)
    world.send("roof", "battery_min_soc", 20)
    world.send("roof", "power_limit", 10)
    await asyncio.sleep(0.1)
    roof["port"], barn["port"] = barn["port"], roof["port"]
    await world.reload(30)
    assert ([*other.writes], len(world.on("/result"))) == ([], 2)


async def test_the_site_starts_from_every_file_that_it_has_saved(world, monkeypatch):
    await regulated(world, Symo(world.plant))
    files = []

    async def save_and_copy(save):
        save()
        files.append(world.copy_files())

    with monkeypatch.context() as patch:
        patch.setattr(store, "in_thread", save_and_copy)
        await world.command("site", "export_limit", 1000, 600)
        await world.command("site", "export_limit", 2000)
    limits = set()
    for each in files:
        await world.stop()
        world.restore_files(each)
        await world.start()
        limits.add(world.state("site")["export_limit"])
    assert limits == {1000, 2000}


async def test_a_stale_file_with_a_clients_limit_overrules_no_later_decision(world):
    symo = await world.attach("roof", Symo(world.plant), access="control")
    world.serve("roof")
    await world.start()
    await world.client_writes(30, 20)
    await asyncio.sleep(10)
    stale = world.copy_files()
    await asyncio.sleep(20)
    await world.command("roof", "power_limit", 60)
    await world.stop()
    world.restore_files(stale)
    symo.writes.clear()
    await world.start(60)
    assert (symo.source.limit, [*symo.writes]) == (60, [])


async def test_a_clients_limit_outlives_a_reboot_to_the_owners_value(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    world.serve("roof", min_write_interval=5)
    await world.start()
    await world.command("roof", "power_limit", 70)
    await world.client_writes(30)
    await world.stop()
    set_limit_by_hand(unit, 70)
    await world.start()
    assert (unit.source.limit, await world.client_reads()) == (30, [3000, 0, 0, 0, 1])


async def test_a_write_that_fails_after_its_answer_extends_nothing(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    world.serve("roof", min_write_interval=5)
    await world.start()
    await world.client_writes(40, 10)
    unit.write = refuse
    assert await world.client_writes(90, 3600) == 0
    await asyncio.sleep(6)
    del unit.write
    assert await world.client_reads() == [4000, 0, 10, 0, 1]
    await asyncio.sleep(6)
    assert unit.source.limit == 100


async def test_a_return_outlives_a_new_base_topic_along_with_a_new_address(world):
    unit = await world.attach("roof", conext(world.plant), access="control")
    await world.start()
    await world.command("roof", "power_limit", 20, 8)
    await world.attach("roof", unit, access="control")
    await change_base_topic(world)
    assert unit.source.limit == 100
