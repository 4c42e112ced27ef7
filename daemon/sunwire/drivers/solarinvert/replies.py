"""What the replies to 31h, 33h, 3Eh and 40h hold."""

import struct
from typing import NamedTuple

from sunwire.schema.errors import DeviceError
from sunwire.schema.fields import Field, Kind, Values
from sunwire.schema.numbers import scaled


class _VoltageClass(NamedTuple):
    millivolts_per_count: int
    # The nominal volts of each type of unit, which are part of its model's name.
    solar: int
    wind: int
    battery: int

    def nominal_volts(self, unit_type: int) -> int:
        return {SOLAR: self.solar, WIND: self.wind, BATTERY: self.battery}[unit_type]


FACTORY, LIVE, SUMMARY, ERRORS = 0x31, 0x33, 0x3E, 0x40
SOLAR, WIND, BATTERY = 1, 2, 3
INIT = 0  # the state after 34h
TRACKING = (3, 7)  # the states in which no voltage is set

_SERIES = {SOLAR: "SOL", WIND: "WIN", BATTERY: "BAT"}
_CLASSES = {
    1: _VoltageClass(28, 12, 12, 8),
    2: _VoltageClass(54, 17, 18, 12),
    3: _VoltageClass(54, 35, 24, 24),
    4: _VoltageClass(79, 50, 36, 30),
    5: _VoltageClass(108, 70, 48, 36),
    6: _VoltageClass(142, 90, 72, 48),
    7: _VoltageClass(186, 120, 96, 96),
    8: _VoltageClass(244, 160, 120, 120),
    9: _VoltageClass(357, 240, 160, 160),
    10: _VoltageClass(479, 320, 240, 240),
}
_WIDEST_CLASS = max(_CLASSES.values())
_STATES = {
    INIT: ("starting", "Init level 1"),
    1: ("starting", "Init level 2"),
    2: ("starting", "Init level 3"),
    3: ("running", "MPPT"),
    4: ("starting", "Reset"),
    5: ("running", "Constant voltage"),
    6: ("running", "Low power mode"),
    7: ("running", "Wind"),
    8: ("standby", "Factory mode"),
    9: ("running", "Battery"),
    10: ("standby", "Battery safety"),
}
_ERROR_COUNTERS = {
    0: ("ac_overvoltage", "AC overvoltage"),
    1: ("ac_undervoltage", "AC undervoltage"),
    2: ("dc_overvoltage", "DC overvoltage"),
    3: ("dc_undervoltage", "DC undervoltage"),
    4: ("overfrequency", "Overfrequency"),
    5: ("underfrequency", "Underfrequency"),
    **{
        5 + step: (f"derating_{step}", f"Derating to {100 - 12.5 * step:g} %")
        for step in range(1, 6)
    },
    12: ("grid_failure", "Grid failure"),
}
_LATER_COUNTERS = (
    ("overcurrent", "Overcurrent interrupt"),
    ("overvoltage", "Overvoltage interrupt"),
    ("average_voltage", "High 10-minute voltage"),
    ("overtemperature", "Overtemperature shutdown"),
    ("voltage_mismatch", "Grid voltage mismatch"),
    ("grid_relay", "Grid relay fault"),
    ("current_sensor", "Current sensor fault"),
)
_LATER_PLACES = {40: (15, 17, 18, 19), 46: tuple(range(13, 20))}  # by the length of the reply
ERROR_FIELDS = {
    f"errors_{key}": Field(f"{label} count", kind=Kind.RECORD)
    for key, label in (*_ERROR_COUNTERS.values(), *_LATER_COUNTERS)
}
AGREED_ERROR_BYTES = 26  # the vendor's sources agree on the first 13 counters only
_WIDEST_COUNT = 1023  # of the DC voltage
_TICKS_PER_HOUR = 36000
_AC_VOLTAGE_OFFSET = 50
_UNITY, _STEPS_PER_UNIT = 100, 200  # of a power factor
_LEAST_POWER_FACTOR = 0.9

LIVE_LAYOUT = struct.Struct(">HxBxHhxB")
SUMMARY_LAYOUT = struct.Struct(">HBBBBIhI")


class Summary(NamedTuple):
    serial: int
    type: int
    voltage_class: int
    power_class: int
    cos_phi: int
    energy: int
    limit: int  # in 0.1 W
    hours: int

    @property
    def unit(self) -> tuple[int, ...]:
        """What tells one inverter from another."""
        return self.serial, self.type, self.voltage_class, self.power_class

    @property
    def rated_power(self) -> int:
        return self.power_class * 100

    @property
    def most_volts(self) -> float:
        """The highest DC voltage that the unit can measure, in steps of 0.1 V."""
        millivolts = _CLASSES.get(self.voltage_class, _WIDEST_CLASS).millivolts_per_count
        return _WIDEST_COUNT * millivolts // 100 / 10

    @property
    def model(self) -> str:
        if self.type not in _SERIES:
            raise DeviceError(f"inverter type {self.type} is none of solar, wind and battery")
        voltage_class = _CLASSES.get(self.voltage_class)
        volts = voltage_class.nominal_volts(self.type) if voltage_class else "?"
        return f"{_SERIES[self.type]} {self.rated_power}-{volts}"

    @property
    def power_factor(self) -> float | None:
        """Below 100 is inductive, which is positive."""
        steps = abs(self.cos_phi - _UNITY)
        size = (_STEPS_PER_UNIT - steps) / _STEPS_PER_UNIT
        if size < _LEAST_POWER_FACTOR:
            return None
        return size if self.cos_phi <= _UNITY else -size


def cos_phi_byte(power_factor: float) -> int:
    steps = round((1 - abs(power_factor)) * _STEPS_PER_UNIT)
    return _UNITY - steps if power_factor > 0 else _UNITY + steps


def measurements(live: bytes, summary: Summary) -> tuple[Values, int]:
    """The state's values, and the vendor's state number."""
    dc, ac, frequency, power, state = LIVE_LAYOUT.unpack_from(live)
    status, vendor_status = _STATES.get(state, (None, f"State {state}"))
    values: Values = {
        "status": status,
        "vendor_status": vendor_status,
        "ac_power": scaled(power, -1),
        "ac_voltage": ac + _AC_VOLTAGE_OFFSET if ac else None,  # 0 stands for anything up to 50 V
        "ac_frequency": scaled(frequency, -2),
        "power_factor": summary.power_factor,
        "energy_today": round(summary.energy / _TICKS_PER_HOUR, 2),
        "operating_hours": round(summary.hours / _TICKS_PER_HOUR, 2),
    }
    if voltage_class := _CLASSES.get(summary.voltage_class):
        values["dc_voltage"] = scaled(dc * voltage_class.millivolts_per_count, -3)
    if summary.type == BATTERY:
        values["battery_power"] = values["ac_power"]
    return values, state


def error_counters(data: bytes) -> Values:
    places = _ERROR_COUNTERS | dict(
        zip(_LATER_PLACES.get(len(data), ()), _LATER_COUNTERS, strict=False)
    )
    return {
        f"errors_{key}": int.from_bytes(data[2 * n : 2 * n + 2]) for n, (key, _) in places.items()
    }
