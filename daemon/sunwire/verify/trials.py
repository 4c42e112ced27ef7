"""Which gentle command would show that a control works, and what it should do to the power."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from sunwire.polling.device import Device
from sunwire.schema.controls import BATTERY_MODE, CHARGE_LIMIT, SETPOINT, Control

GENTLE_POWER = 1000  # W; a setpoint is at most twice this
_CLEAR = 400  # W; a change of less cannot be told from noise
_STILL = 150  # W; a battery at rest may show this much
_LOWERED_TO = 0.6  # A limit is set to this share of the power that flows.
# A battery takes and gives what it is told only between these levels, and above its reserve.
_LOWEST, _HIGHEST, _ABOVE_RESERVE = 25, 90, 10  # %


class Command(NamedTuple):
    """A value for a control, and the powers of `Trial.measured` that would show its effect."""

    value: Any
    least: float
    most: float
    # A device that obeys stays within these, even if a cloud or a full battery holds it back.
    allowed: tuple[float, float]


class Trial(NamedTuple):
    control: str
    measured: str
    plan: str  # It follows "It will".
    when: str  # The time at which it can be tried.
    # The command that suits the device as it is now, given the measured power.
    choose: Callable[[Device, float], Command | None]


def trials_of(device: Device) -> Iterator[Trial]:
    """No other control is ever tried. Those turn an inverter off, or have no effect to measure."""
    for trial in _TRIALS:
        control = device.controls.get(trial.control)
        if control and control.access == "control" and _is_offered(trial, control):
            yield trial


def _is_offered(trial: Trial, control: Control) -> bool:
    if trial.control == BATTERY_MODE:
        return any(trial.choose is each for mode, each in _MODES.items() if mode in control.options)
    if trial.control == SETPOINT:
        return control.min < 0 if trial.choose is _charge else control.max > 0
    return True


def _around(value: Any, watts: float, allowed: tuple[float, float]) -> Command:
    # Losses, and a rate in whole amperes, make a device miss by less than this.
    tolerance = max(abs(watts) / 4, _STILL)
    least, most = allowed
    return Command(
        value, watts - tolerance, watts + tolerance, (least - tolerance, most + tolerance)
    )


def _power_limit(device: Device, output: float) -> Command | None:
    control, rating = device.controls["power_limit"], device.rating
    if not rating:
        return None
    # A low limit sends some inverters to standby.
    lowest = max(control.standby_below + 5, control.min, 10)
    percent = control.rounded(max(round(100 * _LOWERED_TO * output / rating), lowest))
    watts = percent * rating / 100
    command = _around(percent, watts, (-math.inf, watts))
    return command if output > command.most + min(_CLEAR, rating / 20) else None


def _charge(device: Device, power: float) -> Command | None:
    control, level = device.controls[SETPOINT], device.state.get("battery_soc")
    sun = device.state.get("pv_power") or 0
    if level is None or level > _HIGHEST:
        return None
    caps = (-control.min, device.value_of(CHARGE_LIMIT), _told(device, "battery_max_charge_power"))
    most = min(cap for cap in caps if cap is not None)
    if device.value_of("grid_charging") is False:
        most = min(most, sun / 2)
    for watts in _gentle_powers(control, most):
        command = _around(-watts, -watts, (-watts, -watts / 2))
        # On some makes that can only be told to charge, the setpoint is what the grid adds.
        if control.max <= 0:
            least = command.least - sun
            command = command._replace(least=least, allowed=(least, command.allowed[1]))
        if _would_show(command, power):
            return command
    return None


def _discharge(device: Device, power: float) -> Command | None:
    control, level = device.controls[SETPOINT], device.state.get("battery_soc")
    reserve = device.value_of("battery_min_soc") or 0
    if level is None or level < max(_LOWEST, reserve + _ABOVE_RESERVE):
        return None
    most = min(control.max, _told(device, "battery_max_discharge_power") or math.inf)
    if device.rating:
        limit = device.value_of("power_limit")
        cap = device.rating * (100 if limit is None else limit) / 100
        most = min(most, cap - (device.state.get("pv_power") or 0))
    for watts in _gentle_powers(control, most):
        # An export limit of the inverter's own keeps it from giving more than the house takes.
        command = _around(watts, watts, (min(max(power, 0), watts / 2), watts))
        if _would_show(command, power):
            return command
    return None


def _gentle_powers(control: Control, most: float) -> Iterator[float]:
    gentle = min(GENTLE_POWER, max(control.max, -control.min) / 2)
    for watts in (gentle, 2 * gentle, gentle / 2):
        if _CLEAR <= watts <= most:
            yield round(watts / control.step) * control.step


def _told(device: Device, key: str) -> float | None:
    watts: float | None = device.state.get(key)
    return watts


def _would_show(command: Command, power: float) -> bool:
    return not command.least - _STILL <= power <= command.most + _STILL


def _hold(device: Device, power: float) -> Command | None:
    return _around("hold", 0, (0, 0)) if abs(power) >= _CLEAR else None


def _charge_only(device: Device, power: float) -> Command | None:
    return _around("charge_only", 0, (-math.inf, 0)) if power >= _CLEAR else None


def _discharge_only(device: Device, power: float) -> Command | None:
    return _around("discharge_only", 0, (0, math.inf)) if power <= -_CLEAR else None


def _window(device: Device, power: float) -> Command | None:
    watts = round(_LOWERED_TO * abs(power), -1)
    if abs(power) < 2 * _CLEAR or watts > device.controls["battery_window"].max:
        return None
    return _around({"min": -watts, "max": watts}, math.copysign(watts, power), (-watts, watts))


def _charge_limit(device: Device, power: float) -> Command | None:
    control = device.controls[CHARGE_LIMIT]
    watts = round(-_LOWERED_TO * power, -1)
    if power > -2 * _CLEAR or not control.min <= watts <= control.max:
        return None
    return _around(control.rounded(watts), -watts, (-watts, math.inf))


def _reserve(device: Device, power: float) -> Command | None:
    """A reserve just above the level stops a discharge. Some makes then charge up to it."""
    control, level = device.controls["battery_min_soc"], device.state.get("battery_soc")
    if level is None or power < _CLEAR or control.hidden_from_soc:
        return None
    percent = math.floor(level) + 1
    if not control.min <= percent <= control.max:
        return None
    return Command(percent, -math.inf, _STILL, (-math.inf, 2 * _STILL))


_MODES = {"hold": _hold, "charge_only": _charge_only, "discharge_only": _discharge_only}
_CHARGING, _DISCHARGING = "while the battery charges", "while the battery discharges"
_WORKING = "while the battery charges or discharges"
_MOST = f"at most {2 * GENTLE_POWER} W"
# The modes come late, since some makes take minutes to come back from one.
_TRIALS = (
    Trial(
        "power_limit",
        "ac_power",
        "lower the output to a little over half",
        "while it gives over a fifth of its rating",
        _power_limit,
    ),
    Trial(CHARGE_LIMIT, "battery_power", "slow down a charge", _CHARGING, _charge_limit),
    Trial("battery_window", "battery_power", "slow down the battery", _WORKING, _window),
    Trial(
        "battery_min_soc",
        "battery_power",
        "raise the reserve to just above the level",
        f"{_DISCHARGING}, at a level that the reserve can be set to",
        _reserve,
    ),
    Trial(BATTERY_MODE, "battery_power", "stop a discharge", _DISCHARGING, _charge_only),
    Trial(BATTERY_MODE, "battery_power", "stop a charge", _CHARGING, _discharge_only),
    Trial(BATTERY_MODE, "battery_power", "hold the battery still", _WORKING, _hold),
    Trial(
        SETPOINT,
        "battery_power",
        f"charge with {_MOST}, from the grid if need be",
        f"after dark, with the battery under {_HIGHEST} % and allowed to charge from the grid",
        _charge,
    ),
    Trial(
        SETPOINT,
        "battery_power",
        f"discharge with {_MOST}, into the grid if the house takes less",
        f"after dark, with the battery over {_LOWEST} % and well above its reserve",
        _discharge,
    ),
)
