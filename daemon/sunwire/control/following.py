"""The alarm for a battery that does not follow its setpoint.

A read-back proves only that a register holds the value. A switch in the maker's app, or another
controller, can still keep the battery from acting on it. Only the measured power shows that.
"""

from sunwire.control.claims import POWER_LIMIT, Claim
from sunwire.control.delivery import Delivery
from sunwire.polling.device import Device
from sunwire.schema.controls import CHARGE_LIMIT, SETPOINT

_PATIENCE = 120  # s
_TIME_TO_SHOW = 200  # s more for one that does not show yet, as while a Kostal's has to wait
# A battery follows if it is within this share of the setpoint, or else within so many watts. Losses
# and a rate in whole amperes make it miss by less.
_TOLERANCE = 0.4
_LEAST_TOLERANCE = 250  # W
# A battery takes less and less from this level on, and gives less within this much of its reserve.
_NEARLY_FULL = 90  # %
_NEAR_RESERVE = 5  # %
_NEAR_GOAL = 2  # %
_USUAL_RESERVE = 15  # %, for a device that does not tell its own

_ALARM = "the battery does not follow its setpoint"
_ANY_MAKES_CAUSE = "a setting in the maker's app or another controller has priority"


def watch(device: Device, claim: Claim | None, delivery: Delivery | None, now: float) -> None:
    """`claim` is the one in force for the battery."""
    had_alarm = device.health.has_alarm("following")
    has_alarm = False
    if delivery and claim and claim.control == SETPOINT and delivery.written:
        has_alarm = _has_lasted(device, claim, delivery, now, had_alarm)
    elif delivery:
        delivery.unfollowed_since = None
    if has_alarm != had_alarm:
        control = device.controls.get(SETPOINT)
        cause = (control and control.if_ignored) or _ANY_MAKES_CAUSE
        device.set_alarms("following", [f"{_ALARM}; usually, {cause}"] if has_alarm else [])


def _has_lasted(
    device: Device, claim: Claim, delivery: Delivery, now: float, had_alarm: bool
) -> bool:
    power = device.state.get("battery_power") if device.is_fresh(now) else None
    if power is None or _follows(device, claim, power):
        delivery.unfollowed_since = None
        return had_alarm and power is None  # An outage mends nothing.
    if delivery.unfollowed_since is None:
        is_shown = device.value_of(SETPOINT) is not None
        delivery.unfollowed_since = now if is_shown else now + _TIME_TO_SHOW
    # With slow polls, the reading that began this may be older than the command.
    return had_alarm or (device.read_at or 0) >= delivery.unfollowed_since + _PATIENCE


def _follows(device: Device, claim: Claim, power: float) -> bool:
    least, most = _explained_range(device, claim)
    tolerance = max(_TOLERANCE * abs(claim.value), _LEAST_TOLERANCE)
    return least - tolerance <= power <= most + tolerance


def _explained_range(device: Device, claim: Claim) -> tuple[float, float]:
    """The powers that the setpoint, the battery's level and its known limits allow."""
    state, setpoint = device.state, claim.value
    level = state.get("battery_soc")
    if setpoint > 0:
        is_empty = level is not None and level <= _empty_at(device) + _NEAR_RESERVE
        # Such a battery may even be charged by the sun.
        is_hindered = is_empty or _is_output_limited(device, setpoint)
        least = -(state.get("pv_power") or 0) if is_hindered else setpoint
        return min(least, state.get("battery_max_discharge_power") or least), setpoint
    caps = (-setpoint, state.get("battery_max_charge_power"), device.value_of(CHARGE_LIMIT))
    most = -min(cap for cap in caps if cap is not None)
    # A Deye is told the level too, and may stop a little short of it.
    full = min(_NEARLY_FULL, (claim.until_soc or 100) - _NEAR_GOAL)
    if level is not None and level >= full:
        most = 0
    # On some makes that can only be told to charge, the setpoint is what the grid adds to the sun.
    control = device.controls.get(SETPOINT)
    sun = (state.get("pv_power") or 0) if control and control.max <= 0 else 0
    return setpoint - sun, most


def _is_output_limited(device: Device, setpoint: float) -> bool:
    wanted = setpoint + (device.state.get("pv_power") or 0)
    percent, feed_in = device.value_of(POWER_LIMIT), device.value_of("feed_in_limit")
    share = 1 if percent is None else percent / 100
    is_over_rating = device.rating is not None and wanted > share * device.rating
    return is_over_rating or (feed_in is not None and wanted > feed_in)


def _empty_at(device: Device) -> float:
    control = device.controls.get("battery_min_soc")
    if control and control.hidden_from_soc:
        return 0
    reserve: float | None = device.value_of("battery_min_soc")
    return _USUAL_RESERVE if reserve is None else reserve
