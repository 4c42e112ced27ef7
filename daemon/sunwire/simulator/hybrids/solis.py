"""A single-phase Solis hybrid of 6 kW."""

from sunwire.simulator.hybrids.hybrid import FREE, PV_VOLTAGE, Hybrid, shorts, text, zeros
from sunwire.simulator.plant import Battery, Plant

_MIN_SOC, _DISCHARGE_POWER, _FORCED, _CHARGE_POWER = 43011, 43129, 43135, 43136
_STOP, _CHARGE, _DISCHARGE = range(3)
_CHARGE_CURRENT = 43117
_BATTERY_VOLTAGE = 51.2
_MINUTES = 43282  # A forced mode lapses after so many.


class SolisHybrid(Hybrid):
    functions = (3, 4, 6)
    writable = {  # noqa: RUF012 - nobody changes it
        _MIN_SOC: range(5, 41),
        _CHARGE_CURRENT: range(1251),
        _DISCHARGE_POWER: range(1001),
        _FORCED: range(3),
        _CHARGE_POWER: range(1001),
    }

    def __init__(self, plant: Plant, serial: str = "6031050220300001") -> None:
        super().__init__(plant, 6000, Battery(10000, 5000))
        self._forced_at = 0.0
        self.inputs = zeros((33000, 33040), (33049, 33180), (33250, 33286))
        self.inputs |= text(33004, serial) | {
            33000: 0x3105,
            33095: 3,
            33133: round(10 * _BATTERY_VOLTAGE),
        }
        self.registers = zeros((43129, 43136)) | {_MIN_SOC: 20, _CHARGE_CURRENT: 1000, _MINUTES: 5}
        self.obey()

    def write(self, address: int, values: list[int]) -> None:
        is_power = address in (_CHARGE_POWER, _DISCHARGE_POWER)
        if is_power and self.registers[_FORCED] == _STOP:
            return  # A power does not stick before its mode.
        super().write(address, values)
        if address == _FORCED:
            self._forced_at = self.plant.seconds

    def obey(self) -> None:
        registers = self.registers
        charging, discharging = -10 * registers[_CHARGE_POWER], 10 * registers[_DISCHARGE_POWER]
        windows = {_CHARGE: (charging, charging), _DISCHARGE: (discharging, discharging)}
        self.battery.window = windows.get(registers[_FORCED], FREE)
        self.cap_charging(registers[_CHARGE_CURRENT] / 10 * _BATTERY_VOLTAGE)
        self.battery.reserve = registers[_MIN_SOC] / 100

    def refresh(self) -> None:
        source, plant, battery = self.source, self.plant, self.battery
        if plant.seconds >= self._forced_at + 60 * self.registers[_MINUTES]:
            self.registers[_FORCED] = _STOP
            self.obey()
        inputs = self.inputs
        volts = plant.voltage()
        for first in (33049, 33051):
            inputs |= shorts({first: 10 * PV_VOLTAGE, first + 1: 5 * source.pv / PV_VOLTAGE})
        inputs |= self.long(33057, source.pv) | self.long(33079, source.ac)
        inputs |= shorts({33073: 10 * volts, 33076: 10 * abs(source.ac) / volts})
        inputs |= shorts({33093: 385, 33094: 100 * plant.frequency})
        inputs |= self.long(33029, self.pv_energy // 1000)
        inputs |= shorts({33035: source.pv_today // 100})
        inputs |= shorts({33135: int(battery.power >= 0), 33139: 100 * battery.level})
        inputs |= self.long(33149, abs(battery.power))
        inputs |= self.long(33161, battery.charged // 1000)
        inputs |= self.long(33165, battery.discharged // 1000)
        # Its meter counts export as positive.
        inputs |= shorts({33251: 10 * volts, 33252: 100 * abs(plant.grid) / volts})
        inputs |= self.long(33263, -plant.grid) | shorts({33282: 100 * plant.frequency})
        inputs |= self.long(33283, plant.imported // 10) | self.long(33285, plant.exported // 10)
