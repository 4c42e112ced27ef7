"""Warnings of what a unit is configured to serve, and its device turns out not to tell."""

from sunwire.server.models import Models
from sunwire.server.reserve import RESERVE
from sunwire.server.served import Served

_NO_CURRENTS = (
    "the served meter has no phase currents, which evcc takes for 0 A, also in its fuse "
    "protection; for that, serve a meter that measures them"
)
_NO_BATTERY_MODEL = (
    "this hybrid does not tell both its battery's power and level, so no client can see the "
    "battery; remove `battery_control`"
)
_NO_RESERVE = f"this device has no {RESERVE} for a client to set; remove `battery_control`"


def warn_of_gaps(served: Served, now: float) -> None:
    """Call this now and then, since a device tells its keys only when it answers."""
    has_answered = served.shape() is not None
    is_live_meter = has_answered and not served.is_inverter and served.has_current_values(now)
    if is_live_meter and Models(served).lacks_currents():
        served.complain("currents", _NO_CURRENTS)
    is_hybrid = has_answered and served.device.has_battery
    if is_hybrid and served.table.battery_control and not served.has_battery_model:
        served.complain("battery", _NO_BATTERY_MODEL)
    elif has_answered and served.table.battery_control and served.lacks(RESERVE):
        served.complain("battery", _NO_RESERVE)
    if is_hybrid and served.table.role == "pv" and "pv_power" not in served.device.fields:
        served.complain("pv", 'this hybrid does not tell its PV power; remove `as = "pv"`')
    if served.table.model and served.is_inverter and not served.is_served_as_meter:
        served.complain("model", '`model` is for meters; remove it, or add `as = "meter"`')
