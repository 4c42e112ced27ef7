"""Brokers with limits, bad links, and a second daemon."""

import asyncio
import ssl
import subprocess

import pytest
from structlog.testing import capture_logs

from sunwire.config.model import Mqtt
from sunwire.mqtt import client as mqtt_client
from sunwire.mqtt import outbox
from sunwire.mqtt.client import Client
from sunwire.mqtt.payloads import encode
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from tests.support.broker import needs_mosquitto, until
from tests.support.rig import Rig
from tests.support.wires import capture

pytestmark = needs_mosquitto
CONNECT, SUBACK = 1, 9


@pytest.fixture
def logs():
    with capture_logs() as entries:
        yield entries


async def warning(logs, words):
    return (await until(lambda: [each for each in logs if words in each["event"]]))[0]


class Relay:
    """Between sunwire and the broker. `change(packet)` returns what is passed on; None hangs up."""

    async def start(self, rig, change):
        await rig.start_broker()
        self.change, self._port = change, rig.broker.port
        server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        rig.tables["mqtt"]["port"] = server.sockets[0].getsockname()[1]
        rig.defer(server.close)
        return self

    async def _serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer))

    async def _pass(self, reader, writer):
        try:
            while True:
                packet, size = await reader.readexactly(1), 0
                for shift in (0, 7, 14, 21):
                    packet += await reader.readexactly(1)
                    size |= (packet[-1] & 0x7F) << shift
                    if packet[-1] < 0x80:
                        break
                packet += await reader.readexactly(size)
                if b"MQTT\5" in packet[:10] or (packet := self.change(packet)) is None:
                    break
                writer.write(packet)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        writer.close()


async def running_through_a_relay(rig, still):
    relay = await Relay().start(rig, lambda packet: packet)
    await rig.attach("roof", Gen24(still), access="control")
    await rig.start()
    await rig.state("roof")
    return relay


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


async def test_what_a_bad_link_got_left_out_comes_when_it_is_good(rig, still, logs, monkeypatch):
    monkeypatch.setattr(mqtt_client, "_HOUSEKEEPING", 0.1)
    monkeypatch.setattr(mqtt_client, "_SHORT_LIFE", 2)
    monkeypatch.setattr(outbox, "_FIRST_BAR", 1)
    relay = await running_through_a_relay(rig, still)
    relay.change = lambda it: None if b"roof/result" in it or b"roof/config" in it else it
    result = asyncio.create_task(rig.command("roof", "power_limit", 50))
    await until(lambda: sum("left out" in each["event"] for each in logs) == 2)
    since, relay.change = rig.mark, lambda packet: packet
    assert (await result)["status"] == "ok"
    await rig.mqtt.wait("homeassistant/device/sunwire_roof/config", since=since)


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
    await Relay().start(rig, lambda it: it[:4] + b"\x80" + it[5:] if it[0] >> 4 == SUBACK else it)
    await rig.attach("meter", Meter(still))
    await rig.start()
    assert "sunwire/+/set/+" in (await warning(logs, "refused the subscription"))["event"]


async def test_events_and_results_survive_a_half_open_connection(rig, still, monkeypatch):
    monkeypatch.setattr(mqtt_client, "_HOUSEKEEPING", 0.1)
    monkeypatch.setattr(mqtt_client, "_RECEIPT_TIMEOUT", 1)
    relay = await running_through_a_relay(rig, still)

    def swallow(packet):
        if packet[0] >> 4 == CONNECT:
            relay.change = lambda packet: packet
        return packet if packet[0] >> 4 == CONNECT or b"/set/power_limit" in packet else b""

    relay.change = swallow
    assert (await rig.command("roof", "power_limit", 50, 0.1))["status"] == "ok"
    await rig.event("roof", "command_expired")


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
