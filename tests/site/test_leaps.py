"""One garbled power must not be booked for good, and a large plant must still be believed."""

import asyncio

import pytest
from structlog.testing import capture_logs

from sunwire.simulator.fronius_accessories import Meter
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time

TOPICS = pytest.mark.parametrize(
    ("topic", "power", "energy"),
    [("grid", "grid_power", "energy_import"), ("balcony", "pv_power", "pv_energy")],
)


async def hear(world, topic, powers):
    await world.attach("heat_pump", Meter(world.plant))
    world.tables["site"] = {"grid_topic": "grid"}
    world.tables["site.pv_topics"] = {"topic": "balcony"}
    await world.start()
    for watts in powers:
        world.broker.publish(topic, str(watts).encode())
        await asyncio.sleep(10)


@TOPICS
@pytest.mark.parametrize("junk", [65_535, -2_000_000, 4_294_967_295])
async def test_a_single_leap_is_neither_shown_nor_booked(world, topic, power, energy, junk):
    with capture_logs() as logs:
        await hear(world, topic, [360, 360, junk, 360, 360, junk, 360])
    assert {state[power] for state in world.on("site/state")} <= {None, 0, 360}
    assert world.state("site")[energy] == pytest.approx(6, abs=0.1)
    assert [each["watts"] for each in logs if "unlikely" in each["event"]] == [junk]


@TOPICS
async def test_a_large_plant_is_believed_from_its_second_reading_on(world, topic, power, energy):
    await hear(world, topic, [360_000, 360_000, 0, 720_000])
    assert world.state("site")[power] == 720_000
    assert world.state("site")[energy] == pytest.approx(500 + 1000, abs=1)
