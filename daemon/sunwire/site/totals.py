"""Sums over devices. One that depends on an offline or stale device is null."""

from collections.abc import Sequence

from sunwire.polling.device import Device
from sunwire.schema.device import INVERTERS
from sunwire.schema.fields import Values
from sunwire.schema.keys import SITE_POWERS
from sunwire.schema.numbers import total


def totals(devices: Sequence[Device], grid: float | None, now: float) -> Values:
    # A device that has never answered may be an inverter.
    inverters = [each for each in devices if not each.identity or each.identity.kind in INVERTERS]
    batteries = [each for each in inverters if not each.identity or each.has_battery]
    return {
        "pv_power": total([_pv_power(each, now) for each in inverters]),
        "battery_power": total([_power(each, "battery_power", now) for each in batteries]),
        "grid_power": grid,
        "load_power": total([grid, *(_power(each, "ac_power", now) for each in inverters)]),
    }


def unknown_totals() -> Values:
    return dict.fromkeys(SITE_POWERS)


def _power(device: Device, key: str, now: float) -> float | None:
    """A sleeping inverter counts as 0, whether or not it still answers."""
    value: float | None = device.state.get(key)
    is_asleep = device.state.get("status") == "sleeping"
    if device.is_fresh(now):
        return 0 if is_asleep and value is None else value
    return 0 if is_asleep and not device.online else None


def _pv_power(device: Device, now: float) -> float | None:
    if "pv_power" in device.fields or not device.identity:
        return _power(device, "pv_power", now)
    if device.identity.kind == "wind_inverter" or "battery_power" in device.fields:
        return 0
    if device.has_battery:
        return None  # Its output mixes panels and battery.
    # It does not measure its panels, so its output has to do. What it draws at night is no sun.
    output = _power(device, "ac_power", now)
    return None if output is None else max(output, 0)
