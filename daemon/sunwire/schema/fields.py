"""The state keys. Units and meanings stand here once; everything published derives from them."""

import re
from enum import StrEnum
from typing import Any

from msgspec import Struct

Values = dict[str, Any]

STATUSES = (
    "off",
    "sleeping",
    "starting",
    "running",
    "throttled",
    "stopping",
    "standby",
    "fault",
    "offline",
)
BATTERY_STATUSES = ("off", "empty", "discharging", "charging", "full", "holding", "testing")


class Kind(StrEnum):
    MEASUREMENT = "measurement"
    POWER = "power"  # a measurement that is 0 while the device sleeps
    LIFETIME = "lifetime"  # a counter that never drops
    PERIOD = "period"  # a counter that restarts each day or year
    RECORD = "record"  # a number that seldom changes, such as a maximum or a rating
    FLAG = "flag"  # true or false
    TEXT = "text"
    LIST = "list"


class Rank(StrEnum):
    MAIN = "main"
    DETAIL = "detail"
    HIDDEN = "hidden"


class Field(Struct, frozen=True, omit_defaults=True):
    label: str
    unit: str | None = None
    kind: Kind = Kind.MEASUREMENT
    rank: Rank = Rank.HIDDEN
    options: tuple[str, ...] = ()

    @property
    def is_counter(self) -> bool:
        return self.kind in (Kind.LIFETIME, Kind.PERIOD)


# <n> stands for a number and <place> for a word. The order is the order of a state's keys.
FIELDS = {
    "status": Field("Status", None, Kind.TEXT, Rank.MAIN, STATUSES),
    "vendor_status": Field("Vendor status", None, Kind.TEXT, Rank.DETAIL),
    "alarms": Field("Alarms", None, Kind.LIST, Rank.DETAIL),
    "ac_power": Field("AC power", "W", Kind.POWER, Rank.MAIN),
    "ac_power_l<n>": Field("AC power L<n>", "W", Kind.POWER),
    "ac_apparent_power": Field("Apparent power", "VA", Kind.POWER),
    "ac_reactive_power": Field("Reactive power", "var", Kind.POWER),
    "power_factor": Field("Power factor"),
    "ac_voltage": Field("AC voltage", "V", rank=Rank.DETAIL),
    "ac_voltage_l<n>": Field("AC voltage L<n>", "V"),
    "ac_current": Field("AC current", "A"),
    "ac_current_l<n>": Field("AC current L<n>", "A"),
    "ac_frequency": Field("Frequency", "Hz", rank=Rank.DETAIL),
    "grid_connected": Field("Grid connection", None, Kind.FLAG),
    "isolation_resistance": Field("Isolation resistance", "Ω"),
    "dc_power": Field("DC power", "W", Kind.POWER),
    "dc_voltage": Field("DC voltage", "V"),
    "dc_current": Field("DC current", "A"),
    "pv_power": Field("PV power", "W", Kind.POWER, Rank.MAIN),
    "pv<n>_power": Field("PV <n> power", "W", Kind.POWER),
    "pv<n>_voltage": Field("PV <n> voltage", "V"),
    "pv<n>_current": Field("PV <n> current", "A"),
    "pv<n>_energy": Field("PV <n> energy", "Wh", Kind.LIFETIME),
    "pv_energy": Field("PV energy", "Wh", Kind.LIFETIME, Rank.MAIN),
    "pv_energy_today": Field("PV energy today", "Wh", Kind.PERIOD, Rank.MAIN),
    "energy_total": Field("Total energy", "Wh", Kind.LIFETIME, Rank.MAIN),
    "energy_year": Field("Energy this year", "Wh", Kind.PERIOD),
    "energy_today": Field("Energy today", "Wh", Kind.PERIOD, Rank.MAIN),
    "energy_import": Field("Energy imported", "Wh", Kind.LIFETIME, Rank.MAIN),
    "energy_export": Field("Energy exported", "Wh", Kind.LIFETIME, Rank.MAIN),
    "energy_import_today": Field("Imported today", "Wh", Kind.PERIOD, Rank.MAIN),
    "energy_export_today": Field("Exported today", "Wh", Kind.PERIOD, Rank.MAIN),
    "battery_power": Field("Battery power", "W", Kind.POWER, Rank.MAIN),
    "battery_soc": Field("Battery level", "%", rank=Rank.MAIN),
    "battery_status": Field("Battery status", None, Kind.TEXT, Rank.DETAIL, BATTERY_STATUSES),
    "battery_voltage": Field("Battery voltage", "V"),
    "battery_capacity": Field("Battery capacity", "Wh", Kind.RECORD, Rank.DETAIL),
    "battery_max_charge_power": Field("Battery max charge power", "W", Kind.RECORD, Rank.DETAIL),
    "battery_max_discharge_power": Field(
        "Battery max discharge power", "W", Kind.RECORD, Rank.DETAIL
    ),
    "battery_energy_charged": Field("Battery energy charged", "Wh", Kind.LIFETIME, Rank.MAIN),
    "battery_energy_discharged": Field("Battery energy discharged", "Wh", Kind.LIFETIME, Rank.MAIN),
    "temperature": Field("Temperature", "°C", rank=Rank.DETAIL),
    "temperature_<place>": Field("Temperature <place>", "°C"),
    "irradiance": Field("Irradiance", "W/m²", rank=Rank.MAIN),
    "wind_speed": Field("Wind speed", "m/s", rank=Rank.MAIN),
    "operating_hours": Field("Operating hours", "h", Kind.LIFETIME),
    "grid_power": Field("Grid power", "W", Kind.POWER, Rank.MAIN),
    "load_power": Field("House load", "W", Kind.POWER, Rank.MAIN),
    "load_energy": Field("House energy", "Wh", Kind.LIFETIME, Rank.MAIN),
    "load_energy_today": Field("House energy today", "Wh", Kind.PERIOD, Rank.MAIN),
}
_BLANKS = {"<n>": "([1-9][0-9]*)", "<place>": "([a-z0-9_]+)"}
_PATTERNS = [
    (re.compile(name.replace(blank, pattern)), blank, name)
    for name in FIELDS
    for blank, pattern in _BLANKS.items()
    if blank in name
]
_POSITIONS = {name: position for position, name in enumerate(FIELDS)}


def _entry(key: str) -> tuple[str, str, str]:
    """The name under which FIELDS lists a key, the blank in that name, and what fills it."""
    for pattern, blank, name in _PATTERNS:
        if match := pattern.fullmatch(key):
            return name, blank, match[1]
    return key, "", ""


def lookup(key: str) -> Field | None:
    name, blank, filling = _entry(key)
    field = FIELDS.get(name)
    if field is None or not blank:
        return field
    label = field.label.replace(blank, filling.replace("_", " "))
    return Field(label, field.unit, field.kind, field.rank)


def position(key: str) -> int:
    """Sorts keys as FIELDS lists them, and a driver's own keys after those."""
    return _POSITIONS.get(_entry(key)[0], len(FIELDS))
