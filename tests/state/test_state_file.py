import asyncio
import errno
import json
import os

import pytest
from structlog.testing import capture_logs

from sunwire.simulator.fronius import Symo
from sunwire.simulator.modbus import TcpBus
from sunwire.simulator.plant import Plant
from tests.support.virtual import MemoryPort, now, on_virtual_time


@pytest.mark.parametrize("trouble", ["corrupt", "newer", "read-only", "full disk", "no folder"])
async def test_a_troubled_state_file_warns_once_and_is_kept(rig, still, monkeypatch, trouble):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    content = {"corrupt": '{"version": 1, "dev', "newer": '{"version": 99, "devices": 5}'}.get(
        trouble, '{"version": 1, "devices": {}}'
    )
    file = rig.folder / ("state" if trouble == "no folder" else "state/state.json")
    file.parent.mkdir(exist_ok=True)
    file.write_text(content)
    if trouble == "read-only":
        file.chmod(0o444)
    if trouble == "full disk":
        monkeypatch.setattr(os, "fsync", no_space)
    symo = Symo(still)
    await rig.attach("roof", symo)
    with capture_logs() as logs:
        await rig.start()
        for _ in range(2):
            symo.source.energy += 7
            await rig.state("roof", energy_total=symo.source.energy)
        await rig.stop()
    assert len([each for each in logs if each["log_level"] == "warning"]) == 1
    kept = file.with_name("state.json.corrupt-1") if trouble == "corrupt" else file
    assert kept.read_text() == content


async def test_a_state_file_of_version_1_opens_whole(rig, still):
    identity = {"kind": "inverter", "model": "Symo", "serial_number": "1", "rated_power": 8200}
    memory = {
        "driver": "sunspec",
        "identity": identity,
        "keys": ["status", "ac_power", "energy_total"],
        "counters": {"energy_total": {"value": 1234567, "time": 1.7e9, "exact": True}},
        "asleep": True,
        "entities": {"ac_power": "sensor"},
    }
    (rig.folder / "state").mkdir()
    (rig.folder / "state/state.json").write_text(
        json.dumps({"version": 1, "devices": {"roof": memory}})
    )
    symo = Symo(still)
    symo.is_present = False
    await rig.attach("roof", symo)
    await rig.start()
    await rig.state("roof", since=0, status="sleeping", ac_power=0, energy_total=1234567)
    assert identity.items() <= rig.mqtt.latest["sunwire/roof/info"].items()


@on_virtual_time
async def test_the_state_file_is_written_seldom(virtual, saves):
    virtual.add("roof", MemoryPort(TcpBus({1: Symo(Plant(clock=now))})), interval=10)
    virtual.run(virtual.store.run())
    await asyncio.sleep(2 * 3600 + 1)
    assert len([save for save in saves if save.time > saves[0].time + 120]) == 4
