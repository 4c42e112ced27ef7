"""A Sigenergy plant with one SigenStor of 10 kW."""

from collections.abc import Mapping

from sunwire.simulator.hybrids.hybrid import shorts, text, zeros
from sunwire.simulator.hybrids.wide import ALL_ONES, WideHybrid, halves
from sunwire.simulator.modbus import Unit
from sunwire.simulator.plant import Battery, Plant

_REMOTE, _MODE, _MOST_CHARGE, _MOST_DISCHARGE = 40029, 40031, 40032, 40034
_MAX_SOC, _MIN_SOC = 40047, 40048
_BY_AC_POWER, _IDLE, _AUTO = range(3)
_CHARGE_GRID_FIRST, _CHARGE_PV_FIRST, _DISCHARGE_PV_FIRST, _DISCHARGE_BATTERY_FIRST = range(3, 7)
_SHOWN_WORK_MODE = 30003
_SELF_CONSUMPTION, _UNDER_REMOTE_CONTROL = 0, 7
_INVERTER_UNIT = 1
_RATING, _BATTERY_RATING = 10000, 8000
_CLOCK_AT_START = 1_781_000_000  # s since 1970


class SigenStor(WideHybrid):
    """Nothing lapses, and the caps apply even while remote control is off."""

    number = 247
    pairs = (_MOST_CHARGE, _MOST_DISCHARGE)
    writable = {  # noqa: RUF012 - nobody changes it
        _REMOTE: range(2),
        _MODE: range(_DISCHARGE_BATTERY_FIRST + 1),
        **halves(pairs),
        _MAX_SOC: range(1001),
        _MIN_SOC: range(1001),
    }

    def __init__(self, plant: Plant, serial: str = "CMU123A45678") -> None:
        super().__init__(plant, _RATING, Battery(16120, _BATTERY_RATING))
        self.takes_all_ones = True  # No source tells whether a real plant lets a cap be unset.
        self.nameplate = Unit()
        self.nameplate.inputs = zeros((30500, 30539)) | text(30500, "SigenStor EC 10.0 TP")
        self.nameplate.inputs |= text(30515, serial) | text(30525, "V100R001C00SPC110")
        self.registers = zeros((40029, 40048)) | {_MAX_SOC: 1000, _MIN_SOC: 50}
        self.registers |= self.long(_MOST_CHARGE, ALL_ONES) | self.long(_MOST_DISCHARGE, ALL_ONES)
        self.inputs = zeros((30000, 30091), (30194, 30286))
        self.inputs |= {30002: 60, 30004: 1, 30051: 1, 30286: 215} | self.long(30010, _RATING)
        self.inputs |= self.long(30068, _BATTERY_RATING) | self.long(30070, _BATTERY_RATING)
        self.inputs |= self.long(30083, self.battery.capacity / 10) | self.long(30274, 5130)
        self.obey()

    @property
    def units(self) -> Mapping[int, Unit]:
        return {self.number: self, _INVERTER_UNIT: self.nameplate}

    def accepts(self, address: int, bits: int) -> bool:
        return self.takes_all_ones if bits == ALL_ONES else bits <= _BATTERY_RATING

    def obey(self) -> None:
        registers, source = self.registers, self.source
        is_full = 1000 * self.battery.level >= registers[_MAX_SOC]
        least = 0 if is_full else -self.bits(_MOST_CHARGE)
        most = self.bits(_MOST_DISCHARGE)
        sun = source.panels * self.plant.sun * (1 - source.shade)
        beside_the_sun = min(most, max(source.rating - sun, 0))
        windows: dict[int, tuple[float, float]] = {
            _BY_AC_POWER: (0, 0),  # Its setpoint is not simulated.
            _IDLE: (0, 0),
            _AUTO: (least, most),
            _CHARGE_GRID_FIRST: (least, least),
            _CHARGE_PV_FIRST: (least, least),
            _DISCHARGE_PV_FIRST: (beside_the_sun, beside_the_sun),
            _DISCHARGE_BATTERY_FIRST: (most, most),
        }
        self.battery.window = windows[registers[_MODE] if registers[_REMOTE] else _AUTO]
        self.battery.reserve = registers[_MIN_SOC] / 1000

    def refresh(self) -> None:
        self.obey()  # The window depends on the sun and on the level.
        source, plant, battery = self.source, self.plant, self.battery
        inputs = self.inputs
        is_remote = self.registers[_REMOTE]
        inputs[_SHOWN_WORK_MODE] = _UNDER_REMOTE_CONTROL if is_remote else _SELF_CONSUMPTION
        inputs |= self.long(30000, _CLOCK_AT_START + plant.seconds)
        inputs |= self.long(30031, source.ac) | self.long(30035, source.pv)
        inputs |= self.counter(30088, self.pv_energy // 10)
        inputs |= self.long(30272, source.pv_today // 10)
        inputs |= self.long(30037, -battery.power) | shorts({30014: 1000 * battery.level})
        inputs |= self.counter(30200, battery.charged // 10)
        inputs |= self.counter(30204, battery.discharged // 10)
        inputs |= self.long(30005, plant.grid)
        for phase in range(3):
            inputs |= self.long(30052 + 2 * phase, plant.grid / 3)
        inputs |= self.counter(30216, plant.imported // 10)
        inputs |= self.counter(30220, plant.exported // 10)
