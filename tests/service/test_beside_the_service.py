"""Commands that are run while the service is installed, or running."""

import asyncio
import json
from pathlib import Path

import pytest

from sunwire.config.load import load
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.fronius import Symo
from tests.support.broker import needs_mosquitto
from tests.support.wires import case

DEVICE = '[devices.a]\ndriver = "sunspec"\nhost = "a"\n'


@pytest.mark.parametrize("family", CATALOG)
async def test_read_and_dump_ask_the_daemon_that_holds_the_port(rig, still, family):
    simulated = CATALOG[family](still, Style(rtu=True))
    name, keys = next(iter(simulated.devices.items()))
    rig.add(name, await rig.serve(simulated.bus, serial=True), **keys)
    rig.write()
    commands = (("read", "--json", "--all"), ("dump", name))
    alone = [await rig.cli(*each) for each in commands]
    await rig.start()
    await rig.state(name)
    read, dump = [await rig.cli(*each, "--trace") for each in commands]
    assert "asked the running sunwire" in read.err
    assert (" sent " in read.err, "not reloaded" in read.err) == (True, False)
    assert json.loads(read.out)[name].keys() == json.loads(alone[0].out)[name].keys()
    assert (dump.code, bool(dump.out)) == (alone[1].code, bool(alone[1].out))
    assert rig.daemon.pollers[0].counts.failed == 0


async def test_a_host_is_asked_through_the_daemon_unless_it_is_set_up_otherwise(rig):
    await rig.attach("roof", case("goodwe-gw10k-et"), "register_map", map="goodwe-et")
    await rig.start()
    await rig.state("roof")
    assert "asked the running" in (await rig.cli("read")).err
    rig.tables["devices.roof"]["timeout"] = 7
    rig.write()
    assert ((ran := await rig.cli("read")).code, ran.err) == (0, "")


async def test_the_daemon_says_what_it_cannot_answer(rig, still):
    wire = await rig.attach("roof", symo := Symo(still), serial=True, timeout=0.2)
    await rig.start()
    await rig.state("roof")
    symo.is_present = False
    await rig.state("roof", status="offline")
    assert "roof: no answer" in (await rig.cli("read")).err
    rig.add("barn", wire, unit=2)
    rig.write()
    assert ((ran := await rig.cli("read", "barn")).code, "reload it" in ran.err) == (1, True)


@pytest.fixture
def installed(tmp_path):
    (tmp_path / "etc/systemd/system").mkdir(parents=True)
    (tmp_path / "etc/systemd/system/sunwire.service").touch()
    (folder := tmp_path / "etc/sunwire").mkdir()
    (folder / "sunwire.toml").touch()
    for name in ("mqtt_password", "secret"):
        (folder / name).write_text("x")
        (folder / name).chmod(0o600)
    for each in (folder, folder.parent, folder / "sunwire.toml"):
        each.chmod(0o755)
    return folder / "sunwire.toml"


@pytest.mark.parametrize(
    ("mode", "top", "cure"),
    [
        (0o644, 'mqtt = {username = "u", password_file = "mqtt_password"}', ""),
        (0o600, "", "sudo chmod 644"),
        (0o600, 'mqtt = {username = "u", password = "x"}', "remove `password`, and run: sudo"),
        (0o644, 'mqtt = {username = "u", password_file = "secret"}', "remove `password_file`"),
        (0o644, 'state_dir = "/srv/sunwire"', "remove `state_dir`"),
    ],
)
async def test_check_knows_what_the_service_cannot_read(rig, installed, mode, top, cure):
    installed.write_text(f"{top}\n{DEVICE}")
    installed.chmod(mode)
    ran = await rig.cli("check", "-c", installed)
    assert (ran.code, cure in ran.err) == (2 if cure else 0, True)


def test_the_service_gets_its_password_as_a_credential(installed, tmp_path, monkeypatch):
    (tmp_path / "mqtt_password").write_text("handed over")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    installed.write_text(f'mqtt = {{username = "u", password_file = "mqtt_password"}}\n{DEVICE}')
    mqtt = load(installed).mqtt
    assert mqtt.password == "handed over"
    assert f"{installed.parent}/mqtt_password" in mqtt.password_place


@needs_mosquitto
async def test_a_refused_login_names_the_place_of_the_password(rig, still):
    await rig.broker.start("allow_anonymous false")
    await rig.attach("roof", Symo(still))
    rig.tables["mqtt"]["username"] = "u"
    (rig.folder / "mqtt_password").write_text("hunter2")
    rig.write()
    said = (await rig.cli("set", "roof", "power_limit", 1)).err
    assert (f"{rig.folder}/mqtt_password" in said, "hunter2" in said) == (True, False)
    said = (await rig.cli("set", "roof", "power_limit", 1, SUNWIRE_MQTT_PASSWORD="x")).err
    assert "$SUNWIRE_MQTT_PASSWORD" in said


async def test_idle_connections_to_the_control_socket_use_up_no_descriptors(rig, still):
    await rig.attach("roof", Symo(still))
    await rig.spawn()
    await rig.state("roof", since=0)
    descriptors = Path(f"/proc/{rig.process.pid}/fd")
    own = {each.readlink().name.removeprefix("socket:[")[:-1] for each in descriptors.iterdir()}
    rows = [line.split() for line in Path("/proc/net/unix").read_text().splitlines()]
    [name] = [row[-1] for row in rows if row[6] in own and row[-1].startswith("@sunwire")]
    connections = [await asyncio.open_unix_connection(f"\0{name[1:]}") for _ in range(90)]
    assert (await rig.cli("status")).code == 0
    assert len([*descriptors.iterdir()]) < 50
    for _, writer in connections:
        writer.close()
