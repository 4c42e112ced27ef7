"""From `scan` to `check` to `run` to the broker, with no edit in between."""

import re
import signal
import socket
import subprocess
import sys
import tomllib
from collections import Counter
from types import SimpleNamespace

import pytest

from sunwire.cli.scan import run
from sunwire.config.load import load
from sunwire.scan import nearby
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.modbus import RtuBus, TcpBus
from tests.support.broker import free_port
from tests.support.modbus import serve
from tests.support.wires import capture, case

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


async def test_a_second_scan_can_be_appended(rig, still):
    first, second = [await rig.serve(CATALOG["gen24"](still, Style()).bus) for _ in range(2)]
    for wire in (first, second, first):
        ran = await rig.cli("scan", f"127.0.0.1:{wire.port}", "--units", "1,200")
        with rig.path.open("a") as file:
            file.write(ran.out)
    config = load(rig.path)
    assert list(config.devices) == ["inverter", "meter", "inverter_2", "meter_2"]
    assert config.site.table.grid_meter == "meter"
    assert "Already configured as `inverter`" in ran.out
    assert [rig.path.read_text().count(each) for each in ("# [mqtt]", "# [http]")] == [1, 1]


async def test_the_suggested_tables_work_once_they_are_uncommented(rig, still):
    done = await scan(rig, await rig.serve(TcpBus({1: Symo(still)})), "--units", "1")
    assert tomllib.loads(done.out).keys() == {"devices", "site"}
    rig.path.write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", done.out))
    (rig.folder / "mqtt_password").write_text("secret\n")
    config = load(rig.path)
    assert (config.mqtt.username, config.mqtt.password) == ("sunwire", "secret")
    assert config.page.address == ("0.0.0.0", 8480)


async def test_a_table_that_the_file_has_is_not_suggested(rig, still):
    rig.path.write_text('[MQTT]\nhost = "broker"\n')
    done = await scan(rig, await rig.serve(TcpBus({1: Symo(still)})), "--units", "1")
    assert ("[mqtt]" in done.out, "# [http]" in done.out) == (False, True)


async def test_a_device_that_is_configured_by_name_is_not_added_again(rig, still):
    wire = await rig.attach("roof", Symo(still))
    rig.tables["devices.roof"]["host"] = "localhost"
    ran = await rig.cli("scan", f"127.0.0.1:{wire.port}", "--units", "1", "-c", rig.write())
    assert "Already configured as `roof`" in ran.out


def test_nothing_is_appended_to_a_file_in_utf_16(tmp_path):
    (path := tmp_path / "sunwire.toml").write_text("[mqtt]", encoding="utf-16")
    with path.open("a") as file:
        command = [sys.executable, "-m", "sunwire", "scan", str(tmp_path / "no-port")]
        ran = subprocess.run(command, stdout=file, stderr=subprocess.PIPE, text=True)
    assert ("save it as UTF-8" in ran.stderr, path.read_text("utf-16")) == (True, "[mqtt]")


async def test_a_network_is_searched_and_a_sunwire_in_it_is_left_out(rig, still):
    port = serve(rig, {126: {"device": "roof"}})
    rig.tables["modbus_server"]["listen"] = f"127.77.1.9:{port}"
    await rig.attach("roof", Symo(still))
    await rig.start()
    await rig.state("roof")
    for host, name in (("127.77.1.20", "gen24"), ("127.77.1.254", "datamanager")):
        await rig.serve(CATALOG[name](still, Style()).bus, port=port, host=host)
    ran = await rig.cli("scan", f"127.77.1.0/24:{port}", "--units", "1,126")
    found = tomllib.loads(ran.out)["devices"]
    assert [each["host"] for each in found.values()] == ["127.77.1.20", "127.77.1.254"]
    assert "Trying 254 addresses" in ran.err
    assert f"127.77.1.9:{port} is a sunwire" in ran.err


@pytest.mark.parametrize(
    ("target", "cure"), [("127.0.0.0/21", "at most a /22"), ("127.0.0/24", "neither a network")]
)
async def test_a_wrong_network_is_not_searched(rig, target, cure):
    assert ((ran := await rig.cli("scan", target)).code, cure in ran.err) == (2, True)


async def test_without_a_target_nothing_is_contacted(capsys, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", None)
    monkeypatch.setattr(nearby, "comports", lambda: [SimpleNamespace(device="/dev/ttyUSB7")])
    assert await run(SimpleNamespace(target=None)) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "sunwire scan /dev/ttyUSB7" in lines
    assert all(line.startswith(("#", "sunwire scan ")) and " 127." not in line for line in lines)


@pytest.mark.slow
async def test_a_slow_make_leaves_time_for_the_next_unit(rig):
    units = {1: case("solax-x3-hybrid-g4-15k"), 2: case("eastron-sdm630-basjes")}
    done = await scan(rig, await rig.serve(RtuBus(units)), "--framing", "rtu")
    assert {table["map"] for table in done.devices.values()} == {
        "solax-hybrid-g4",
        "eastron-sdm630",
    }


async def test_ctrl_c_prints_what_has_been_found(rig, still):
    wire = await rig.serve(RtuBus({1: Symo(still)}))
    process = await rig.launch("scan", f"127.0.0.1:{wire.port}", "--framing", "rtu")
    await process.stderr.readuntil(b"unit 1: Fronius")
    process.send_signal(signal.SIGINT)
    out, _ = await process.communicate()
    assert (process.returncode, [*tomllib.loads(out.decode())["devices"]]) == (130, ["inverter"])
