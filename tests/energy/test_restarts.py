"""Counters across restarts that come at a bad time. The broker's copy is handed over directly."""

import asyncio
import shutil
import time

import pytest

from sunwire.config.model import SiteConfig, SiteTable
from sunwire.schema.keys import continued
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import RtuBus, TcpBus
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.virtual import MemoryPort, Virtual, on_virtual_time

pytestmark = on_virtual_time


class Runs:
    def __init__(self, folder):
        self.folder, self.daemon, self.retained, self.seen = folder / "runs", None, {}, []

    async def start(self, port, *device, site=None):
        self.daemon = daemon = Virtual(self.folder)
        daemon.add("it", port, *device)
        daemon.add_site(SiteConfig(SiteTable(grid_meter=site)))
        for name, state in self.retained.items():
            daemon.recovery.take_state(name, state)
        daemon.recovery.merge()
        await asyncio.sleep(90)

    async def stop(self, *, crash=False):
        if not crash:
            self.daemon.pollers["it"].prepare_for_restart()
            await self.daemon.store.save(last=True)
        await self.daemon.close()
        self.retained |= {name: self.daemon.state(name) for name in self.daemon.states}
        self.seen.append(self.daemon.states)

    def shown(self, name, key):
        """Each value that Home Assistant got, once."""
        states = (state for run in self.seen for _, state in run.get(name, ()))
        values = [value for state in states if (value := continued(state, key)) is not None]
        return [value for at, value in enumerate(values) if values[at - 1 : at] != [value]]


@pytest.fixture
def runs(virtual, tmp_path):
    return Runs(tmp_path)


async def test_two_starts_after_a_crash_while_the_device_is_away(runs, still):
    unit = SolarInvert(still)
    device = (MemoryPort(RtuBus({1: unit})), "solarinvert", "rtu")
    unit.source.energy_today = 1000
    await runs.start(*device)
    for unit.source.energy_today in (1100, 1200):  # the first rise is saved
        await asyncio.sleep(10)
    await runs.stop(crash=True)
    for unit.is_present in (False, False, True):
        await runs.start(*device)
        await runs.stop()
        runs.retained.clear()
        unit.source.energy_today = 1300
    assert runs.shown("it", "energy_total") == [1000, 1100, 1200, 1300]
    assert runs.shown("site", "pv_energy") == [0, 100, 200, 300]


async def test_a_swap_is_remembered_through_a_lost_state_file_and_two_starts(runs, still):
    unit = Symo(still)
    port, first = MemoryPort(TcpBus({1: unit})), unit.source.energy
    await runs.start(port)
    unit.source.energy += 500
    await asyncio.sleep(10)
    unit.set(1, {"SN": "another"})
    unit.source.energy += 3_000_000
    await asyncio.sleep(10)
    await runs.stop()
    shutil.rmtree(runs.folder)
    for unit.is_present in (False, True):
        await runs.start(port)
        await runs.stop()
    assert runs.shown("it", "energy_total") == [first, first + 500]
    assert runs.retained["site"]["pv_energy_today"] == 500


async def test_a_false_zero_that_ends_while_sunwire_is_down(runs, still, monkeypatch):
    port, still.exported = MemoryPort(TcpBus({1: Meter(still)})), 0
    await runs.start(port, site="it")
    await runs.stop()
    later, still.exported = time.time() + 7 * 86400, 60_000
    monkeypatch.setattr(time, "time", lambda: later)
    await runs.start(port, site="it")
    await runs.stop()
    assert runs.retained["it"]["energy_export"] == 60_000
    assert runs.shown("it", "energy_export") == runs.shown("site", "energy_export") == [0]


async def test_a_battery_that_version_1_made_up_is_forgotten(runs, still):
    port = MemoryPort(TcpBus({1: Conext(still)}))
    runs.folder.mkdir()
    (runs.folder / "state.json").write_text(
        '{"version": 1, "devices": {"it": {"keys": ["ac_power", "battery_soc"]}}}'
    )
    await runs.start(port, "conext_rl")
    await runs.stop()
    assert "battery_soc" not in runs.retained["it"]
