"""Kettles, clouds and lost polls are no swing, and must not make the regulator slow or careless."""

import random
from itertools import pairwise

import pytest

from sunwire.simulator.fronius import Gen24
from sunwire.simulator.modbus import TcpBus
from tests.support.plant import STEP, Bench
from tests.support.virtual import MemoryPort, on_virtual_time


async def seconds_of_export_after_two_drops(bench):
    """A regulator that has slowed down still waits for its first cut when the second is due."""
    await bench.play([6000], 100)
    await bench.play([4000], 10)
    await bench.play([1500], 150)
    return STEP * sum(export > 300 for export in bench.exports(150))


async def boil_kettles_beside_a_full_battery(virtual):
    bench = Bench(virtual)
    battery = bench.add_battery(is_polled=True, level=1)
    battery.capacity, battery.window = 1e9, (0, 6000)
    await bench.start().play([2000])
    await bench.play([4000, 2000] * 8, 30)
    return bench


@on_virtual_time
async def test_kettles_beside_a_full_battery_do_not_delay_a_cut(virtual):
    bench = await boil_kettles_beside_a_full_battery(virtual)
    assert await seconds_of_export_after_two_drops(bench) < 15


@on_virtual_time
async def test_kettles_beside_a_full_battery_do_not_delay_the_test_of_a_meter(virtual):
    bench = await boil_kettles_beside_a_full_battery(virtual)
    bench.sensor.fault = lambda grid: 400
    await bench.play([2000], 45)
    assert bench.status == "fallback"


@on_virtual_time
@pytest.mark.parametrize("seed", range(3))
async def test_clouds_do_not_delay_a_cut(virtual, seed):
    bench, rng = Bench(virtual).start(), random.Random(seed)
    for _ in range(40):
        bench.plant.fixed_sun = rng.choice([0.2, 0.4, 0.6, 1])
        await bench.play([rng.choice([1200, 2000, 2800, 5000])], rng.uniform(5, 40))
    bench.plant.fixed_sun = 1
    assert await seconds_of_export_after_two_drops(bench) < 15


@on_virtual_time
@pytest.mark.parametrize("moment", [150, 157])
async def test_the_charge_of_a_battery_that_falls_silent_is_not_offered_again(virtual, moment):
    bench = Bench(virtual, kind=None)
    bench.add("roof", panels=12000, rating=12000)
    bench.add_battery(is_polled=True, power=1000)
    large = Gen24(bench.plant)
    large.source.panels, large.source.lag = 0, 1.5
    large.source.battery.level, large.source.battery.rating = 0.5, 5000
    port = MemoryPort(TcpBus({1: large}), 0.03)
    virtual.add("large", port, interval=2)
    await bench.start().play([2000], moment)
    assert large.source.battery.power < -4800
    port.is_mute = lambda request: True
    await bench.play([2000], 120)
    assert max(bench.exports(120)) < 1000


@on_virtual_time
async def test_new_loads_bring_no_more_offers_where_each_limit_wears(virtual):
    """The battery has room but takes nothing, so each offer costs two writes for nothing."""
    bench = Bench(virtual)
    bench.add_battery(is_polled=True).window = (0, 0)
    bench.start(wearing=["roof"], min_write_interval=5)
    await bench.play([2000, 4000] * 4, 150)
    bench.roof.writes.clear()
    await bench.play([2000, 4000] * 12, 150)
    limits = [words[0] for _, words in bench.roof.writes]
    changes = sum(earlier != later for earlier, later in pairwise(limits))
    # Each of the 24 loads needs one change, and an hour has room for a few offers.
    assert changes <= 24 + 2 * 8
