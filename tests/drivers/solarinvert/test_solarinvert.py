import asyncio
from itertools import pairwise

import pytest

from sunwire.simulator.modbus import RtuBus, Unit
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.virtual import MemoryPort, now, on_virtual_time
from tests.support.wires import byte_by_byte, silence

H = bytes.fromhex
# The replies as the manual prints them.
MANUAL = {
    0x31: "0001 1E040D 22 32 28 00000000",
    0x33: "0190 B4 B4 FA 1388 0384 FA 03" + "00" * 10,
    0x3E: "3039 01 07 06 78 0D4DC300 076C 007E57C0 02 04 00000000",
    0x40: "0003 0003 0010 0100 0200 0100" + "00F0" * 5 + "0000 00F0 0000 0000 0007" + "0000" * 4,
}


class Printed(Unit):
    def __init__(self, changes=None):
        super().__init__()
        self.replies = {function: H(data) for function, data in (MANUAL | (changes or {})).items()}

    def answer(self, pdu):
        return bytes([pdu[0], len(self.replies[pdu[0]])]) + self.replies[pdu[0]]


async def read(rig, unit, fault=None):
    wire = await rig.attach("si", unit, "solarinvert", serial=True)
    wire.fault = fault
    driver = rig.driver("si")
    return await driver.identify(), (await driver.read()).values


@pytest.mark.parametrize("fault", [None, byte_by_byte])
async def test_the_manuals_replies(rig, fault):
    identity, state = await read(rig, Printed(), fault)
    assert (identity.model, identity.serial_number, identity.firmware) == (
        "SOL 600-120",
        "12345",
        "50",
    )
    expected = {
        "dc_voltage": 74.4,
        "ac_voltage": 230,
        "ac_frequency": 50,
        "ac_power": 90,
        "status": "running",
        "vendor_status": "MPPT",
        "power_factor": -0.9,
        "energy_today": 6200,
        "operating_hours": 230,
        "errors_dc_undervoltage": 256,
        "errors_overcurrent": 7,
    }
    assert expected.items() <= state.items()
    assert "energy_total" not in state


@pytest.mark.parametrize(("factory", "summary", "errors"), [(12, 19, 40), (13, 24, 46)])
async def test_reply_lengths_differ_by_firmware(rig, factory, summary, errors):
    unit = Printed()
    for function, length in ((0x31, factory), (0x3E, summary), (0x40, errors)):
        unit.replies[function] = unit.replies[function].ljust(length, b"\0")[:length]
    _, state = await read(rig, unit)
    assert (state["energy_today"], state["errors_grid_failure"]) == (6200, 240)
    assert state["errors_overcurrent"] == (7 if errors == 40 else 0)


async def test_all_counters_of_the_long_error_reply(rig):
    _, state = await read(rig, Printed({0x40: "".join(f"{100 + n:04X}" for n in range(23))}))
    names = "grid_failure overcurrent overvoltage average_voltage overtemperature voltage_mismatch"
    counts = [state[f"errors_{name}"] for name in (*names.split(), "grid_relay", "current_sensor")]
    assert counts == [*range(112, 120)]


def test_the_simulator_has_the_lengths_that_the_vendors_client_accepts(still):
    replies = [SolarInvert(still).answer(bytes([each, 1, 1])) for each in (0x31, 0x3E, 0x40)]
    assert [reply[1] for reply in replies] == [12, 19, 46]


class WithRegisters(Printed):
    def answer(self, pdu):
        return Unit.answer(self, pdu) if pdu[0] == 3 else super().answer(pdu)


@pytest.mark.parametrize(
    ("firmware", "registers", "expected"),
    [
        (60, {40072: 39, 40076: 0xFFFE, 40103: 171}, {"ac_current": 0.39, "temperature": 38.5}),
        (60, {40072: 0xFFFF, 40076: 0xFFFE, 40103: 0xFFFF}, {}),
        (60, {40103: 258}, {"temperature": -5}),
        (59, {40072: 39, 40076: 0xFFFE, 40103: 171}, {}),
    ],
)
async def test_registers_from_firmware_60(rig, firmware, registers, expected):
    unit = WithRegisters({0x31: f"0001 1E040D 22 {firmware:02X} 28 00000000"})
    unit.registers = registers
    _, state = await read(rig, unit)
    assert {key: state[key] for key in state.keys() & {"ac_current", "temperature"}} == expected
    assert {request[3:] for request in unit.requests if request[0] == 3} <= {H("0001")}


@on_virtual_time
async def test_firmware_that_ignores_its_registers_stays_online(virtual, still):
    unit = SolarInvert(still)
    unit.firmware = 60
    port = MemoryPort(RtuBus({1: unit}), is_mute=lambda request: request[1] == 3)
    virtual.add("si", port, "solarinvert", "rtu")
    await asyncio.sleep(99)
    assert [state["status"] for _, state in virtual.states["si"]] == ["running"] * 20


@on_virtual_time
async def test_registers_that_have_answered_are_not_given_up(virtual, still):
    unit = SolarInvert(still)
    unit.firmware = 60
    virtual.add("si", port := MemoryPort(RtuBus({1: unit})), "solarinvert", "rtu")
    await asyncio.sleep(9)
    port.is_mute = lambda request: request[1] == 3
    await asyncio.sleep(30)
    port.is_mute = lambda request: False
    await asyncio.sleep(10)
    assert virtual.state("si")["temperature"] is not None


@on_virtual_time
async def test_a_unit_that_was_found_switched_off_does_not_start_for_ever(virtual, still):
    unit = SolarInvert(still)
    unit.is_on = False
    virtual.add("si", MemoryPort(RtuBus({1: unit})), "solarinvert", "rtu")
    for seconds, status in ((10, "starting"), (60, "off"), (1000, "off")):
        await asyncio.sleep(seconds)
        assert virtual.state("si")["status"] == status


async def test_the_dc_voltage_is_bounded_by_the_voltage_class(rig):
    identity, _ = await read(rig, Printed())  # class 07, a 120 V unit
    assert identity.controls["dc_voltage_setpoint"].max == 190.2


@pytest.mark.parametrize(
    ("head", "model", "volts"),
    [
        ("010513", "SOL 1900-70", 43.2),
        ("010613", "SOL 1900-90", 56.8),
        ("020406", "WIN 600-36", 31.6),
        ("030A20", "BAT 3200-240", 191.6),
    ],
)
async def test_model_name_and_dc_scale(rig, head, model, volts):
    identity, state = await read(rig, Printed({0x3E: "3039" + head + MANUAL[0x3E][13:]}))
    assert (identity.model, state["dc_voltage"]) == (model, volts)


async def test_a_charging_battery_has_negative_power(rig):
    replies = {0x3E: "3039 030613" + MANUAL[0x3E][13:], 0x33: "0190 B4 B4 FA 1388 F448 FA 0A"}
    _, state = await read(rig, Printed(replies))
    assert (state["ac_power"], state["battery_power"]) == (-300, -300)
    assert (state["status"], state["vendor_status"]) == ("standby", "Battery safety")


async def test_read_repeats_once_only(rig, still):
    wire = await rig.attach("si", SolarInvert(still), "solarinvert", serial=True, timeout=0.1)
    wire.fault = silence
    assert (await rig.cli("read", "-c", rig.write())).code == 1
    assert len(wire.requests) == 2


@on_virtual_time
async def test_a_silent_inverter_is_left_to_boot(virtual, still):
    unit = SolarInvert(still)
    port = MemoryPort(RtuBus({1: unit}))
    virtual.add("si", port, "solarinvert", "rtu", interval=1, access="control")
    await asyncio.sleep(5.5)
    unit.is_present, since = False, now()
    for _ in range(60):
        await asyncio.sleep(4)
        assert (await virtual.command("si", "enabled", "ON")).status == "failed"
    times = [time for time, _ in port.sent if time > since]
    assert all(30 <= later - earlier <= 61 for earlier, later in pairwise(times[1:]))
    unit.is_present = True
    await asyncio.sleep(61)
    assert virtual.state("si")["status"] == "running"
