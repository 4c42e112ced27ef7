"""A wish to end something is never lost: not to an outage, a stop, or the removal of sunwire."""

import asyncio

import pytest
from structlog.testing import capture_logs

from sunwire.cli.common import toml_tables
from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.ifp import Inverter, SolarNet
from sunwire.simulator.modbus import TcpBus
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
    start,
    take_writes,
)
from tests.support.virtual import now, on_virtual_time
from tests.support.world import conext, set_limit_by_hand


def is_forced(unit):
    unit.is_awake()
    unit.refresh()
    least, most = unit.source.battery.window
    return least > 0 or most < 0


async def attach_any(world, make, **keys):
    if make in HYBRIDS:
        return await attach(world, make, **keys)
    return await world.attach("roof", make(world.plant), access="installer", **keys)


@on_virtual_time
@pytest.mark.parametrize(
    ("make", "command", "release"),
    [
        (GOODWE, (SETPOINT, 4500), (MODE, "auto")),
        (SUNGROW, (SETPOINT, 4500), (MODE, "auto")),
        (HUAWEI, (SETPOINT, 4500), (MODE, "auto")),
        (DEYE, (MODE, "charge_only"), (MODE, "auto")),
        (Gen24, (MODE, "hold"), (MODE, "auto")),
        (Symo, ("enabled", False), ("enabled", True)),
        (conext, ("power_limit", 30), ("power_limit", 100)),
        (conext, ("power_factor_setpoint", 0.9), ("power_factor_setpoint", 1)),
    ],
)
@pytest.mark.parametrize("expire_after", [None, 900])
@pytest.mark.parametrize("trouble", ["a gap", "offline", "offline and a crash"])
async def test_a_release_is_written_once_the_link_is_back(
    world, make, command, release, expire_after, trouble
):
    unit = await attach_any(world, make, **{"expire_after": 900} if expire_after else {})
    await world.start(20)
    await world.command("roof", *command)
    unit.is_present = False
    await asyncio.sleep(0 if trouble == "a gap" else 60)
    result = await world.command("roof", *release)
    assert result["status"] == "failed"
    assert "has ended, and this is written as soon as the device answers" in result["error"]
    await asyncio.sleep(1)
    assert command[1] not in [each["value"] for each in world.on("roof/claims")[-1].values()]
    if "crash" in trouble:
        await world.crash()
        await world.start()
    unit.is_present = True
    with capture_logs() as logs:
        await asyncio.sleep(40)
    assert world.state("roof")[release[0]] == release[1]
    assert any(it["event"].startswith("written") and it["log_level"] == "info" for it in logs)


@on_virtual_time
async def test_a_release_outlasts_its_own_lifetime_and_needs_no_record(world):
    unit = await attach(world, GOODWE, expire_after=60)
    unit.write(47511, [12, 4500])
    unit.is_present = False
    await world.start(40)
    assert (await world.command("roof", MODE, "auto"))["status"] == "failed"
    await asyncio.sleep(600)
    unit.is_present = True
    await asyncio.sleep(40)
    assert (unit.registers[47511], world.on("roof/claims")[-1]) == (1, {})


@on_virtual_time
async def test_any_other_command_to_an_offline_device_is_forgotten(world):
    unit = await start(world, GOODWE)
    unit.is_present = False
    await asyncio.sleep(60)
    assert "as soon as" not in (await world.command("roof", SETPOINT, -2000, 600))["error"]
    unit.is_present = True
    await asyncio.sleep(60)
    assert take_writes(unit) == []


@on_virtual_time
async def test_a_release_that_the_device_turns_down_is_given_up_in_the_end(world):
    symo = await attach_any(world, Symo)
    symo.allows_control = False
    await world.start()
    assert (await world.command("roof", "power_limit", 100))["status"] == "failed"
    await asyncio.sleep(3600)
    assert len(symo.writes) < 70


@on_virtual_time
async def test_a_timed_charge_is_taken_up_again_after_an_outage(world):
    unit = await start(world, SOLIS)
    await world.command("roof", SETPOINT, -3000, 7200)
    unit.is_present = False
    await asyncio.sleep(360)
    assert not is_forced(unit)
    unit.is_present = True
    await asyncio.sleep(30)
    assert (world.state("roof")[SETPOINT], world.on("roof/event")) == (-3000, [])
    await asyncio.sleep(6700)
    assert is_forced(unit)
    await asyncio.sleep(120)
    assert not is_forced(unit)


@on_virtual_time
@pytest.mark.parametrize("make", [GOODWE, SUNGROW])
@pytest.mark.parametrize(("latency", "lag"), [(0.25, 0), (0.25, 150), (1, 0)])
@pytest.mark.parametrize("stopped_for", [30, 700])
async def test_a_stop_ends_a_timed_charge_and_a_start_takes_it_up(
    world, make, latency, lag, stopped_for
):
    unit = await attach(world, make, latency=latency)
    await world.start(60)
    lag_read_back(unit, lag)
    await world.command("roof", SETPOINT, -2000, 600)
    began_at = now()
    await world.stop()
    assert now() - began_at <= 8
    assert unit.registers[47511 if make == GOODWE else 13049] == (make == GOODWE)
    await asyncio.sleep(stopped_for)
    await world.start(90)
    assert is_forced(unit) == (stopped_for < 600)
    await asyncio.sleep(600)
    assert not is_forced(unit)


@on_virtual_time
@pytest.mark.parametrize("tenths", range(0, 40, 3))
async def test_a_stop_at_any_instant_of_a_command_leaves_nothing_forced(world, tenths):
    unit = await start(world, SUNGROW, latency=0.25)
    world.send("roof", SETPOINT, -2000, 600)
    await asyncio.sleep(tenths / 10)
    await world.stop()
    assert unit.registers[13049] == 0


@on_virtual_time
async def test_a_stop_leaves_what_has_a_timer_and_what_is_lasting(world):
    huawei, goodwe = await attach(world, HUAWEI), await attach(world, GOODWE, name="barn")
    await world.start(20)
    await world.command("roof", SETPOINT, -2000, 600)
    await world.command("barn", SETPOINT, -2000)
    with capture_logs() as logs:
        await world.stop()
    assert (is_forced(huawei), is_forced(goodwe)) == (True, True)
    assert [each for each in logs if each["log_level"] == "warning"] == []


@on_virtual_time
@pytest.mark.parametrize("command", [(SETPOINT, -2000), ("feed_in_limit", 0)])
async def test_what_a_stop_cannot_end_is_logged(world, command):
    unit = await start(world, GOODWE, latency=0.1)
    await world.command("roof", *command, 600)
    world.wire_of("roof").is_lost = lambda: command[0] == SETPOINT
    began_at = now()
    with capture_logs() as logs:
        await world.stop()
    assert now() - began_at <= 8
    [warning] = [each for each in logs if each["log_level"] == "warning"]
    assert (warning["device"], warning["control"]) == ("roof", command[0])
    assert "stay in force" in warning["event"]
    assert unit.registers[47511 if command[0] == SETPOINT else 47509] in (11, 1)


async def test_put_back_ends_everything_for_good(rig, still):
    units = {make: HYBRIDS[make](still) for make in (GOODWE, DEYE)}
    for name, (make, unit) in zip(("roof", "barn"), units.items(), strict=True):
        wire = await rig.serve(TcpBus({unit.number: unit}))
        rig.add(name, wire, "register_map", map=make, unit=unit.number, access="installer")
    await rig.attach("shed", symo := Symo(still), access="control")
    await rig.attach("meter", Meter(still))
    rig.tables["site"] = {"grid_meter": "meter"}
    rig.tables["site.export_limit"] = {"devices": ["shed"]}
    before = {it: {at: it.registers[at] for at in it.writable} for it in units.values()}
    await rig.start()
    await rig.state("shed", lambda state: state["power_limit"] < 70)
    for command in [
        ("shed", "power_limit", 70),
        ("roof", SETPOINT, -2000),
        ("roof", "feed_in_limit", 0, 600),
        ("barn", MODE, "charge_only"),
    ]:
        assert (await rig.command(*command))["status"] == "ok"
    (rig.folder / "copy.toml").write_text(rig.path.read_text())
    for name in ("sunwire.toml", "copy.toml"):
        refused = await rig.cli("put-back", "--config", name)
        assert (refused.code, "sunwire is running" in refused.err) == (1, True)
    await rig.stop()
    done = await rig.cli("put-back")
    assert (done.code, done.out) == (0, "All that commands had overwritten is put back.\n")
    assert all(each.items() <= unit.registers.items() for unit, each in before.items())
    assert symo.source.limit == 70


@pytest.mark.parametrize("whose", ["the service's", "an earlier topic's", "of another address"])
async def test_put_back_finds_the_state_file(rig, still, whose):
    unit = HYBRIDS[DEYE](still)
    await rig.attach("roof", unit, "register_map", map=DEYE, access="control")
    await rig.start()
    await rig.state("roof")
    await rig.command("roof", MODE, "charge_only")
    await rig.stop()
    if whose == "the service's":
        for folder in ("etc/sunwire", "etc/systemd/system", "var/lib/private"):
            (rig.folder / folder).mkdir(parents=True)
        (rig.folder / "etc/systemd/system/sunwire.service").touch()
        (rig.folder / "state").rename(rig.folder / "var/lib/private/sunwire")
        path = rig.folder / "etc/sunwire/sunwire.toml"
        path.write_text(toml_tables(rig.tables))
    else:
        rig.tables["mqtt"]["base_topic"] = "solar"
        if whose == "of another address":
            await rig.attach("roof", unit, "register_map", map=DEYE, access="control")
        path = rig.write()
    assert (await rig.cli("put-back", "--config", path)).code == 0
    assert unit.registers[211] == 85


@pytest.mark.parametrize("content", ['{"version": 4, "dev', '{"version": 99}'])
async def test_put_back_leaves_a_file_that_it_cannot_read(rig, still, content):
    await rig.attach("roof", Symo(still))
    (file := rig.folder / "state/state.json").parent.mkdir()
    file.write_text(content)
    refused = await rig.cli("put-back", "--config", rig.write())
    assert (refused.code, "nothing was put back" in refused.err) == (1, True)
    assert file.read_text() == content


@on_virtual_time
async def test_put_back_does_not_vouch_for_a_corrupt_record(world):
    await start(world, DEYE)
    await world.command("roof", MODE, "charge_only")
    await world.stop()
    data = world.copy_files()["state.json"]
    world.restore_files({"state.json": data.replace(b'"claims":[', b'"claims":[7,')})
    [leftover] = await world.put_back()
    assert "is corrupt" in leftover


@on_virtual_time
async def test_a_renewed_command_outlasts_a_stop_on_a_slow_disk(world):
    unit = await start(world, GOODWE)
    world.disk.delay = 1.5
    for _ in range(5):
        await world.command("roof", SETPOINT, -2000, 180)
        await asyncio.sleep(60)
    began_at = now()
    await world.stop()
    assert now() - began_at <= 8
    await world.start(40)
    assert is_forced(unit)


@on_virtual_time
@pytest.mark.parametrize("obstacle", ["away", "read access", "removed"])
async def test_put_back_names_what_it_could_not(world, obstacle):
    unit = await start(world, DEYE)
    await world.command("roof", "feed_in_limit", 0, 600)
    await world.stop()
    unit.is_present = obstacle != "away"
    if obstacle == "read access":
        world.tables["devices.roof"]["access"] = "read"
    elif obstacle == "removed":
        await world.attach("meter", Meter(world.plant))
        del world.tables["devices.roof"]
    [leftover] = await world.put_back()
    assert "roof: feed_in_limit could not be put back to 5000" in leftover


@on_virtual_time
async def test_a_release_ends_what_somebody_has_forced_during_the_outage(world):
    unit = await start(world, GOODWE)
    await world.command("roof", SETPOINT, -2000, 3600)
    unit.is_present = False
    unit.write(47511, [3, 4500])
    await world.command("roof", MODE, "auto")
    unit.is_present = True
    await asyncio.sleep(40)
    assert unit.registers[47511] == 1


@on_virtual_time
@pytest.mark.parametrize("end", ["stop", "crash"])
@pytest.mark.parametrize("seconds", [0.1, 0.6, 1.1, 1.6])
async def test_a_release_during_another_commands_write_outlasts_the_run(world, end, seconds):
    unit = await start(world, GOODWE, latency=0.25)
    has_landed = asyncio.Event()
    on_next_write(unit, 47511, lambda store: (store(), has_landed.set()))
    world.send("roof", SETPOINT, 4500)
    await has_landed.wait()
    world.send("roof", MODE, "auto")
    await asyncio.sleep(seconds)
    await getattr(world, end)()
    await world.start(60)
    assert unit.registers[47511] == 1


@on_virtual_time
async def test_a_late_release_is_the_value_to_return_to_where_the_device_tells_none(world):
    unit = Inverter(world.plant)
    table = {"driver": "fronius_ifp", "unit": 1, "access": "control"}
    await world.attach_bus("roof", SolarNet("ring", {1: unit}), **table)
    await world.start()
    await world.command("roof", "power_limit", 30)
    unit.is_present = False
    await asyncio.sleep(60)
    await world.command("roof", "power_limit", 100)
    unit.is_present = True
    await asyncio.sleep(100)
    await world.command("roof", "power_limit", 50, 60)
    await asyncio.sleep(70)
    assert unit.source.limit == 100


@on_virtual_time
async def test_a_timed_release_that_has_run_out_lifts_no_setting_for_a_moment(world):
    unit = await attach_any(world, conext)
    await world.start()
    await world.command("roof", "power_limit", 70)
    unit.is_present = False
    await world.command("roof", "power_limit", 100, 60)
    await asyncio.sleep(600)
    take_writes(unit)
    unit.is_present = True
    await asyncio.sleep(60)
    assert (take_writes(unit), world.on("roof/claims")[-1]) == ([], {})


@on_virtual_time
@pytest.mark.parametrize("chosen", [[8, 0], [3, 1500], [12, 700]])
async def test_a_mode_that_is_chosen_during_a_stop_stays(world, chosen):
    unit = await start(world, GOODWE)
    await world.command("roof", SETPOINT, -2000, 3600)
    await world.stop()
    unit.write(47511, chosen)
    take_writes(unit)
    await world.start(30)
    assert (take_writes(unit), world.on("roof/claims")[-1]) == ([], {})


@on_virtual_time
@pytest.mark.parametrize("command", [(MODE, "hold"), (MODE, "charge_only"), (SETPOINT, 0)])
@pytest.mark.parametrize("is_discarded", [False, True])
async def test_put_back_gives_a_battery_back_or_says_that_it_has_not(world, command, is_discarded):
    unit = await start(world, GOODWE)
    await world.command("roof", *command)
    await world.stop()
    if is_discarded:
        on_write(unit, 47511, lambda store: None)
    leftovers = await world.put_back()
    assert (unit.registers[47511] == 1, len(leftovers)) == (not is_discarded, is_discarded)


@on_virtual_time
@pytest.mark.parametrize(("lifetime", "at_last"), [(None, 60), (300, 60), ("put back", 70)])
async def test_an_outranked_release_has_no_say_later(world, lifetime, at_last):
    unit = await attach_any(world, Symo)
    world.serve("roof")
    await world.start()
    await world.command("roof", "power_limit", 70)
    await world.client_writes(30)
    unit.is_present = False
    await world.command("roof", "power_limit", 100, lifetime and 300)
    unit.is_present = True
    if lifetime == "put back":
        await world.stop()
        assert await world.put_back() == []
    else:
        await asyncio.sleep(400)
        set_limit_by_hand(unit, 60)
        await asyncio.sleep(20)
        await world.client_writes(100, is_on=False)
        await asyncio.sleep(20)
    assert unit.source.limit == at_last


@on_virtual_time
async def test_a_late_release_is_followed_by_the_fallback(world):
    unit = await attach(world, GOODWE, expire_after=120)
    world.tables["devices.roof.fallback"] = {MODE: "hold"}
    await world.start(20)
    await world.command("roof", SETPOINT, -2000)
    unit.is_present = False
    unit.write(47511, [3, 4500])
    await world.command("roof", MODE, "auto")
    unit.is_present = True
    await asyncio.sleep(200)
    assert unit.registers[47511] == 8


@on_virtual_time
@pytest.mark.parametrize(("fallback", "mode"), [({}, 0), ({MODE: "hold"}, 2)])
async def test_a_release_past_its_lifetime_still_ends_a_forced_mode(world, fallback, mode):
    unit = await attach(world, SUNGROW, expire_after=60)
    world.tables["devices.roof.fallback"] = fallback
    unit.registers |= {13049: 2, 13050: 0xAA, 13051: 0}
    unit.is_present = False
    await world.start(40)
    await world.command("roof", MODE, "auto")
    await asyncio.sleep(200)
    unit.is_present = True
    await asyncio.sleep(60)
    assert (unit.registers[13049], unit.registers[13050]) == (mode, 0xCC)


@on_virtual_time
async def test_a_timed_release_during_a_write_returns_to_that_command(world):
    unit = await start(world, GOODWE, latency=0.25)
    await world.command("roof", SETPOINT, -3500)
    on_next_write(unit, 47511, lambda store: (store(), world.send("roof", MODE, "auto", 30)))
    await world.command("roof", SETPOINT, 4600)
    await asyncio.sleep(15)
    assert unit.registers[47511] == 1
    await asyncio.sleep(30)
    assert (unit.registers[47511], unit.registers[47512]) == (12, 4600)
