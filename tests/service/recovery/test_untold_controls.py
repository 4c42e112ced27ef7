"""Recovery on units that tell less: no serial number, or not the value of a control."""

import asyncio

import pytest

from sunwire.simulator.ifp import Inverter, SolarNet
from sunwire.simulator.modbus import RtuBus
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.sunspec import handmade
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time


async def ring(world, *numbers, **keys):
    units = {number: Inverter(world.plant) for number in numbers}
    table = {"driver": "fronius_ifp", "unit": numbers[0], "access": "control"}
    await world.attach_bus("roof", SolarNet("ring", units), **table, **keys)
    return [*units.values()]


@pytest.mark.parametrize(("gap", "seconds"), [("outage", 200), ("outage", 60), ("power cut", 60)])
async def test_a_limit_that_cannot_be_read_is_written_again_after_any_gap(world, gap, seconds):
    [unit] = await ring(world, 7, interval=30)
    world.serve("roof")
    await world.start()
    await world.client_writes(30)
    if gap == "power cut":
        await world.crash()
    unit.is_present = False
    await asyncio.sleep(seconds)
    unit.source.limit, unit.is_present = 100, True
    if gap == "power cut":
        await world.start()
    await asyncio.sleep(70)
    assert unit.source.limit == 30


async def test_an_sma_gets_its_running_claim_once_more_after_a_restart(world):
    limit = {"WMaxLimPct": 100, "WMaxLimPct_SF": 0, "WMaxLim_Ena": 0}
    unit = handmade("SMA", {103: {"W": 900, "St": 4}, 123: limit})
    await world.attach("roof", unit, access="control")
    await world.start()
    await world.command("roof", "power_limit", 30, 3600)
    await world.stop()
    unit.writes.clear()
    await world.start(100)
    assert [words for _, words in unit.writes].count([30]) == 1


@pytest.mark.parametrize(
    ("change", "limits"),
    [("id", [100, 60]), ("gateway", [100, 60]), ("exchange", [100, 60]), ("number", [20, 60])],
)
async def test_without_a_serial_number_a_return_goes_by_the_address(world, change, limits):
    units = await ring(world, 7, 8)
    units[1].source.limit = 60
    roof = world.tables["devices.roof"]
    if change == "exchange":
        world.tables["devices.barn"] = roof | {"unit": 8}
    await world.start()
    await world.command("roof", "power_limit", 20, 60)
    if change == "id":
        world.rename("roof", "shed")
    elif change == "gateway":
        bus = SolarNet("ring", dict(zip((7, 8), units, strict=True)))
        await world.attach_bus("roof", bus, driver="fronius_ifp", unit=7, access="control")
    else:
        roof["unit"] = 8
        world.tables.get("devices.barn", {})["unit"] = 7
    await world.reload(100)
    assert [unit.source.limit for unit in units] == limits


@pytest.mark.parametrize(("change", "watts"), [("rename", 500), ("read access", 0), ("stop", 0)])
async def test_a_setpoint_to_return_to_lapses_like_any_other(world, change, watts):
    unit = SolarInvert(world.plant, "battery")
    table = {"battery_voltage_min": 44, "battery_voltage_max": 56, "access": "control"}
    await world.attach_bus("roof", RtuBus({1: unit}), driver="solarinvert", **table)
    await world.start()
    await world.command("roof", "battery_power_setpoint", 500)
    await world.command("roof", "battery_power_setpoint", 200, 100)
    if change == "rename":
        world.rename("roof", "barn")
        await world.reload(150)
    elif change == "read access":
        for world.tables["devices.roof"]["access"] in ("read", "control"):
            await world.reload(150)
    else:
        await world.stop()
        await asyncio.sleep(3600)
        await world.start(150)
    assert unit.source.battery.window == (watts, watts)
