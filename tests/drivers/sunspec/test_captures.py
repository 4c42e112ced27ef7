"""Register images of real devices, against the values that pysunspec2 decoded from them."""

import json
import re

import pytest

from tests.support.wires import capture

GEN24, SYMO = "fronius-symo-gen24-10.0", "fronius-symo-8.2-3-m"
METER, SMA, SMA_NIGHT = (
    "fronius-smart-meter-ts65a-3",
    "sma-sunny-boy-3.6",
    "sma-sunny-boy-3.6-night",
)
SOLAREDGE, DER = "solaredge-se7k-with-meter", "dersec-emulator-7xx"
ALL = [GEN24, SYMO, METER, SMA, SMA_NIGHT, SOLAREDGE, DER, "fimer-pvs", "solaredge-se25k"]
ABSENT = "absent"

# Where a point of `expected` must turn up unchanged.
SAME = {
    r"(10\d|701|203)\.W": "ac_power",
    r"(10\d|701|203)\.VA": "ac_apparent_power",
    r"(10\d|701|203)\.(?i:var)": "ac_reactive_power",
    r"(10\d|701|203)\.Hz": "ac_frequency",
    r"(10\d|701|203)\.A": "ac_current",
    r"(10\d|203)\.AphA|701\.AL1": "ac_current_l1",
    r"(10\d|203)\.PhVphB|701\.VL2": "ac_voltage_l2",
    r"203\.WphC|701\.WL3": "ac_power_l3",
    r"(10\d|714)\.DCW": "dc_power",
    r"(10\d|701)\.TmpSnk": "temperature_heatsink",
    r"203\.TotWhImp": "energy_import",
    r"203\.TotWhExp": "energy_export",
    r"(160\.module|714\.Prt)\.1\.DCW": "pv1_power",
    r"(160\.module|714\.Prt)\.2\.DCV": "pv2_voltage",
    r"160\.module\.2\.DCWH": "pv2_energy",
    r"160\.module\.12\.DCA": "pv12_current",
}
# Worked out by hand from `expected`.
DERIVED = {
    GEN24: {
        "ac_power": 3075.1,
        "pv_power": 3123.6,
        "battery_power": 60,
        "battery_soc": 96,
        "battery_status": "holding",
        "battery_energy_charged": 7628101.43,
        "battery_energy_discharged": 7097257.97,
        "energy_total": 33187794,
        "power_factor": 1,
        "ac_voltage": 239.4,
        "status": "running",
        "alarms": [],
        "pv3_power": ABSENT,
        "power_limit": ABSENT,
    },
    SYMO: {
        "pv_power": 633.59,
        "power_factor": 0.8237,
        "status": "throttled",
        "vendor_status": "Power reduced",
        "energy_total": 10698950,
        "battery_power": ABSENT,
        "site_power": ABSENT,
    },
    METER: {"power_factor": 0.021, "ac_voltage": 240, "alarms": []},
    SMA: {
        "pv_power": 3810,
        "power_factor": -1,
        "ac_voltage": 244,
        "temperature": 44,
        "energy_total": 30388530,
        "pv3_power": ABSENT,
        "battery_soc": ABSENT,
    },
    SMA_NIGHT: {"status": "sleeping", "ac_power": None, "energy_total": 30847780},
    SOLAREDGE: {"status": "sleeping", "energy_total": 640006, "alarms": ABSENT},
    DER: {"status": "running", "power_factor": 0.985, "pv_power": 11000, "battery_soc": ABSENT},
    "fimer-pvs": {"power_factor": -1, "energy_total": 459493000, "vendor_status": "6"},
    "solaredge-se25k": {"status": "sleeping", "energy_total": 3941140, "temperature": 39.27},
}


async def test_every_capture_arrives_at_the_broker(rig):
    units = {name: capture(name) for name in ALL}
    for index, unit in enumerate(units.values()):
        await rig.attach(f"d{index}", unit)
    await rig.spawn()
    for index, (name, unit) in enumerate(units.items()):
        state = await rig.state(f"d{index}")
        assert {key: state.get(key, ABSENT) for key in DERIVED[name]} == DERIVED[name], name
        for point, value in unit.expected.items():
            for pattern, key in SAME.items():
                if re.fullmatch(pattern, point) and not (name == SOLAREDGE and "203" in point):
                    is_placeholder = state["status"] == "sleeping" and "Tmp" in point and not value
                    assert state[key] == (None if is_placeholder else value), (name, point)
        info = rig.mqtt.latest[f"sunwire/d{index}/info"]
        assert info["serial_number"] == unit.expected["1.SN"]
        assert info["manufacturer"] == unit.expected["1.Mn"].strip()
        assert info["rated_power"] == unit.expected.get(
            "120.WRtg", unit.expected.get("702.WMaxRtg")
        )
        assert ["time", *info["fields"]] == list(state)


@pytest.mark.parametrize("name", ALL)
async def test_read_all_shows_every_point(rig, name):
    unit = capture(name)
    await rig.attach("roof", unit)
    done = await rig.cli("read", "--all", "--json", "-c", rig.write())
    points = json.loads(done.out)["roof"]
    for point, value in unit.expected.items():
        if not (name == SOLAREDGE and point.startswith(("1#2", "203"))):
            assert points[point] == (value.strip() if isinstance(value, str) else value), point
    assert not unit.writes


async def test_a_second_common_model_is_a_second_device_and_solaredge_import_is_positive(rig):
    await rig.attach("meter", capture(SOLAREDGE), subdevice=2)
    state = await rig.read("meter")
    assert (state["ac_power"], state["ac_power_l1"], state["power_factor"]) == (777, 192, 0.7979)
    assert (state["energy_import"], state["energy_export"]) == (959746, 315589)


async def test_what_a_device_offers_grows_in_the_morning(rig):
    sma = capture(SMA_NIGHT)
    await rig.attach("roof", sma)
    await rig.start()
    assert "pv_power" not in await rig.state("roof")
    night, sma.registers = sma.registers, capture(SMA).registers
    await rig.state("roof", pv_power=3810, ac_power=3680)
    assert "pv_power" in rig.mqtt.latest["sunwire/roof/info"]["fields"]
    sma.registers = night
    await rig.state("roof", pv_power=None, ac_power=None, energy_total=30847780)
