"""What the states of the devices say about their batteries."""

import re
from collections.abc import Sequence

from sunwire.export_limit.battery_probe import Storage
from sunwire.polling.device import Device

_FULL = 99  # % of charge
_DIM, _COVERING = 0.02, 0.005  # of the rating
_DARK = 50  # V
_TRACKER_VOLTAGE = re.compile(r"pv\d+_voltage")


def follows_meter(device: Device) -> bool:
    """Whether it has a battery that was not told to run at a power of its own."""
    state = device.state
    is_forced = (
        state.get("battery_power_setpoint") is not None or state.get("battery_mode") == "custom"
    )
    return state.get("battery_power") is not None and not is_forced


def _can_charge(device: Device) -> bool:
    state = device.state
    return (
        (state.get("battery_soc") or 0) < _FULL
        and state.get("battery_status") != "full"
        and state.get("battery_mode") != "discharge_only"
    )


def is_sunless(device: Device, limit: float) -> bool:
    """Whether it is a hybrid whose panels give nothing, and not just because they may not."""
    state = device.state
    rating = device.rating
    if not (rating and follows_meter(device)) or state.get("pv_power", 0) is None:
        return False
    volts = [
        value
        for key, value in state.items()
        if _TRACKER_VOLTAGE.fullmatch(key) and value is not None
    ]
    has_outlet = limit / 100 > 2 * _DIM or _can_charge(device) or state["battery_power"] > 0
    return state.get("pv_power", 0) < _DIM * rating and (
        has_outlet or max(volts, default=_DARK) < _DARK
    )


def storage(plant: Sequence[Device], now: float) -> Storage | None:
    devices = [each for each in plant if each.is_fresh(now) and follows_meter(each)]
    discharge = sum(max(each.state["battery_power"], 0) for each in devices)
    return Storage(discharge, any(map(_can_charge, devices))) if devices else None


def is_covering(device: Device, rating: float) -> bool:
    return follows_meter(device) and device.state["battery_power"] > _COVERING * rating
