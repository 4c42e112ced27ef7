"""Deye's hybrids: a single-phase one of 5 kW, and a three-phase one of 10 kW."""

from collections.abc import Container
from typing import NamedTuple

from sunwire.simulator.hybrids.hybrid import PV_VOLTAGE, Hybrid, shorts, text, zeros
from sunwire.simulator.hybrids.watched import WatchedBattery
from sunwire.simulator.plant import Plant


class _Addresses(NamedTuple):
    chemistry: int
    run_by: int
    charge_current: int
    discharge_current: int
    min_soc: int
    grid_start_level: int
    grid_current: int
    grid_switch: int
    feed_in_limit: int
    timetable: int
    # Each of these is the first of six registers, one for each slot.
    times: int
    powers: int
    voltages: int
    levels: int
    flags: int


class _Slot(NamedTuple):
    time: int  # It is 100 times the hour, plus the minute.
    power: float  # as a share of the rating
    level: int
    flags: int


_LITHIUM, _BY_LEVEL = 1, 1
_TIMETABLE_ON, _MONDAY_BIT, _MONDAY_TO_FRIDAY = 0x01, 0x02, 0x3E
_FROM_GRID, _FROM_GENERATOR, _OTHER_FLAG = 0x01, 0x02, 0x04
_OWNERS_SLOTS = (
    _Slot(100, 0.7, 45, _FROM_GRID | _OTHER_FLAG),
    _Slot(530, 0.8, 35, _OTHER_FLAG),
    _Slot(900, 1.0, 15, 0),
    _Slot(1600, 0.9, 30, _FROM_GENERATOR),
    _Slot(1915, 0.96, 25, _FROM_GENERATOR | _OTHER_FLAG),
    _Slot(2300, 0.76, 40, _FROM_GRID | _FROM_GENERATOR),
)
_SLOTS = len(_OWNERS_SLOTS)
_TIMES = frozenset(100 * hour + minute for hour in range(24) for minute in range(60))
_PERCENT = range(101)
_WEDNESDAY = 2

_LOW_VOLTAGE, _HIGH_VOLTAGE = 52, 400
_NOMINAL_LEVEL = 0.6  # At this level, a resting battery has its nominal voltage.
_RISE_WHEN_FILLED = 0.08  # of the nominal voltage, from empty to full
_SAG_AT_FULL_POWER = 0.02
_RESTART_GAP = 0.005  # Without it, a battery at its target would charge and discharge in turn.


class _Deye(Hybrid):
    """Its settings are the same on all models, but lie at other addresses.

    `nominal_voltage` and `first_weekday`, in which Monday is 0, may be changed at any time.
    """

    functions = (3, 16)
    is_low_word_first = True
    _at: _Addresses
    # A high-voltage model counts most powers and the battery's voltage in steps ten times as large.
    _step = 1

    def __init__(self, plant: Plant, rating: float, battery: WatchedBattery, volts: float) -> None:
        super().__init__(plant, rating, battery)
        self.nominal_voltage = volts
        self.first_weekday = _WEDNESDAY
        self._is_grid_charging = False
        battery.watch = self.obey

    def _allow(self, amperes: int, watts: int) -> None:
        """Makes the settings writable, up to these currents and powers."""
        at = self._at
        powers = range(watts // self._step + 1)
        writable: dict[int, Container[int]] = {
            at.chemistry: range(2),
            at.run_by: range(3),
            at.charge_current: range(amperes + 1),
            at.discharge_current: range(amperes + 1),
            at.min_soc: _PERCENT,
            at.grid_start_level: _PERCENT,
            at.grid_current: range(amperes + 1),
            at.grid_switch: range(2),
            at.feed_in_limit: powers,
            at.timetable: range(0x100),
        }
        for slot in range(_SLOTS):
            writable |= {at.times + slot: _TIMES, at.powers + slot: powers}
            writable |= {at.levels + slot: _PERCENT, at.flags + slot: range(0x100)}
        self.writable = writable

    def _set_up(self, charge: int, discharge: int, from_grid: int) -> None:
        """Enters the owner's settings, with these currents."""
        at, registers = self._at, self.registers
        rating = self.source.rating / self._step
        registers |= {at.chemistry: _LITHIUM, at.run_by: _BY_LEVEL, at.min_soc: 20}
        registers |= {at.charge_current: charge, at.discharge_current: discharge}
        registers |= {at.grid_switch: 0, at.grid_current: from_grid, at.grid_start_level: 30}
        registers[at.feed_in_limit] = round(rating)
        registers[at.timetable] = _TIMETABLE_ON | _MONDAY_TO_FRIDAY
        for number, slot in enumerate(_OWNERS_SLOTS):
            registers |= {at.times + number: slot.time, at.flags + number: slot.flags}
            registers |= shorts({at.levels + number: slot.level})
            registers |= shorts({at.powers + number: slot.power * rating})
            registers |= shorts({at.voltages + number: 95 * self.nominal_voltage / self._step})
        self.obey()

    @property
    def battery_voltage(self) -> float:
        battery = self.battery
        rise = _RISE_WHEN_FILLED * (battery.level - _NOMINAL_LEVEL)
        sag = _SAG_AT_FULL_POWER * battery.power / battery.rating
        return self.nominal_voltage * (1 + rise - sag)

    @property
    def weekday(self) -> int:
        plant = self.plant
        hours = plant.start_hour + plant.seconds * plant.speed / 3600
        return (self.first_weekday + int(hours // 24)) % 7

    def _present_slot(self) -> int | None:
        """There is none while the timetable is off, or not meant for today."""
        needed = _TIMETABLE_ON | _MONDAY_BIT << self.weekday
        if self.registers[self._at.timetable] & needed != needed:
            return None
        hour, minute = divmod(int(60 * self.plant.hour), 60)
        now = 100 * hour + minute
        starts = [(self.registers[self._at.times + slot], slot) for slot in range(_SLOTS)]
        # Before the day's first slot, the last one of the evening still runs.
        return max([start for start in starts if start[0] <= now] or starts)[1]

    def obey(self) -> None:
        at, registers, battery = self._at, self.registers, self.battery
        volts = self.battery_voltage
        most_charge = registers[at.charge_current] * volts
        most_discharge = registers[at.discharge_current] * volts
        floor, target = registers[at.min_soc], 0
        slot = self._present_slot()
        if slot is not None:
            most_discharge = min(most_discharge, registers[at.powers + slot] * self._step)
        # A battery that is run by voltage ignores these levels. Its voltages are not simulated.
        if registers[at.run_by] == _BY_LEVEL:
            if slot is None:
                target = registers[at.grid_start_level]
            else:
                level = registers[at.levels + slot]
                floor = max(floor, level)
                target = level if registers[at.flags + slot] & _FROM_GRID else 0
        gap = 0 if self._is_grid_charging else _RESTART_GAP
        is_short = battery.level < target / 100 - gap
        self._is_grid_charging = is_short and bool(registers[at.grid_switch])
        if self._is_grid_charging:
            # The sun's surplus may still charge it faster than the grid's current would.
            most_discharge = -min(registers[at.grid_current] * volts, most_charge)
        battery.window = (-most_charge, most_discharge)
        battery.reserve = floor / 100
        self.source.feed_in_limit = registers[at.feed_in_limit] * self._step

    def _battery_readings(self, voltage_at: int, power_at: int, current_at: int) -> dict[int, int]:
        volts, watts = self.battery_voltage, self.battery.power
        amperes = watts / volts if volts else 0
        coarse = {voltage_at: 100 * volts / self._step, power_at: watts / self._step}
        return shorts(coarse | {current_at: 100 * amperes})


class DeyeSinglePhase(_Deye):
    _at = _Addresses(
        chemistry=200,
        run_by=213,
        charge_current=210,
        discharge_current=211,
        min_soc=219,
        grid_start_level=229,
        grid_current=230,
        grid_switch=232,
        feed_in_limit=245,
        timetable=248,
        times=250,
        powers=256,
        voltages=262,
        levels=268,
        flags=274,
    )

    def __init__(self, plant: Plant, serial: str = "2103040506") -> None:
        super().__init__(plant, 5000, WatchedBattery(10000, 5000), _LOW_VOLTAGE)
        self.registers = zeros((0, 279)) | text(3, serial) | self.long(16, 10 * self.source.rating)
        self.registers |= {0: 3, 18: 0x0201, 59: 2, 91: 1385, 182: 1215}
        self._allow(amperes=120, watts=8000)
        self._set_up(charge=90, discharge=85, from_grid=40)

    def refresh(self) -> None:
        source, plant, battery = self.source, self.plant, self.battery
        registers = self.registers
        volts = plant.voltage()
        half = source.pv / 2
        for first in (109, 111):
            registers |= shorts({first: 10 * PV_VOLTAGE, first + 1: 10 * half / PV_VOLTAGE})
        registers |= shorts({186: half, 187: half, 108: source.pv_today // 100})
        registers |= shorts({175: source.ac, 154: 10 * volts, 164: 100 * source.ac / volts})
        registers |= shorts({79: 100 * plant.frequency, 193: 100 * plant.frequency})
        registers |= self._battery_readings(183, 190, 191) | shorts({184: 100 * battery.level})
        registers |= self.long(72, battery.charged // 100) | self.long(
            74, battery.discharged // 100
        )
        registers |= self.long(96, self.pv_energy // 100) | self.long(81, plant.exported // 100)
        # The frequency lies between the two words of the import.
        high, low = divmod(plant.imported // 100, 2**16)
        registers |= shorts({78: low, 80: high, 150: 10 * volts, 172: plant.grid})


class DeyeThreePhase(_Deye):
    _at = _Addresses(
        chemistry=98,
        run_by=111,
        charge_current=108,
        discharge_current=109,
        min_soc=117,
        grid_start_level=127,
        grid_current=128,
        grid_switch=130,
        feed_in_limit=143,
        timetable=146,
        times=148,
        powers=154,
        voltages=160,
        levels=166,
        flags=172,
    )

    def __init__(
        self, plant: Plant, serial: str = "2304050607", *, high_voltage: bool = False
    ) -> None:
        volts = _HIGH_VOLTAGE if high_voltage else _LOW_VOLTAGE
        super().__init__(plant, 10000, WatchedBattery(15000, 10000), volts)
        self.registers = zeros((0, 177), (500, 699)) | text(3, serial)
        self.registers |= self.long(20, 10 * self.source.rating)
        self.registers |= {0: 6 if high_voltage else 5, 22: 0x0203, 500: 2, 541: 1385, 586: 1215}
        if high_voltage:
            self._step = 10
            self._allow(amperes=37, watts=16000)
            self._set_up(charge=22, discharge=20, from_grid=8)
        else:
            self._allow(amperes=210, watts=16000)
            self._set_up(charge=170, discharge=160, from_grid=60)

    def refresh(self) -> None:
        source, plant, battery = self.source, self.plant, self.battery
        registers = self.registers
        half = source.pv / 2
        for first in (676, 678):
            registers |= shorts({first: 10 * PV_VOLTAGE, first + 1: 10 * half / PV_VOLTAGE})
        registers |= shorts({672: half / self._step, 673: half / self._step})
        for phase in range(3):
            volts = plant.voltage(phase)
            registers |= shorts({598 + phase: 10 * volts, 627 + phase: 10 * volts})
            registers |= shorts({630 + phase: 100 * source.ac / 3 / volts})
            registers |= _apart(633 + phase, 691 + phase, source.ac / 3)
            registers |= _apart(622 + phase, 687 + phase, plant.grid / 3)
        registers |= _apart(636, 694, source.ac) | _apart(625, 690, plant.grid)
        registers |= shorts({609: 100 * plant.frequency, 638: 100 * plant.frequency})
        registers |= self._battery_readings(587, 590, 591) | shorts({588: 100 * battery.level})
        registers |= self.long(516, battery.charged // 100)
        registers |= self.long(518, battery.discharged // 100)
        registers |= self.long(522, plant.imported // 100) | self.long(524, plant.exported // 100)
        registers |= self.long(534, self.pv_energy // 100)
        registers |= shorts({529: source.pv_today // 100})


def _apart(low_at: int, high_at: int, value: float) -> dict[int, int]:
    """The two words of a 32-bit number that are not neighbours."""
    high, low = divmod(round(value), 2**16)
    return shorts({low_at: low, high_at: high})
