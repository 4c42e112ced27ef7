"""SolarInvert's solar, wind and battery inverters."""

import struct
from typing import Literal

from sunwire.simulator.modbus import ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refusal, Unit
from sunwire.simulator.plant import Battery, Plant, Source

_TYPE_NUMBERS = {"solar": 1, "wind": 2, "battery": 3}
_WORKING_STATES = {"solar": 3, "wind": 7, "battery": 9}
_INIT, _CONSTANT_VOLTAGE, _BATTERY_SAFETY = 0, 5, 10  # the other states
_FACTORY, _LIVE, _SUMMARY, _ERRORS = 0x31, 0x33, 0x3E, 0x40
_SET_VOLTAGE, _RELEASE_VOLTAGE, _SET_COS_PHI, _SET_POWER, _SET_LIMIT = 0x38, 0x39, 0x3B, 0x3F, 0x44
_RATING = 1900  # W
_VOLTAGE_CLASS = 6
_VOLTS_PER_COUNT = 0.142
_WIDEST_COUNT = 1023  # of the DC voltage
_TICKS_PER_HOUR = 36000
_TIMEOUT_TICKS = 5  # per second
_CHARGING = 0x8000  # the sign bit of the power in 3Fh
_SWITCHES = {
    0x34: ("is_on", False),
    0x35: ("is_on", True),
    0x36: ("idles", True),
    0x37: ("idles", False),
}


class SolarInvert(Unit):
    def __init__(self, plant: Plant, kind: Literal["solar", "wind", "battery"] = "solar") -> None:
        super().__init__()
        self.plant = plant
        self.kind = kind
        self.serial = 12344 + _TYPE_NUMBERS[kind]
        self.firmware = 50
        self.is_on = True
        self.idles = False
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
        """A timeout of 0 means that there is none."""
        return self._timeout > 0 and self.plant.seconds - self._commanded_at > self._timeout

    def _reading(self, function: int) -> bytes | None:
        """None if the function is no question."""
        if function == _FACTORY:
            return struct.pack(">H6B4x", self.serial, 30, 4, 13, 34, self.firmware, 40)
        if function == _LIVE:
            return self._live()
        if function == _SUMMARY:
            return self._summary()
        if function == _ERRORS:
            return struct.pack(">23H", 3, 1, *[0] * 10, 15, *[0] * 10)
        return None

    def _live(self) -> bytes:
        dc_volts = self.set_voltage or (51 if self.source.battery else 88)
        return struct.pack(
            ">HxBxHhxB10x",
            round(dc_volts / _VOLTS_PER_COUNT),
            round(self.plant.voltage()) - 50,
            round(self.plant.frequency * 100),
            round(self.source.ac * 10),
            self._state(),
        )

    def _state(self) -> int:
        if not self.is_on:
            return _INIT
        if self._has_timed_out:
            return _BATTERY_SAFETY
        if self.set_voltage is not None and self.kind != "battery":
            return _CONSTANT_VOLTAGE
        return _WORKING_STATES[self.kind]

    def _summary(self) -> bytes:
        about = (
            self.serial,
            _TYPE_NUMBERS[self.kind],
            _VOLTAGE_CLASS,
            _RATING // 100,
            self.cos_phi,
        )
        energy = int(self.source.energy_today * _TICKS_PER_HOUR)
        limit = round(self.stored_limit * self.generator_power / 10)
        hours = 230 * _TICKS_PER_HOUR + int(self.plant.seconds * 10)
        return struct.pack(">HBBBBIhIBBx", *about, energy, limit, hours, 2, 4)

    def _obey(self, function: int, data: bytes) -> bool:
        """Whether the order was carried out."""
        value = int.from_bytes(data[:2])
        if function in _SWITCHES:
            setattr(self, *_SWITCHES[function])
            return True
        if function in (_SET_VOLTAGE, _RELEASE_VOLTAGE):
            self._set_voltage(function, value)
            return True
        if function == _SET_COS_PHI:
            return self._set_cos_phi(value)
        if function == _SET_LIMIT:
            return self._set_limit(value)
        if function == _SET_POWER:
            return self._set_power(data)
        raise Refusal(ILLEGAL_FUNCTION)

    def _set_voltage(self, function: int, decivolts: int) -> None:
        if decivolts > 10 * _WIDEST_COUNT * _VOLTS_PER_COUNT:
            raise Refusal(ILLEGAL_VALUE)
        self.set_voltage = decivolts / 10 if function == _SET_VOLTAGE else None
        self._commanded_at = self.plant.seconds

    def _set_cos_phi(self, value: int) -> bool:
        if not 80 <= value <= 120:
            return False
        self.cos_phi = value
        return True

    def _set_limit(self, percent: int) -> bool:
        if self.kind != "solar" or percent > 100:
            return False
        self.stored_limit = percent
        self.source.limit = min(percent * self.generator_power / _RATING, 100)
        return True

    def _set_power(self, data: bytes) -> bool:
        if not self.source.battery or len(data) != 13:
            return False
        word = int.from_bytes(data[:2])
        power = -(word - _CHARGING) if word & _CHARGING else word
        self.source.battery.window = (power, power)
        self._timeout = int.from_bytes(data[6:8]) / _TIMEOUT_TICKS
        self._commanded_at = self.plant.seconds
        return True
