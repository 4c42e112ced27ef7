"""Devices of the built-in library, with the habits that their flat images cannot show."""

import struct
import sys
from functools import cache
from unittest import mock

from sun2000_modbus.registers import BatteryEquipmentRegister as Battery
from sun2000_modbus.registers import InverterEquipmentRegister as Inverter
from sun2000_modbus.registers import MeterEquipmentRegister as Meter

from sunwire.simulator.capture import Replay
from sunwire.simulator.modbus import Refusal, Unit, words

MAPS = {
    "goodwe-gw10k-et": "goodwe-et",
    "goodwe-gw20k-et": "goodwe-et",
    "goodwe-gw17k-dt": "goodwe-dt",
    "sungrow-sh15t": "sungrow-sh",
    "sunsynk-3.6k-sg01lp1": "deye-single-phase",
    "solis-rhi-6k-48es-5g": "solis-hybrid",
    "carlo-gavazzi-em540": "carlo-gavazzi-em540",
    "deye-micro-800": "deye-micro",
    "deye-three-phase-lv": "deye-three-phase",
}


class Em540(Replay):
    def answer(self, pdu):
        address, count = struct.unpack_from(">HH", pdu + bytes(4), 1)
        if (address, count) == (11, 1):
            return pdu[:1] + b"\2" + (1760).to_bytes(2)
        if pdu[0] in (3, 4) and (count > 20 or (count > 1 and address <= 770 < address + count)):
            raise Refusal(2)
        return super().answer(pdu)


class Always(Unit):
    """Answers every read with one word."""

    def __init__(self, word):
        super().__init__()
        self.registers = self.inputs = dict.fromkeys(range(65536), word)


def huawei(**changes):
    """Encoded by the tables of the package sun2000-modbus."""
    values = {
        Inverter.Model: "SUN2000-10KTL-M1",
        Inverter.SN: "HV2130012345",
        Inverter.NumberOfPVStrings: 2,
        Inverter.RatedPower: 10000,
        Inverter.DeviceStatus: 0x201,
        Inverter.Alarm2: 4,
        Inverter.PV1Voltage: 410.5,
        Inverter.PV1Current: 6.25,
        Inverter.InputPower: 5100,
        Inverter.ActivePower: 3900,
        Inverter.ReactivePower: -0.12,
        Inverter.PowerFactor: 0.998,
        Inverter.GridFrequency: 49.98,
        Inverter.LineVoltageBetweenPhasesAAndB: 399.9,
        Inverter.PhaseAVoltage: 230.1,
        Inverter.PhaseBVoltage: 231.2,
        Inverter.PhaseCVoltage: 232.3,
        Inverter.PhaseCCurrent: 5.678,
        Inverter.InternalTemperature: -3.5,
        Inverter.AccumulatedEnergyYield: 12345.67,
        Inverter.DailyEnergyYield: 21.5,
        Battery.SOC: 47.5,
        Battery.ChargeDischargePower: 1100,
        Battery.TotalCharge: 800.25,
        Battery.TotalDischarge: 700.5,
        Meter.MeterStatus: 1,
        Meter.ActivePower: 2500,
        Meter.BPhaseActivePower: 800,
        Meter.PositiveActiveElectricity: 5000.5,
        Meter.ReverseActivePower: 3000.25,
    }
    unit = Unit()
    unit.number, unit.registers = 0, dict.fromkeys(range(30000, 38000), 0)
    for member, value in values.items():
        value, place = changes.get(member.name, value), member.value
        if isinstance(value, str):
            data = value.encode().ljust(2 * place.quantity, b"\0")
        else:
            data = round(value * (place.gain or 1)).to_bytes(2 * place.quantity, signed=True)
        unit.put(place.address, words(data))
    return unit


@cache
def _eastron_table(model):
    """The package's client was written for an older pymodbus, and would connect at once."""
    parts = ("", ".constants", ".client", ".payload", ".register_read_message")
    with mock.patch.dict(sys.modules, {f"pymodbus{part}": mock.MagicMock() for part in parts}):
        import sdm_modbus

        return getattr(sdm_modbus, model)(host="127.0.0.1", port=502).registers


class Eastron(Unit):
    """Encoded by the tables of the package sdm-modbus."""

    def __init__(self, model, code):
        super().__init__()
        self.number, self.inputs = 1, dict.fromkeys(range(80), 0)
        self.values = {}
        for index, (name, (address, _, table, *_)) in enumerate(_eastron_table(model).items()):
            if table.name == "INPUT" and address < 80:
                self.values[name] = (
                    50.0 if name == "frequency" else 0.5 if "factor" in name else 200.25 + index
                )
                self.inputs.update(enumerate(words(struct.pack(">f", self.values[name])), address))
        if code:
            self.put(64512, [1, 2, code, 0x0104])

    def answer(self, pdu):
        if pdu[0] in (3, 4) and (pdu[2] % 2 or pdu[4] % 2 or pdu[4] > 80):
            raise Refusal(2)
        return super().answer(pdu)
