"""Plots the real daemon holding an export limit: python -m benchmarks.export_limit FILE"""

import asyncio
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from tests.support.rig import Rig

LIMIT, SECONDS = 1000, 130
# second: what happens, as a label and as a change to the plant
STORY = {
    10: ("load on", {"fixed_load": 5500}),
    25: ("load off", {"fixed_load": 2500}),
    40: ("cloud", {"fixed_sun": 0.15}),
    55: ("sun", {"fixed_sun": 0.9}),
    70: ("Conext shaded", {"shade": 0.9}),
    85: ("shade gone", {"shade": 0}),
    100: ("meter lost", {"is_present": False}),
}


async def record(rig):
    plant = Plant(fixed_sun=0.9, fixed_load=2500)
    symo, conext, meter = Symo(plant), Conext(plant), Meter(plant)
    await rig.attach("symo", symo, access="control", interval=1)
    await rig.attach("conext", conext, "conext_rl", serial=True, access="control", interval=1)
    await rig.attach("meter", meter, interval=1)
    rig.tables["site"] = {"grid_meter": "meter"}
    rig.tables["site.export_limit"] = {
        "devices": ["symo", "conext"],
        "limit": LIMIT,
        "fallback": 15,
        "min_write_interval": 1,
    }
    await rig.spawn()
    await asyncio.sleep(12)
    start, story, samples = plant.seconds, dict(STORY), []
    while (second := plant.seconds - start) < SECONDS:
        for name, value in story.pop(int(second), ("", {}))[1].items():
            setattr({"shade": conext.source, "is_present": meter}.get(name, plant), name, value)
        samples.append((second, -plant.grid, plant.load, symo.source.ac, conext.source.ac))
        await asyncio.sleep(0.1)
        plant.advance()
    return samples, symo.source.rating + conext.source.rating


def draw(samples, rating, file):
    seconds, export, *others = zip(*samples, strict=True)
    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.axhspan(
        LIMIT - rating / 50,
        LIMIT + rating / 50,
        color="#1fa971",
        alpha=0.2,
        lw=0,
        label="limit, ± 2 % of the plant",
    )
    top.plot(seconds, export, color="#8b5fd6", label="export")
    for values, label in zip(
        others, ("house load", "Fronius Symo, 8.2 kW", "Conext RL, 3 kW"), strict=True
    ):
        bottom.plot(seconds, values, label=label)
    for second, (label, _) in STORY.items():
        top.text(second, 1.02, label, transform=top.get_xaxis_transform(), fontsize=8)
    for axes in (top, bottom):
        axes.set(ylabel="W", xticks=[0, *STORY, SECONDS], xlim=(0, SECONDS))
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right", fontsize=8)
    bottom.set_xlabel("seconds, with one meter reading each")
    figure.savefig(file, dpi=110)


async def main(file):
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        try:
            draw(*await record(rig), file)
        finally:
            await rig.close()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
