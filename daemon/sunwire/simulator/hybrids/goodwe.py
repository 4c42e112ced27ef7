"""A GoodWe GW10K-ET."""

import math
import struct

from sunwire.simulator.hybrids.hybrid import FREE, PV_VOLTAGE, Hybrid, shorts, text, zeros
from sunwire.simulator.modbus import words
from sunwire.simulator.plant import Battery, Plant

_CHARGE_CURRENT, _MIN_SOC = 45353, 45356
_FEED_IN_SWITCH, _FEED_IN_WATTS, _MODE, _POWER = range(47509, 47513)
_AUTO, _CHARGE_FROM_SUN, _IDLE, _CHARGE, _DISCHARGE = 1, 2, 8, 11, 12
_RATING = 10000
_BATTERY_VOLTAGE = 256
_RESTING_POWER = 5  # W


class GoodweEt(Hybrid):
    number = 247
    writable = {  # noqa: RUF012 - nobody changes it
        _CHARGE_CURRENT: range(1001),
        _MIN_SOC: range(101),
        _FEED_IN_SWITCH: range(2),
        _FEED_IN_WATTS: range(65535),
        _MODE: range(_AUTO, _DISCHARGE + 1),  # The modes without a name here have no effect.
        _POWER: range(_RATING + 1),
    }

    def __init__(self, plant: Plant, serial: str = "9010KETU000W0001") -> None:
        super().__init__(plant, _RATING, Battery(12800, 6000))
        self.registers = zeros((35000, 35032), (35100, 35224), (36000, 36057), (37000, 37023))
        self.registers |= zeros((45350, 45358), (47509, 47514))
        self.registers |= (
            text(35003, serial) | text(35011, "GW10K-ET") | text(35021, "02041-11-S00")
        )
        self.registers |= {35001: _RATING, 35187: 1, 35174: 0x7FFF, 36004: 1}
        self.registers |= {
            _CHARGE_CURRENT: 250,
            _MIN_SOC: 10,
            _FEED_IN_WATTS: _RATING,
            _MODE: _AUTO,
        }
        self.obey()

    def obey(self) -> None:
        registers = self.registers
        power = registers[_POWER]
        self.battery.window = {
            _AUTO: FREE,
            _CHARGE_FROM_SUN: (-math.inf, -power),
            _IDLE: (0, 0),
            _CHARGE: (-power, -power),
            _DISCHARGE: (power, power),
        }.get(registers[_MODE], (0, 0))
        self.cap_charging(registers[_CHARGE_CURRENT] / 10 * _BATTERY_VOLTAGE)
        self.battery.reserve = registers[_MIN_SOC] / 100
        is_limited = registers[_FEED_IN_SWITCH] == 1
        self.source.feed_in_limit = registers[_FEED_IN_WATTS] if is_limited else math.inf

    def refresh(self) -> None:
        self._refresh_inverter()
        self._refresh_battery()
        self._refresh_meter()

    def _refresh_inverter(self) -> None:
        source, plant = self.source, self.plant
        for first in (35103, 35107):
            half = source.pv / 2
            self.registers |= shorts({first: 10 * PV_VOLTAGE, first + 1: 10 * half / PV_VOLTAGE})
            self.registers |= self.long(first + 2, half)
        for phase, first in enumerate((35121, 35126, 35131)):
            volts = plant.voltage(phase)
            third = source.ac / 3
            self.registers |= shorts({first: 10 * volts, first + 1: 10 * abs(third) / volts})
            self.registers |= shorts({first + 2: 100 * plant.frequency, first + 4: third})
        self.registers |= shorts({35138: source.ac, 35176: 385, 35199: source.energy_today // 100})
        self.registers |= self.long(35191, self.pv_energy // 100)
        self.registers |= self.long(35193, source.pv_today // 100)
        self.registers |= self.long(35195, source.energy // 100) | self.long(35197, 9125)

    def _refresh_battery(self) -> None:
        battery = self.battery
        flow = 1
        if abs(battery.power) > _RESTING_POWER:
            flow = 2 if battery.power > 0 else 3
        self.registers |= shorts(
            {35180: 10 * _BATTERY_VOLTAGE, 35184: flow, 37003: 215, 37007: 100 * battery.level}
        )
        self.registers |= self.long(35182, battery.power)
        self.registers |= self.long(35206, battery.charged // 100)
        self.registers |= self.long(35209, battery.discharged // 100)

    def _refresh_meter(self) -> None:
        """It counts export as positive."""
        plant = self.plant
        self.put(36015, words(struct.pack(">ff", int(plant.exported), int(plant.imported))))
        self.registers |= shorts({36014: 100 * plant.frequency}) | self.long(36025, -plant.grid)
        for phase in range(3):
            volts = plant.voltage(phase)
            self.registers |= self.long(36019 + 2 * phase, -plant.grid / 3)
            amperes = abs(plant.grid) / 3 / volts
            self.registers |= shorts({36052 + phase: 10 * volts, 36055 + phase: 10 * amperes})
