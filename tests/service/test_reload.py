import json
import signal

import pytest

from sunwire.config.load import load
from sunwire.schema.errors import LineDown
from sunwire.simulator import ifp
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import RtuBus, Unit
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.broker import free_port, is_listening, until
from tests.support.modbus import connect, serve
from tests.support.wires import case


def reload(rig):
    rig.daemon.reload(load(rig.write()))


def never_offline(rig, *names):
    return all("offline" not in rig.mqtt.on(f"sunwire/{name}/availability") for name in names)


async def test_sighup_reloads_and_a_bad_file_changes_nothing(rig, still):
    await rig.attach("roof", Symo(still))
    await rig.spawn()
    await rig.state("roof")
    rig.path.write_text("[devices.roof]\ndriver = sunspec")
    rig.process.send_signal(signal.SIGHUP)
    while b"not reloaded" not in (line := await rig.process.stderr.readline()):
        assert line
    assert b" error " in line
    await rig.state("roof")
    await rig.attach("grid", Meter(still))
    rig.write()
    rig.process.send_signal(signal.SIGHUP)
    await rig.state("grid", status="running")
    assert never_offline(rig, "roof", "bridge")


async def test_a_file_named_by_a_relative_path_is_unchanged_at_the_first_reload(rig, still):
    await rig.attach("roof", Symo(still))
    await rig.start_broker()
    await rig.launch("run", "-c", rig.write().name)
    await rig.state("roof")
    ran = await rig.cli("reload", "-c", rig.path.name)
    assert (ran.code, ran.out) == (0, "Reloaded. Changed: nothing.\n")


async def test_the_reload_command_tells_the_daemons_own_verdict(rig, still):
    ran = await rig.cli("reload", "-c", rig.write())
    assert (ran.code, "no running sunwire" in ran.err) == (1, True)
    await rig.attach("roof", Symo(still))
    await rig.start()
    await rig.state("roof")
    broker = rig.tables["mqtt"]
    rig.tables["mqtt"] = broker | {"tls": True, "ca_file": "missing.pem"}
    ran = await rig.cli("reload", "-c", rig.write())
    assert (ran.code, "`ca_file`" in ran.err) == (2, True)

    rig.tables["mqtt"] = broker | {"value_topics": True}
    rig.tables["devices.roof"]["access"] = "control"
    ran = await rig.cli("reload", "-c", rig.write())
    assert (ran.code, ran.out, ran.err) == (0, "Reloaded. Changed: bridge, roof.\n", "")
    assert (await rig.command("roof", "power_limit", 40))["status"] == "ok"
    assert never_offline(rig, "roof", "bridge")


async def test_devices_come_change_and_go_on_a_line_that_stays_open(rig, still):
    units = {1: Symo(still), 2: Symo(still), 240: Meter(still)}
    wire = await rig.serve(RtuBus(units), serial=True)
    rig.add("roof", wire, access="control")
    rig.add("barn", wire, unit=2, access="control")
    await rig.start()
    await rig.state("barn")
    kept = rig.daemon.pollers[0]
    for name in ("roof", "barn"):
        await rig.command(name, "power_limit", 80)
        await rig.command(name, "power_limit", 40, 4)
    rig.add("grid", wire, unit=240)
    rig.tables["devices.barn"]["name"] = "The barn"
    reload(rig)
    await rig.mqtt.wait("sunwire/barn/info", lambda info: info["name"] == "The barn")
    await rig.state("grid")
    for name in ("roof", "barn"):
        await rig.event(name, "command_expired")
        await rig.state(name, power_limit=80)

    table = rig.tables.pop("devices.grid")
    reload(rig)
    await until(lambda: not rig.mqtt.latest.get("sunwire/grid/info"))
    rig.tables["devices.grid"] = table
    reload(rig)
    await rig.state("grid", status="running")
    assert rig.daemon.pollers[0] is kept
    assert never_offline(rig, "roof", "barn", "bridge")


async def test_a_built_in_map_counts_as_unchanged(rig):
    await rig.attach("roof", case("goodwe-gw10k-et"), "register_map", map="goodwe-et")
    await rig.start()
    [kept] = rig.daemon.pollers
    rig.tables["http"] = {"listen": f"127.0.0.1:{(port := free_port())}"}
    reload(rig)
    await until(lambda: is_listening(port))
    assert rig.daemon.pollers == [kept]


async def test_an_own_map_has_changed_when_true_becomes_one(rig):
    registers = "_flag = { address = 1 }\nac_power = { address = 0, when = { _flag = true } }"
    (own := rig.folder / "own.toml").write_text(f"[registers]\n{registers}")
    (unit := Unit()).put(0, [500, 0])
    await rig.attach("roof", unit, "register_map", map="own.toml")
    await rig.start()
    await rig.state("roof", ac_power=500)
    own.write_text(own.read_text().replace("true", "1"))
    reload(rig)
    await rig.state("roof", lambda state: state.get("ac_power") is None)


async def test_the_export_limit_and_a_modbus_client_carry_on(rig, still):
    await rig.attach("roof", symo := Symo(still), access="control")
    await rig.attach("grid", Meter(still))
    rig.tables |= {"site": {"grid_meter": "grid"}, "site.export_limit": {"devices": ["roof"]}}
    port = serve(rig, {126: {"device": "roof"}})
    await rig.start()
    await rig.state("roof", lambda state: state["power_limit"] < 100)
    client = await connect(rig, port)
    await rig.attach("other", Meter(still))
    reload(rig)
    await rig.state("other")
    for _ in range(30):
        await rig.state("site", export_limit_status="limiting")
    assert await client.read(40000, 1) == [0x5375]
    assert all(words[-1] == 1 for _, words in symo.writes)

    del rig.tables["site.export_limit"]
    reload(rig)
    await rig.state("roof", power_limit=100)


@pytest.mark.parametrize("change", [{"value_topics": True}, {"base_topic": "pv"}])
async def test_a_new_broker_setting_keeps_counters_and_timed_commands(rig, still, change):
    await rig.attach("roof", symo := Symo(still), access="control")
    rig.tables["site"] = {}
    await rig.start()
    await rig.state("site", lambda state: state["pv_power"])
    symo.source.energy += 2
    made = (await rig.state("site", lambda state: state["pv_energy"]))["pv_energy"]
    await rig.command("roof", "power_limit", 40, 2)
    rig.tables["mqtt"] |= change
    reload(rig)
    base = change.get("base_topic", "sunwire")
    await rig.mqtt.wait(f"{base}/roof/event", lambda event: event["type"] == "command_expired")
    assert (await rig.mqtt.wait(f"{base}/site/state", since=rig.mark))["pv_energy"] == made
    assert never_offline(rig, "roof", "bridge") == (base == "sunwire")
    assert len([*(rig.folder / "state").glob("*.json")]) == 1


async def test_broker_settings_that_fail_leave_nothing_online(rig, still):
    await rig.attach("roof", Symo(still))
    await rig.start()
    await rig.state("roof")
    rig.tables["mqtt"]["tls"] = True
    reload(rig)
    for name in ("roof", "bridge"):
        await rig.mqtt.wait(f"sunwire/{name}/availability", lambda it: it == "offline")


async def test_value_topics_that_are_turned_off_are_cleared(rig, still):
    await rig.attach("roof", Symo(still))
    rig.tables["mqtt"]["value_topics"] = True
    await rig.start()
    await rig.mqtt.wait("sunwire/roof/state/status")
    rig.tables["mqtt"]["value_topics"] = False
    reload(rig)
    await until(lambda: not rig.mqtt.latest.get("sunwire/roof/state/status"))


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_renamed_inverter_keeps_its_claims(rig, still, restarts):
    await rig.attach("roof", symo := Symo(still), access="control")
    await rig.attach("grid", Meter(still))
    rig.tables |= {"site": {"grid_meter": "grid"}, "site.export_limit": {"devices": ["roof"]}}
    await rig.start()
    await rig.state("roof")
    await rig.command("roof", "power_limit", 90)
    await rig.state("roof", lambda state: state["power_limit"] < 60)
    rig.tables["devices.barn"] = rig.tables.pop("devices.roof")
    rig.tables["site.export_limit"]["devices"] = ["barn"]
    if restarts:
        await rig.stop()
        await rig.start()
    else:
        reload(rig)
    await rig.state("barn", lambda state: state["ac_power"])
    await rig.command("site", "export_limit_enabled", False)
    await until(lambda: symo.source.limit == 90)


@pytest.mark.parametrize("case", ["exchanged", "away for a start", "without a serial number"])
async def test_claims_follow_their_unit(rig, still, case):
    if case == "without a serial number":
        wire = await rig.serve(
            ifp.SolarNet("card", {1: (unit := ifp.Inverter(still))}), serial=True
        )
        rig.add("roof", wire, "fronius_ifp", access="control")
    else:
        await rig.attach("roof", unit := Symo(still), access="control")
    await rig.attach("barn", Symo(still, serial="2"), access="control")
    await rig.start()
    await rig.state("barn", since=0, status="running")
    await rig.state("roof", status="running")
    await rig.command("roof", "power_limit", 40, 5)
    await rig.stop()
    tables = rig.tables
    if case == "exchanged":
        tables["devices.roof"], tables["devices.barn"] = (
            tables["devices.barn"],
            tables["devices.roof"],
        )
    else:
        tables["devices.shed"] = tables.pop("devices.roof")
    if case == "away for a start":
        unit.is_present = False
        await rig.start()
        await rig.state("shed", status="offline")
        await rig.stop()
        unit.is_present = True
    await rig.start()
    await rig.event("barn" if case == "exchanged" else "shed", "command_expired")
    assert unit.source.limit == 100


async def test_a_setpoint_is_kept_alive_across_a_reload_of_its_device(rig, still):
    await rig.attach(
        "cellar", SolarInvert(still, "battery"), "solarinvert", serial=True, access="control"
    )
    rig.tables["devices.cellar"] |= {"battery_voltage_min": 44, "battery_voltage_max": 56}
    await rig.start()
    await rig.state("cellar")
    await rig.command("cellar", "battery_power_setpoint", 300)
    rig.tables["devices.cellar"]["name"] = "The cellar"
    reload(rig)
    await rig.mqtt.wait("sunwire/cellar/info", lambda info: info["name"] == "The cellar")
    assert await rig.state("cellar", battery_power_setpoint=300)


async def test_the_fallback_lasts_through_a_reload_and_ends_with_its_cause(rig, still):
    await rig.attach("roof", Symo(still), access="control")
    await rig.attach("grid", Meter(still))
    rig.tables["site"] = {"grid_topic": "nothing", "grid_timeout": 1}
    rig.tables["site.export_limit"] = {"devices": ["roof"]}
    await rig.start()
    await rig.state("site", export_limit_status="fallback")
    since, rig.tables["site"]["name"] = rig.mark, "Home"
    reload(rig)
    await rig.mqtt.wait("sunwire/site/info", lambda info: info["name"] == "Home")
    await rig.state("site")
    assert {it["export_limit_status"] for it in rig.mqtt.on("sunwire/site/state", since)} == {
        "fallback"
    }
    rig.tables["site"] = {"grid_meter": "grid"}
    reload(rig)
    await rig.event("site", "alarm_cleared", since)


async def test_a_line_that_is_given_up_is_not_opened_again(rig, still):
    await rig.attach("roof", Symo(still), serial=True)
    await rig.attach("grid", Meter(still))
    await rig.start()
    await rig.state("roof")
    old = rig.daemon.pollers[0]
    del rig.tables["devices.roof"]
    reload(rig)
    await until(lambda: not rig.mqtt.latest.get("sunwire/roof/info"))
    with pytest.raises(LineDown, match="reconfigured"):  # as a `read` that is under way would
        await old.driver.identify()


async def test_a_configuration_error_has_its_priority_in_the_journal(rig):
    rig.path.write_text("[devices.roof]\nhots = 1")
    for style, start in (("journal", "<3>"), ("json", "{")):
        ran = await rig.cli("run", "--log-format", style)
        assert [line[: len(start)] for line in ran.err.splitlines()] == [start] * 2
    assert json.loads(ran.err.splitlines()[0])["level"] == "error"
