"""A Pi has no clock of its own. The world begins at noon."""

import asyncio
import time
from datetime import UTC, datetime

import pytest

from sunwire.simulator.fronius import Symo
from sunwire.simulator.modbus import RtuBus
from sunwire.simulator.plant import Plant
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.virtual import on_virtual_time
from tests.support.world import DAY

pytestmark = on_virtual_time

HOUR = 3600


class Hours:
    """The clock of a plant whose values stand still, but for its inverter's operating hours."""

    seconds = 0

    def __call__(self):
        return self.seconds


async def a_symo(world):
    unit = await world.attach("roof", Symo(Plant(clock=lambda: 0)))
    world.tables["site"] = {}
    return unit.source


async def a_solarinvert(world, today):
    unit = SolarInvert(Plant(clock=(hours := Hours()), fixed_sun=1))
    unit.source.panels, unit.source.ac, unit.source.energy_today = 0, 0, today
    await world.attach_bus("roof", RtuBus({1: unit}), driver="solarinvert")
    world.tables["site"] = {}
    return unit.source, hours


@pytest.mark.parametrize("file", ["is kept", "is lost"])
@pytest.mark.parametrize(
    ("boots_at", "is_set_after"), [(13, None), (-1, 30), (-0.9, 900), (-1.5, 30), (-9000, 30)]
)
async def test_today_is_as_if_the_clock_had_been_right(world, file, boots_at, is_set_after):
    """It is off from 23:00 to 13:00, and `boots_at` counts hours from the midnight between."""
    source = await a_symo(world)
    world.tables["devices.roof"]["interval"] = 20
    world.turn_clock(11 * HOUR - 60)
    await world.start(30)
    source.energy += 500
    await asyncio.sleep(30)
    await world.stop()
    if file == "is lost":
        world.lose_files()
    source.energy += 20_000
    world.turn_clock((boots_at + 1) * HOUR)
    await world.start(50)
    source.energy += 100
    await asyncio.sleep(is_set_after or 30)
    world.turn_clock((13 - boots_at) * HOUR)
    await asyncio.sleep(30)
    assert world.state("site")["pv_energy"] == 20_600
    assert world.state("site")["pv_energy_today"] == pytest.approx(20_000 * 13 / 14 + 100, abs=20)


async def test_a_crash_soon_after_the_first_start_misdates_nothing(world):
    source = await a_symo(world)
    world.turn_clock(11 * HOUR - 60)
    await world.start(30)
    source.energy += 500
    await asyncio.sleep(30)
    await world.crash()
    source.energy += 62_000
    await world.start(50)
    world.turn_clock(62 * HOUR)
    await asyncio.sleep(30)
    assert world.state("site")["pv_energy_today"] == pytest.approx(13_000, abs=50)


async def test_a_later_step_of_the_clock_is_a_pause(world):
    source = await a_symo(world)
    world.tables["devices.roof"]["interval"] = 600
    await world.start()
    await world.stop()
    await world.start()
    source.energy += 800
    await asyncio.sleep(2 * HOUR)
    world.turn_clock(14 * HOUR)
    await asyncio.sleep(10)
    assert (world.state("site")["pv_energy"], world.state("site")["pv_energy_today"]) == (800, 0)


async def test_a_clock_that_is_set_within_the_day_changes_nothing(world):
    source = await a_symo(world)
    await world.start()
    source.energy += 500
    await asyncio.sleep(10)
    await world.stop()
    source.energy += 4000
    await world.start(20)
    world.turn_clock(2 * HOUR)
    await asyncio.sleep(10)
    assert world.state("site")["pv_energy_today"] == 4500


@pytest.mark.parametrize("end", ["stop", "crash"])
@pytest.mark.parametrize("has_run_before", [False, True])
@pytest.mark.parametrize(("behind", "stopped_for"), [(2 * DAY, 60), (2 * DAY, HOUR), (DAY, 600)])
async def test_a_day_is_booked_once_after_a_clock_that_was_behind(
    world, end, has_run_before, behind, stopped_for
):
    source, hours = await a_solarinvert(world, 5000)
    if has_run_before:
        await world.start()
        await world.stop()
    world.turn_clock(-behind)
    await world.start()
    for source.energy_today in (5050, 5100):
        await asyncio.sleep(10)
    await getattr(world, end)()
    world.turn_clock(behind + stopped_for)
    hours.seconds += stopped_for
    source.energy_today = 5200
    await world.start(30)
    assert (world.state("roof")["energy_total"], world.state("site")["pv_energy"]) == (5200, 200)


async def test_an_earlier_run_dates_a_day_whose_hours_tell_nothing(world):
    source, _ = await a_solarinvert(world, 5000)
    for step in (0, -DAY, DAY):
        world.turn_clock(step)
        source.energy_today += 100
        await world.start(30)
        await world.stop()
    assert world.state("roof")["energy_total"] == 5300


@pytest.mark.parametrize("is_set_late", [False, True])
@pytest.mark.parametrize(("days", "worked"), [(1, 7), (3, 11)])
async def test_a_higher_day_counter_of_another_day_is_booked_whole(
    world, is_set_late, days, worked
):
    source, hours = await a_solarinvert(world, 3000)
    await world.start()
    await world.stop()
    source.energy_today, hours.seconds = 4000, worked * HOUR
    world.turn_clock(0 if is_set_late else days * DAY)
    await world.start(30)
    world.turn_clock(days * DAY if is_set_late else 0)
    await asyncio.sleep(30)
    assert (world.state("roof")["energy_total"], world.state("site")["pv_energy"]) == (7000, 4000)


@pytest.fixture
def set_zone(monkeypatch):
    """As `timedatectl` does, it leaves to each program when to look again."""
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "UTC0")
        time.tzset()
        yield lambda zone: patch.setenv("TZ", zone)
    time.tzset()


@pytest.mark.parametrize(
    ("hour", "zone", "hours_to_midnight"), [(12, "EAST-10", 2), (12, "WEST5", 17), (2, "WEST5", 3)]
)
async def test_days_end_at_the_midnight_of_a_new_time_zone(
    set_zone, world, hour, zone, hours_to_midnight
):
    source = await a_symo(world)
    world.turn_clock(datetime(2027, 6, 1, hour, tzinfo=UTC).timestamp() - time.time())
    await world.start()
    source.energy += 500
    set_zone(zone)
    await world.reload()
    world.turn_clock(hours_to_midnight * HOUR - 60)
    await asyncio.sleep(20)
    assert world.state("site")["pv_energy_today"] == 500
    await asyncio.sleep(40)
    assert world.state("site")["pv_energy_today"] == 0
