import asyncio
import re
import shutil
import signal
import socket
import subprocess
import tracemalloc

import pytest
from structlog.testing import capture_logs

from sunwire.config.model import Mqtt
from sunwire.mqtt.client import BrokerError, Client
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from tests.support.broker import needs_mosquitto, until

RETAINED = {
    "sunwire/bridge/availability",
    "sunwire/roof/availability",
    "sunwire/roof/info",
    "sunwire/roof/state",
    "homeassistant/device/sunwire_roof/config",
}


@pytest.fixture
async def roof(rig, still):
    gen24 = Gen24(still)
    await rig.attach("roof", gen24, interval=3600)
    return gen24


async def retained(rig, expected):
    late = await rig.watch()
    await until(lambda: expected <= late.latest.keys())
    return late


async def test_the_topics_of_the_contract_are_retained(rig, roof):
    await rig.start()
    await rig.mqtt.wait("sunwire/roof/availability")
    late = await retained(rig, RETAINED)
    assert {topic for topic, _, is_retained in late.messages if is_retained} == RETAINED
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]{12}Z", late.latest["sunwire/roof/state"]["time"])
    assert late.latest["sunwire/roof/info"]["fields"]["battery_soc"]["unit"] == "%"


async def test_the_daemon_starts_without_a_broker_and_refills_one_that_lost_everything(rig, roof):
    await rig.start(broker=False)
    await until(lambda: rig.daemon.pollers[0].device.online)
    for _ in range(2):
        await rig.broker.start()
        late = await retained(rig, RETAINED)
        assert late.latest["sunwire/bridge/availability"] == "online"
        late.close()
        rig.broker.stop()


async def test_value_topics_carry_changes_only(rig, still):
    rig.tables["mqtt"] |= {"value_topics": True, "base_topic": "home/pv"}
    await rig.attach("meter", Meter(still))
    await rig.start()
    for load in (500, 235.7):
        still.fixed_load = load
        await until(lambda: len(rig.mqtt.on("home/pv/meter/state/ac_power")) > 0)
        await rig.mqtt.wait("home/pv/meter/state/ac_power", lambda text, n=load: float(text) == n)
    assert rig.mqtt.on("home/pv/meter/state/ac_power") == ["500.0", "235.7"]
    assert rig.mqtt.on("home/pv/meter/state/status") == ["running"]


@pytest.mark.parametrize("state_file", ["kept", "lost"])
async def test_a_removed_device_is_cleared(rig, roof, still, state_file):
    await rig.attach("meter", Meter(still))
    await rig.start()
    await rig.state("roof", since=0)
    await rig.stop()
    if state_file == "lost":
        shutil.rmtree(rig.folder / "state")
    del rig.tables["devices.roof"]
    await rig.start()
    for topic in RETAINED - {"sunwire/bridge/availability"}:
        await rig.mqtt.wait(topic, lambda payload: payload == "")
    await rig.state("meter")
    assert rig.mqtt.latest["homeassistant/device/sunwire_meter/config"]


async def test_settings_are_cleared_when_installer_access_ends(rig, roof):
    rig.tables["devices.roof"]["access"] = "installer"
    await rig.start()
    assert (await rig.mqtt.wait("sunwire/roof/settings"))["121.WMax"] == 10000
    await rig.stop()
    rig.tables["devices.roof"]["access"] = "control"
    await rig.start()
    await rig.mqtt.wait("sunwire/roof/settings", lambda payload: payload == "")


async def test_discovery_is_repeated_when_home_assistant_starts(rig, roof):
    await rig.start()
    await rig.state("roof", since=0)
    since = rig.mark
    rig.mqtt.client.publish("homeassistant/status", "online")
    assert await rig.mqtt.wait("homeassistant/device/sunwire_roof/config", since=since)


@needs_mosquitto
@pytest.mark.parametrize("trouble", [signal.SIGKILL, signal.SIGSTOP], ids=["gone", "stuck"])
async def test_memory_is_bounded_while_the_broker_is_away(rig, trouble):
    await rig.broker.start()
    client = Client(Mqtt("127.0.0.1", rig.broker.port), "test")
    await client.open()
    rig.broker.process.send_signal(trouble)
    tracemalloc.start()
    for number in range(20_000):  # 40 MB
        client.retain("state", b"%1000d" % number)
        client.send("event", b"%1000d" % number)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    await client.close(patience=0)
    assert held < 2_000_000


@needs_mosquitto
@pytest.mark.parametrize("password", ["s3cret-right", "s3cret-wrong"], ids=["right", "wrong"])
async def test_login(rig, roof, password):
    users = rig.folder / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "sun", "s3cret-right"], check=True)
    await rig.broker.start(f"password_file {users}")
    (rig.folder / "password").write_text(password + "\n")
    rig.tables["mqtt"] |= {"username": "sun", "password_file": "password"}
    process = await rig.launch("run", "-c", rig.write(), "--log-level", "debug")
    lines = [""]
    while "broker" not in lines[-1]:
        lines.append((await asyncio.wait_for(process.stderr.readline(), 30)).decode())
    assert ("refused the login" if "wrong" in password else "connected") in lines[-1]
    assert "s3cret" not in "".join(lines)


@needs_mosquitto
@pytest.mark.parametrize("is_trusted", [True, False])
async def test_tls_verifies_the_certificate(rig, roof, is_trusted):
    key, cert = rig.folder / "key.pem", rig.folder / "cert.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert]
    subprocess.run(["openssl", *request.split(), *names], check=True, capture_output=True)
    settings = [f"certfile {cert}", f"keyfile {key}", f"cafile {cert}", "require_certificate true"]
    await rig.broker.start("allow_anonymous true", *settings)
    rig.tables["mqtt"] |= {"tls": True, "cert_file": "cert.pem", "key_file": "key.pem"}
    rig.tables["mqtt"] |= {"ca_file": "cert.pem"} if is_trusted else {}
    with capture_logs() as logs:
        await rig.start(broker=False)
        [said] = await until(
            lambda: [each["event"] for each in logs if "online" not in each["event"]]
        )
    assert ("connected" if is_trusted else "is not trusted") in said


async def test_a_broker_that_hangs_up_along_with_its_answer_has_not_accepted():
    async def accept_and_hang_up(reader, writer):
        await reader.read(1000)
        writer.write(b"\x20\x02\x00\x00")
        writer.get_extra_info("socket").shutdown(socket.SHUT_WR)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(accept_and_hang_up, "127.0.0.1", 0) as server:
        client = Client(Mqtt(*server.sockets[0].getsockname()), "test")
        with pytest.raises(BrokerError, match="did not accept"):
            await client.open()
