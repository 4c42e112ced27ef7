"""Ports, trackers, batteries and meters that a device lists without having them."""

import re

import pytest

from sunwire.schema.errors import Changed
from sunwire.simulator.modbus import TcpBus
from tests.support.sunspec import handmade
from tests.support.wires import case

PV, BATTERY = 0, 1
ZEROS = {"DCA": 0, "DCV": 0, "DCW": 0}
UNUSED = ZEROS | {"DCWhInj": 0, "DCWhAbs": 0}
STORAGE = {713: {"WHRtg": 9000, "SoC": 50}}


def repeated(*rows):
    points = {"N": len(rows), "NPrt": len(rows)}
    for number, row in enumerate(rows, 1):
        points |= {f"{number}.{name}": value for name, value in row.items()}
    return points


def powers(state):
    return {key: state[key] for key in state if re.fullmatch(r"(pv\d*|battery)_power", key)}


async def test_a_franklinwh(rig):
    await rig.attach("it", unit := case("franklinwh-agate"))
    state = await rig.read("it")
    assert {key: state[key] for key in unit.facts["truth"]} == unit.facts["truth"]
    assert all(state.get(key) in values for key, values in unit.facts["either"].items())
    assert powers(state) == {"pv_power": 300, "battery_power": -100}
    counters = (state["battery_energy_discharged"], state["battery_energy_charged"])
    assert counters == pytest.approx((7.86e6, 8.04e6), rel=0.001)


async def test_the_same_empty_port_under_another_name(rig):
    unit = case("franklinwh-agate")
    unit.put(40004, [int.from_bytes(b"XX")])
    await rig.attach("it", unit)
    assert powers(await rig.read("it")) == {}


@pytest.mark.parametrize(
    ("ports", "storage", "expected"),
    [
        ([(PV, UNUSED), (PV, {"DCW": 70, "DCWhInj": 9})], {}, {"pv2_power": 70, "pv_power": 70}),
        ([(PV, ZEROS | {"DCWhInj": 9})], {}, {"pv1_power": 0, "pv_power": 0}),
        ([(PV, ZEROS)], {}, {"pv1_power": 0, "pv_power": 0}),
        ([(PV, ZEROS)], STORAGE, {}),
        ([(PV, {"DCW": 70}), (BATTERY, ZEROS)], {}, {"pv1_power": 70, "pv_power": 70}),
        (
            [(PV, ZEROS), (BATTERY, {"DCV": 400, "DCW": 0})],
            STORAGE,
            {"pv1_power": 0, "pv_power": 0, "battery_power": 0},
        ),
    ],
)
async def test_ports(rig, ports, storage, expected):
    rows = [{"PrtTyp": kind} | points for kind, points in ports]
    await rig.attach("it", handmade("ACME", {701: {"W": 60}, 714: repeated(*rows)} | storage))
    assert powers(await rig.read("it")) == expected


async def test_a_port_that_comes_to_life_gets_its_keys(rig):
    ports = repeated({"PrtTyp": PV} | ZEROS)
    await rig.attach("it", unit := handmade("ACME", {701: {"W": 60}, 714: ports} | STORAGE))
    driver = rig.driver("it")
    await driver.identify()
    unit.set(714, {"1.DCW": 70})
    with pytest.raises(Changed):
        await driver.read()
    await driver.identify()
    assert (await driver.read()).values["pv_power"] == 70


@pytest.mark.parametrize(
    ("maker", "model", "others"),
    [
        ("Fronius", "Symo GEN24", [{"IDStr": "StCha 2"} | ZEROS, {"IDStr": "StDisCha 3"} | ZEROS]),
        ("Fronius", "Symo Hybrid", [{"IDStr": "String 2"} | ZEROS]),
        ("ACME", "Hybrid", [{"IDStr": "Battery", "DCW": 400}]),
    ],
)
async def test_a_module_that_gives_no_battery_power(rig, maker, model, others):
    modules = repeated({"IDStr": "String 1", "DCW": 900}, *others)
    models = {103: {"W": 850, "DCW": 890, "St": 4}, 160: modules, 124: {"WChaMax": 0}}
    await rig.attach("it", handmade(maker, models, model))
    assert powers(await rig.read("it")) == {"pv1_power": 900, "pv_power": 900}


@pytest.mark.parametrize(
    ("watts", "expected"),
    [(900, {"pv_power": 900}), (80, {"pv_power": 80}), (0, {"pv1_power": 0, "pv_power": 0})],
)
async def test_trackers_of_zeros(rig, watts, expected):
    models = {103: {"W": watts, "DCW": watts, "St": 4}, 160: repeated(ZEROS)}
    await rig.attach("it", handmade("ACME", models))
    assert powers(await rig.read("it")) == expected


async def test_scan_offers_no_meter_that_is_only_listed(rig):
    unit = handmade("ACME", {103: {"W": 900, "St": 4}, 203: {"W": 0, "Hz": 0}})
    wire = await rig.serve(TcpBus({1: unit}))
    out = (await rig.cli("scan", f"127.0.0.1:{wire.port}", "--units", "1")).out
    assert ("devices.inverter" in out, "meter" in out) == (True, False)
