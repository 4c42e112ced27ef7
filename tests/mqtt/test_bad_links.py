"""A link to the broker that breaks or goes silent, with the daemon's real waits on virtual time."""

import asyncio

from structlog.testing import capture_logs

from sunwire.simulator.fronius import Gen24
from tests.support.broker import until
from tests.support.loop_broker import CONNECT
from tests.support.relay import Relay
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time


def unchanged(packet):
    return packet


async def start_through_a_relay(world):
    relay = await Relay().start(world, unchanged)
    await world.attach("roof", Gen24(world.plant), access="control")
    await world.start(seconds=1)
    assert world.state("roof")["status"] == "running"
    return relay


async def test_what_a_bad_link_got_left_out_comes_when_it_is_good(world):
    def hang_up_on_two_topics(packet):
        return None if b"roof/result" in packet or b"roof/config" in packet else packet

    relay = await start_through_a_relay(world)
    relay.change = hang_up_on_two_topics
    with capture_logs() as logs:
        world.send("roof", "power_limit", 50)
        await until(lambda: sum("left out" in each["event"] for each in logs) == 2)

    since = len(world.messages)
    relay.change = unchanged
    await asyncio.sleep(30)
    assert [result["status"] for result in world.on("/roof/result", since)] == ["ok"]
    assert world.on("homeassistant/device/sunwire_roof/config", since)


async def test_events_and_results_survive_a_half_open_connection(world):
    def swallow_until_the_next_connection(packet):
        if packet[0] >> 4 == CONNECT:
            relay.change = unchanged
            return packet
        return packet if b"/set/power_limit" in packet else b""

    relay = await start_through_a_relay(world)
    relay.change = swallow_until_the_next_connection
    assert (await world.command("roof", "power_limit", 50, 0.1))["status"] == "ok"
    await until(lambda: world.events("command_expired"))
