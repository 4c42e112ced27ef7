"""A balcony inverter that only reaches MQTT, beside a house that takes a steady 2 kW."""

import asyncio
import json

import pytest

from sunwire.config.model import PvTopic
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.site.pv_topics import PvSource
from sunwire.state.records import DeviceRecord
from tests.support.virtual import on_virtual_time
from tests.support.world import set_limit_by_hand

pytestmark = on_virtual_time

TOPIC = "solar/ac/power"


@pytest.fixture
async def plant(world):
    """Returns the roof's source and the balcony's."""
    roof = await world.attach("roof", Symo(world.plant))
    roof.source.panels = 1000
    await world.attach("meter", Meter(world.plant))
    balcony = Symo(world.plant).source
    balcony.panels = 0
    world.tables["site"] = {"grid_meter": "meter"}
    world.tables["site.pv_topics"] = {"topic": TOPIC}
    return roof.source, balcony


async def tell(world, watts, seconds=60, payload=None):
    for _ in range(seconds // 5):
        world.broker.publish(TOPIC, json.dumps(payload or watts).encode())
        await asyncio.sleep(5)


def sun_on_balcony(world):
    site = world.state("site")["pv_power"]
    return site and pytest.approx(site - world.state("roof")["pv_power"], abs=0.1)


async def test_it_counts_for_the_sun_the_house_and_the_energy(world, plant):
    _, balcony = plant
    balcony.panels = 600
    await world.start(20)
    await tell(world, round(balcony.ac))
    assert sun_on_balcony(world) == round(balcony.ac)
    assert world.state("site")["load_power"] == pytest.approx(2000, abs=20)

    def made():
        return world.state("site")["pv_energy_today"] - world.state("roof")["pv_energy"]

    before = made()
    await tell(world, 600, 300)
    await world.reload(0)
    await tell(world, 600, 300)
    assert made() - before == pytest.approx(100, abs=3)


@pytest.mark.parametrize(
    ("entry", "payload"),
    [({"key": "ac.0.Power", "scale": 1000}, {"ac": [{"Power": 0.6}]}), ({"scale": -1}, -600)],
)
async def test_a_key_and_a_scale(world, plant, entry, payload):
    await world.start()
    world.tables["site.pv_topics"] |= entry
    await world.reload()
    await tell(world, None, payload=payload)
    assert sun_on_balcony(world) == 600


@pytest.mark.parametrize("pace", [30.06, 60, 300.5])
async def test_a_plug_that_also_sends_at_each_change_loses_nothing(pace):
    source = PvSource(PvTopic(TOPIC), DeviceRecord("site", {}, None), now=0)
    bursts = [start + second for start in range(100, 7200, 610) for second in range(8)]
    times = sorted([*bursts, *(count * pace for count in range(int(7200 / pace) + 1))])
    made = 0
    for at in times:
        assert at < 1800 or source.powers(False, at).pv == 600
        made += source.take_message(b"600", False, at)
    assert made == pytest.approx(600 * times[-1] / 3600, rel=0.05)


async def test_an_inverter_that_is_held_back_is_no_sign_of_night(world, plant):
    set_limit_by_hand(world.unit_at("roof"), 0)
    world.tables["devices.roof"]["access"] = "control"
    await world.start()
    await tell(world, 450)
    await asyncio.sleep(40)
    assert (world.state("roof")["ac_power"], world.state("site")["pv_power"]) == (0, None)


async def test_an_old_power_of_a_slow_topic_hides_the_house_without_an_alarm(world, plant):
    _, balcony = plant
    world.plant.fixed_load = 100
    await world.start()
    for _ in range(3):
        await asyncio.sleep(300)
        await tell(world, 0, 5)
    balcony.panels = 800
    await asyncio.sleep(90)
    assert (world.state("site")["load_power"], world.events("alarm")) == (None, [])


async def test_it_sleeps_after_dusk_also_across_a_restart(world, plant):
    await world.start()
    await tell(world, 3)
    await asyncio.sleep(600)
    assert sun_on_balcony(world) == 0
    await world.stop()
    await world.start(60)
    assert (sun_on_balcony(world), world.events("alarm")) == (0, [])


@pytest.mark.parametrize("watts", [600, None], ids=["at full power", "never heard"])
async def test_a_silent_one_is_unknown_until_it_is_dark(world, plant, watts):
    await world.start()
    if watts:
        await tell(world, watts)
    await asyncio.sleep(40)
    assert [world.state("site")[key] for key in ("pv_power", "load_power")] == [None, None]
    for world.plant.fixed_sun in (0.004, 0):
        await asyncio.sleep(40)
    assert world.state("site")["pv_power"] == 0
    assert world.state("site")["load_power"] == pytest.approx(2000, abs=20)


@pytest.mark.parametrize(("retained", "counted"), [(b"0.0", 0), (b"600", None)])
async def test_a_retained_message_tells_only_whether_it_sleeps(world, plant, retained, counted):
    world.broker.publish(TOPIC, retained, retain=True)
    await world.start(20)
    assert sun_on_balcony(world) == counted


async def test_its_sleep_is_not_believed_while_it_exports(world, plant):
    _, balcony = plant
    await world.start()
    await tell(world, 0)
    world.plant.fixed_load, balcony.panels = 100, 800
    await asyncio.sleep(150)
    world.plant.fixed_load = 2000
    await asyncio.sleep(30)
    assert [world.state("site")[key] for key in ("pv_power", "load_power")] == [None, None]


async def test_a_day_without_its_power_is_an_alarm():
    source = PvSource(PvTopic(TOPIC), DeviceRecord("site", {}, None), now=0)
    source.take_message(b'{"power": 600}', is_retained=False, now=5)
    assert source.alarms(23 * 3600) == []
    [alarm] = source.alarms(25 * 3600)
    assert "set its `key` in `pv_topics` to the path of the power, among these: power" in alarm


async def test_a_reader_with_import_and_export_under_two_keys(world, plant):
    keys = {"grid_key": "P1.in", "grid_export_key": "P1.out", "grid_scale": 1000}
    world.tables["site"] = {"grid_topic": "tele/p1/SENSOR"} | keys
    await world.start()
    world.broker.publish("tele/p1/SENSOR", b'{"P1": {"in": 0, "out": 0.25}}')
    await asyncio.sleep(1)
    assert world.state("site")["grid_power"] == -250
