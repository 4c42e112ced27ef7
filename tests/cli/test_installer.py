"""The installer's steps. `.ci/guest` runs the whole of it, under a real systemd."""

import asyncio
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sunwire.config.load import load
from sunwire.simulator.fronius import Gen24
from tests.support.broker import free_port, needs_mosquitto

INSTALLER = Path(__file__).parents[2] / "systemd/install.sh"
DEVICE = '[devices.roof]  # Dach Süd\ndriver = "sunspec"\nhost = "h"\n'


async def step(*arguments):
    command = [sys.executable, "-m", "sunwire.cli.installer", *map(str, arguments)]
    return await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)


async def arrival(rig, since, patience=30):
    done = await step("report-arrival", rig.path, "--since", since, "--patience", patience)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize(
    "table",
    [
        "",
        '[mqtt]\nhost = "localhost"\n',
        '[MQTT]\nHost = "old"\ntls = False\nUsername = "old"\npassword = "old"\n',
        'mqtt = { host = "old", username = "old", password_file = "old" }\n',
    ],
)
async def test_the_broker_and_user_are_set_and_the_rest_stays(rig, table):
    rig.path.write_text(table + DEVICE)
    rig.path.chmod(0o640)
    (rig.folder / "mqtt_password").write_text("new\n")
    user = 'a"\\ $(b)\n[x]'
    done = await step("set-broker", rig.path, "--broker=ha", f"--user={user}", "--new-password")
    assert done.returncode == 0
    mqtt = load(rig.path).mqtt
    assert (mqtt.address, mqtt.username, mqtt.password) == (("ha", 1883), user, "new")
    assert DEVICE in rig.path.read_text()
    assert rig.path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("broker", "address"),
    [("10.0.0.2:1884", ("10.0.0.2", 1884)), ("mqtt://ha/", ("ha", 77)), ("[::1]:9", ("::1", 9))],
)
async def test_a_port_or_password_that_is_not_given_stays(rig, broker, address):
    rig.path.write_text('[mqtt]\nport = 77\nusername = "old"\npassword = "p"\n' + DEVICE)
    await step("set-broker", rig.path, f"--broker={broker}", "--user=u")
    mqtt = load(rig.path).mqtt
    assert (mqtt.address, mqtt.username, mqtt.password) == (address, "u", "p")


@pytest.mark.parametrize(
    "broker", ["http://ha:8123", "ha:mqtt", "[ha:1]:1", "mqtt://me:s3cret@ha:1883"]
)
async def test_a_wrong_broker_changes_nothing(rig, broker):
    rig.path.write_text(DEVICE)
    done = await step("set-broker", rig.path, f"--broker={broker}")
    assert (done.returncode, rig.path.read_text()) == (1, DEVICE)
    assert "such as 192.168.1.10:1883" in done.stderr
    assert "s3cret" not in done.stderr


async def test_it_names_the_devices_whose_values_arrive_and_those_that_are_silent(rig, still):
    started_at = time.time()
    await rig.attach("roof", Gen24(still))
    await rig.start()
    success = f"Values reach the broker at 127.0.0.1:{rig.broker.port}, from: roof.\n"
    assert await arrival(rig, started_at) == success
    rig.tables["devices.barn"] = {"driver": "sunspec", "host": "127.0.0.1", "port": free_port()}
    rig.write()
    assert await arrival(rig, started_at, 2) == (
        f"{success}No answer from: barn. `sunwire status` says why.\n"
    )


async def test_the_states_of_an_earlier_run_are_no_success(rig, still):
    await rig.attach("roof", Gen24(still))
    await rig.start()
    await rig.state("roof")
    await rig.stop()
    assert (await arrival(rig, time.time(), 1)).startswith("Values do NOT reach the broker")


@needs_mosquitto
async def test_a_broker_that_is_away_or_refuses_is_named_with_the_cure(rig, still):
    await rig.attach("roof", Gen24(still))
    rig.write()
    assert "do NOT reach the broker: cannot reach" in await arrival(rig, 0)
    await rig.broker.start("allow_anonymous false")
    said = await arrival(rig, 0)
    assert "refused the login" in said
    assert "run the installer again with --broker HOST --user NAME" in said


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["--help"], 0, "--broker"),
        (["--broker", "--user", "me"], 1, "--broker needs a value"),
        (["--user", "me", "--uninstall"], 1, "--uninstall takes nothing else"),
        (["--user", "me", "--password", "x"], 1, "--user asks for it"),
    ],
)
def test_help_and_wrong_flags_install_nothing(tmp_path, arguments, code, message):
    environment = {"DESTDIR": str(tmp_path), "PATH": "/usr/bin:/bin"}
    done = subprocess.run([INSTALLER, *arguments], env=environment, capture_output=True, text=True)
    assert (done.returncode, message in done.stdout + done.stderr) == (code, True)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("table", "address"),
    [
        ("", ("0.0.0.0", 8480)),
        ('[http]  # mine\nlisten = "127.0.0.1:81"\n', ("0.0.0.0", 81)),
        ('[HTTP]\nListen = "192.168.1.5:81"\nSetup = False\n', ("192.168.1.5", 81)),
        ('[http]\nlisten = "127.0.0.1:81"\nsetup = true\n', ("127.0.0.1", 81)),
    ],
)
async def test_setup_is_turned_on_and_its_address_is_told(rig, table, address):
    rig.path.write_text(table + DEVICE)
    assert (await step("has-setup", rig.path)).returncode == int("true" not in table)
    await step("turn-on-setup", rig.path)
    assert (load(rig.path).page, DEVICE in rig.path.read_text()) == ((address, True, ()), True)
    told = (await step("whats-next", rig.path)).stdout
    assert ("sunwire verify" in told, "0.0.0.0" in told) == (True, False)
    assert told.endswith(f":{address[1]}\n")
