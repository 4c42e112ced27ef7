"""A Fronius Solar Net, as an RS-485 ring or behind an Interface Card."""

import math
import time
from collections.abc import Mapping
from typing import Literal

from sunwire.simulator.plant import Plant, Source

System = Literal["ring", "card", "easy"]

_START = b"\x80\x80\x80"
_UNKNOWN_COMMAND, _NOT_AVAILABLE, _CHANNEL_OFF, _WRONG_COMMAND = 1, 5, 8, 9
_INTERFACE_TYPES = {"card": 1, "easy": 2, "ring": 3}
_YEARLY = range(0x1F, 0x25)
# These commands go to the interface rather than to a unit.
_VERSION, _DATE, _ACTIVE_INVERTERS, _ACTIVE_SENSOR_CARDS, _SOLAR_NET = 0x01, 0x03, 0x04, 0x05, 0x06
_ERROR_SENDING, _ERROR_FORWARDING, _POWER_LIMIT = 0x07, 0x0D, 0x9F
_TURN_ON = b"\x55"
_OBEYED = 0xFF  # replaces the number of each inverter that carried out a broadcast
_LIMIT_ORDER_SIZE = 9  # bytes, which are followed by the numbers of the inverters
_STANDBY_BELOW = 10  # %
_OPERATING, _MANUAL_STANDBY, _FAILURE = 2, 3, 4


class _Error(Exception):
    """Becomes a protocol error."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


def frame(device: int, number: int, command: int, data: bytes = b"") -> bytes:
    body = bytes((len(data), device, number, command, *data))
    return _START + body + bytes([sum(body) % 256])


def _measured(value: float, exponent: int = 0, *, signed: bool = False) -> bytes:
    while abs(value) / 10**exponent > (32767 if signed else 65535):
        exponent += 1
    mantissa = math.floor(value / 10.0**exponent + 1e-6)
    return mantissa.to_bytes(2, signed=signed) + exponent.to_bytes(1, signed=True)


class Inverter:
    """An IG Plus 150-3, or with `is_recent` a Symo 5.0-3-M that knows the later commands."""

    def __init__(self, plant: Plant, *, is_recent: bool = True) -> None:
        self.plant = plant
        self.is_recent = is_recent
        self.is_present = True
        self.forwards_errors = False
        self.state_code = 0
        rating = 5000 if is_recent else 12000
        self.source = plant.add(Source(rating, 0.8 * rating, energy=31_456_789))

    @property
    def is_awake(self) -> bool:
        return self.is_present and self.plant.sun > 0

    def answer(self, command: int, data: bytes) -> bytes:
        fixed = {
            0x01: bytes([4, 1, 0, 0, 4, 22, 0, 0]),
            0x02: b"\x7a" if self.is_recent else b"\xd3",
        }
        if self.is_recent:
            fixed[0x36] = data + int(self.source.energy).to_bytes(8) + b"\0"
            fixed[0x37] = bytes([self._status()])
            fixed[0x38] = fixed[0x37] + self.state_code.to_bytes(2)
            fixed[0xBD] = b"\x01"
        if command in fixed:
            return fixed[command]
        if command in (measurements := self._measurements()):
            return _measured(*measurements[command])
        raise _Error(_WRONG_COMMAND if command <= 0x35 else _UNKNOWN_COMMAND)

    def _status(self) -> int:
        if self.state_code:
            return _FAILURE
        return _OPERATING if self.source.is_on else _MANUAL_STANDBY

    def _measurements(self) -> dict[int, tuple[float, int]]:
        """Each command's value and exponent."""
        source = self.source
        plant = self.plant
        current = source.ac / 3 / plant.voltage()
        values = {
            0x10: (source.ac, 0),
            0x11: (source.energy, 3),
            0x12: (source.energy_today, 0),
            0x13: (source.energy_year, 3),
            0x14: (3 * current, -2),
            0x15: (plant.voltage() * 3**0.5, 0),
            0x16: (plant.frequency, -2),
            0x17: (source.pv / 410, -2),
            0x18: (410, 0),
        }
        for first, days in ((0x19, 1), (0x1F, 200), (0x25, 2500)):
            records = (2 * days, 0.9 * source.rating, 421, 388, 498, 420 * days)
            values |= {command: (each, 0) for command, each in enumerate(records, first)}
        for phase in range(3):
            values |= {0x2B + phase: (current, -2), 0x2E + phase: (plant.voltage(phase), -1)}
        return values


class SensorCard:
    """With one temperature sensor and an irradiance sensor."""

    is_awake = True

    def __init__(self, plant: Plant) -> None:
        self.plant = plant

    def answer(self, command: int, data: bytes) -> bytes:
        if command == 0x02:
            return b"\xfe"
        values = {0xE0: 12 + 35 * self.plant.sun, 0xE2: 1000 * self.plant.sun}
        values |= dict(enumerate((9, 48, -14, 66, -21, 71), 0xE3))
        values |= dict(enumerate((980, 1190, 1260), 0xEF))
        if command not in values:
            raise _Error(_CHANNEL_OFF if 0xE0 <= command <= 0xF9 else _WRONG_COMMAND)
        return _measured(values[command], signed=True)


class SolarNet:
    def __init__(
        self,
        system: System,
        inverters: Mapping[int, Inverter],
        cards: Mapping[int, SensorCard] | None = None,
    ) -> None:
        self.system = system
        self.inverters = dict(inverters)
        self.cards = dict(cards or {})
        self._has_baud_rate = system != "easy"

    def split(self, received: bytes) -> tuple[bytes | None, bytes]:
        rest = received[max(received.find(_START), 0) :]
        if not rest.startswith(_START):
            return None, received[-2:]
        size = 8 + int.from_bytes(rest[3:4])
        return (rest[:size], rest[size:]) if len(rest) >= size else (None, rest)

    def answer(self, request: bytes) -> bytes | None:
        device, number, command = request[4:7]
        data = request[7:-1]
        if not self._has_baud_rate:
            self._has_baud_rate = True  # An Interface Card easy spends its first frame on this.
            return None
        if request != frame(device, number, command, data):
            return None
        for inverter in self.inverters.values():
            inverter.plant.advance()
        try:
            reply = (
                self._unit(device, number, command, data)
                if device
                else self._general(command, data)
            )
        except _Error as error:
            if self.system == "ring" and error.code == _NOT_AVAILABLE:
                return request
            return frame(device, number, 0x0E, bytes([command, error.code]))
        return frame(device, number, command, reply)

    def _unit(self, device: int, number: int, command: int, data: bytes) -> bytes:
        unit = (self.inverters if device == 1 else self.cards).get(number)
        if unit is None or not unit.is_awake:
            raise _Error(_NOT_AVAILABLE)
        if command in _YEARLY and self.system != "card":
            raise _Error(_WRONG_COMMAND)
        return unit.answer(command, data)

    def _general(self, command: int, data: bytes) -> bytes:
        """The reply to a command that names no unit."""
        awake = {number: each for number, each in self.inverters.items() if each.is_awake}
        is_ring = self.system == "ring"
        if is_ring and not awake:
            raise _Error(_NOT_AVAILABLE)
        if command == _ERROR_SENDING and is_ring:
            return _set_error_sending(awake, data)
        if command == _ERROR_FORWARDING and not is_ring:
            return _set_error_forwarding(awake, data)
        if command == _POWER_LIMIT:
            return _set_power_limit(awake, data)
        return self._about_the_interface(command, awake)

    def _about_the_interface(self, command: int, awake: Mapping[int, Inverter]) -> bytes:
        replies = {
            _VERSION: bytes([_INTERFACE_TYPES[self.system], 1, 0, 0]),
            _ACTIVE_INVERTERS: bytes(awake.keys()),
        }
        if self.system == "card":
            year, month, day, *clock = time.localtime()[:6]
            replies[_DATE] = bytes([day, month, year % 100, *clock])
            replies[_ACTIVE_SENSOR_CARDS] = bytes(self.cards.keys())
            replies[_SOLAR_NET] = b"\1"
        if command not in replies:
            raise _Error(_UNKNOWN_COMMAND)
        return replies[command]


def _set_error_sending(awake: Mapping[int, Inverter], data: bytes) -> bytes:
    """On a ring, this is set for the inverters that the command names."""
    order, numbers = data[:1], data[1:]
    obeying = awake.keys() & numbers
    for number in obeying:
        awake[number].forwards_errors = order == _TURN_ON
    return order + _marked(numbers, obeying)


def _set_error_forwarding(awake: Mapping[int, Inverter], data: bytes) -> bytes:
    """Behind an Interface Card, this is set for all inverters at once."""
    for inverter in awake.values():
        inverter.forwards_errors = data.startswith(_TURN_ON)
    return data


def _set_power_limit(awake: Mapping[int, Inverter], data: bytes) -> bytes:
    order, numbers = data[:_LIMIT_ORDER_SIZE], data[_LIMIT_ORDER_SIZE:]
    obeying = set()
    for number in awake.keys() & numbers:
        inverter = awake[number]
        percent = order[2]
        if inverter.is_recent and percent <= 100:
            inverter.source.limit = percent
            inverter.source.is_on = percent >= _STANDBY_BELOW
            obeying.add(number)
    return order + _marked(numbers, obeying)


def _marked(numbers: bytes, obeying: set[int]) -> bytes:
    return bytes(_OBEYED if number in obeying else number for number in numbers)
