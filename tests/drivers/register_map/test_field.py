"""The built-in maps against owners' units, and against further samples derived from those."""

import json
import struct
import tomllib

import pytest

from sunwire.drivers.register_map import library
from sunwire.schema.errors import DeviceError
from sunwire.simulator.modbus import words
from tests.support.makers import MAPS, Eastron, huawei
from tests.support.wires import CASES, case, case_names

ABSENT = "absent"
ET, ETT, DT = "goodwe-gw10k-et", "goodwe-gw20k-et", "goodwe-gw17k-dt"
SH_T, SH_RS, NO_METER = "sungrow-sh15t", "sungrow-sh6.0rs", "sungrow-sh10rt-winet-no-meter"
NO_FLOW = "sungrow-sh6.0rt-flow-word-0"
DEYE, DEYE_512 = "sunsynk-3.6k-sg01lp1", "deye-type-512"
SOLIS, HUAWEI, REBRANDED = (
    "solis-rhi-6k-48es-5g",
    "huawei-sun2000-single-phase",
    "huawei-powershifter",
)


def map_of(name):
    return MAPS.get(name) or case(name).facts.get("map")


def field_cases():
    """Those that name a map."""
    return [name for name in case_names("field") if not CASES or "map" in case(name).facts]


def run(address, *values):
    return dict(enumerate(values, address))


def text(address, content):
    return run(address, *words(content.encode()))


def zeros(first, last):
    return dict.fromkeys(range(first, last + 1), 0)


def changed(name, changes):
    """A register that is changed to None is refused."""
    unit = case(name)
    table = unit.inputs or unit.registers
    table |= changes
    for address in [each for each in changes if changes[each] is None]:
        del table[address]
    return unit


async def driver_for(rig, unit, name, subdevice=1):
    await rig.attach("it", unit, "register_map", map=name, pause=0, subdevice=subdevice)
    return rig.driver("it")


async def values_of(rig, unit, name, subdevice=1):
    driver = await driver_for(rig, unit, name, subdevice)
    await driver.identify()
    return (await driver.read()).values


def picked(values, expected):
    return {key: values.get(key, ABSENT) for key in expected}


@pytest.mark.parametrize("name", field_cases())
async def test_an_owners_unit_gives_its_truth(rig, name):
    unit = case(name)
    facts = unit.facts
    values = await values_of(rig, unit, facts["map"])
    assert {key: values.get(key) for key in facts["truth"]} == facts["truth"]
    for key, allowed in facts.get("either", {}).items():
        assert values.get(key) in allowed
    assert values["vendor_status"]
    assert {"ac_voltage", "ac_current"} <= values.keys()
    meter_truth = facts["meter_truth"]
    if any(value is not None for value in meter_truth.values()):
        assert picked(await values_of(rig, unit, facts["map"], 2), meter_truth) == meter_truth
    elif meter_truth:
        with pytest.raises(DeviceError, match="no grid meter"):
            await values_of(rig, unit, facts["map"], 2)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("sungrow-sh10rt-hangs-up", {}),
        (NO_METER, {13050: 0}),
        (SH_T, zeros(5600, 5607) | {13050: 0x4000}),
        (DEYE, {172: 0, 78: 0} | zeros(80, 82)),
        (DEYE, {172: 0, 101: 8}),
        ("deye-three-phase-lv", zeros(522, 525) | zeros(622, 625)),
        (SOLIS, zeros(33251, 33286)),
        (SOLIS, {33095: 0x2011}),
        (SOLIS, {33250: 1}),
        (ET, {36004: 0}),
        (HUAWEI, {}),
        (HUAWEI, zeros(37100, 37137)),
    ],
)
async def test_a_meter_that_is_not_there_is_not_identified(rig, name, changes):
    driver = await driver_for(rig, changed(name, changes), map_of(name), 2)
    with pytest.raises(DeviceError, match="no grid meter"):
        await driver.identify()


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        (SH_T, zeros(5600, 5607), {"ac_power": 0, "ac_power_l2": 0}),
        (SH_T, zeros(5600, 5607) | zeros(13045, 13046), {"ac_power": 0, "energy_export": 0}),
        (SH_T, zeros(5602, 5607), {"ac_power": -10, "ac_power_l1": ABSENT}),
        (NO_METER, {5600: 80, 13050: 0}, {"ac_power": 80, "energy_import": 0}),
        (SH_RS, zeros(5602, 5607) | {5602: 399}, {"ac_power_l1": 399, "ac_power_l2": ABSENT}),
        (DEYE, {172: 0, 81: 0, 82: 0}, {"ac_power": 0, "energy_export": 0}),
        (DEYE_512, run(16, 0x7100, 2), {"ac_power": ABSENT}),
        (DEYE_512, run(16, 0x7100, 2) | {54: 10}, {"ac_power": 2410}),
        (SOLIS, zeros(33283, 33286), {"ac_power": 414, "energy_import": ABSENT}),
        (SOLIS, zeros(33285, 33286), {"energy_export": 0, "ac_voltage_l2": ABSENT}),
        (SOLIS, run(33251, 2300, 100, 2310, 200, 2320, 300), {"ac_voltage": 231, "ac_current": 6}),
        (ETT, {}, {"ac_voltage": 233.8, "ac_current": 7.3}),
        (
            HUAWEI,
            zeros(37100, 37137)
            | {37100: 1, 37102: 2301, 37107: 0xFFFF, 37108: 0xFF6A, 37119: 0xFFFF, 37120: 0xFF9C},
            {"ac_voltage": 230.1, "ac_current": 1.5, "energy_export": 1000, "ac_power_l2": ABSENT},
        ),
    ],
)
async def test_a_real_meter_stays_one(rig, name, changes, expected):
    values = await values_of(rig, changed(name, changes), map_of(name), 2)
    assert picked(values, expected) == expected


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        (SH_RS, {}, {"ac_voltage_l2": ABSENT, "ac_current_l3": ABSENT, "ac_current": 1.6}),
        (SH_T, {5019: 0}, {"ac_voltage_l2": 0, "ac_current": 14.2}),
        (SH_T, {5001: 2} | run(5018, 4000, 4010, 4020), {"ac_voltage": ABSENT}),
        (NO_METER, {}, {"battery_status": ABSENT, "pv3_power": ABSENT}),
        (ET, run(35126, 1788, 0xFFFF), {"ac_voltage": 239.3, "ac_current": 1.5}),
        (ET, {35174: 0}, {"temperature_air": ABSENT}),
        (ET, {35174: 0, 35176: 20}, {"temperature_air": 0}),
        (ET, {35184: 0}, {"battery_status": ABSENT}),
        (ET, text(35005, "KBTU") | zeros(35103, 35118), {"pv_power": ABSENT, "pv_energy": ABSENT}),
        (ET, zeros(35103, 35118), {"pv_power": 0, "pv2_voltage": 0}),
        (ETT, text(35005, "KXYZ"), {"pv2_power": 997, "pv2_voltage": ABSENT, "pv3_power": ABSENT}),
        (ET, run(35115, 4794, 0, 0, 4004), {"pv4_power": 4004, "pv4_current": ABSENT}),
        (DT, text(30006, "0SSX") | zeros(30105, 30106), {"pv2_power": ABSENT, "pv_power": 5670}),
        (DT, zeros(30103, 30106), {"pv2_power": 0}),
        (DT, zeros(30119, 30120), {"ac_voltage": 236.7, "ac_current": 17.6}),
        (DT, {30105: 0xFFFF}, {"pv_power": None}),
        (DT, {30119: 0xFFFF}, {"ac_current": 52.6}),
        (ET, run(35109, 0xFFFF, 0xFFFF), {"pv_power": None}),
        (ET, {35126: 0}, {"ac_current": 3.9}),
        ("carlo-gavazzi-em540", {3: 0x7FFF}, {"ac_current": 3.97}),
        (SH_T, {5241: None, 5035: 499}, {"ac_frequency": 49.9}),
        (SH_T, {5007: 0xFFFF}, {"temperature": None}),
        (HUAWEI, zeros(37760, 37783) | {37781: 900}, {"battery_soc": ABSENT}),
        (HUAWEI, zeros(37760, 37783) | {37781: 900, 37762: 2}, {"battery_soc": 0}),
        (DEYE, {101: 8}, {"alarms": ["No contact with the meter"]}),
        (
            DEYE,
            {18: 0x401} | run(113, 3000, 50, 3000, 40) | run(186, 10, 20, 1500, 1200),
            {"pv4_current": 4, "pv_power": 2730},
        ),
        (DEYE, {183: 120}, {"battery_status": ABSENT}),
        (SOLIS, {33053: 14}, {"ac_voltage_l2": ABSENT, "pv3_power": ABSENT}),
        (SOLIS, run(33053, 3000, 20), {"pv3_power": 600}),
        (SOLIS, run(33073, 2300, 2310, 2320, 10, 20, 30), {"ac_voltage": 231, "ac_current": 6}),
        (SOLIS, run(33073, 4000, 4010, 4020), {"ac_voltage": ABSENT}),
        (HUAWEI, {32071: 2}, {"ac_voltage": 235.4, "battery_status": ABSENT}),
    ],
)
async def test_a_unit_has_the_keys_of_the_parts_that_it_has(rig, name, changes, expected):
    values = await values_of(rig, changed(name, changes), map_of(name))
    assert picked(values, expected) == expected


@pytest.mark.parametrize(
    ("name", "changes", "power", "status"),
    [
        (NO_FLOW, {}, 184, "discharging"),
        (NO_FLOW, run(5213, 0xFF48, 0xFFFF), -184, "charging"),
        (NO_FLOW, {5213: 0}, None, None),
        (NO_FLOW, {5213: None}, None, None),
        (NO_FLOW, {5213: None, 13000: 0b110}, None, None),
        (NO_FLOW, {5213: None, 13000: 0xFFFF}, None, None),
        (NO_FLOW, {5213: None, 13000: 0b100}, 184, "discharging"),
        (NO_FLOW, {5213: 0, 13021: 0}, 0, "holding"),
        (NO_FLOW, {5213: 0, 13021: 0, 13000: 0b10}, 0, "holding"),
        (SOLIS, {33150: 500, 33135: 0}, -500, "charging"),
        (SOLIS, {33150: 500, 33135: 0xFFFF}, None, None),
        (DEYE, {}, 114, "discharging"),
        (DEYE, {190: 0xFF9C}, -100, "charging"),
        (DEYE, {190: 0}, 0, "holding"),
        (ET, {35184: 4} | zeros(35182, 35183), 0, "holding"),
        (HUAWEI, zeros(37760, 37783) | {37760: 500, 37766: 900}, -900, "charging"),
    ],
)
async def test_a_batterys_direction_is_true_or_not_told(rig, name, changes, power, status):
    values = await values_of(rig, changed(name, changes), map_of(name))
    assert (values.get("battery_power"), values.get("battery_status")) == (power, status)


@pytest.mark.parametrize(
    ("name", "address", "statuses"),
    [
        (SH_T, 12999, {2: "off", 4: "off", 0x1000: "running", 0x1500: "off", 0x2500: "fault"}),
        (HUAWEI, 32089, {0x0401: "running", 0x0700: "starting", 0x0A00: "running"}),
        (SOLIS, 33095, {8: "throttled", 15: "running", 0x1060: "running", 0x1049: "fault"}),
        (ET, 35187, {2: "running"}),
        (DT, 30129, {4: "starting"}),
        (DEYE, 59, {4: "fault"}),
    ],
)
async def test_a_state_is_never_lost(rig, name, address, statuses):
    for code, status in statuses.items():
        values = await values_of(rig, changed(name, {address: code}), map_of(name))
        assert values["status"] == status
    values = await values_of(rig, changed(name, {address: 999}), map_of(name))
    assert (values["status"], values["vendor_status"]) == (None, "999")


@pytest.mark.parametrize(
    ("name", "changes", "model"),
    [
        (SH_RS, {}, "SH6.0RS"),
        (SH_RS, {4999: 0x0D7F}, "Hybrid"),
        (NO_FLOW, {}, "SH-T/SH-RT hybrid"),
        (ET, text(35005, "KEHB"), "GW10K-ET"),
        (ET, {35123: 0xFFFF}, "GW10K-ET"),
        (DT, text(30006, "KKMT") | zeros(30103, 30129), "GW17KT-DT"),
        (DEYE, {0: 0x300}, "Single-phase hybrid"),
        (DEYE_512, {150: 0}, "Single-phase hybrid"),
        (DEYE_512, {154: 0, 193: 0}, "Single-phase hybrid"),
        (SOLIS, {}, "RHI hybrid"),
        (SOLIS, {33000: 0x3306}, "Hybrid"),
        (HUAWEI, text(30000, "SIW300H M060 L1\0"), "SIW300H M060 L1"),
        (HUAWEI, text(30000, "EDF ESS-3K-Mono\0"), "EDF ESS-3K-Mono"),
    ],
)
async def test_a_relative_is_recognised(rig, name, changes, model):
    driver = await driver_for(rig, changed(name, changes), map_of(name))
    assert (await driver.identify()).model == model


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        pytest.param(SH_T, {4999: 0x2403}, id="a Sungrow string inverter"),
        pytest.param(DEYE_512, zeros(150, 194) | {150: 85, 154: 90}, id="a Deye string inverter"),
        pytest.param(DEYE, {0: 4}, id="a Deye microinverter"),
        pytest.param(DEYE, {0: 0x500}, id="a three-phase Deye"),
        pytest.param(REBRANDED, zeros(30070, 30074), id="a Huawei dongle"),
    ],
)
async def test_a_stranger_is_not(rig, name, changes):
    driver = await driver_for(rig, changed(name, changes), map_of(name))
    with pytest.raises(DeviceError, match="this is no "):
        await driver.identify()


@pytest.mark.parametrize(
    ("table", "code", "model"),
    [("SDM630", 0x89, "SDM, three-phase"), ("SDM630", 0x70, "SDM630"), ("SDM120", None, "SDM120")],
)
async def test_an_eastron_is_named_only_as_far_as_it_is_known(rig, table, code, model):
    driver = await driver_for(rig, Eastron(table, code), f"eastron-{table.lower()}")
    assert (await driver.identify()).model == model


async def test_the_current_of_three_phases_is_their_sum(rig):
    meter = Eastron("SDM630", 0x70)
    meter.inputs |= run(6, *words(struct.pack(">fff", 1.5, 2, 3)))
    assert (await values_of(rig, meter, "eastron-sdm630"))["ac_current"] == 6.5
    em540 = "carlo-gavazzi-em540"
    assert (await values_of(rig, case(em540), em540))["ac_current"] == 3.97
    assert (await values_of(rig, huawei(), "huawei-sun2000"))["ac_current"] == 5.678


@pytest.mark.parametrize("name", sorted({*MAPS.values(), "huawei-sun2000"} & {*library.NAMES}))
def test_the_same_kind_of_device_has_the_same_keys(name):
    loaded = library.load(name)
    keys = {*loaded.shown}
    assert {"ac_power", "ac_voltage", "ac_current", "ac_frequency"} <= keys
    assert ("vendor_status" in keys) == (loaded.header.kind == "inverter")
    assert ("battery_status" in keys) == ("battery_power" in keys)


async def test_a_dump_leaves_out_a_meter_whose_registers_are_refused(rig):
    await rig.attach("it", case(HUAWEI), "register_map", map="huawei-sun2000", pause=0)
    done = await rig.cli("dump", "it", "-c", rig.write())
    assert (done.code, json.loads(done.out)["map"]) == (0, "huawei-sun2000")


async def test_the_dump_of_a_unit_that_its_owner_insists_on_replays(rig):
    keys = {"map": "deye-single-phase", "recognise": False}
    await rig.attach("it", changed(DEYE, {0: 77}), "register_map", **keys)
    (rig.folder / "dump.json").write_text((await rig.cli("dump", "it", "-c", rig.write())).out)
    process = await rig.launch("simulate", "dump.json", "--port", "0")
    table = await process.stdout.readuntil(b"\n\n")
    assert tomllib.loads(table.decode())["devices"]["capture"].items() >= keys.items()
