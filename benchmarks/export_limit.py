"""The export limit on simulated plants: python -m benchmarks.export_limit FILE

Prints a table of figures, and plots one run. The daemon's own parts run on virtual time.
"""

import asyncio
import sys

from matplotlib.figure import Figure

from benchmarks.virtual_time import run
from sunwire.service import logs
from tests.support.plant import Bench, ideal_waste

METERS = {
    "is prompt": {},
    "lags 3 s": {"lag": 3},
    "renews every 5 s": {"refresh": 5},
    "renews every 10 s": {"refresh": 10},
    "is a topic, every 10 s": {"topic": 10},
    "is prompt, and the inverter's dead time is 10 s": {"dead_time": 10},
}
# second: what happens, as a label and as a change to the plant
STORY = {
    0: ("", {}),
    30: ("load on", {"fixed_load": 5000}),
    60: ("load off", {"fixed_load": 2500}),
    90: ("cloud", {"fixed_sun": 0.15}),
    120: ("sun", {"fixed_sun": 1}),
    150: ("meter freezes", {"fault": lambda grid: 12}),
    210: ("meter is back", {"fault": None}),
}
SECONDS = 240


async def waste(virtual, plant):
    bench = Bench(virtual, **plant).start()
    await bench.play()
    wasted = bench.energy(lambda export, load, output: abs(export))
    return f"{wasted:.0f} Wh wasted, against {ideal_waste(**plant):.0f} Wh"


async def notice(virtual, fault, after):
    bench = Bench(virtual).start()
    await asyncio.sleep(after)
    bench.sensor.fault, seconds = fault, 0
    while not bench.alarms:
        seconds = await asyncio.sleep(1, seconds + 1)
    return f"Fallback after {seconds} s"


async def curtailed(virtual, is_polled):
    bench = Bench(virtual)
    battery = bench.add_battery(is_polled=is_polled, level=1 if is_polled else 0.5)
    battery.capacity, battery.window = 1e9, (0 if is_polled else -6000, 6000)
    await bench.start().play()
    lost = bench.energy(lambda export, load, output: max((load if is_polled else 7000) - output, 0))
    return f"{lost:.0f} Wh curtailed"


async def charge(virtual):
    bench = Bench(virtual)
    battery = bench.add_battery(is_polled=True, power=5000)
    battery.window = (0, 5000)
    await bench.start().play([1500])
    battery.window, seconds = (-5000, 5000), 0
    while battery.power > -4900:
        seconds = await asyncio.sleep(1, seconds + 1)
    await asyncio.sleep(180 - seconds)
    exported = bench.energy(lambda export, load, output: max(export, 0), 180)
    return f"At full charge after {seconds} s, {exported:.0f} Wh exported in 180 s"


async def rest(virtual):
    bench = Bench(virtual).start()
    await asyncio.sleep(60)
    bench.roof.writes.clear()
    await asyncio.sleep(3600)
    return f"{len(bench.roof.writes)} writes an hour"


async def story(virtual):
    bench = Bench(virtual, lag=3).start(fallback=15)
    for start, end in zip(STORY, [*STORY, SECONDS][1:], strict=True):
        for name, value in STORY[start][1].items():
            setattr(bench.sensor if name == "fault" else bench.plant, name, value)
        await asyncio.sleep(end - start)
    return bench.samples


def draw(samples, file):
    seconds, export, load, output = zip(*samples, strict=True)
    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.axhspan(-164, 164, color="#1fa971", alpha=0.2, lw=0, label="limit, ± 2 % of the plant")
    top.plot(seconds, export, color="#8b5fd6", label="true export")
    bottom.plot(seconds, load, label="house load")
    bottom.plot(seconds, output, label="Fronius Symo, 8.2 kW")
    for second, (label, _) in STORY.items():
        top.text(second, 1.02, label, transform=top.get_xaxis_transform(), fontsize=8)
    for axes in (top, bottom):
        axes.set(ylabel="W", xticks=[*STORY, SECONDS], xlim=(0, SECONDS))
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right", fontsize=8)
    bottom.set_xlabel("seconds; the meter lags 3 s, and is read every 2 s")
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    logs.set_up("error")
    rows = {f"The meter {name}": run(waste, plant) for name, plant in METERS.items()} | {
        "The meter sticks at +400 W": run(notice, lambda grid: 400, 70),
        "The meter freezes near 0": run(notice, lambda grid: 12, 70),
        "The meter's sign is reversed": run(notice, lambda grid: -grid, 0),
        "A battery that is not polled holds the grid at 0": run(curtailed, False),
        "A polled battery is full": run(curtailed, True),
        "A polled battery becomes able to take 5 kW": run(charge),
        "A steady load": run(rest),
    }
    for name, result in rows.items():
        print(f"| {name} | {result} |")
    draw(run(story), sys.argv[1])
