"""Sums over the site's sources. One that depends on an offline or stale source is null."""

from collections.abc import Sequence
from typing import NamedTuple

from sunwire.polling.device import Device
from sunwire.schema.controls import forced_power
from sunwire.schema.device import INVERTERS
from sunwire.schema.fields import Values
from sunwire.schema.numbers import total
from sunwire.site.readings import PowerReading


class Powers(NamedTuple):
    """What one inverter adds to the totals."""

    pv: float | None = None
    battery: float | None = None
    output: float | None = None
    read_at: float | None = None  # It is None while the inverter is silent.
    is_forced: bool = False  # Its battery follows a setpoint, and not the house.

    @property
    def is_taken_for_asleep(self) -> bool:
        return self.read_at is None and self.output is not None


def inverters_among(devices: Sequence[Device]) -> list[Device]:
    """A device that has never answered may be one."""
    return [each for each in devices if not each.identity or each.identity.kind in INVERTERS]


def powers_of(device: Device, now: float) -> Powers:
    may_have_battery = not device.identity or device.has_battery
    return Powers(
        pv=_pv_power(device, now),
        battery=_power(device, "battery_power", now) if may_have_battery else 0,
        output=_power(device, "ac_power", now),
        read_at=device.read_at if device.online else None,
        is_forced=bool(forced_power(device.state)),
    )


def totals(sources: Sequence[Powers], grid: float | None) -> Values:
    return {
        "pv_power": total([each.pv for each in sources]),
        "battery_power": total([each.battery for each in sources]),
        "grid_power": grid,
        "load_power": total([grid, *(each.output for each in sources)]),
    }


def measurement(sources: Sequence[Powers], grid: PowerReading | None, now: float) -> Values:
    """What the totals come from, whether or not it can be true. `age` is its oldest part's."""
    times = [each.read_at for each in sources if each.read_at is not None]
    return {
        "grid_power": grid.watts if grid else None,
        "ac_power": total([each.output for each in sources]),
        "pv_power": total([each.pv for each in sources]),
        "age": now - min([*times, grid.at if grid else now]),
    }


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
