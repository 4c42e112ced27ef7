"""Home Assistant's device discovery, derived from the schema."""

import re
import zlib
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from sunwire import __version__
from sunwire.config.model import DEFAULT_BASE_TOPIC
from sunwire.polling.device import Device
from sunwire.schema.controls import Control, Form
from sunwire.schema.fields import Field, Kind, Rank, Values
from sunwire.schema.keys import CONTINUED, LOAD_ENERGY, SITE_COUNTERS, SITE_POWERS


class _Measure(NamedTuple):
    device_class: str | None
    unit: str | None


_DEVICE_CLASSES = {
    "W": "power",
    "kW": "power",
    "VA": "apparent_power",
    "var": "reactive_power",
    "V": "voltage",
    "A": "current",
    "Hz": "frequency",
    "Wh": "energy",
    "kWh": "energy",
    "MWh": "energy",
    "°C": "temperature",
    "W/m²": "irradiance",
    "m/s": "wind_speed",
    "hPa": "atmospheric_pressure",
    "h": "duration",
}
# Each of these classes takes only the one unit.
_MEASURES_BY_KEY = {
    "battery_soc": _Measure("battery", "%"),
    "power_factor": _Measure("power_factor", None),
    "humidity": _Measure("humidity", "%"),
    "wind_direction": _Measure("wind_direction", "°"),
}
_DECIMALS = {"frequency": 2, "power_factor": 3}
_ON_THE_SITE_TOO = (*SITE_POWERS, *SITE_COUNTERS)
_PLATFORMS = (Form.NUMBER, Form.SWITCH, Form.SELECT, Form.BUTTON, Form.TEXT)
_BATTERY_CONTROLS = {"battery_mode", "battery_power_setpoint"}
_BACK_TO_AUTO = "battery-auto"  # No key of a device has a hyphen, so this name is never taken.
_ON_OFF = "None if v is none else 'ON' if v else 'OFF'"
_LONGEST_STATE = 255
_FINEST_STEP = 0.001
_PAGE = 60_000  # bytes; 64 KB is a common limit of brokers
MOVING = b'{"migrate_discovery": true}'  # unloads a message's entities, and keeps their settings


def instance_name(base_topic: str) -> str:
    """A name for one daemon that is safe anywhere, and differs whenever the base topic does."""
    if base_topic == DEFAULT_BASE_TOPIC:
        return base_topic
    return f"{_slug(base_topic)}-{zlib.crc32(base_topic.encode()):08x}"


def _slug(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_") or "x"


@dataclass(frozen=True)
class Discovery:
    prefix: str
    base: str

    def topic(self, device_id: str, page: int = 0) -> str:
        node = f"part{page + 1}/" if page else ""
        return f"{self.prefix}/device/{node}{self._id(device_id)}/config"

    def messages(
        self, device: Device, announced: dict[str, str], pages: dict[str, int]
    ) -> dict[int, bytes]:
        """By page. Notes each component in `announced`, and those past the first in `pages`."""
        config = self._config(device, announced)
        components = config.pop("components")
        rooms = defaultdict[int, int](lambda: _PAGE - len(msgspec.json.encode(config)))
        sorted_in: dict[int, Values] = {page: {} for page in (0, *pages.values())}
        for key, component in components.items():  # the oldest first, so that they keep their page
            page = pages.get(key, 0)
            size = len(msgspec.json.encode({key: component}))
            while rooms[page] < size and sorted_in.get(page):
                page = pages[key] = page + 1
            rooms[page] -= size
            sorted_in.setdefault(page, {})[key] = component
        return {
            page: msgspec.json.encode(config | {"components": part}) if part else b""
            for page, part in sorted_in.items()
        }

    def _config(self, device: Device, announced: dict[str, str]) -> Values:
        """A component that the device has lost is reduced to its platform, which removes it."""
        identity = device.identity
        assert identity
        components = {key: self._sensor(device, key, field) for key, field in device.fields.items()}
        for name, control in device.controls.items():
            if control.form in _PLATFORMS:
                components[name.replace(".", "-")] = self._control(device, name, control)
        if device.controls.keys() >= _BATTERY_CONTROLS:
            components[_BACK_TO_AUTO] = self._back_to_auto(device)
        announced |= {key: component["platform"] for key, component in components.items()}
        about = {
            "identifiers": [self._id(device.id)],
            "name": device.name,
            "manufacturer": identity.manufacturer,
            "model": identity.model,
            "serial_number": identity.serial_number,
            "sw_version": identity.firmware,
        }
        return {
            "device": {key: value for key, value in about.items() if value},
            "origin": {"name": "sunwire", "sw_version": __version__},
            "state_topic": f"{self.base}/{device.id}/state",
            "availability": self._availability("bridge", device.id),
            "availability_mode": "all",
            "components": {key: {"platform": each} for key, each in announced.items()} | components,
        }

    def _id(self, device_id: str) -> str:
        return f"{instance_name(self.base)}_{device_id}"

    def _availability(self, *ids: str) -> list[Values]:
        return [{"topic": f"{self.base}/{each}/availability"} for each in ids]

    def _entity(self, device: Device, platform: str, key: str, label: str) -> Values:
        return {
            "platform": platform,
            "name": label,
            "unique_id": f"{self._id(device.id)}:{key}",
            "default_entity_id": f"{platform}.{_slug(f'{device.id} {key}')}",
        }

    def _sensor(self, device: Device, key: str, field: Field) -> Values:
        platform = "binary_sensor" if field.kind is Kind.FLAG else "sensor"
        entity = self._entity(device, platform, key, field.label) | _sensor_classes(key, field)
        entity["value_template"] = _sensor_template(key, field)
        if key == "status" or field.is_counter or field.kind is Kind.POWER:
            entity["availability"] = self._availability("bridge")  # also through the night
        if device.rank(key) is Rank.DETAIL:
            entity["entity_category"] = "diagnostic"
        if not _starts_enabled(device, key, field):
            entity["enabled_by_default"] = False
        return entity

    def _control(self, device: Device, name: str, control: Control) -> Values:
        label = control.label
        if name == "battery_power_setpoint" and control.group:
            label += " (0 holds the battery)"
        entity = self._entity(device, control.form, name, label)
        entity["command_topic"] = f"{self.base}/{device.id}/set/{name}"
        entity |= _control_form(name, control)
        if control.is_setting and control.form is not Form.BUTTON:
            entity["state_topic"] = f"{self.base}/{device.id}/settings"
        if control.access == "installer":
            entity |= {"entity_category": "config", "enabled_by_default": False}
        return entity

    def _back_to_auto(self, device: Device) -> Values:
        """No number ends a setpoint, and 0, which looks as if it did, parks the battery."""
        return self._entity(device, "button", _BACK_TO_AUTO, "Battery back to auto") | {
            "command_topic": f"{self.base}/{device.id}/set/battery_mode",
            "payload_press": "auto",
        }


def _starts_enabled(device: Device, key: str, field: Field) -> bool:
    """The recorder writes a row for each change of each enabled entity, so none is shown twice."""
    assert device.identity
    rank = device.rank(key)
    if rank is Rank.DETAIL:
        return field.kind is not Kind.MEASUREMENT or key in device.identity.own_fields
    if rank is not Rank.MAIN:
        return False
    if key == "pv_energy":
        return device.has_battery or "energy_total" not in device.fields
    if device.identity.kind == "site":
        # The Energy dashboard works out the house's energy by itself.
        return field.kind is not Kind.PERIOD and key != LOAD_ENERGY
    return not _is_shown_by_the_site(device, key)


def _is_shown_by_the_site(device: Device, key: str) -> bool:
    assert device.identity
    kind = device.identity.kind
    if device.site_role != kind:
        return False
    is_mixed = key in ("ac_power", "energy_total") and (device.has_battery or kind == "meter")
    return is_mixed or key in _ON_THE_SITE_TOO


def _sensor_template(key: str, field: Field) -> str:
    if field.kind is Kind.LIST:
        joined = f"(v | join(', '))[:{_LONGEST_STATE}] or 'OK'"
        return _template(key, f"None if v is none else {joined}")
    if field.is_counter:
        return f"{{{{ value_json.get('{CONTINUED}', value_json).get('{key}') }}}}"
    return _template(key, _ON_OFF if field.kind is Kind.FLAG else None)


def _template(key: str, expression: str | None = None) -> str:
    """Keys hold only letters, digits, _ and dots. `get` spares a warning while keys change."""
    value = f"value_json.get('{key}')"
    return f"{{% set v = {value} %}}{{{{ {expression} }}}}" if expression else f"{{{{ {value} }}}}"


def _sensor_classes(key: str, field: Field) -> Values:
    if field.options:
        return {"device_class": "enum", "options": field.options}
    if field.kind in (Kind.FLAG, Kind.TEXT, Kind.LIST):
        return {}
    device_class, unit = _measure(key, field.unit)
    classes = {
        "unit_of_measurement": unit,
        "suggested_display_precision": _DECIMALS.get(device_class or ""),
        "device_class": device_class,
        "state_class": _state_class(field, device_class),
    }
    return {name: value for name, value in classes.items() if value}


def _measure(key: str, unit: str | None) -> _Measure:
    """A key's own class applies if the unit is absent or starts like the class's, as %RH does."""
    known = _MEASURES_BY_KEY.get(key)
    if known and (unit is None or unit[:1] == known.unit):
        return known
    return _Measure(_DEVICE_CLASSES.get(unit or ""), unit)


def _state_class(field: Field, device_class: str | None) -> str | None:
    if field.is_counter:
        is_summable = device_class in (None, "energy", "duration")
        return "total_increasing" if is_summable else None
    if field.kind is Kind.RECORD or device_class == "energy":
        return None
    return "measurement_angle" if device_class == "wind_direction" else "measurement"


def _control_form(name: str, control: Control) -> Values:
    match control.form:
        case Form.NUMBER:
            # A device may hold a value that it would not accept, and Home Assistant objects to it.
            in_range = f"v if v is number and {control.min} <= v <= {control.max} else None"
            number = {
                "value_template": _template(name, in_range),
                "min": control.min,
                "max": control.max,
                "step": max(control.step, _FINEST_STEP),
                "mode": "box",
            }
            return number | {"unit_of_measurement": control.unit} if control.unit else number
        case Form.SWITCH:
            return {"value_template": _template(name, _ON_OFF)}
        case Form.SELECT:
            options = [*control.options, control.other] if control.other else control.options
            return {"value_template": _template(name), "options": options}
        case Form.TEXT:
            return {
                "value_template": _template(name, "v or ''"),
                "command_template": '{"value": {{ value | to_json }} }',
                "max": min(int(control.max), _LONGEST_STATE),
            }
    return {}
