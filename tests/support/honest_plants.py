"""Plants whose values are true, and as awkward as real ones. They share no code with `verify`.

A plant is worked out second by second. Its devices then tell that history as real ones do: each
value late by its own time, renewed only now and then, rounded, and at times junk.
"""

import math
import random
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

from sunwire.config.model import (
    Config,
    DeviceConfig,
    DeviceTable,
    HomeAssistant,
    Mqtt,
    SiteConfig,
    SiteTable,
)
from sunwire.schema.device import Identity
from sunwire.verify.judge import judge_device, judge_site
from sunwire.verify.trace import Trace

PAST = 1000  # The seconds before the watch, of which a late value may still tell.


@dataclass
class Unit:
    """A device, with what is true of it in each second."""

    kind: str
    rating: float | None
    truth: dict = field(default_factory=dict)
    steps: dict = field(default_factory=dict)  # The resolution of each key.
    status: str = "running"


def square(rng, seconds, shortest, longest, levels):
    """Stays at one level after another, each for a random time."""
    values = []
    while len(values) < seconds:
        values += [levels()] * rng.randint(shortest, longest)
    return values[:seconds]


def smoothed(values, lag):
    pull = 1 - math.exp(-1 / lag)
    return list(accumulate(values, lambda level, value: level + (value - level) * pull))


def sunshine(rng, seconds):
    height = rng.choice([0, 0.03, 0.1, rng.random(), rng.random(), 1])
    weather = rng.choice(["clear", "waves", "clouds", "quick clouds"])
    if weather == "clear":
        return [height * (0.9 + 0.05 * math.sin(t / 2000)) for t in range(seconds)]
    if weather == "waves":
        period, depth = rng.uniform(5, 100), rng.uniform(0.05, 0.4)
        return [height * (0.6 + depth * math.sin(t / period)) for t in range(seconds)]
    longest = 200 if weather == "clouds" else 25
    light = square(rng, seconds, 4, longest, lambda: rng.choice([0.12, 0.3, 1, rng.random()]))
    return [height * each for each in smoothed(light, rng.uniform(1, 12))]


def appliances(rng, seconds):
    base = rng.choice([0, 80, 250, 600, 1500])
    load = [base * (1 + 0.03 * rng.gauss(0, 1)) for _ in range(seconds)]
    for _ in range(rng.randint(0, 3)):
        watts = rng.choice([100, 800, 2000, 3000, 7000]) * rng.uniform(0.7, 1.1)
        habit = rng.choice(["thermostat", "pulses", "ramps", "steady"])
        if habit == "pulses":  # such as an induction hob
            period, duty = rng.uniform(3, 15), rng.uniform(0.2, 0.7)
            use = [watts / 2 * (t % period < duty * period) for t in range(seconds)]
        elif habit == "ramps":  # such as a heat pump
            levels = square(rng, seconds, 30, 300, lambda most=watts: most * rng.random() / 2)
            use = smoothed(levels, 40)
        elif habit == "thermostat":
            use = square(rng, seconds, 10, 240, lambda on=watts: rng.choice([0, on]))
        else:
            use = [watts / 2] * seconds
        load = [one + other for one, other in zip(load, use, strict=True)]
    return load


def counted(rng, watts):
    """In Wh, of a power's positive part."""
    return list(accumulate((max(each, 0) / 3600 for each in watts), initial=rng.uniform(1e3, 3e7)))


def add_ac_side(rng, unit, watts_by_phase, beside=None):
    """`beside` is a power whose current is measured too, although the power is not."""
    phases = len(watts_by_phase)
    truth, seconds = unit.truth, len(watts_by_phase[0])
    reactive = rng.choice([0, 50, 150, 300, 900])
    share = rng.choice([0, 0, 0.3, 0.6])
    volts = [232 + 2 * math.sin(t / 31) + rng.gauss(0, 0.2) for t in range(seconds)]
    beside = beside or [0] * seconds
    currents = [
        [
            math.hypot(w + more / phases, reactive + share * abs(w)) / v
            for w, more, v in zip(watts, beside, volts, strict=True)
        ]
        for watts in watts_by_phase
    ]
    truth["ac_power"] = [*map(sum, zip(*watts_by_phase, strict=True))]
    truth["ac_voltage"] = volts
    truth["ac_current"] = [*map(sum, zip(*currents, strict=True))]
    for phase in range(phases if phases > 1 else 0):
        truth[f"ac_power_l{phase + 1}"] = watts_by_phase[phase]
        truth[f"ac_voltage_l{phase + 1}"] = volts
        truth[f"ac_current_l{phase + 1}"] = currents[phase]


def add_strings(rng, unit, pv, count):
    weights = [rng.uniform(0.3, 1) for _ in range(count)]
    unit.truth["pv_power"] = pv
    unit.truth["pv_energy"] = counted(rng, pv)
    for number, weight in enumerate(weights, 1):
        usual = rng.uniform(30, 45) if (unit.rating or 5000) < 2100 else rng.uniform(200, 750)
        watts = [each * weight / sum(weights) for each in pv]
        volts = [usual * (1 + rng.gauss(0, 0.01)) if each else 0 for each in watts]
        unit.truth[f"pv{number}_power"] = watts
        unit.truth[f"pv{number}_voltage"] = volts
        unit.truth[f"pv{number}_current"] = [w and w / v for w, v in zip(watts, volts, strict=True)]
        unit.truth[f"pv{number}_energy"] = counted(rng, watts)


@dataclass
class Inverter:
    rating: float
    efficiency: float
    own_needs: float
    reaction: float = 2  # s
    export_limit: float = math.inf
    capacity: float = 0
    battery_rating: float = 0
    level: float = 0.5
    forced: float | None = None

    def run(self, sun, demand, backup, generator):
        """Returns the powers of its panels, battery and output, and its level."""
        rows, battery, cap = [], 0, self.rating
        pull = 1 - math.exp(-1 / self.reaction)
        for light, wanted, port, fed in zip(sun, demand, backup, generator, strict=True):
            available = min(light * 1.1 * self.rating, self.rating + self.battery_rating)
            goal = wanted + port + self.own_needs - fed - available * self.efficiency
            goal = goal if self.forced is None else self.forced
            most = self.battery_rating * (self.level > 0.05)
            least = -self.battery_rating * min(max(1 - self.level, 0) * 20, 1)
            battery += (min(max(goal, least), most) - battery) * pull
            self.level -= battery / 3600 / (self.capacity or 1)
            cap += (min(max(wanted + self.export_limit, 0), self.rating) - cap) * pull
            room = (cap + port + self.own_needs - fed) / self.efficiency - battery
            pv = min(available, max(room, 0))
            # What goes from the panels into the battery has its losses too.
            lost = (1 - self.efficiency) * max(pv + max(battery, 0), -battery)
            needs = self.own_needs if pv or self.capacity else 0
            output = pv + battery - lost - needs + fed - port
            rows.append((pv, battery, output, 100 * min(max(self.level, 0), 1)))
        return [[*each] for each in zip(*rows, strict=True)]


def inverter_unit(rng, inverter, sun, demand, ports, phases, strings):
    pv, battery, output, level = inverter.run(sun, demand, *ports)
    unit = Unit("inverter", inverter.rating)
    beside = ports[0] if rng.random() < 0.5 else None
    add_ac_side(rng, unit, [[each / phases for each in output]] * phases, beside)
    add_strings(rng, unit, pv, strings)
    with_backup = [one + other for one, other in zip(output, ports[0], strict=True)]
    unit.truth["energy_total"] = counted(rng, output)
    if inverter.capacity:
        unit.truth["energy_total"] = counted(rng, rng.choice([output, with_backup, pv]))
        unit.truth |= {
            "battery_power": battery,
            "battery_soc": level,
            "battery_capacity": [inverter.capacity] * len(pv),
            "battery_energy_charged": counted(rng, [-each for each in battery]),
            "battery_energy_discharged": counted(rng, battery),
        }
    return unit


def meter_unit(rng, grid, phases, counts_by_phase):
    unit = Unit("meter", None)
    lopsided = rng.choice([0, 200, 1500]) if phases > 1 else 0
    by_phase = [[each / phases + lopsided * side for each in grid] for side in (0, 1, -1)[:phases]]
    add_ac_side(rng, unit, by_phase)
    parts = by_phase if counts_by_phase else [grid]
    for key, sign in (("energy_import", 1), ("energy_export", -1)):
        flow = [sum(max(sign * each, 0) for each in row) for row in zip(*parts, strict=True)]
        unit.truth[key] = counted(rng, flow)
    return unit


def add_day_counters(rng, unit):
    for key in ("energy_total", "pv_energy", "energy_import", "energy_export"):
        if total := unit.truth.get(key):
            before = total[0] - rng.uniform(0, 3 * (unit.rating or 5000))
            unit.truth[f"{key.removesuffix('_total')}_today"] = [each - before for each in total]


def random_inverter(rng, is_hybrid):
    rating = rng.choice([3600, 5000, 10_000, 15_000] if is_hybrid else [800, 3000, 8000, 25_000])
    inverter = Inverter(rating, rng.uniform(0.9, 0.98), rng.uniform(0.003, 0.02) * rating)
    inverter.own_needs = min(inverter.own_needs, 150) + 30 * is_hybrid
    inverter.reaction = rng.uniform(0.5, 8)
    if rng.random() < 0.3:
        inverter.export_limit = rng.choice([0, 0, -50, 0.2 * rating, 0.6 * rating])
    if is_hybrid:
        inverter.capacity = rng.choice([3000, 5000, 10_000, 30_000])
        inverter.battery_rating = min(rating, inverter.capacity) * rng.uniform(0.4, 1)
        inverter.level = rng.choice([0.05, 0.1, rng.random(), rng.random(), 0.97, 1])
        if rng.random() < 0.15:
            inverter.forced = rng.uniform(-1, 0.6) * inverter.battery_rating
    return inverter


def random_ports(rng, inverter, sun):
    """The powers at a hybrid's backup port and at its generator port."""
    seconds = len(sun)
    backup = generator = [0] * seconds
    if inverter.capacity and rng.random() < 0.4:
        backup = [min(each, 0.9 * inverter.rating) for each in appliances(rng, seconds)]
    if inverter.capacity and rng.random() < 0.2:
        size = rng.uniform(0.1, 0.7) * inverter.rating
        generator = rng.choice([[size] * seconds, [size * each for each in sun]])
    return backup, generator


def honest_plant(rng, seconds):
    """The units by their ids."""
    seconds += PAST
    sun, grid = sunshine(rng, seconds), appliances(rng, seconds)
    phases = rng.choice([1, 3])
    units = {}
    kinds = rng.choice([[False], [False, False], [True], [True], [False, True]])
    for number, is_hybrid in enumerate(kinds):
        inverter = random_inverter(rng, is_hybrid)
        ports = random_ports(rng, inverter, sun)
        unit = inverter_unit(rng, inverter, sun, grid, ports, phases, rng.randint(1, 3))
        grid = [one - other for one, other in zip(grid, unit.truth["ac_power"], strict=True)]
        if is_hybrid and rng.random() < 0.2:  # The battery corrects its estimate.
            at, by = rng.randrange(seconds), rng.uniform(-8, 8)
            levels = unit.truth["battery_soc"]
            levels[at:] = [min(max(each + by, 0), 100) for each in levels[at:]]
        units[f"inverter{number}"] = unit
    if rng.random() < 0.15:  # A heater or a car takes up the surplus.
        most = rng.choice([3000, 11_000])
        taken = smoothed([min(max(-each - 50, 0), most) for each in grid], rng.uniform(1, 20))
        grid = [one + other for one, other in zip(grid, taken, strict=True)]
    error = rng.uniform(0.98, 1.02)
    units["meter"] = meter_unit(rng, [error * each for each in grid], phases, rng.random() < 0.4)
    for unit in units.values():
        add_day_counters(rng, unit)
        roughen(rng, unit)
    return units


def roughen(rng, unit):
    """Takes away what some makes do not tell, and chooses the resolutions."""
    for part in ("ac_power_l", "ac_current", "pv1_energy", "capacity", "_today"):
        if rng.random() < 0.4:
            unit.truth = {key: each for key, each in unit.truth.items() if part not in key}
    watts = rng.choice([1, 1, 10])
    steps = {"power": watts, "voltage": 0.1, "current": rng.choice([0.01, 0.1, 0.1])}
    steps |= {"soc": rng.choice([0.1, 1]), "energy": rng.choice([1, 10, 100, 100, 1000])}
    for key in unit.truth:
        unit.steps[key] = next((step for word, step in steps.items() if word in key), 1)
    if rng.random() < 0.3:
        unit.rating = None


class Teller:
    """How a unit tells its history."""

    def __init__(self, rng, unit, is_awkward):
        self._rng = rng
        self._unit = unit
        self._junk = rng.choice([0, 0, 0.003]) if is_awkward else 0
        most_late = rng.choice([0, 2, 2, 5, 10, 30]) if is_awkward else 2
        renewal = rng.choice([1, 1, 1, 1, 5, 10, 30, 60, 300]) if is_awkward else 1
        of_counters = max(renewal, rng.choice([1, 1, 60, 300, 900])) if is_awkward else 1
        if renewal == 300:  # A logger reads all at once, and repeats that for minutes.
            most_late = min(most_late, 2)
        phase = rng.randrange(900)
        lateness = defaultdict(lambda: rng.randint(0, most_late))
        # The phases of one value are read together.
        self._habits = {
            key: (lateness[key.rstrip("123")], of_counters if "energy" in key else renewal, phase)
            for key in unit.truth
        }

    def values(self, second):
        values = {"status": self._unit.status}
        for key, (late, renewal, phase) in self._habits.items():
            value = self._unit.truth[key][second - (second + phase) % renewal - late]
            step = self._unit.steps[key]
            whole = math.floor if "energy" in key or "current" in key else round
            values[key] = round(whole(value / step) * step, 3)
            if self._junk and self._rng.random() < self._junk:
                values[key] = self._rng.choice([0, None, 6553.5, 10 * value])
        return values


def traces_of(rng, units, seconds, interval, *, is_awkward=True, change=None, every=1):
    """Polls the units. `change(id, values)` may falsify what they tell. The site is summed up."""
    tellers = {name: Teller(rng, unit, is_awkward) for name, unit in units.items()}
    traces = {"site": Trace(Identity("site"))}
    for name, unit in units.items():
        traces[name] = Trace(Identity(unit.kind, rated_power=unit.rating))
        traces[name].has_battery = "battery_power" in unit.truth
    losses = rng.choice([0, 0, 0.05]) if is_awkward else 0
    offsets = {name: rng.randrange(interval) for name in units}
    tick = PAST
    while tick + interval < PAST + seconds:
        told = {name: each.values(tick + offsets[name]) for name, each in tellers.items()}
        for name, values in told.items():
            if change:
                change(name, values)
            if rng.random() >= losses:
                traces[name].add(values, tick + offsets[name])
        traces["site"].add(site_values(told, units) | {"age": interval}, tick + interval)
        tick += interval * rng.randint(-(-every // 2), every)
    return traces


def site_values(told, units):
    def total(key):
        parts = [told[name].get(key) for name, unit in units.items() if unit.kind == "inverter"]
        return None if None in parts else sum(parts)

    grid = told["meter"]["ac_power"] if "meter" in told else None
    return {"grid_power": grid, "ac_power": total("ac_power"), "pv_power": total("pv_power")}


def checks_of(traces):
    meter = DeviceConfig("meter", DeviceTable("sunspec"), None, "tcp", None)
    site = SiteConfig(SiteTable(grid_meter="meter"))
    config = Config(Path(), Mqtt(), HomeAssistant(), {"meter": meter}, site=site)
    checks = [
        check
        for name, trace in traces.items()
        if name != "site" and trace.times
        for check in judge_device(name, trace)
    ]
    return checks + judge_site(config, traces, checks)


def checks_of_seed(seed):
    """One plant, watched for one of several times. One in twenty is sampled as by the daemon."""
    rng = random.Random(seed)
    seconds, interval, every = rng.choice([60, 120, 600, 600]), rng.choice([1, 2, 5, 5, 5, 10]), 1
    if seed % 20 == 19:
        seconds, interval, every = 3600, 5, 10
    units = honest_plant(rng, seconds)
    return checks_of(traces_of(rng, units, seconds, interval, every=every))
