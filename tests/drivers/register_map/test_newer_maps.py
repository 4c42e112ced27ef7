"""The maps of Deye's three-phase hybrids and microinverters, Growatt, SolaX and Shelly.

The Deyes start from owners' logs. The other images are written out from register tables.
"""

import struct

import pytest

from sunwire.drivers.register_map import library
from sunwire.schema.errors import DeviceError
from sunwire.simulator.capture import Replay, read_capture
from sunwire.simulator.modbus import Unit, words
from tests.support.makers import Always, Eastron, huawei
from tests.support.wires import capture, capture_path, case, case_names

DEYE, MICRO, GROWATT, SOLAX, SHELLY = NEWER = (
    "deye-three-phase",
    "deye-micro",
    "growatt-xh",
    "solax-hybrid-g4",
    "shelly-pro-3em",
)
LOGS = {"deye-three-phase-lv": DEYE, "deye-micro-800": MICRO}
ABSENT = "absent"


def zeros(first, last):
    return dict.fromkeys(range(first, last + 1), 0)


def refused(first, last):
    return dict.fromkeys(range(first, last + 1))


def run(address, *values):
    """Consecutive registers, of which a negative one is in two's complement."""
    return {at: value % 0x10000 for at, value in enumerate(values, address)}


def text(address, letters, length):
    return run(address, *words(letters.encode().ljust(2 * length, b"\0")))


def changed(unit, inputs=(), holding=()):
    """None takes a register away."""
    for table, changes in ((unit.inputs, inputs), (unit.registers, holding)):
        table.update(changes)
        for address in [at for at, value in table.items() if value is None]:
            del table[address]
    return unit


def deye(changes=()):
    return changed(case("deye-three-phase-lv"), holding=changes)


def micro(changes=()):
    """With the alarms and panels that the log lacks."""
    rest = zeros(91, 116) | run(109, 315, 12, 320, 11)
    return changed(case("deye-micro-800"), holding=rest | dict(changes))


def growatt(inputs=(), holding=()):
    """A MOD 10KTL3-XH that charges its battery and exports."""
    unit = Unit()
    unit.registers = zeros(0, 124) | zeros(3000, 3124) | run(6, 1, 34464) | run(43, 5400, 0x203)
    unit.registers |= text(3001, "DNK1234567", 15)
    unit.inputs = zeros(0, 124) | zeros(3000, 3249)
    unit.inputs |= run(0, 1, 1, 14464, 5000, 100, 0, 50000, 4000, 75, 0, 30000)
    unit.inputs |= run(35, 0, 58000, 4998, 2300, 84, 0, 19320, 2310, 85, 0, 19635, 2320, 83)
    unit.inputs |= run(53, 0, 215, 1, 4464, 110, 27040) | run(91, 1, 6464, 412)
    unit.inputs |= run(3041, 0, 0, 0, 45000) | run(3069, 0, 12345) | run(3073, 0, 54321)
    unit.inputs |= {3118: 1, 3128: 8000, 3132: 9000, 3169: 25600, 3171: 64, 3181: 20000}
    return changed(unit, inputs, holding)


def growatt_with_the_copy_alone(first_block, inputs=()):
    copy = run(3000, 0x0501, 1, 14464, 5000, 100, 0, 50000, 4000, 75, 0, 30000)
    copy |= run(3023, 0, 58000, 4998, 2300, 84, 0, 19320, 2310, 85, 0, 19635, 2320, 83)
    copy |= run(3047, 110, 27040, 0, 215, 1, 4464, 1, 6464) | {3093: 412}
    return growatt(first_block | copy | dict(inputs))


def solax(inputs=(), serial="H450A2I1234567", maker="solax"):
    """An X1 that discharges its battery and imports."""
    unit = Unit()
    unit.registers = text(0, serial, 7) | text(7, maker, 7) | {186: 5000}
    unit.inputs = zeros(0, 199) | run(0, 2351, 85, 2000, 3000, 2500, 30, 20, 5002, 38, 2, 900, 500)
    unit.inputs |= run(20, 2304, -30, -700, 1, 21) | run(28, 57, 4464, 1) | run(33, 9464, 1)
    unit.inputs |= run(70, -350, -1, 3392, 3, 34464, 1) | run(80, 123, 0, 24464, 1)
    unit.inputs |= run(148, 34464, 1, 140)
    return changed(unit, inputs)


def solax_x3(inputs=()):
    phases = run(106, 2300, 40, 920, 4999, 2310, 41, 947, 4999, 2320, -10, -232, 4999)
    phases |= run(130, -400, -1, 100, 0, -50, -1) | run(0, 0, 0, 0) | {7: 0}
    return solax(phases | dict(inputs), serial="H34A10I1234567")


def floats(address, *values):
    """With the low word first."""
    pairs = (reversed(words(struct.pack(">f", value))) for value in values)
    return run(address, *(word for pair in pairs for word in pair))


def shelly(inputs=(), model="SPEM-003CEBEU", is_swapped=True):
    unit = Unit()
    unit.inputs = text(0, "A0B1C2D3E4F5", 6) | text(6, model, 10)
    if is_swapped:
        unit.inputs = {at: word >> 8 | word % 256 << 8 for at, word in unit.inputs.items()}
    unit.inputs |= zeros(1000, 1016) | floats(1011, 9.5, -1210.5, 2190)
    for first, values in (
        (1020, (230, 2, 400, 460, 0.87)),
        (1040, (231, 7, -1700.5, 1617, 1)),
        (1060, (232, 0.5, 90, 116, 0.78)),
    ):
        unit.inputs |= zeros(first, first + 14) | floats(first, *values) | floats(first + 13, 49.9)
    unit.inputs |= floats(1162, 1234567, 7654.25)
    return changed(unit, inputs)


async def read(rig, unit, name, **keys):
    await rig.attach("it", unit, "register_map", map=name, pause=0, **keys)
    return await rig.read("it")


async def identity(rig, unit, name):
    await rig.attach("it", unit, "register_map", map=name, pause=0)
    return await rig.driver("it").identify()


async def check(rig, unit, name, expected, **keys):
    state = await read(rig, unit, name, **keys)
    assert {key: state.get(key, ABSENT) for key in expected} == expected


@pytest.mark.parametrize(("log", "name"), LOGS.items())
async def test_an_owners_log_gives_its_truth(rig, log, name):
    facts = (unit := case(log)).facts
    await check(rig, unit, name, facts["truth"])
    state = await read(rig, unit, name)
    assert not [key for key in state if key.startswith(("pv3", "pv4")) or state[key] is None]
    if facts["meter_truth"]:
        await check(rig, unit, name, facts["meter_truth"], subdevice=2)
    found = await identity(rig, unit, name)
    assert {key: getattr(found, key) for key in facts["identity"]} == facts["identity"]


NO_BATTERY = dict.fromkeys(
    ("battery_power", "battery_soc", "battery_status", "battery_voltage", "battery_energy_charged"),
    ABSENT,
)
HIGH_VOLTAGE = {0: 6, 587: 4123}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {"battery_status": "charging", "ac_current": 4.2, "vendor_status": "Normal"}),
        (
            HIGH_VOLTAGE | {590: 250, 672: 565, 673: 77},
            {"battery_power": 2500, "battery_voltage": 412.3, "pv_power": 6420}
            | dict.fromkeys(("pv_energy", "pv_energy_today", "battery_energy_charged"), ABSENT),
        ),
        (HIGH_VOLTAGE | {590: 250, 593: 4100, 595: 240}, {"battery_power": 4900}),
        (HIGH_VOLTAGE | {590: 0, 593: 4100} | run(595, -240), {"battery_status": "charging"}),
        (HIGH_VOLTAGE | {587: 120}, NO_BATTERY),
        ({593: 5400, 595: 900}, {"battery_power": ABSENT, "battery_soc": 29}),
        ({587: 150, 590: 0}, NO_BATTERY | {"temperature_battery": ABSENT}),
        ({590: 0}, {"battery_status": "holding"}),
        ({674: 700, 680: 3000}, {"pv3_power": ABSENT, "pv_power": 6431}),
        ({22: 0x303, 674: 700}, {"pv3_power": 700, "pv4_power": ABSENT, "pv_power": 7131}),
        ({22: 3, 674: 700, 680: 3000}, {"pv4_power": ABSENT, "pv_power": 7131}),
        ({22: 0x403} | zeros(672, 683), {"pv4_voltage": 0, "pv_power": 0}),
        ({22: 0x603}, {"pv_power": ABSENT}),
        ({500: 9}, {"status": None, "vendor_status": "9"}),
        ({553: 0b10010, 555: 1 << 12}, {"alarms": ["Fan faulty", "W5", "F13"]}),
        ({541: 0}, {"temperature": ABSENT}),
    ],
)
async def test_a_three_phase_deye(rig, changes, expected):
    await check(rig, deye(changes), DEYE, expected)


@pytest.mark.parametrize(("subdevice", "low", "high"), [(1, 633, 691), (2, 622, 687)])
@pytest.mark.parametrize(
    ("phases", "high_words"),
    [
        ((-500, 100, 100), (-1, 0, 0, -1)),
        ((-500, 100, 100), (0, 0, 0, 0)),
        ((-9000, -9000, -9000), (0, 0, 0, 0)),
        ((-500, 100, 100), None),
        ((20, 10, 10), (-1, -1, -1, -1)),
        ((15000, 15000, 15001), (0, 0, 0, 0)),
        ((15000, 15000, 15001), None),
        ((-15000, -15000, -15001), (-1, -1, -1, -1)),
        ((34000, 10000, 10000), (0, 0, 0, 0)),
        ((34000, 30000, 30000), (0, 0, 0, 1)),
    ],
)
async def test_a_deyes_high_words_may_be_missing_or_late(
    rig, subdevice, low, high, phases, high_words
):
    changes = run(low, *phases, sum(phases))
    changes |= run(high, *high_words) if high_words else refused(684, 708)
    expected = {"ac_power": sum(phases), "ac_power_l1": phases[0]}
    await check(rig, deye(changes), DEYE, expected, subdevice=subdevice)


async def test_a_high_voltage_deyes_meter_has_no_counters(rig):
    expected = {"ac_power": 22, "energy_import": ABSENT, "energy_export": ABSENT}
    await check(rig, deye(HIGH_VOLTAGE), DEYE, expected, subdevice=2)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {"status": "running", "vendor_status": "4", "alarms": [], "pv_power": 73}),
        ({86: 0}, {"status": None}),
        ({86: 0, 103: 4}, {"status": None, "alarms": []}),
        ({59: 0, 86: 0}, {"status": "standby"}),
        ({63: 0, 90: 0}, dict.fromkeys(("energy_total", "temperature"))),
        ({18: 0x101}, {"pv2_voltage": ABSENT, "pv2_energy": ABSENT, "pv_power": 38}),
        ({18: 0x401, 74: 1, 75: 1}, {"pv4_voltage": 0, "pv3_energy": 6_553_700}),
        ({8: 0, 113: 300, 114: 10}, {"pv_power": 103, "pv4_voltage": ABSENT}),
        (refused(91, 116), dict.fromkeys(("pv_power", "pv1_voltage"), ABSENT)),
    ],
)
async def test_a_deye_micro(rig, changes, expected):
    await check(rig, micro(changes), MICRO, expected)


GROWATT_STATE = {
    "status": "running",
    "vendor_status": "Normal",
    "alarms": [],
    "ac_power": 5800,
    "ac_frequency": 49.98,
    "ac_voltage": 231,
    "ac_current": 25.2,
    "ac_voltage_l1": 230,
    "ac_current_l1": 8.4,
    "ac_voltage_l2": 231,
    "ac_current_l2": 8.5,
    "ac_voltage_l3": 232,
    "ac_current_l3": 8.3,
    "pv1_voltage": 500,
    "pv1_current": 10,
    "pv1_power": 5000,
    "pv2_voltage": 400,
    "pv2_current": 7.5,
    "pv2_power": 3000,
    "pv_power": 8000,
    "pv_energy": 7_200_000,
    "energy_total": 7_000_000,
    "energy_today": 21_500,
    "operating_hours": 1005,
    "temperature": 41.2,
    "battery_power": -2000,
    "battery_status": "charging",
    "battery_voltage": 256,
    "battery_soc": 64,
    "battery_energy_charged": 900_000,
    "battery_energy_discharged": 800_000,
}


async def test_a_growatt_and_its_meter(rig):
    assert await read(rig, growatt(), GROWATT) == GROWATT_STATE
    expected = {"ac_power": -4500, "energy_import": 1_234_500, "energy_export": 5_432_100}
    await check(rig, growatt(), GROWATT, expected, subdevice=2)
    found = await identity(rig, growatt(), GROWATT)
    assert (found.serial_number, found.rated_power) == ("DNK1234567", 10_000)


@pytest.mark.parametrize("first_block", [zeros(0, 124), refused(0, 124)])
async def test_a_growatt_that_serves_only_the_copy(rig, first_block):
    assert await read(rig, growatt_with_the_copy_alone(first_block), GROWATT) == GROWATT_STATE
    unknown = growatt_with_the_copy_alone(first_block, {3000: 0x0509})
    await check(rig, unknown, GROWATT, {"status": None, "vendor_status": "9"})


@pytest.mark.parametrize(
    ("inputs", "holding", "expected"),
    [
        (
            {},
            {43: 5100, 44: 0x201},
            {"ac_voltage": 230, "ac_current": 8.4, "ac_voltage_l2": ABSENT},
        ),
        ({}, {44: 0x403}, {"pv4_voltage": 0, "pv4_power": 0}),
        ({3118: 0}, {}, NO_BATTERY),
        (refused(3125, 3249), {43: 5200}, NO_BATTERY),
        ({3118: 3}, {}, {"battery_power": ABSENT, "battery_soc": 64}),
        ({3169: 7330}, {}, {"battery_voltage": ABSENT}),
        ({3179: 6005, 3181: 0}, {}, {"battery_power": 600.5, "battery_status": "discharging"}),
        (run(35, -1, -25000), {}, {"ac_power": -2500}),
        ({38: 4001, 42: 4002, 46: 4003}, {}, {"ac_voltage": ABSENT, "ac_voltage_l1": ABSENT}),
        ({0: 3, 105: 302}, {}, {"status": "fault", "alarms": ["Code 302"]}),
        ({0: 12}, {}, {"status": None, "vendor_status": "12"}),
        (zeros(0, 52), {}, {"status": "standby", "pv_power": 0, "energy_total": 7_000_000}),
    ],
)
async def test_a_growatt(rig, inputs, holding, expected):
    await check(rig, growatt(inputs, holding), GROWATT, expected)


async def test_a_growatt_that_refuses_all_of_its_batterys_registers(rig):
    await check(rig, growatt(refused(3000, 3249)), GROWATT, NO_BATTERY | {"ac_power": 5800})


async def test_a_solax_x1_and_its_meter(rig):
    assert await read(rig, solax(), SOLAX) == {
        "status": "running",
        "vendor_status": "Normal",
        "alarms": [],
        "ac_power": 2000,
        "ac_voltage": 235.1,
        "ac_current": 8.5,
        "ac_frequency": 50.02,
        "pv1_voltage": 300,
        "pv1_current": 3,
        "pv1_power": 900,
        "pv2_voltage": 250,
        "pv2_current": 2,
        "pv2_power": 500,
        "pv_power": 1400,
        "pv_energy": 10_000_000,
        "pv_energy_today": 14_000,
        "energy_total": 9_000_000,
        "energy_today": 12_300,
        "temperature": 38,
        "battery_power": 700,
        "battery_status": "discharging",
        "battery_voltage": 230.4,
        "battery_soc": 57,
        "battery_energy_charged": 7_500_000,
        "battery_energy_discharged": 7_000_000,
        "temperature_battery": 21,
    }
    expected = {"ac_power": 350, "energy_import": 1_000_000, "energy_export": 2_000_000}
    await check(rig, solax(), SOLAX, expected | {"ac_power_l2": ABSENT}, subdevice=2)


async def test_a_solax_x3_and_its_meter(rig):
    expected = {"ac_power": 1635, "ac_power_l3": -232, "ac_voltage": 231, "ac_frequency": 49.99}
    await check(rig, solax_x3(), SOLAX, expected | {"ac_current": 7.1})
    expected = {"ac_power": 350, "ac_power_l1": 400, "ac_power_l2": -100, "ac_power_l3": 50}
    await check(rig, solax_x3(), SOLAX, expected, subdevice=2)


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        (solax(zeros(20, 34)), NO_BATTERY),
        (solax({22: 900}), {"battery_power": -900, "battery_status": "charging"}),
        (solax({22: 0}), {"battery_power": 0, "battery_status": "holding"}),
        (solax({9: 7}), {"status": "running", "vendor_status": "Off grid"}),
        (solax({9: 19}), {"status": None, "vendor_status": "19"}),
        (solax({9: 3, 65: 1}), {"status": "fault", "alarms": ["Inverter fault bit 16"]}),
        (solax(maker="Rebranded"), {"ac_power": 2000}),
        (solax(refused(84, 199)), {"ac_power": 2000, "pv_energy": ABSENT}),
    ],
)
async def test_a_solax(rig, unit, expected):
    await check(rig, unit, SOLAX, expected)


@pytest.mark.parametrize(("is_swapped", "serial"), [(True, None), (False, "A0B1C2D3E4F5")])
@pytest.mark.parametrize(
    ("code", "model"), [("SPEM-003CEBEU", "Pro 3EM"), ("S3EM-003CXCEU63", "3EM Gen3")]
)
async def test_a_shelly(rig, is_swapped, serial, code, model):
    unit = shelly(model=code, is_swapped=is_swapped)
    expected = {"ac_power": -1210.5, "ac_apparent_power": 2190, "ac_current": 9.5}
    expected |= {"ac_voltage": 231, "ac_frequency": 49.9, "ac_power_l2": -1700.5}
    expected |= {"ac_current_l3": 0.5, "energy_import": 1_234_567, "energy_export": 7654}
    await check(rig, unit, SHELLY, expected)
    found = await identity(rig, unit, SHELLY)
    assert (found.model, found.serial_number) == (model, serial)


async def test_a_shelly_on_one_phase(rig):
    unit = shelly(floats(1020, 0.1) | floats(1033, 0) | floats(1040, 0.1))
    expected = dict.fromkeys(("ac_power_l1", "ac_voltage_l2", "ac_frequency"), ABSENT)
    await check(rig, unit, SHELLY, expected | {"ac_voltage": 232, "ac_power_l3": 90})


@pytest.mark.parametrize("triphase", [refused(1000, 1165), zeros(1000, 1165)])
async def test_a_shelly_in_its_monophase_profile_is_refused_with_the_reason(rig, triphase):
    with pytest.raises(DeviceError, match=r"triphase.profile"):
        await read(rig, shelly(triphase | floats(2003, 230, 2, 400)), SHELLY)


@pytest.mark.parametrize(
    ("name", "make", "changes"),
    [
        (DEYE, deye, {553: 0b1000}),
        (DEYE, deye, zeros(520, 525) | zeros(598, 625)),
        (GROWATT, growatt, zeros(3041, 3074)),
        (GROWATT, growatt, refused(3041, 3074)),
        (SOLAX, solax, zeros(70, 75)),
    ],
)
async def test_no_meter_is_invented(rig, name, make, changes):
    with pytest.raises(DeviceError, match="no grid meter"):
        await read(rig, make(changes), name, subdevice=2)
    assert (await read(rig, make(changes), name))["status"] == "running"


UNITS = [
    (DEYE, deye, 2),
    (MICRO, micro, 1),
    (GROWATT, growatt, 3),
    (SOLAX, solax, 2),
    (SOLAX, solax_x3, 2),
    (SHELLY, shelly, 5),
]


@pytest.mark.parametrize(
    ("name", "make", "requests"), [*UNITS, (DEYE, lambda: deye(refused(684, 708)), 2)]
)
async def test_a_poll_takes_few_requests(rig, name, make, requests):
    await rig.attach("it", unit := make(), "register_map", map=name)
    driver = rig.driver("it")
    await driver.identify()
    await driver.read()
    unit.requests.clear()
    await driver.read()
    assert len(unit.requests) == requests


@pytest.mark.parametrize(("name", "make", "_"), UNITS)
async def test_a_dump_replays(rig, name, make, _):
    before = await read(rig, make(), name)
    dump = (await rig.cli("dump", "it")).out
    (rig.folder / "dump.json").write_text(dump)
    assert b"34567".hex() not in dump.lower()
    assert await read(rig, Replay(read_capture(rig.folder / "dump.json")), name) == before


def newer_units():
    yield from ((name, make()) for name, make, _ in UNITS)
    yield from ((None, growatt(holding={43: code})) for code in (3500, 3505, 3602))
    for serial in ("L50", "U30", "H1E", "H3DE", "H53", "H35A", "H3BC15", "10K08", "10M07"):
        yield None, solax(serial=serial.ljust(14, "1"))
    yield from ((None, deye({0: code})) for code in (3, 4, 512, 0x300))
    yield from ((None, micro({0: code})) for code in (5, 6))
    yield "deye-string", micro({0: 2})


def older_units():
    for folder in ("field", "makers", "sunspec"):
        yield from ((LOGS.get(name), case(name)) for name in case_names(folder))
    yield from ((None, capture(path.stem)) for path in capture_path("any").parent.glob("*.json"))
    yield from ((None, Always(word)) for word in (0, 0xFFFF, 4, 5, 0x203, 5400, 0x4834, 0x4366))
    counting = Unit()
    counting.registers = counting.inputs = {at: at for at in range(65536)}
    yield from ((None, each) for each in (counting, huawei(), Eastron("SDM630", 0x70)))


async def taken_by(rig, unit, names):
    wire = await rig.attach("it", unit, "register_map", map=names[0])
    found = []
    for name in names:
        rig.add("it", wire, "register_map", map=name, unit=getattr(unit, "number", 1), pause=0)
        driver = rig.driver("it")
        driver.test.line.connect_wait = 0
        try:
            await driver.identify()
            found.append(name)
        except DeviceError:
            pass
        driver.test.line.close()
    return found


@pytest.mark.parametrize("fills_holes", [False, True])
@pytest.mark.parametrize(("units", "names"), [(older_units, NEWER), (newer_units, library.NAMES)])
async def test_no_map_takes_one_maker_for_another(rig, units, names, fills_holes):
    for index, (own, unit) in enumerate(units()):
        if fills_holes:
            unit.registers = zeros(0, 65535) | unit.registers
            unit.inputs = zeros(0, 65535) | unit.inputs
        assert (index, await taken_by(rig, unit, names)) == (index, [own] if own else [])
