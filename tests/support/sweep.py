"""Seeded plants of all sizes and delays, and how the export limit does on each.

Each has the load steps of `plant.LOADS`, scaled to its size, and then keeps its last load.
"""

import asyncio
import random
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from sunwire.simulator.fronius import Gen24, Symo
from tests.support.plant import LOADS, STEP, Bench, make_late

_USUAL_RATING = 8200  # W; `LOADS` and the bound's 9 Wh are for a plant of this size
_SUN = 0.85  # of the rating
# A battery's offers and a test of the meter are about 2 % of the rating each, and are no swing.
_LARGEST_RIPPLE = 0.06  # of the rating
_LEAST_RATING_FOR_RIPPLE = 5000  # W; on a smaller plant, those two have their least sizes
_NEARLY_FULL = 0.9
_TAPER = 0.02  # of a battery's capacity
_STEPS_END, _END = 240, 600  # s
_WINDOW = 120  # s


@dataclass
class InverterSpec:
    rating: float
    dead_time: float = 1
    ramp: float = 20
    output_lag: float = 0
    output_refresh: float = 0
    phase: float = 0
    battery_level: float | None = None  # Only a hybrid has one.


@dataclass
class PlantSpec:
    inverters: list[InverterSpec]
    meter: dict
    interval: float = 2
    limit: float = 0
    ac_battery: tuple[bool, float] | None = None  # Whether it is polled, and its level.

    @property
    def rating(self):
        return sum(each.rating for each in self.inverters)

    @property
    def loads(self):
        return [load * self.rating / _USUAL_RATING for load in LOADS]


class Outcome(NamedTuple):
    waste: float  # Wh exported above the limit, and of sun that was curtailed without need
    bound: float
    ripples: list[float]  # The span of the export in the last two windows, as shares of the rating.
    alarms: list[str]

    @property
    def diverges(self):
        """One excursion is no swing. A battery that is being filled up ends with one."""
        return min(self.ripples) > _LARGEST_RIPPLE

    @property
    def is_calm(self):
        return max(self.ripples) <= _LARGEST_RIPPLE


def plant_of(seed):
    rng = random.Random(seed)
    rating = 3000 * (50 / 3) ** rng.random()
    shares = [rng.uniform(1, 3) for _ in range(rng.choice([1, 1, 2, 3]))]
    inverters = [_inverter(rng, round(rating * each / sum(shares))) for each in shares]
    storage = rng.choice(["none", "none", "hybrid", "hybrid", "polled", "hidden"])
    level = rng.choice([0.5, 1])
    if storage == "hybrid":
        inverters[0].battery_level = level
    meter = rng.choice([{}, {}, {"refresh": rng.uniform(1, 10)}, {"topic": rng.uniform(1, 10)}])
    meter["lag"] = rng.choice([0, rng.uniform(0, 3), rng.uniform(0, 6)])
    meter["noise"] = rng.choice([0, 15, 30, 40])
    return PlantSpec(
        inverters,
        meter,
        interval=rng.choice([1, 2, 2, 5]),
        limit=rng.choice([0, round(0.1 * rating)]),
        ac_battery=(storage == "polled", level) if storage in ("polled", "hidden") else None,
    )


def _inverter(rng, rating):
    return InverterSpec(
        rating,
        dead_time=rng.choice([0.2, 1, 2, 4, rng.uniform(0, 10)]),
        ramp=rng.choice([5, 10, 20, 100]),
        output_lag=rng.choice([0, 0, rng.uniform(0, 3), rng.uniform(0, 6)]),
        output_refresh=rng.choice([0, 0, 3, rng.uniform(1, 10)]),
        phase=rng.uniform(0, 10),
    )


def build(virtual, spec):
    bench = Bench(virtual, kind=None, interval=spec.interval, **spec.meter)
    bench.plant.fixed_load = spec.loads[0]
    for number, each in enumerate(spec.inverters):
        kind = Symo if each.battery_level is None else Gen24
        dynamics = (each.dead_time, each.ramp)
        unit = bench.add(f"roof{number}", kind, _SUN * each.rating, each.rating, dynamics)
        if unit.source.battery:
            _size(unit.source.battery, each.battery_level, each.rating)
        if each.output_lag or each.output_refresh:
            make_late(bench.plant, unit, each.output_lag, each.output_refresh, each.phase)
    if spec.ac_battery:
        is_polled, level = spec.ac_battery
        battery = bench.add_battery(is_polled=is_polled)
        _size(battery, level, spec.rating)
        bench.plant.sources[-1].rating = battery.rating
    return bench


def _size(battery, level, rating):
    """It holds an hour of the plant's rating, and takes less and less as it gets full."""
    battery.level, battery.capacity, battery.rating = level, rating, round(0.4 * rating)
    battery.limits = lambda: (
        -battery.rating * min((1 - battery.level) / _TAPER, 1),
        battery.rating,
    )


async def judge(virtual, spec):
    bench = build(virtual, spec).start(limit=spec.limit)
    waste = 0
    for second in range(round(_END / STEP)):
        bench.plant.fixed_load = spec.loads[min(int(second * STEP // 60), len(LOADS) - 1)]
        await asyncio.sleep(STEP)
        if 40 <= second * STEP < _STEPS_END:
            waste += _wasted_power(bench.plant, spec) * STEP / 3600
    waste += _missing_from_full_batteries(bench.plant)
    return Outcome(
        waste, waste_bound(spec), _ripples(bench.exports(2 * _WINDOW), spec), bench.alarms
    )


def _ripples(exports, spec):
    half = len(exports) // 2
    rating = max(spec.rating, _LEAST_RATING_FOR_RIPPLE)
    return [(max(each) - min(each)) / rating for each in (exports[:half], exports[half:])]


def _wasted_power(plant, spec):
    batteries = [each.battery for each in plant.sources if each.battery]
    excess = max(-plant.grid - spec.limit, 0)
    sun = sum(each.pv for each in plant.sources)
    wanted = plant.load + spec.limit
    if batteries and batteries[0].level > _NEARLY_FULL:
        return excess + max(min(_SUN * spec.rating, wanted) - sun - batteries[0].power, 0)
    wanted += sum(each.rating for each in batteries)
    return excess + max(min(_SUN * spec.rating, wanted) - sun, 0)


def _missing_from_full_batteries(plant):
    """What a full battery has given is lost only as far as the sun has not made it good again."""
    batteries = [each.battery for each in plant.sources if each.battery]
    return sum((1 - each.level) * each.capacity for each in batteries if each.level > _NEARLY_FULL)


def waste_bound(spec):
    """Twice the waste of a controller with these delays that knows the load from one reading.

    The load is the grid's power plus the outputs, so that reading is as late as the latest of them.
    The allowance on top is for the band and the start.
    """
    meter = spec.meter
    of_meter = meter["lag"] + meter.get("topic", spec.interval) / 2 + meter.get("refresh", 0) / 2
    of_outputs = max(each.output_lag + each.output_refresh / 2 for each in spec.inverters)
    delay = max(of_meter, of_outputs + spec.interval / 2)
    delay += max(each.dead_time for each in spec.inverters)
    watts_a_second = min(each.ramp for each in spec.inverters) * spec.rating / 100
    steps = [abs(later - earlier) for earlier, later in pairwise(spec.loads)]
    ideal = sum(step * (delay + step / watts_a_second / 2) for step in steps) / 3600
    return 2 * ideal + 9 * spec.rating / _USUAL_RATING
