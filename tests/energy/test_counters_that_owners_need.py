import asyncio
import json
import time

import pytest

from sunwire.config.model import SiteConfig, SiteTable
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import RtuBus, TcpBus
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.sunspec import handmade
from tests.support.virtual import MemoryPort, Virtual, on_virtual_time
from tests.support.wires import capture


async def test_pv_energy_is_the_trackers_without_the_battery(rig):
    await rig.attach("roof", gen24 := capture("fronius-symo-gen24-10.0"))
    state = json.loads((await rig.cli("read", "--json", "-c", rig.write())).out)["roof"]
    trackers = sum(gen24.expected[f"160.module.{n}.DCWH"] for n in (1, 2))
    assert state["pv_energy"] == pytest.approx(trackers)


def hybrid(battery=-1800):
    dc = {"N": 1, "1.DCW": 3600}
    return handmade(
        "ACME", {103: {"W": 1800, "St": 4}, 160: dc, 802: {"WHRtg": 9000, "W": battery}}
    )


@on_virtual_time
async def test_a_hybrid_without_counters_gets_them_from_its_power(virtual):
    virtual.add("roof", MemoryPort(TcpBus({1: (unit := hybrid())})))
    await asyncio.sleep(101)
    unit.is_present = False  # what it makes meanwhile is unknown
    await asyncio.sleep(200)
    unit.is_present = True
    await asyncio.sleep(15)
    keys = ("pv_energy", "battery_energy_charged", "battery_energy_discharged")
    assert [virtual.state("roof")[key] for key in keys] == pytest.approx([105, 52, 0], abs=6)


@on_virtual_time
@pytest.mark.parametrize("floats", [False, True])
async def test_a_true_zero_is_published_and_a_false_one_books_nothing(virtual, still, floats):
    still.exported = 0
    virtual.add("meter", MemoryPort(TcpBus({1: Meter(still, floats=floats)})))
    await asyncio.sleep(1)
    assert virtual.state("meter")["energy_export"] == 0
    still.exported = 8_000_000
    await asyncio.sleep(10)
    state = virtual.state("meter")
    assert (state["energy_export"], state["continued"]["energy_export"]) == (8_000_000, 0)
    assert virtual.events == []


@on_virtual_time
async def test_energy_across_a_32_bit_wrap_is_counted(virtual, still):
    unit = handmade("ACME", {101: {"W": 900, "St": 4, "WH": 42_949_600, "WH_SF": -2}})
    virtual.add("roof", MemoryPort(TcpBus({1: unit})), interval=60)
    await asyncio.sleep(1)
    unit.set(101, {"WH": 42_949_700 - 2**32 / 100, "WH_SF": -2})
    await asyncio.sleep(1000)
    assert virtual.state("roof")["continued"]["energy_total"] == pytest.approx(42_949_700)


@on_virtual_time
async def test_a_day_counter_adds_up(virtual, still, tmp_path, monkeypatch):
    unit = SolarInvert(still)
    port, daemon = MemoryPort(RtuBus({1: unit})), virtual

    async def reads(today, total, seconds=60):
        unit.source.energy_today = today
        await asyncio.sleep(seconds)
        assert daemon.state("si")["energy_total"] == total

    async def restart(hours):
        nonlocal daemon
        await daemon.store.save(last=True)
        await daemon.close()
        later = time.time() + 3600 * hours
        monkeypatch.setattr(time, "time", lambda: later)
        daemon = Virtual(tmp_path)
        daemon.add("si", port, "solarinvert", "rtu")

    daemon.add("si", port, "solarinvert", "rtu")
    await reads(3100, 3100)
    await reads(0, 3100, 6)  # one odd sample
    await reads(3200, 3200)
    await reads(5, 3205)  # midnight
    await reads(105, 3305)
    unit.is_present = False
    await asyncio.sleep(600)
    unit.is_present = True
    await reads(20, 3325, 90)  # a night without power
    await restart(hours=1)
    await reads(500, 3805)
    await restart(hours=20)
    await reads(900, 4705)  # higher, but of another day
    await daemon.close()


@pytest.mark.parametrize("state_file", ["is behind", "is lost"])
async def test_nothing_falls_in_a_crash(rig, still, state_file):
    await rig.attach("roof", hybrid(battery=30_000))
    await rig.attach("barn", conext := Conext(still), "conext_rl")
    rig.tables["site"] = {"grid_topic": "grid"}
    await rig.spawn()

    async def imports():
        while True:
            rig.mqtt.client.publish("grid", "360000")
            await asyncio.sleep(0.02)

    importing = asyncio.create_task(imports())
    await rig.state("barn")
    for _ in range(2):
        conext.source.energy += 100
        await rig.state("barn", energy_total=conext.source.energy)
    last = await rig.state("site", lambda state: state["energy_import"] > 50)
    await rig.saved('"counters"')
    await rig.kill()
    if state_file == "is lost":
        (rig.folder / "state/state.json").unlink()
    conext.is_present = False
    await rig.spawn()
    await rig.state(
        "site", lambda state: (state["energy_import"] or 0) > last["energy_import"] + 100
    )
    importing.cancel()
    for name, key in (
        ("site", "pv_energy"),
        ("site", "energy_import"),
        ("roof", "battery_energy_discharged"),
    ):
        shown = [
            each[key] for each in rig.mqtt.on(f"sunwire/{name}/state") if each.get(key) is not None
        ]
        assert shown == sorted(shown)


async def test_the_site_counts_what_was_made_while_it_was_down(rig, still):
    await rig.attach("roof", gen24 := Gen24(still))
    await rig.attach("meter", Meter(still))
    rig.tables["site"] = {"grid_meter": "meter", "grid_invert": True}
    await rig.spawn()
    await rig.state("site", lambda state: state["load_power"] is not None, pv_energy=0)
    await rig.saved('"counters"', times=2)
    await rig.kill()
    gen24.source.energy += 500
    gen24.source.battery.charged += 300
    still.imported += 70
    await rig.spawn()
    await rig.state(
        "site", pv_energy=500, battery_energy_charged=300, energy_export=70, energy_import=0
    )


@on_virtual_time
@pytest.mark.parametrize("reading", [0, None])
async def test_a_tracker_that_stops_counting_holds_up_no_other(virtual, reading):
    unit = handmade("ACME", {103: {"W": 1800, "St": 4}, 160: {"N": 2, "1.DCWH": 500, "2.DCWH": 70}})
    virtual.add("roof", MemoryPort(TcpBus({1: unit})))
    await asyncio.sleep(1)
    unit.set(160, {"1.DCWH": 600, "2.DCWH": reading})
    await asyncio.sleep(10)
    assert virtual.state("roof")["pv_energy"] == 670


@on_virtual_time
async def test_a_meter_without_counters_and_a_slow_topic_count_by_their_power(virtual, tmp_path):
    virtual.add("meter", MemoryPort(TcpBus({1: handmade("ACME", {203: {"W": 3600}})})))
    virtual.add_site(SiteConfig(SiteTable(grid_meter="meter")))
    other = Virtual(tmp_path / "other")
    other.add("roof", MemoryPort(TcpBus({1: hybrid()})))
    site = other.add_site(SiteConfig(SiteTable(grid_topic="grid")))
    for _ in range(3):
        site.take_message("grid", b"-3600", is_retained=False)
        await asyncio.sleep(300)
    await other.close()
    assert virtual.state("site")["energy_import"] == pytest.approx(900, abs=6)
    assert other.state("site")["energy_export"] == pytest.approx(600)
