"""A SolarEdge's batteries, which stand in registers of its own."""

import asyncio
import json
import math
import struct

import pytest

from sunwire.simulator.capture import Replay, read_capture
from sunwire.simulator.modbus import Refusal, TcpBus, words
from tests.support.sunspec import handmade
from tests.support.virtual import MemoryPort, on_virtual_time
from tests.support.wires import case

CASE = "solaredge-se10k-three-meters-battery"
NOT_IMPLEMENTED = -3.4028234663852886e38  # FF7FFFFF
FLOATS = {
    "rating": 57666,
    "temperature": 57708,
    "volts": 57712,
    "charging": 57716,
    "health": 57730,
    "level": 57732,
}
INTEGERS = {"discharged": (57718, ">Q"), "charged": (57722, ">Q"), "status": (57734, ">I")}
USUAL = {"rating": 9700, "temperature": 21.5, "volts": 400, "health": 99, "level": 50, "status": 6}


def inverter(dc_power=0):
    unit = handmade("SolarEdge", {103: {"WH": 1_000_000, "St": 4}})
    set_output(unit, dc_power)
    return unit


def set_output(unit, watts):
    unit.set(103, {"W": watts, "DCW": watts})


def set_battery(unit, slot=0, **values):
    for name, value in values.items():
        address, code = INTEGERS.get(name) or (FLOATS[name], ">f")
        unit.put(address + slot, words(struct.pack(code, value))[::-1])


def add_battery(unit, slot=0, **values):
    unit.put(57600 + slot, [0] * 76)
    unit.put(57708 + slot, [0] * 46)
    set_battery(unit, slot, **USUAL | values)
    return unit


def of_battery(state):
    return {key: value for key, value in state.items() if "battery" in key or key == "pv_power"}


async def test_an_owners_unit_that_charges_from_the_grid(rig):
    wire = await rig.attach("roof", unit := case(CASE))
    rig.add("meter", wire, subdevice=2)
    roof, meter = await rig.read("roof"), await rig.read("meter")
    assert {key: roof[key] for key in unit.facts["truth"]} == unit.facts["truth"]
    assert {key: meter[key] for key in unit.facts["meter_truth"]} == unit.facts["meter_truth"]
    assert (roof["status"], roof["battery_status"], roof["pv_power"]) == ("running", "charging", 0)
    assert not of_battery(meter)


async def test_three_batteries_are_one(rig):
    unit = inverter(1000)
    add_battery(unit, 0, rating=10_000, level=20, charging=1500, charged=2**32, discharged=7)
    add_battery(unit, 256, rating=5000, level=80, charging=700, charged=5, temperature=30)
    add_battery(unit, 768, rating=5000, level=40, charging=-200, status=5, volts=430)
    await rig.attach("it", unit)
    state = await rig.read("it")
    assert of_battery(state) == {
        "battery_power": -2000,
        "battery_soc": 40,
        "battery_capacity": 20_000,
        "battery_status": "charging",
        "battery_voltage": 410,
        "temperature_battery": 30,
        "battery_energy_charged": 2**32 + 5,
        "battery_energy_discharged": 7,
        "pv_power": 3000,
    }
    assert state["alarms"] == ["Battery 3: fault"]


@pytest.mark.parametrize("filling", [0, math.nan, NOT_IMPLEMENTED, "exception 4", "silence"])
async def test_without_a_battery_nothing_is_added(rig, filling):
    wire = await rig.attach("it", unit := inverter(900), timeout=0.2)
    plain = await rig.read("it")
    read = unit.read

    def fail(address, count):
        if address > 57000:
            raise Refusal(4)
        return read(address, count)

    if filling == "silence":
        wire.fault = lambda request, reply: [reply] if request[8] < 0xE0 else []
    elif filling == "exception 4":
        unit.read = fail
    else:
        for slot in (0, 256, 768):
            add_battery(unit, slot, **dict.fromkeys(FLOATS, filling))
    assert (await rig.read("it"), of_battery(plain)) == (plain, {})


@pytest.mark.parametrize(
    ("values", "key", "expected"),
    [
        ({"level": 655.35}, "battery_soc", None),
        ({"level": -1}, "battery_soc", None),
        ({"level": 0}, "battery_soc", 0),
        ({"level": 0, "volts": 0, "health": 0}, "battery_soc", None),
        ({"temperature": NOT_IMPLEMENTED}, "temperature_battery", None),
        ({"charging": NOT_IMPLEMENTED}, "pv_power", None),
        ({"charging": math.nan}, "battery_power", None),
        ({"charged": 2**64 - 1}, "battery_energy_charged", None),
        ({"charging": -800}, "battery_status", "discharging"),
        ({"status": 99}, "battery_status", None),
        ({"rating": 0}, "battery_soc", 50),
    ],
)
async def test_one_value(rig, values, key, expected):
    await rig.attach("it", add_battery(inverter(900), **values))
    assert (await rig.read("it")).get(key) == expected


async def test_a_battery_that_restarts_is_not_left_out_of_the_sum(rig):
    unit = add_battery(add_battery(inverter(2000), charging=-1000), 256, charging=-1000)
    await rig.attach("it", unit)
    driver = rig.driver("it")
    await driver.identify()
    set_battery(unit, 256, **dict.fromkeys(FLOATS, NOT_IMPLEMENTED))
    await driver.identify()
    state = (await driver.read()).values
    assert (state["battery_power"], state["pv_power"]) == (None, None)


def refuse(unit, code, applies):
    """Returns what undoes it."""
    read = unit.read

    def read_or_refuse(address, count):
        if applies(address):
            raise Refusal(code)
        return read(address, count)

    unit.read = read_or_refuse
    return lambda: setattr(unit, "read", read)


@on_virtual_time
@pytest.mark.parametrize("code", [4, 6])
@pytest.mark.parametrize("slot", [0, 256])
async def test_a_battery_that_is_busy_at_the_start_is_no_sun(world, slot, code):
    unit = add_battery(add_battery(inverter(3000), charging=-1500), 256, charging=-1500)
    undo = refuse(unit, code, lambda address: address == 57666 + slot)
    await world.attach("roof", unit)
    await world.start(8)
    undo()
    await asyncio.sleep(10)
    assert {state.get("pv_power") for state in world.on("roof/state")} == {None, 0}
    assert world.state("roof")["battery_power"] == 3000


@on_virtual_time
async def test_a_battery_that_starts_late_is_found_within_a_minute(world):
    unit = await world.attach("roof", add_battery(inverter(3000), rating=math.nan, charging=-3000))
    await world.start(300)
    set_battery(unit, rating=9700)
    await asyncio.sleep(66)
    assert (world.state("roof")["battery_power"], world.state("roof")["pv_power"]) == (3000, 0)


@on_virtual_time
@pytest.mark.parametrize("code", [4, 5, 6, 10])
async def test_battery_registers_that_stay_busy_do_not_cost_the_inverter(world, code):
    unit = await world.attach("roof", inverter(900))
    refuse(unit, code, lambda address: address > 57000)
    await world.start(120)
    assert {state["ac_power"] for state in world.on("roof/state")} == {900}
    assert not of_battery(world.state("roof"))


@on_virtual_time
async def test_the_site_takes_a_battery_without_values_for_no_sun(world):
    blank = dict.fromkeys(FLOATS, math.nan) | {"rating": 9700}
    await world.attach("roof", add_battery(inverter(2000), **blank))
    world.tables["site"] = {}
    await world.start(30)
    assert (world.state("site")["pv_power"], world.state("site")["battery_power"]) == (None, None)


@pytest.mark.parametrize(("steps", "pv_power"), [(1, 0), (9, None)])
async def test_a_load_step_between_the_requests_is_no_sun(rig, steps, pv_power):
    unit = add_battery(inverter(3000), charging=-3000)
    loads = iter(range(2700, 2700 - 300 * steps, -300))
    read = unit.read

    def step_before_the_battery(address, count):
        if address == 57708 and (watts := next(loads, None)):
            set_output(unit, watts)
            set_battery(unit, charging=-watts)
        return read(address, count)

    unit.read = step_before_the_battery
    await rig.attach("it", unit)
    assert (await rig.read("it"))["pv_power"] == pv_power


@on_virtual_time
async def test_a_battery_that_falls_silent_does_not_cost_the_inverter(virtual):
    port = MemoryPort(TcpBus({1: add_battery(inverter(900))}))
    virtual.add("it", port)
    await asyncio.sleep(20)
    port.is_mute = lambda request: request[8] >= 0xE0
    await asyncio.sleep(300)
    assert {state["status"] for _, state in virtual.states["it"]} == {"running"}
    assert (virtual.state("it")["ac_power"], virtual.state("it")["pv_power"]) == (900, None)


@on_virtual_time
async def test_the_site_books_only_sun_when_a_known_inverter_gains_battery_keys(world):
    unit = await world.attach("roof", inverter(3600))
    world.tables["site"] = {}
    await world.start(60)
    unit.set(103, {"WH": 1_000_060})
    await asyncio.sleep(20)
    await world.stop()
    assert world.state("site")["pv_energy"] == 60
    add_battery(unit, charging=-2400, discharged=500_000, charged=600_000)
    await world.start(1)
    for minute in range(1, 11):
        await asyncio.sleep(60)
        unit.set(103, {"WH": 1_000_060 + 60 * minute})
        set_battery(unit, discharged=500_000 + 40 * minute)
    await asyncio.sleep(10)
    site = world.state("site")
    assert site["pv_energy"] == pytest.approx(60 + 200, abs=5)
    assert (site["battery_energy_discharged"], site["battery_energy_charged"]) == (400, 0)


@on_virtual_time
@pytest.mark.parametrize("first", [0, 5000])
async def test_counters_that_reset_book_no_more_than_has_flowed(world, first):
    unit = await world.attach("roof", add_battery(inverter(), discharged=first), interval=30)
    world.tables["site"] = {}
    await world.start(61)
    for start in (first, 0):
        set_output(unit, 1200)
        for minute in range(1, 31):
            set_battery(unit, charging=-1200, discharged=start + 20 * minute)
            await asyncio.sleep(60)
        set_output(unit, 0)
        set_battery(unit, charging=0, discharged=0)
        await asyncio.sleep(1800)
    site = world.state("site")
    assert (1150 <= site["battery_energy_discharged"] <= 1200, site["pv_energy"]) == (True, 0)


async def test_a_dump_has_the_batteries_without_their_serial_numbers(rig):
    unit = case(CASE)
    add_battery(unit, 256, charging=300)
    unit.put(57648 + 256, words(b"BAT1234567"))
    await rig.attach("it", unit)
    (path := rig.folder / "dump.json").write_text(
        (await rig.cli("dump", "it", "-c", rig.write())).out
    )
    image = bytes.fromhex("".join(json.loads(path.read_text())["blocks"].values()))
    await rig.attach("replay", Replay(read_capture(path)))
    assert b"BAT1234567" not in image
    assert (await rig.read("replay"))["battery_power"] == -5302
