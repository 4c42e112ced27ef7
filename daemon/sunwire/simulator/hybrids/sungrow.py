"""A Sungrow SH10RT with recent firmware."""

import math

from sunwire.simulator.hybrids.hybrid import PV_VOLTAGE, Hybrid, shorts, text, zeros
from sunwire.simulator.modbus import Refusal
from sunwire.simulator.plant import Battery, Plant

_MODE, _DIRECTION, _POWER = range(13049, 13052)
_MIN_SOC, _LIMIT_SWITCH, _LIMIT = 13058, 13088, 13089
_MOST_CHARGE, _MOST_DISCHARGE = 33046, 33047
_AUTO, _FORCED = 0, 2
_MODES_OF_OTHER_CONTROLLERS = (3, 4)  # They have no effect here.
_CHARGE, _DISCHARGE, _STOP = 0xAA, 0xBB, 0xCC
_ON, _OFF = 0xAA, 0x55
_DEVICE_FAILURE = 4
_RATING = 10000
_NO_VALUE = 0xFFFF


class SungrowSh(Hybrid):
    functions = (3, 4, 6)
    is_low_word_first = True
    writable = {  # noqa: RUF012 - nobody changes it
        _MODE: (_AUTO, _FORCED, *_MODES_OF_OTHER_CONTROLLERS),
        _DIRECTION: (_CHARGE, _DISCHARGE, _STOP),
        _POWER: range(65535),
        _MIN_SOC: range(501),
        _LIMIT_SWITCH: (_ON, _OFF),
        _LIMIT: range(1001),
        _MOST_CHARGE: range(1, 1061),
        _MOST_DISCHARGE: range(1, 1061),
    }

    def __init__(self, plant: Plant, serial: str = "A2231234567") -> None:
        super().__init__(plant, _RATING, Battery(9600, 6600))
        self.inputs = zeros((4989, 5035), (5213, 5214), (5241, 5241), (5600, 5607), (12999, 13078))
        self.inputs |= text(4989, serial) | {4999: 0x0E03, 5000: _RATING // 100, 5001: 1}
        self.inputs |= {5014: _NO_VALUE, 5015: _NO_VALUE, 5034: 1000, 5638: 960}
        self.registers = zeros((13049, 13058)) | {_DIRECTION: _STOP, _MIN_SOC: 50}
        self.registers |= {_LIMIT_SWITCH: _OFF, _LIMIT: 1000}
        self.registers |= {_MOST_CHARGE: 630, _MOST_DISCHARGE: 540}
        self.obey()

    def write(self, address: int, values: list[int]) -> None:
        if address == _POWER and values[0] > _RATING:
            raise Refusal(_DEVICE_FAILURE)
        is_dropped = address in (_DIRECTION, _POWER) and self.registers[_MODE] != _FORCED
        if not is_dropped:
            super().write(address, values)

    def obey(self) -> None:
        registers = self.registers
        least, most = -10 * registers[_MOST_CHARGE], 10 * registers[_MOST_DISCHARGE]
        if registers[_MODE] == _FORCED:
            sign = {_CHARGE: -1, _DISCHARGE: 1, _STOP: 0}[registers[_DIRECTION]]
            least = most = min(max(sign * registers[_POWER], least), most)
        self.battery.window = (least, most)
        self.battery.reserve = registers[_MIN_SOC] / 1000
        is_limited = registers.get(_LIMIT_SWITCH) == _ON
        self.source.limit = registers[_LIMIT] / 10 if is_limited else 100

    def refresh(self) -> None:
        source, plant, battery = self.source, self.plant, self.battery
        inputs = self.inputs
        for first in (5010, 5012):
            inputs |= shorts({first: 10 * PV_VOLTAGE, first + 1: 5 * source.pv / PV_VOLTAGE})
        for phase in range(3):
            volts = plant.voltage(phase)
            amperes = abs(source.ac) / 3 / volts
            inputs |= shorts({5018 + phase: 10 * volts, 13030 + phase: 10 * amperes})
            inputs |= self.long(5602 + 2 * phase, plant.grid / 3)
        status = 0x0800 if self.registers[_MODE] == _FORCED else 0
        inputs |= shorts({5007: 385, 5241: 100 * plant.frequency, 12999: status})
        inputs |= self.long(5016, source.pv) | self.long(13033, source.ac)
        inputs |= shorts({13001: source.pv_today // 100})
        inputs |= self.long(13002, self.pv_energy // 100)
        # It tells the level as a share of what lies above the reserve.
        usable = max(battery.level - battery.reserve, 0) / (1 - battery.reserve)
        inputs |= shorts({13019: 1950, 13022: math.floor(1000 * usable), 13024: 215})
        inputs |= self.long(5213, battery.power) | self.long(5600, plant.grid)
        inputs |= self.long(13040, battery.charged // 100)
        inputs |= self.long(13026, battery.discharged // 100)
        inputs |= self.long(13036, plant.imported // 100) | self.long(13045, plant.exported // 100)
