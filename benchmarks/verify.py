"""How often `sunwire verify` errs: python -m benchmarks.verify [PLANTS [SEEDS_A_MAP [FIRST]]]

Prints each false accusation, and each falsified value that it has missed.
"""

import sys
import time
from collections import Counter
from multiprocessing import Pool

from sunwire.drivers.register_map import library
from sunwire.polling.device import Device
from sunwire.schema.device import Identity
from sunwire.verify import sentry
from sunwire.verify.judge import judge_device
from sunwire.verify.recorder import Recorder
from tests.support.falsified_maps import Case, MapPlant, cases_of
from tests.support.honest_plants import checks_of_seed

TARGET = 0.95


def accusations(checks):
    return [f"{each.device}: {each.text}" for each in checks if each.verdict == "wrong"]


def honest(seed):
    return [f"plant {seed}, {each}" for each in accusations(checks_of_seed(seed))]


def falsified(name, seed, seconds):
    """What the true map is accused of, and for each falsified one whether it is caught."""
    plant = MapPlant(name, seed, seconds)
    of_true_map = [f"{name}, {each}" for each in accusations(plant.checks(Case(name, "", None)))]
    cases = [each for each in cases_of(name) if seconds >= 600 or each.key.endswith("power")]
    return of_true_map, [(each, bool(accusations(plant.checks(each)))) for each in cases]


def share_caught(pool, seeds, seconds):
    jobs = [(name, seed, seconds) for name in library.NAMES for seed in range(seeds)]
    results = pool.starmap(falsified, jobs, chunksize=1)
    false = [each for accused, _ in results for each in accused]
    outcomes = [each for _, outcomes in results for each in outcomes]
    missed = Counter(case for case, is_caught in outcomes if not is_caught)
    for case, count in missed.items():
        print(f"Missed in {seconds} s, {count} of {seeds} times:", *case)
    return false, 1 - missed.total() / len(outcomes), len(outcomes)


def cost_of_watching(factor, interval=5, rounds=5):
    """The µs of CPU for each poll that the daemon's own watch takes of a GoodWe and its meter."""
    polls = []
    plant = MapPlant("goodwe-et", 0, sentry.ROUND)
    plant.checks(Case("", "inverter", "pv_power", factor), lambda *poll: polls.append(poll))
    devices = {name: Device(name, name, interval, "read", ()) for name in ("inverter", "meter")}
    for name, device in devices.items():
        device.describe(Identity(name), [*next(it for each, it in polls if each == name)])
    began_at = time.process_time()
    for _ in range(rounds):
        recorder = Recorder(devices, sentry.gap_for(interval))
        for number, (name, values) in enumerate(polls):
            recorder.measured(devices[name], values, number * interval / len(devices))
        for name, trace in recorder.traces.items():
            judge_device(name, trace)
    return 1e6 * (time.process_time() - began_at) / rounds / len(polls)


def main(plants=1000, seeds=5, first=0):
    with Pool() as pool:
        accused = [*filter(None, pool.map(honest, range(first, first + plants), chunksize=10))]
        false, share, count = share_caught(pool, seeds, 600)
        false_in_a_minute, share_in_a_minute, of_powers = share_caught(pool, seeds, 60)
    false += false_in_a_minute
    print(*(each[0] for each in accused), *false, sep="\n")
    print(f"{len(accused)} of {plants} honest plants are accused, and {len(false)} true maps.")
    print(f"In ten minutes, {share:.1%} of {count} falsified main values are caught.")
    print(f"In one minute, {share_in_a_minute:.1%} of {of_powers} falsified powers are caught.")
    print(
        f"The daemon's watch takes {cost_of_watching(1):.0f} µs for each poll, "
        f"or {cost_of_watching(10):.0f} µs if a value is false."
    )
    return int(bool(accused or false) or share < TARGET)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
