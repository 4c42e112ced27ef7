"""A SolaX X3-Hybrid G4 of 10 kW. What an address means depends on the function."""

import math

from sunwire.simulator.hybrids.hybrid import CHARGE_ONLY, FREE, PV_VOLTAGE, shorts, text, zeros
from sunwire.simulator.hybrids.wide import ANY_WORD, WideHybrid, as_signed
from sunwire.simulator.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal
from sunwire.simulator.plant import Battery, Plant

_WRITE_MANY = 16

# Function 16 writes the remote block, which is not stored and cannot be read.
_BLOCK = range(124, 139)
_MODE, _SET_TYPE, _TARGET_LEVEL, _TARGET_POWER, _TIMEOUT, _POWER = 124, 125, 131, 134, 136, 137
_OFF, _TO_A_LEVEL, _PUSH, _IDLE, _CHARGE_FROM_SUN = 0, 3, 4, 5, 7
_BLOCK_VALUES = {
    _MODE: range(8),  # In the modes without a name here, the battery follows the meter.
    _SET_TYPE: (1, 2),
    _TARGET_LEVEL: range(101),
}
_SHOWN_MODE = 256  # an input register

# Function 6 writes stored settings, and function 3 reads most of them at another address.
_USE_MODE, _MANUAL_ORDER, _POWER_FACTOR_CURVE = 31, 32, 124
_SHOWN_AT = {_USE_MODE: 139, _MANUAL_ORDER: 140, _POWER_FACTOR_CURVE: 124}
_MANUAL = 3
_STOP, _CHARGE, _DISCHARGE = range(3)
_FIRST_STORED_VALUE = 100  # It is no remote mode, so a read-back at 124 cannot pass by luck.

_NORMAL, _UNDER_REMOTE_CONTROL = 2, 20
_RATING = 10000
_BATTERY_VOLTAGE = 310


class SolaxG4(WideHybrid):
    is_low_word_first = True
    # These are for function 6 alone.
    writable = {  # noqa: RUF012 - nobody changes it
        _USE_MODE: range(_MANUAL + 1),  # In all but the last, the battery follows the meter.
        _MANUAL_ORDER: (_STOP, _CHARGE, _DISCHARGE),
        _POWER_FACTOR_CURVE: ANY_WORD,
    }

    def __init__(self, plant: Plant, serial: str = "H34A10I1234567") -> None:
        super().__init__(plant, _RATING, Battery(11600, 6000, reserve=0.1))
        self.remote = dict.fromkeys(_BLOCK, 0)
        self._remote_until = math.inf
        self._function = 0  # of the request that is being answered
        self.registers = zeros((0, 274)) | text(0, serial) | text(7, "solax") | {186: _RATING}
        self.registers |= {at: _FIRST_STORED_VALUE + offset for offset, at in enumerate(_BLOCK)}
        self.inputs = zeros((0, 204), (256, 286)) | {8: 38, 20: 10 * _BATTERY_VOLTAGE, 24: 22}
        self.obey()

    def answer(self, pdu: bytes) -> bytes:
        self._function = pdu[0]
        try:
            return super().answer(pdu)
        finally:
            self._function = 0

    def write(self, address: int, values: list[int]) -> None:
        if self._function == _WRITE_MANY or len(values) > 1:
            self._take_block(address, values)
        else:
            self._store(address, values[0])
        self.obey()

    def _store(self, address: int, value: int) -> None:
        if address not in self.writable:
            raise Refusal(ILLEGAL_ADDRESS)
        if value not in self.writable[address]:
            raise Refusal(ILLEGAL_VALUE)
        self.registers[_SHOWN_AT[address]] = value

    def _take_block(self, address: int, values: list[int]) -> None:
        if address != _BLOCK.start or len(values) > len(_BLOCK):
            raise Refusal(ILLEGAL_ADDRESS)
        block = dict(enumerate(values, address))
        if block.get(_MODE) == _OFF:
            self.remote[_MODE] = _OFF
            return
        is_whole = len(block) == len(_BLOCK)
        if not is_whole or any(block[at] not in legal for at, legal in _BLOCK_VALUES.items()):
            raise Refusal(ILLEGAL_VALUE)
        self.remote = block
        self._remote_until = self.plant.seconds + (block[_TIMEOUT] or math.inf)

    def obey(self) -> None:
        is_remote = self.remote[_MODE] != _OFF
        self.battery.window = self._remote_window() if is_remote else self._stored_window()

    def _remote_window(self) -> tuple[float, float]:
        mode = self.remote[_MODE]
        if mode == _PUSH:
            power = self._remote_power(_POWER)
            return power, power
        if mode == _TO_A_LEVEL:
            charging = self._remote_power(_TARGET_POWER)
            missing = self.remote[_TARGET_LEVEL] - 100 * self.battery.level
            return (-charging, -charging) if charging * missing > 0 else (0, 0)
        return {_IDLE: (0, 0), _CHARGE_FROM_SUN: CHARGE_ONLY}.get(mode, FREE)

    def _remote_power(self, address: int) -> int:
        return as_signed(self.joined(self.remote[address], self.remote[address + 1]))

    def _stored_window(self) -> tuple[float, float]:
        if self.registers[_SHOWN_AT[_USE_MODE]] != _MANUAL:
            return FREE
        sign = {_STOP: 0, _CHARGE: -1, _DISCHARGE: 1}[self.registers[_SHOWN_AT[_MANUAL_ORDER]]]
        power = sign * self.battery.rating
        return power, power

    def refresh(self) -> None:
        if self.plant.seconds >= self._remote_until:
            self.remote[_MODE] = _OFF
        self.obey()
        mode = self.remote[_MODE]
        self.inputs |= {_SHOWN_MODE: mode, 9: _NORMAL if mode == _OFF else _UNDER_REMOTE_CONTROL}
        self._refresh_inverter()
        self._refresh_meter()

    def _refresh_inverter(self) -> None:
        source, plant, battery = self.source, self.plant, self.battery
        inputs = self.inputs
        half, third = source.pv / 2, source.ac / 3
        for tracker in range(2):
            inputs |= shorts({3 + tracker: 10 * PV_VOLTAGE, 5 + tracker: 10 * half / PV_VOLTAGE})
            inputs |= shorts({10 + tracker: half})
        for phase, first in enumerate((106, 110, 114)):
            volts = plant.voltage(phase)
            inputs |= shorts({first: 10 * volts, first + 1: 10 * third / volts})
            inputs |= shorts({first + 2: third, first + 3: 100 * plant.frequency})
        inputs |= shorts({80: source.energy_today // 100, 150: source.pv_today // 100})
        inputs |= self.long(82, source.energy // 100) | self.long(148, self.pv_energy // 100)
        inputs |= shorts({22: -battery.power, 28: 100 * battery.level})
        inputs |= self.long(33, battery.charged // 100) | self.long(29, battery.discharged // 100)

    def _refresh_meter(self) -> None:
        """It counts export as positive."""
        plant, inputs = self.plant, self.inputs
        inputs |= self.long(70, -plant.grid)
        for phase in range(3):
            inputs |= self.long(130 + 2 * phase, -plant.grid / 3)
        inputs |= self.long(72, plant.exported // 10) | self.long(74, plant.imported // 10)
