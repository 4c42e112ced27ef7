"""The measurements of inverters (0x10-0x35) and sensor cards (0xE0-0xF9)."""

from typing import NamedTuple

from sunwire.schema.fields import Field, Kind, Rank

_PERIODS = {"today": "today", "year": "this year", "total": "ever"}


class Measurement(NamedTuple):
    key: str
    field: Field | None = None  # for a key that the schema lacks
    every_poll: bool = False
    signed: bool = False
    divisor: int = 1


def _live(key: str, field: Field | None = None, *, signed: bool = False) -> Measurement:
    return Measurement(key, field, every_poll=True, signed=signed)


def _record(key: str, label: str, unit: str | None, period: str) -> Measurement:
    field = Field(f"{label} {_PERIODS[period]}", unit, Kind.RECORD)
    divisor = 60 if unit == "h" else 1  # the device counts minutes
    return Measurement(f"{key}_{period}", field, signed=unit == "°C", divisor=divisor)


def _statistics(first: int, period: str) -> dict[int, Measurement]:
    rows = (
        ("earnings", "Earnings", None),  # in the currency that is set on the device
        ("ac_power_max", "Highest AC power", "W"),
        ("ac_voltage_max", "Highest AC voltage", "V"),
        ("ac_voltage_min", "Lowest AC voltage", "V"),
        ("dc_voltage_max", "Highest DC voltage", "V"),
        ("operating_hours", "Operating hours", "h"),
    )
    return {command: _record(*row, period) for command, row in enumerate(rows, first)}


def _records(first: int, unit: str | None, *rows: tuple[str, str]) -> dict[int, Measurement]:
    records = [_record(key, label, unit, period) for period in _PERIODS for key, label in rows]
    return dict(enumerate(records, first))


def _temperature_records(first: int, channel: int) -> dict[int, Measurement]:
    lowest = (f"temperature_{channel}_min", f"Lowest temperature {channel}")
    highest = (f"temperature_{channel}_max", f"Highest temperature {channel}")
    return _records(first, "°C", lowest, highest)


def _fan(place: str) -> Measurement:
    return Measurement(f"fan_{place}", Field(f"Fan {place.replace('_', ' ')}", "rpm"))


POWER, COARSE_ENERGY = 0x10, 0x11
INVERTER = {
    POWER: _live("ac_power"),
    COARSE_ENERGY: _live("energy_total"),
    0x12: _live("energy_today"),
    0x13: Measurement("energy_year"),
    0x14: _live("ac_current"),
    0x15: _live("ac_line_voltage", Field("AC voltage between phases", "V")),
    0x16: _live("ac_frequency"),
    0x17: _live("dc_current"),
    0x18: _live("dc_voltage"),
    **_statistics(0x19, "today"),
    **_statistics(0x1F, "year"),
    **_statistics(0x25, "total"),
    0x2A: Measurement("operating_hours", divisor=60),
    **{0x2A + phase: _live(f"ac_current_l{phase}") for phase in (1, 2, 3)},
    **{0x2D + phase: _live(f"ac_voltage_l{phase}") for phase in (1, 2, 3)},
    0x31: Measurement("temperature_ambient", signed=True),
    0x32: _fan("front_left"),
    0x33: _fan("front_right"),
    0x34: _fan("rear_left"),
    0x35: _fan("rear_right"),
}
SENSOR_CARD = {
    0xE0: _live("temperature_1", signed=True),
    0xE1: _live("temperature_2", signed=True),
    0xE2: _live("irradiance"),
    **_temperature_records(0xE3, 1),
    **_temperature_records(0xE9, 2),
    **_records(0xEF, "W/m²", ("irradiance_max", "Highest irradiance")),
    0xF2: _live("digital_1", Field("Digital channel 1", rank=Rank.MAIN)),
    0xF3: _live("digital_2", Field("Digital channel 2", rank=Rank.MAIN)),
    **_records(0xF4, None, ("digital_1_max", "Highest digital channel 1")),
    **_records(0xF7, None, ("digital_2_max", "Highest digital channel 2")),
}
