"""What 0.2.0 added to register maps and dumps still gives the same values."""

import json
import shutil
from pathlib import Path

import pytest

from sunwire.simulator.capture import Replay, read_capture

HERE = Path(__file__).parent
INVERTER = {
    "pv1_voltage": 300.1,
    "pv1_current": 5.12,
    "pv1_power": 1537,
    "pv2_power": 900,
    "pv_power": 2437,
    "ac_voltage": 231,
    "ac_power": 1800,
    "energy_total": 6_553_800,
    "temperature": 35.5,
    "battery_soc": 64,
    "battery_power": -600,
    "fan": 900,
    "listed": None,
    "ranged": None,
    "high": None,
    "signed": None,
    "alarms": ["No grid", "Hot", "Fault 19"],
    "starts": 7,
}
NOT_FITTED = {"pv3_power", "dc_power", "spare"}


async def test_the_register_map(rig):
    shutil.copy(HERE / "map-2.toml", rig.folder)
    replay = Replay(read_capture(HERE / "dump-map-2.json"))
    wire = await rig.attach("hybrid", replay, replay.driver, map="map-2.toml")
    del rig.tables["devices.hybrid"]["unit"]  # It has to come from the map's [connection].
    rig.add("clamp", wire, replay.driver, map="map-2.toml", subdevice=2)
    await rig.start()

    state = await rig.state("hybrid", since=0)
    assert {key: state[key] for key in INVERTER} == INVERTER
    assert not state.keys() & NOT_FITTED
    assert not [key for key in state if key.startswith("_")]
    info = await rig.mqtt.wait("sunwire/hybrid/info")
    assert info["model"] == "H2"
    assert info["firmware"] == "1.2.3"
    assert info["serial_number"] == "HY0000"

    state = await rig.state("clamp", since=0)
    assert state["ac_power"] == -250
    assert state["energy_import"] == 432_100
    info = await rig.mqtt.wait("sunwire/clamp/info")
    assert info["kind"] == "meter"
    assert info["model"] == "Clamp"


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("built-in-map", {"ac_power": -450, "energy_import": 1_234_500, "energy_export": 678_250}),
        ("base-address", {"ac_power": 2000, "energy_import": 5_432_100}),
    ],
)
async def test_a_dump_tells_its_driver_what_it_needs(rig, name, values):
    """One names a built-in map, and the other has SunSpec at an unusual address."""
    replay = Replay(read_capture(HERE / f"dump-{name}.json"))
    await rig.attach("it", replay, replay.driver, **replay.options)
    done = await rig.cli("read", "--json", "-c", rig.write())
    state = json.loads(done.out)["it"]
    assert {key: state[key] for key in values} == values
