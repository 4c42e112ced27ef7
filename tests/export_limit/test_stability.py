"""At a constant load no swing grows or lasts, however late anything is. `make sweep` tries more."""

from itertools import pairwise

import pytest

from sunwire.export_limit.caution import Caution
from tests.support.sweep import InverterSpec, PlantSpec, build, judge, plant_of
from tests.support.virtual import on_virtual_time

PROMPT = {"lag": 0, "noise": 40}


async def assert_settles(bench, spec, load):
    """Within 20 s, and for good, export is within 2 % of the plant's rating from the limit."""
    await bench.play([load], 200)
    worst = max(abs(export - spec.limit) for export in bench.exports(180))
    assert (worst <= 0.02 * spec.rating, bench.alarms) == (True, []), worst


@on_virtual_time
@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize("phase", [0, 1.2, 2.4])
async def test_a_hybrid_that_renews_its_output_every_3_s(virtual, lag, phase):
    hybrid = InverterSpec(20000, 4, 20, lag, output_refresh=3, phase=phase, battery_level=1)
    spec = PlantSpec([hybrid], PROMPT, limit=2000)
    bench = build(virtual, spec)
    bench.inverters["roof0"].source.panels = 18000
    bench.plant.fixed_load = 9000
    await bench.start(limit=spec.limit).play([9000])
    await assert_settles(bench, spec, 4300)


@on_virtual_time
@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("phase", [0, 1, 8])
async def test_a_string_inverter_that_renews_its_output_every_10_s(virtual, lag, phase):
    spec = PlantSpec([InverterSpec(8200, 4, 20, lag, output_refresh=10, phase=phase)], PROMPT)
    bench = build(virtual, spec)
    bench.plant.fixed_load = 4000
    await assert_settles(bench.start(), spec, 4000)


@on_virtual_time
@pytest.mark.parametrize(
    ("inverter", "meter_lag"),
    [({"output_lag": 17}, 1), ({"output_lag": 25}, 3), ({"dead_time": 18}, 2), ({}, 27)],
    ids=str,
)
async def test_delays_beyond_all_that_is_assumed(virtual, inverter, meter_lag):
    meter = {"lag": meter_lag, "noise": 15}
    spec = PlantSpec([InverterSpec(14000, **{"dead_time": 5} | inverter)], meter, limit=1400)
    assert (await judge(virtual, spec)).is_calm


@on_virtual_time
@pytest.mark.parametrize("seed", [*range(12), 26, 37, 69, 124, 216, 314])
async def test_a_part_of_the_sweep(virtual, seed):
    """The seeds after the first twelve are plants that swing unless the regulator takes care."""
    outcome = await judge(virtual, plant_of(seed))
    assert not outcome.diverges
    assert (outcome.waste <= outcome.bound, outcome.alarms) == (True, [])


def test_moves_that_overshoot_bring_caution_and_calm_ends_it():
    caution = Caution()
    for number in range(5):
        sign = (-1) ** number
        caution.note_move(sign * 1000, 1000, 10 * number)
        caution.note_move(sign * 1000, 1000, 10 * number + 2)
    assert caution.extra_time == 16
    for now in range(50, 1000):
        caution.relax(now)
    assert caution.extra_time == 0


def test_a_hob_brings_no_caution():
    caution = Caution()
    for number in range(50):
        watts = (-1) ** number * 2000
        caution.note_move(watts, watts, 8 * number)
    assert caution.extra_time == 0


def test_caution_does_not_outlast_a_night():
    caution = Caution()
    for number in range(9):
        caution.note_move((-1) ** number * 2000, 1000, 10 * number)
    assert caution.extra_time == 64
    caution.relax(8 * 3600)
    assert caution.extra_time == 0


@on_virtual_time
@pytest.mark.parametrize("phase", [0, 1, 2])
async def test_one_test_of_a_meter_without_noise_does_not_lead_to_the_next(virtual, phase):
    inverter = InverterSpec(8200, output_lag=4, output_refresh=3, phase=phase)
    bench = build(virtual, PlantSpec([inverter], {"lag": 0, "noise": 0})).start()
    await bench.play([2000, 3000], 300)
    await bench.play([3000], 600)
    nudges = sum(later < -120 <= earlier for earlier, later in pairwise(bench.exports(600)))
    assert nudges <= 2  # The manual allows one in five minutes.


@on_virtual_time
async def test_late_offers_do_not_take_the_sun_from_a_battery_bit_by_bit(virtual):
    """Each offer shows only after it was given up, and the cut then goes by the old output."""
    inverter = InverterSpec(6067, dead_time=14.3, ramp=5, output_lag=1.75)
    spec = PlantSpec([inverter], PROMPT, interval=5, ac_battery=(True, 0.5))
    bench = build(virtual, spec).start()
    await bench.play(spec.loads)
    await bench.play(spec.loads[-1:], 900)
    battery = bench.plant.sources[-1].battery
    assert -battery.power > 0.8 * battery.rating
