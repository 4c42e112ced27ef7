"""Whether an inverter's silence would be sleep, going by its last state."""

from sunwire.polling.device import Device
from sunwire.schema.device import IDLE_WATTS, INVERTERS
from sunwire.schema.fields import Values

# An inverter whose output is below this share of its rating is idle, unless it has a battery.
_IDLE_SHARE = 0.02
# Where the reserve is not known, a battery at this level counts as empty.
_USUAL_RESERVE = 10  # %
# A battery may stop just above its reserve.
_NEAR_RESERVE = 1  # %


def is_idle(device: Device, state: Values, was_idle: bool) -> bool:
    identity = device.identity
    if identity is None or identity.kind not in INVERTERS:
        return False
    if device.has_battery and _could_battery_work(device, state):
        return False
    output = state.get("ac_power")
    if output is None:
        return state["status"] in ("sleeping", "off") or was_idle
    if identity.rated_power and not device.has_battery:
        return bool(abs(output) < _IDLE_SHARE * identity.rated_power)
    return bool(abs(output) < IDLE_WATTS)


def _could_battery_work(device: Device, state: Values) -> bool:
    """A battery that tells nothing has shut down. One that tells no level may be full."""
    power, level = state.get("battery_power"), state.get("battery_soc")
    if level is None:
        return power is not None
    return bool(abs(power or 0) >= IDLE_WATTS or level > _reserve(device, state) + _NEAR_RESERVE)


def _reserve(device: Device, state: Values) -> float:
    control = device.controls.get("battery_min_soc")
    if control and control.hidden_from_soc:
        return 0
    reserve: float | None = state.get("battery_min_soc")
    return _USUAL_RESERVE if reserve is None else reserve
