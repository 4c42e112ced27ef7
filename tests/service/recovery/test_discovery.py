import asyncio

import pytest

from sunwire.simulator.fronius import Symo
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time


def announced(world):
    return sorted(topic for topic in world.broker.retained if topic.endswith("/config"))


@pytest.mark.parametrize("way", ["reload", "restart", "restart without the broker"])
@pytest.mark.parametrize(
    ("change", "left"),
    [({"enabled": False}, []), ({"prefix": "ha"}, ["ha/device/sunwire_roof/config"])],
)
async def test_what_was_announced_is_removed(world, way, change, left):
    await world.attach("roof", Symo(world.plant))
    await world.start()
    assert announced(world) == ["homeassistant/device/sunwire_roof/config"]
    world.tables["homeassistant"] = change
    if way == "reload":
        await world.reload()
    else:
        await world.stop()
        if way == "restart without the broker":
            world.broker.is_up = False
            await world.start()
            await world.stop()
            world.broker.is_up = True
        await world.start()
    assert announced(world) == left


async def test_discovery_is_turned_off_along_with_a_new_base_topic(world):
    await world.attach("roof", Symo(world.plant))
    await world.start()
    world.tables["homeassistant"] = {"enabled": False}
    world.tables["mqtt"]["base_topic"] = "pv"
    await world.reload()
    assert announced(world) == []


async def test_without_discovery_nothing_is_sent_to_home_assistants_topics(world):
    await world.attach("roof", Symo(world.plant))
    world.tables["homeassistant"] = {"enabled": False}
    await world.start()
    assert world.on("/config") == []


@pytest.mark.parametrize("birth", ["ha/status", "homeassistant/status"])
async def test_with_a_custom_prefix_both_birth_topics_are_heard(world, birth):
    await world.attach("roof", Symo(world.plant))
    world.tables["homeassistant"] = {"prefix": "ha"}
    await world.start()
    since = len(world.messages)
    world.broker.publish(birth, b"online")
    await asyncio.sleep(1)
    assert len(world.on("/config", since)) == 1
