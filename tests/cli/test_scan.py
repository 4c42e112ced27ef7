"""From `scan` to `check` to `run` to the broker, with no edit in between."""

import tomllib
from collections import Counter

import pytest

from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.modbus import RtuBus, TcpBus
from tests.support.broker import free_port
from tests.support.wires import capture

FOUND = {
    "datamanager": {"inverter": 1, "meter": 240, "sensor": 245, "string_combiner": 101},
    "gen24": {"inverter": 1, "meter": 200},
    "fronius_ifp": {"inverter": 1, "sensor": 0},
    "solarinvert": {"inverter": 11, "wind_inverter": 12, "inverter_2": 13},
    "conext_rl": {"inverter": 1},
}


async def scan(rig, wire, *flags):
    done = await rig.cli("scan", wire.path or f"127.0.0.1:{wire.port}", *flags)
    done.devices = tomllib.loads(done.out).get("devices", {})
    return done


@pytest.mark.parametrize(
    ("name", "medium", "flags"),
    [
        ("datamanager", "tcp", []),
        ("gen24", "tcp", []),
        ("fronius_ifp", "serial", []),
        ("solarinvert", "serial", ["--timeout", "0.2", "--units", "10-14"]),
        ("conext_rl", "serial", ["--timeout", "0.2", "--units", "1,2"]),
        ("solarinvert", "gateway", ["--driver", "solarinvert"]),
        ("conext_rl", "gateway", ["--timeout", "0.2", "--units", "1"]),
    ],
)
async def test_the_output_is_a_working_configuration(rig, still, name, medium, flags):
    bus = CATALOG[name](still, Style(rtu=medium != "tcp")).bus
    wire = await rig.serve(bus, serial=medium == "serial")
    done = await scan(rig, wire, *flags)
    assert {key: table["unit"] for key, table in done.devices.items()} == FOUND[name]
    assert tomllib.loads(done.out)["site"] == (
        {"grid_meter": "meter"} if "meter" in FOUND[name] else {}
    )
    assert "Looking for" in done.err
    usual = {"fronius_ifp": 19200, "solarinvert": 57600, "conext_rl": 9600}
    assert done.devices["inverter"].get("baudrate") == (usual[name] if medium == "serial" else None)
    assert not any(unit.writes for unit in getattr(bus, "units", {}).values())
    rig.path.write_text(done.out)
    assert (await rig.cli("check")).code == 0
    await rig.start_broker()
    place = {"SUNWIRE_MQTT_HOST": "127.0.0.1", "SUNWIRE_MQTT_PORT": str(rig.broker.port)}
    await rig.launch("run", **place, XDG_STATE_HOME=str(rig.folder))
    for device in FOUND[name]:
        await rig.state(device, since=0, status="running")


async def test_unusual_ids_chains_and_odd_names(rig, still):
    symo = Symo(still)
    symo.set(1, {"Md": 'a"\n[x]\\'})
    units = {57: symo, 2: capture("solaredge-se7k-with-meter"), 126: capture("sma-sunny-boy-3.6")}
    done = await scan(rig, await rig.serve(TcpBus(units)))
    found = [
        (table["unit"], table.get("subdevice"), table["name"]) for table in done.devices.values()
    ]
    assert found == [
        (126, None, "SB3.6-1AV-41"),
        (2, None, "SE7K-RW0TEBNN4"),
        (2, 2, "N/A"),
        (57, None, 'a"[x]\\'),
    ]


async def test_a_device_that_answers_to_every_id_is_found_once(rig, still):
    done = await scan(rig, await rig.serve(TcpBus(dict.fromkeys(range(256), Gen24(still)))))
    assert list(done.devices) == ["inverter"]


async def test_finding_nothing_says_what_to_check_and_leaves_solarinverts_alone(rig):
    wire = await rig.serve(RtuBus({}), serial=True)
    done = await scan(rig, wire, "--timeout", "0.01", "--baudrate", "57600", "--units", "1,11")
    assert (done.code, done.out, "swap A and B" in done.err) == (1, "", True)
    assert Counter(request[0] for request in wire.requests) == {1: 2, 11: 2}
    done = await rig.cli("scan", f"127.0.0.1:{free_port()}")
    assert (done.code, "refused the connection" in done.err) == (1, True)
