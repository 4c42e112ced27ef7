"""What a value can physically be. The bounds are wide: they catch junk, not trouble."""

import math
import re
from collections.abc import Iterator

from sunwire.schema.controls import Control, Form
from sunwire.schema.device import INVERTERS, Identity
from sunwire.schema.fields import Field

Span = tuple[float, float]

MOST_POWER = 50e6  # W
_LEAST_RATING = 50  # W
# Panels and batteries can exceed an inverter's AC rating, so its powers get a wider bound.
_OVERLOAD = 4  # times the rating
_LEAST_BOUND = 10_000  # W
_HOURS = {"energy_today": 25, "pv_energy_today": 25, "energy_year": 8800}
_LIFE = 50 * 8766  # h
_POWERS = ("W", "VA", "var")

_OF_ANYTHING: dict[str | None, Span] = {
    **dict.fromkeys(_POWERS, (-MOST_POWER, MOST_POWER)),
    "Wh": (-1e12, 1e12),
    "kWh": (-1e9, 1e9),
    "MWh": (-1e6, 1e6),
    "V": (-40_000, 40_000),  # a meter may sit on the medium-voltage side
    "A": (-20_000, 20_000),
    "°C": (-273.15, 2000),
    "h": (-1e6, 1e6),
    "Ω": (0, 1e12),
}
_OF_POWER_ELECTRONICS: dict[str | None, Span] = {"°C": (-70, 200)}
_OF_AN_INVERTER: dict[str | None, Span] = {"V": (-2000, 2000)}
_BY_KEY: dict[str, Span] = {
    "power_factor": (-1, 1),
    "ac_voltage(_l.)?": (0, math.inf),
    "ac_frequency": (0, 100),
    "battery_soc|humidity": (0, 100),
    "irradiance.*": (-50, 2500),
    "wind_speed": (0, 120),
    "wind_direction": (-360, 360),
    "air_pressure": (300, 1200),
}
_LOW_VOLTAGE = 100  # an inverter's current is at most its power at this, or at a battery's voltage
_BATTERY_VOLTAGE = 10


def is_rating(watts: float | None) -> bool:
    return watts is not None and _LEAST_RATING <= watts <= MOST_POWER


def of_field(key: str, field: Field, identity: Identity) -> Span | None:
    """The span that lies within every bound that applies."""
    spans = [span for span in _bounds(key, field, identity) if span is not None]
    if not spans:
        return None
    return max(low for low, _ in spans), min(high for _, high in spans)


def _bounds(key: str, field: Field, identity: Identity) -> Iterator[Span | None]:
    yield _OF_ANYTHING.get(field.unit)
    is_standard = key not in identity.own_fields  # A key of a device's own may mean anything.
    if is_standard or field.unit:
        yield from (span for pattern, span in _BY_KEY.items() if re.fullmatch(pattern, key))
    if is_standard and identity.kind != "sensor":
        yield _OF_POWER_ELECTRONICS.get(field.unit)
    if is_standard and identity.kind in INVERTERS:
        yield _OF_AN_INVERTER.get(field.unit)
        yield _by_rating(key, field, identity.rated_power)


def of_control(control: Control) -> Span | None:
    """A device may hold a value that it would not take, but no share is above the whole."""
    if control.form is not Form.NUMBER or not (control.unit == "%" or control.least):
        return None
    most = max(abs(control.min), control.max, 100 if control.unit else 1)
    return -most, most


def _by_rating(key: str, field: Field, rating: float | None) -> Span | None:
    if not rating or not is_rating(rating):
        return None
    most = max(_OVERLOAD * rating, _LEAST_BOUND)
    if field.unit == "Wh":
        return 0, most / 2 * _HOURS.get(key, _LIFE)
    if field.unit == "A":
        most /= _LOW_VOLTAGE if key.startswith("ac_") else _BATTERY_VOLTAGE
    elif field.unit not in _POWERS:
        return None
    return -most, most
