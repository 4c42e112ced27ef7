"""What each release offered goes on working, and what it wrote still opens."""

import json
import re
import shutil
from pathlib import Path

import pytest

from sunwire.simulator.capture import Replay, read_capture
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from tests.released.surface import surface
from tests.support.broker import until

HERE = Path(__file__).parent


def released(file):
    text = (HERE / file).read_text()
    for head, names in re.findall(r"^(\w[^:]*):(.*(?:\n .*)*)", text, re.M):
        owner, space, groups = head.rpartition(" ")
        for group in groups.split("+"):
            yield from ((owner + space + group, name) for name in names.split())


async def test_no_name_is_gone(rig, still):
    now = await surface(rig, still)
    by_release = [list(released(f"names{suffix}.txt")) for suffix in ("", "-2", "-3")]
    assert all(len(each) > 300 for each in by_release)
    names = [name for each in by_release for name in each]
    assert [(group, name) for group, name in names if name not in now.get(group, ())] == []


async def test_the_state_file(rig):
    """It holds counters, a Conext's pending return to 70 %, and a site that was limiting."""
    (rig.folder / "state").mkdir()
    shutil.copy(HERE / "state.json", rig.folder / "state")
    plant = Plant(fixed_sun=0.9, fixed_load=2000)
    symo, conext = Symo(plant), Conext(plant)
    symo.is_present, conext.registers[0xFAF1] = False, 30
    symo.set(123, {"WMaxLimPct": 30.9, "WMaxLimPct_SF": -2, "WMaxLim_Ena": 1})
    await rig.attach("roof", symo, access="control")
    await rig.attach("barn", conext, "conext_rl", access="control")
    await rig.attach("meter", Meter(plant))
    rig.tables["site"] = {"grid_meter": "meter"}
    rig.tables["site.export_limit"] = {"devices": ["roof"], "limit": 4000}
    await rig.start()
    await rig.state("roof", since=0, status="offline", energy_total=10_698_006, pv2_energy=4279202)
    assert rig.mqtt.latest["sunwire/roof/info"]["serial_number"] == symo.serial
    assert (await rig.event("barn", "command_expired"))["value"] == 70
    assert list(conext.writes) == [(0xFAF0, [0, 70])]
    await rig.state("site", since=0, export_limit=1500, export_limit_enabled=True)
    symo.is_present = True
    await rig.command("site", "export_limit_enabled", False)
    await until(lambda: symo.source.limit == 90)  # the owner's own


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("symo", {"ac_power": 5850, "energy_total": 10_698_000, "site_energy_today": 4200}),
        ("conext", {"ac_power": 2400, "energy_total": 18_765_400, "power_limit": 100}),
        (
            "map",
            {"status": "running", "alarms": ["Hot"], "ac_power": 1234, "energy_total": 6_553_800}
            | {"temperature": None, "starts": 7, "fan": 900, "power_limit": 80, "cos_phi": 0.95},
        ),
    ],
)
async def test_dumps_and_the_register_map(rig, name, values):
    shutil.copy(HERE / "map.toml", rig.folder)
    replay = Replay(read_capture(HERE / f"dump-{name}.json"))
    await rig.attach("it", replay, replay.driver, **({"map": "map.toml"} if name == "map" else {}))
    done = await rig.cli("read", "--all", "--json", "-c", rig.write())
    assert values.items() <= json.loads(done.out)["it"].items()
