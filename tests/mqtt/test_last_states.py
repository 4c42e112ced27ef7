"""Reading the last states back from real brokers, which hand them over in different ways."""

import os
import subprocess

import pytest

from sunwire.simulator.fronius import Symo
from tests.support.broker import is_listening, until

AEDES = os.environ.get("SUNWIRE_AEDES")
SERVE_AEDES = """
const [, folder, port] = process.argv;
require("net").createServer(require(folder)().handle).listen(port, "127.0.0.1");
"""


async def start_aedes(rig):
    if not AEDES:
        pytest.skip("SUNWIRE_AEDES does not name the folder of the npm package aedes")
    rig.broker.process = subprocess.Popen(["node", "-e", SERVE_AEDES, AEDES, str(rig.broker.port)])
    await until(lambda: is_listening(rig.broker.port))
    rig.mqtt = await rig.watch()


@pytest.mark.parametrize("broker", ["the usual", "Aedes"])
async def test_the_last_states_stand_in_for_a_lost_file(rig, still, broker):
    if broker == "Aedes":
        await start_aedes(rig)
    await rig.attach("roof", symo := Symo(still))
    for number in range(20):  # so that the retained messages take a while
        await rig.attach(f"other{number}", Symo(still, serial=str(number)), interval=60)
    rig.tables["site"] = {"devices": ["roof"]}
    await rig.start()
    await rig.state("site", lambda state: state["pv_power"], since=0, pv_energy=0)
    symo.source.energy += 500
    await rig.state("site", pv_energy=500)
    symo.set(1, {"SN": "another"})
    symo.source.energy = 4_000_000
    await rig.state("roof", energy_total=4_000_000)
    await rig.stop()
    await rig.mqtt.wait("sunwire/bridge/availability", lambda word: word == "offline")

    (rig.folder / "state/state.json").unlink()
    symo.source.energy += 70
    since = rig.mark
    await rig.start()
    await rig.state("site", since=since, pv_energy=570)
    roof = await rig.state("roof", since=since, energy_total=4_000_070)
    assert roof["continued"]["energy_total"] == 10_698_570
    assert min(state["pv_energy"] for state in rig.mqtt.on("sunwire/site/state", since)) >= 500
