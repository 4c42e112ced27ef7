"""Brokers with limits, and a second daemon."""

import ssl
import subprocess

import pytest
from structlog.testing import capture_logs

from sunwire.config.model import Mqtt
from sunwire.mqtt import client as mqtt_client
from sunwire.mqtt.client import Client
from sunwire.mqtt.payloads import encode
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from tests.support.broker import needs_mosquitto, until
from tests.support.relay import Relay
from tests.support.rig import Rig
from tests.support.wires import capture

pytestmark = needs_mosquitto
SUBACK = 9


@pytest.fixture
def logs():
    with capture_logs() as entries:
        yield entries


async def warning(logs, words):
    return (await until(lambda: [each for each in logs if words in each["event"]]))[0]


async def test_discovery_messages_stay_under_64_kb(rig):
    await rig.attach("der", capture("dersec-emulator-7xx"), access="installer")
    await rig.start()
    await rig.state("der")
    pages = [each for topic, each in rig.mqtt.latest.items() if topic.startswith("homeassistant/")]
    info = rig.mqtt.latest["sunwire/der/info"]
    entities = [each for each in info["controls"].values() if each["type"] != "curve"]
    assert sum(len(page["components"]) for page in pages) == len(info["fields"]) + len(entities)
    assert max(len(encode(page)) for page in pages) < 64_000 < sum(map(len, map(encode, pages)))
    await rig.stop()
    rig.tables["devices.other"] = rig.tables.pop("devices.der") | {"access": "read"}
    await rig.start()
    await until(lambda: not any(p for t, p in rig.mqtt.latest.items() if "sunwire_der" in t))


@pytest.mark.parametrize("broker", ["tells its limit", "only hangs up"])
async def test_a_message_that_is_too_large_stops_no_other(rig, still, logs, broker):
    if broker == "tells its limit":
        await rig.start_broker("max_packet_size 8000")
    else:
        await rig.start_broker()
        await Relay().start(rig, lambda packet: packet if len(packet) < 8000 else None)
    await rig.attach("roof", Gen24(still), access="control")
    await rig.attach("meter", Meter(still))
    await rig.start()
    said = await warning(logs, "left out")
    assert said["topic"].startswith("homeassistant/device/")
    await rig.state("meter")
    logs.clear()
    for _ in range(20):
        await rig.state("roof")
    assert (await rig.command("roof", "power_limit", 50))["status"] == "ok"
    assert not [each for each in logs if "broker" in each["event"]]


@pytest.mark.parametrize(
    ("setting", "cause"), [("retain_available false", "retained messages"), ("max_qos 0", "QoS 1")]
)
async def test_what_a_broker_lacks_is_named_and_done_without(rig, still, logs, setting, cause):
    await rig.start_broker(setting)
    await rig.attach("roof", Gen24(still), access="control")
    await rig.start()
    await rig.state("roof")
    assert (await rig.command("roof", "power_limit", 50))["status"] == "ok"
    [said] = [each["event"] for each in logs if each["log_level"] == "warning"]
    assert cause in said


async def test_a_refused_subscription_is_named(rig, still, logs):
    await rig.start_broker()
    await Relay().start(rig, lambda it: it[:4] + b"\x80" + it[5:] if it[0] >> 4 == SUBACK else it)
    await rig.attach("meter", Meter(still))
    await rig.start()
    assert "sunwire/+/set/+" in (await warning(logs, "refused the subscription"))["event"]


@pytest.mark.parametrize("state_dir", ["its own", "the same"])
async def test_a_second_daemon_removes_nothing_and_is_warned(rig, still, logs, state_dir):
    await rig.attach("roof", Gen24(still))
    await rig.spawn()
    await rig.state("roof")
    (rig.folder / "second").mkdir()
    second = Rig(rig.folder / "second" if state_dir == "its own" else rig.folder)
    second.tables["mqtt"] = rig.tables["mqtt"] | {"client_id": "second"}
    await second.attach("meter", Meter(still))
    await second.start(broker=False)
    assert "base_topic" in (await warning(logs, "another sunwire has published"))["event"]
    await rig.state("meter")
    await second.close()
    assert "" not in [payload for _, payload, _ in rig.mqtt.messages]


@pytest.mark.parametrize(("host", "is_trusted"), [("localhost", True), ("127.0.0.1", False)])
async def test_certificates_as_mosquittos_manual_makes_them(rig, monkeypatch, host, is_trusted):
    def strict(**keys):  # as from Python 3.13 on
        context = default(**keys)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    default = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", strict)
    for command in (
        "req -new -x509 -days 9 -extensions v3_ca -nodes -keyout ca.key -out ca.crt -subj /CN=ca",
        "req -new -nodes -keyout server.key -out server.csr -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 9",
    ):
        subprocess.run(
            ["openssl", *command.split()], cwd=rig.folder, check=True, capture_output=True
        )
    files = [f"certfile {rig.folder}/server.crt", f"keyfile {rig.folder}/server.key"]
    await rig.broker.start("allow_anonymous true", *files)
    link = Client(Mqtt(host, rig.broker.port, tls=True, ca_file=f"{rig.folder}/ca.crt"), "test")
    if is_trusted:
        await link.open()
        assert link.connected.is_set()
    else:
        with pytest.raises(mqtt_client.BrokerError, match="not trusted"):
            await link.open()
    await link.close()
