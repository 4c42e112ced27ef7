"""What the states of the devices say about their batteries."""

import re
from collections.abc import Sequence

from sunwire.export_limit.battery_probe import Storage
from sunwire.polling.device import Device

# Many batteries stop just short of 100 %.
_FULL = 99  # % of charge
# Panels that give less than this give nothing worth limiting.
_DIM = 0.02  # of the rating
# Under a limit of twice that, panels with sun would clearly give more.
_ROOMY_LIMIT = 4  # %
# A battery that gives less than this only runs the inverter itself.
_COVERING = 0.005  # of the rating
# A string that has light on it has more than this, also while it is curtailed.
_DARK = 50  # V
_TRACKER_VOLTAGE = re.compile(r"pv\d+_voltage")


def storage(plant: Sequence[Device], now: float) -> Storage | None:
    devices = [each for each in plant if each.is_fresh(now) and _follows_meter(each)]
    if not devices:
        return None
    powers = [each.state["battery_power"] for each in devices]
    return Storage(
        ids=frozenset(each.id for each in devices),
        discharge=sum(max(each, 0) for each in powers),
        charge=sum(max(-each, 0) for each in powers),
        can_charge=any(_can_charge(each) for each in devices),
    )


def is_covering(device: Device, rating: float) -> bool:
    """Whether it is a hybrid that covers the house from its battery."""
    return _follows_meter(device) and device.state["battery_power"] > _COVERING * rating


def is_sunless(device: Device, limit: float) -> bool:
    """Whether it is a hybrid whose panels give nothing, and not just because they may not."""
    rating = device.rating
    pv_power = device.state.get("pv_power", 0)  # A battery without panels has no such key.
    if not rating or not _follows_meter(device) or pv_power is None:
        return False
    if pv_power >= _DIM * rating:
        return False
    return _could_use_sun(device, limit) or _are_panels_dark(device)


def _follows_meter(device: Device) -> bool:
    """Whether it has a battery that was not told to run at a power of its own."""
    has_setpoint = device.likely_value_of("battery_power_setpoint") is not None
    is_forced = has_setpoint or device.likely_value_of("battery_mode") in ("custom", "hold")
    return device.state.get("battery_power") is not None and not is_forced


def _can_charge(device: Device) -> bool:
    state = device.state
    return (
        (state.get("battery_soc") or 0) < _FULL
        and state.get("battery_status") != "full"
        and state.get("battery_mode") != "discharge_only"
    )


def _could_use_sun(device: Device, limit: float) -> bool:
    """Whether sun would have somewhere to go, so that the lack of PV power proves a lack of sun."""
    has_room_in_limit = limit > _ROOMY_LIMIT
    is_discharging: bool = device.state["battery_power"] > 0
    return has_room_in_limit or _can_charge(device) or is_discharging


def _are_panels_dark(device: Device) -> bool:
    volts = [
        value
        for key, value in device.state.items()
        if _TRACKER_VOLTAGE.fullmatch(key) and value is not None
    ]
    return bool(volts) and max(volts) < _DARK
