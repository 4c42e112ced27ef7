"""The export limit on many seeded plants: python -m benchmarks.sweep [COUNT [FIRST_SEED]]

Prints each plant that is not calm at the end, raises an alarm or wastes too much, and a summary.
"""

import sys
from multiprocessing import Pool
from statistics import median

from benchmarks.virtual_time import run
from sunwire.service import logs
from tests.support import sweep


def judge(seed):
    return run(sweep.judge, sweep.plant_of(seed))


def main(count=1000, first=0):
    logs.set_up("error")
    seeds = range(first, first + count)
    with Pool() as pool:
        outcomes = dict(zip(seeds, pool.map(judge, seeds, chunksize=5), strict=True))
    for seed, each in outcomes.items():
        if not each.is_calm or each.alarms or each.waste > each.bound:
            ripples = " and ".join(f"{ripple:.1%}" for ripple in each.ripples)
            print(
                f"{seed}: {each.waste:.0f} of {each.bound:.0f} Wh, ripple {ripples}", *each.alarms
            )
    diverging = sum(each.diverges for each in outcomes.values())
    within = sum(each.waste <= each.bound for each in outcomes.values())
    alarmed = sum(bool(each.alarms) for each in outcomes.values())
    share = median(each.waste / each.bound for each in outcomes.values())
    restless = sum(not each.is_calm for each in outcomes.values()) - diverging
    print(f"Of {count} plants, {diverging} diverge, and {restless} more have one excursion.")
    print(f"{within} keep to the waste bound. The median waste is {share:.2f} of the bound.")
    print(f"{alarmed} raise an alarm.")
    return int(diverging > 0 or within < 0.99 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
