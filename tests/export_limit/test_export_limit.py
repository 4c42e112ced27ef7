"""A plant of two makes with lag, on virtual time: a Fronius over SunSpec and a Conext RL."""

import asyncio
from statistics import median
from types import SimpleNamespace

import pytest

from sunwire.config.model import ExportLimit, SiteConfig, SiteTable
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import RtuBus, TcpBus
from sunwire.simulator.plant import Plant
from tests.support.virtual import MemoryPort, now, on_virtual_time

pytestmark = on_virtual_time


async def start(virtual, kind=Symo, interval=1, load=4000, lag=1.0, **keys):
    plant = Plant(clock=now, fixed_sun=0.9, fixed_load=load)
    it = SimpleNamespace(plant=plant, roof=kind(plant), barn=Conext(plant), meter=Meter(plant))
    it.roof.source.lag, it.barn.source.lag = lag, 0.6 * lag
    it.tolerance, it.interval = 0.02 * (it.roof.source.rating + 3000), interval
    fronius = MemoryPort(TcpBus({1: it.roof, 240: it.meter}), latency=0.08)
    common = {"interval": interval, "access": "control"}
    virtual.add("roof", fronius, **common)
    virtual.add("meter", fronius, unit=240, interval=interval, timeout=3)
    virtual.add(
        "barn", MemoryPort(RtuBus({1: it.barn}), latency=0.03), "conext_rl", "rtu", **common
    )
    limit = ExportLimit(["roof", "barn"], **{"min_write_interval": 1} | keys)
    config = SiteConfig(SiteTable(grid_meter="meter"), limit, frozenset({"barn"}))
    virtual.add_site(config)
    await asyncio.sleep(30.4)
    return it


async def exports(it, seconds):
    seen = []
    for _ in range(seconds * 2):
        await asyncio.sleep(0.5)
        it.plant.advance()
        seen.append(-it.plant.grid)
    return seen


async def settles(it, limit=0, readings=5):
    """Within the tolerance after so many readings, and then at rest."""
    await asyncio.sleep(readings * it.interval)
    seen = await exports(it, 60)
    assert max(abs(export - limit) for export in seen) <= it.tolerance
    assert max(seen[40:]) - median(seen[40:]) < 5  # a meter without noise gets a nudge down
    return seen[-1]


@pytest.mark.parametrize("limit", [0, 2000])
@pytest.mark.parametrize(("interval", "lag"), [(1, 0.8), (2, 1.5), (5, 3)])
async def test_load_steps(virtual, interval, lag, limit):
    it = await start(virtual, interval=interval, lag=lag, limit=limit)
    for load in (6500, 1500, 5000, 4500, 1200):
        it.plant.fixed_load = load
        assert await settles(it, limit) <= limit


async def test_passing_clouds_cause_no_overshoot(virtual):
    it = await start(virtual)
    for sun in (0.15, 0.3, 0.05):
        it.plant.fixed_sun = sun
        await asyncio.sleep(120)
        it.plant.fixed_sun = 0.9
        assert max(await exports(it, 20)) <= 2 * it.tolerance
        await settles(it)


async def test_a_shaded_inverter_and_its_return(virtual):
    it = await start(virtual, interval=2)
    it.barn.source.shade = 0.9
    await settles(it)
    it.barn.source.shade = 0
    await settles(it)
    assert it.roof.source.limit == pytest.approx(it.barn.source.limit, abs=1)


async def test_a_charging_battery_is_not_starved_and_a_full_one_is_no_trouble(virtual):
    it = await start(virtual, Gen24, load=1500)
    battery = it.roof.source.battery
    it.roof.source.shade, battery.level = 0.9, 0.2  # so most has to come from the other inverter
    await asyncio.sleep(120)
    assert it.barn.source.ac == pytest.approx(0.9 * 3100, abs=50)
    assert battery.power == pytest.approx(1500 - 0.9 * 3100 - 810, abs=100)
    it.roof.source.shade = 0
    await asyncio.sleep(30)
    assert max(await exports(it, 200)) <= it.tolerance
    assert battery.power == pytest.approx(-5000, abs=100)
    battery.level = 1
    await asyncio.sleep(30)
    await settles(it)


async def test_the_battery_covers_the_house_at_night(virtual):
    it = await start(virtual, Gen24, load=400)
    it.plant.fixed_sun = 0
    await asyncio.sleep(30)
    it.plant.fixed_load = 4000
    await settles(it, readings=4)
    assert (it.roof.source.limit, it.roof.source.battery.power) == (100, pytest.approx(4000, abs=5))


async def test_a_lost_meter_means_the_fallback_within_15_s(virtual):
    it = await start(virtual, fallback=15, min_write_interval=600)
    it.meter.is_present = False
    await asyncio.sleep(15)
    for _ in range(2):
        assert (it.roof.source.limit, it.barn.source.limit) == (15, 15)
        await asyncio.sleep(300)
    assert (virtual.state("site")["export_limit_status"], virtual.state("site")["load_power"]) == (
        "fallback",
        None,
    )
    it.meter.is_present = True
    await asyncio.sleep(61)
    await settles(it)


async def test_a_lost_inverter_is_made_up_for(virtual):
    it = await start(virtual)
    it.barn.is_present = False  # it goes on producing
    await asyncio.sleep(10)
    it.plant.fixed_load = 2500
    await settles(it)
    assert virtual.state("site")["pv_power"] is None


async def test_the_users_limit_stands_and_comes_back_when_it_is_turned_off(virtual):
    it = await start(virtual, load=9000)
    await virtual.command("roof", "power_limit", 50)
    it.roof.writes.clear()
    for load in (2000, 9000, 2000):
        it.plant.fixed_load = load
        await asyncio.sleep(100)
    assert max(words[0] for _, words in it.roof.writes) == 5000
    await virtual.command("site", "export_limit_enabled", "OFF")
    await asyncio.sleep(3)
    assert (it.roof.writes[-1], it.barn.source.limit) == ((40232, [5000, 0, 0, 0, 1]), 100)


async def test_a_users_timed_limit_returns_to_the_users_value_not_the_regulators(virtual):
    it = await start(virtual)
    await virtual.command("roof", "power_limit", 20, 30)
    await asyncio.sleep(40)
    it.plant.fixed_load = 12000
    await asyncio.sleep(20)
    assert it.roof.source.limit == 100


@pytest.mark.parametrize(("allow_standby", "lowest"), [(False, 10), (True, 0)])
async def test_standby_is_avoided_unless_allowed(virtual, allow_standby, lowest):
    it = await start(virtual, load=0, allow_standby=allow_standby)
    assert min(words[0] for _, words in it.roof.writes) == lowest * 100


async def test_commands_are_timed_and_spare_the_state_file_and_the_conext(virtual, saves):
    it = await start(virtual, min_write_interval=300)
    before = len(it.barn.writes)
    it.plant.fixed_load = None
    await asyncio.sleep(120)  # most counters have moved by now
    saves.clear()
    await asyncio.sleep(880)
    assert len(it.roof.writes) > 50
    assert {words[2] for _, words in it.roof.writes} == {60}
    assert len(it.barn.writes) - before <= 3
    # Only a counter's first step is worth a save, and that leaves one exact counter fewer.
    exact_counts = {save.data.count(b'"exact":true') for save in saves}
    assert len(exact_counts) == len(saves)


async def test_a_users_higher_limit_does_not_break_the_export_limit(virtual):
    it = await start(virtual, min_write_interval=300)
    await virtual.command("barn", "power_limit", 10, 20)
    assert (await virtual.command("roof", "power_limit", 90)).status == "ok"
    assert max(await exports(it, 100)) <= it.tolerance


async def test_the_users_lasting_limit_gets_no_revert_timer_from_an_idle_regulator(virtual):
    it = await start(virtual)
    await virtual.command("roof", "power_limit", 50)
    it.plant.fixed_load = 12000
    await asyncio.sleep(20)
    assert it.roof.writes[-1] == (40232, [5000, 0, 0, 0, 1])


async def test_the_fallback_is_in_time_behind_a_meter_that_times_out_and_is_written_once(virtual):
    it = await start(virtual, fallback=33.333)
    virtual.pollers["meter"].bus.line.port.is_mute = lambda request: request[6] == 240
    await asyncio.sleep(14.5)
    assert it.roof.source.limit == 33.33
    before = len(it.roof.writes)
    await asyncio.sleep(60)
    assert len(it.roof.writes) - before <= 3  # renewals
