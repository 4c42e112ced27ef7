"""Each built-in map on a lively plant, with one scale or sign of a main value falsified.

A device tells the keys that its map gives for the first example, at the resolution of their
registers. What the map works out from other keys follows a falsified one.
"""

import math
import random
from typing import NamedTuple

from sunwire.drivers.register_map import library
from sunwire.examples.loading import load_folder
from sunwire.schema import fields
from sunwire.schema.fields import Rank
from tests.support import honest_plants as plants
from tests.support.honest_plants import PAST, Inverter

FACTORS = (10, 0.1, -1)


class Case(NamedTuple):
    map: str
    device: str
    key: str | None
    factor: float = 1


def lively_plant(rng, seconds, rating, has_battery, phases, strings):
    """Clouds pass each minute or so, and an oven and a car come and go.

    A battery and the grid each have power flowing both ways.
    """
    seconds += PAST
    light = plants.square(rng, seconds, 15, 60, lambda: rng.uniform(0.2, 1))
    sun = plants.smoothed(light, 5)
    period, start = rng.uniform(220, 320), rng.uniform(0, 300)
    oven = plants.square(rng, seconds, 60, 200, lambda: rng.choice([0, 0.15 * rating]))
    car = [(1.6 * rating) * ((t + start) % period < 0.45 * period) for t in range(seconds)]
    load = [300 + rng.gauss(0, 10) + one + other for one, other in zip(oven, car, strict=True)]
    inverter = Inverter(rating, rng.uniform(0.92, 0.97), min(0.006 * rating, 60))
    if has_battery:
        inverter.capacity, inverter.battery_rating = 10_000, 0.35 * rating
        inverter.level = rng.uniform(0.3, 0.7)
    ports = [[0] * seconds] * 2
    unit = plants.inverter_unit(rng, inverter, sun, load, ports, phases, strings)
    unit.truth["energy_total"] = plants.counted(rng, unit.truth["ac_power"])
    unit.truth["energy_year"] = unit.truth["energy_total"]
    grid = [one - other for one, other in zip(load, unit.truth["ac_power"], strict=True)]
    units = {"inverter": unit, "meter": plants.meter_unit(rng, grid, phases, False)}
    for each in units.values():
        plants.add_day_counters(rng, each)
        each.steps = dict.fromkeys(each.truth, 0.01)
    return units


def parts_of(name):
    """By device id: that part of the map, and its example's values."""
    whole, (example, *_) = load_folder(library.folder(name))
    if whole.header.kind == "meter":
        return {"meter": (whole, example.values)}
    parts = {"inverter": (whole, example.values)}
    return parts | ({"meter": (whole.meter, example.meter)} if example.meter else {})


def numbers_of(values):
    return [key for key, value in values.items() if type(value) in (int, float)]


def cases_of(name):
    return [
        Case(name, device, key, factor)
        for device, (_, values) in parts_of(name).items()
        for key in numbers_of(values)
        if (field := fields.lookup(key)) and field.rank is Rank.MAIN
        for factor in FACTORS
    ]


def step_of(part, key):
    entry = part.registers[key][0]
    if entry.is_computed:
        return 10 ** -(2 if entry.decimals is None else entry.decimals)
    return 0.01 if entry.is_float else entry.scale


class MapPlant:
    def __init__(self, name, seed, seconds=600):
        self._seed, self._seconds = f"{name} {seed}", seconds
        self._parts = parts_of(name)
        told = {key for _, values in self._parts.values() for key in numbers_of(values)}
        rating = self._parts.get("inverter", (None, {}))[1].get("rated_power")
        strings = max(sum(f"pv{number}_power" in told for number in range(1, 25)), 1)
        phases = 3 if told & {"ac_power_l2", "ac_voltage_l2"} else 1
        self._units = lively_plant(
            random.Random(self._seed),
            seconds,
            rating or 8000,
            "battery_power" in told,
            phases,
            strings,
        )
        for device, (part, values) in self._parts.items():
            unit = self._units[device]
            unit.rating = values.get("rated_power")
            unit.truth = {key: unit.truth[key] for key in numbers_of(values) if key in unit.truth}
            unit.steps = {key: step_of(part, key) for key in unit.truth}
        if "meter" not in self._parts:
            del self._units["meter"]

    def checks(self, case, on_poll=lambda device, values: None):
        def falsify(device, values):
            if device not in self._parts:
                return
            is_meant = device == case.device and case.key
            if is_meant:
                values[case.key] *= case.factor
            for key in sorted(values.keys() - {"status"}):
                entry = self._parts[device][0].registers[key][0]
                terms = [values.get(each) for each in entry.sum or entry.product]
                if terms and None not in terms and key.endswith("power") and "battery" not in key:
                    value = sum(terms) if entry.sum else round(math.prod(terms))
                    values[key] = value * (case.factor if is_meant and key == case.key else 1)
            on_poll(device, values)

        rng = random.Random(self._seed)
        traces = plants.traces_of(
            rng, self._units, self._seconds, 5, is_awkward=False, change=falsify
        )
        return plants.checks_of(traces)
