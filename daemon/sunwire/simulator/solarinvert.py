"""SolarInvert's solar, wind and battery inverters."""

import struct
from typing import Literal

from sunwire.simulator.modbus import ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refusal, Unit
from sunwire.simulator.plant import Battery, Plant, Source

_TYPES = {"solar": (1, 3), "wind": (2, 7), "battery": (3, 9)}  # its number, and its working state
_RATING = 1900
_VOLTAGE_CLASS, _VOLTS_PER_COUNT = 6, 0.142
_SWITCHES = {
    0x34: ("is_on", False),
    0x35: ("is_on", True),
    0x36: ("idles", True),
    0x37: ("idles", False),
}


class SolarInvert(Unit):
    def __init__(self, plant: Plant, kind: Literal["solar", "wind", "battery"] = "solar") -> None:
        super().__init__()
        self.plant, self.kind = plant, kind
        self.serial = 12344 + _TYPES[kind][0]
        self.firmware = 50
        self.is_on, self.idles = True, False
        self.cos_phi = self.stored_limit = 100
        self.generator_power = _RATING  # what 44h is a percentage of
        self.set_voltage: float | None = None
        self._timeout = self._commanded_at = 0.0
        battery = Battery(5000, _RATING, window=(0, 0)) if kind == "battery" else None
        panels = {"solar": 1800, "wind": 600, "battery": 0}[kind]
        self.source = plant.add(Source(_RATING, panels, battery, energy_today=3100))

    def is_awake(self) -> bool:
        self.plant.advance()
        return self.is_present and (self.kind == "battery" or self.plant.sun > 0)

    def answer(self, pdu: bytes) -> bytes:
        if self.source.battery and self._has_timed_out:
            self.source.battery.window = (0, 0)
        if pdu[0] == 3 and self.firmware >= 60:
            amperes = abs(self.source.ac) / self.plant.voltage()
            self.registers = {40072: round(100 * amperes), 40076: 65536 - 2, 40103: 2 * (124 - 41)}
            return super().answer(pdu)
        reply = self._reading(pdu[0])
        if reply is None:
            self.writes.append((pdu[0], list(pdu[2:])))
            reply = bytes([self._obey(pdu[0], pdu[2:])])
            self.source.is_on = self.is_on and not self.idles
        return bytes([pdu[0], len(reply)]) + reply

    @property
    def _has_timed_out(self) -> bool:
        return 0 < self._timeout < self.plant.seconds - self._commanded_at

    def _reading(self, function: int) -> bytes | None:
        source, (number, state) = self.source, _TYPES[self.kind]
        if function == 0x31:
            return struct.pack(">H6B4x", self.serial, 30, 4, 13, 34, self.firmware, 40)
        if function == 0x33:
            state = 5 if self.set_voltage is not None and self.kind != "battery" else state
            state = 0 if not self.is_on else 10 if self._has_timed_out else state
            dc = round((self.set_voltage or (51 if source.battery else 88)) / _VOLTS_PER_COUNT)
            ac, hertz = round(self.plant.voltage()) - 50, round(self.plant.frequency * 100)
            return struct.pack(">HxBxHhxB10x", dc, ac, hertz, round(source.ac * 10), state)
        if function == 0x3E:
            about = (self.serial, number, _VOLTAGE_CLASS, _RATING // 100, self.cos_phi)
            energy, limit = (
                int(source.energy_today * 36000),
                round(self.stored_limit * self.generator_power / 10),
            )
            hours = 230 * 36000 + int(self.plant.seconds * 10)
            return struct.pack(">HBBBBIhIBBx", *about, energy, limit, hours, 2, 4)
        return struct.pack(">23H", 3, 1, *[0] * 10, 15, *[0] * 10) if function == 0x40 else None

    def _obey(self, function: int, data: bytes) -> bool:
        value = int.from_bytes(data[:2])
        if function in _SWITCHES:
            setattr(self, *_SWITCHES[function])
        elif function in (0x38, 0x39):
            if value > 10 * 1023 * _VOLTS_PER_COUNT:
                raise Refusal(ILLEGAL_VALUE)
            self.set_voltage = value / 10 if function == 0x38 else None
            self._commanded_at = self.plant.seconds
        elif function == 0x3B and 80 <= value <= 120:
            self.cos_phi = value
        elif function == 0x44 and self.kind == "solar" and value <= 100:
            self.stored_limit = value
            self.source.limit = min(value * self.generator_power / _RATING, 100)
        elif function == 0x3F and self.source.battery and len(data) == 13:
            power = -(value & 0x7FFF) if value & 0x8000 else value
            self.source.battery.window = (power, power)
            self._timeout, self._commanded_at = int.from_bytes(data[6:8]) / 5, self.plant.seconds
        elif function in (0x3B, 0x44, 0x3F):
            return False
        else:
            raise Refusal(ILLEGAL_FUNCTION)
        return True
