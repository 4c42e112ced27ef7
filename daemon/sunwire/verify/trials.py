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


class Band(NamedTuple):
    least: float
    most: float

    def has(self, watts: float) -> bool:
        return self.least <= watts <= self.most

    def widened(self, watts: float) -> "Band":
        return Band(self.least - watts, self.most + watts)


class Attempt(NamedTuple):
    """A value for a control, and what it should do to the measured power."""

    value: Any
    expected: Band
    # A device that obeys stays within this, even if a cloud or a full battery holds it back.
    allowed: Band


class Trial(NamedTuple):
    control: str
    plan: str  # It follows "sunwire will".
    when: str  # The time at which it can be tried.
    # The attempt that suits the device as it is now, given the measured power.
    choose: Callable[[Device, float], Attempt | None]
    is_offered: Callable[[Control], bool] = lambda control: True

    @property
    def measured(self) -> str:
        return "ac_power" if self.control == "power_limit" else "battery_power"


def trials_of(device: Device) -> Iterator[Trial]:
    """No other control is ever tried. Those turn an inverter off, or have no effect to measure."""
    for trial in _TRIALS:
        control = device.controls.get(trial.control)
        if control and control.access == "control" and trial.is_offered(control):
            yield trial


def _around(value: Any, watts: float, least: float, most: float) -> Attempt:
    """The power should go to `watts`, and must not stay beyond the other two."""
    # Losses, and a rate in whole amperes, make a device miss by less than this.
    tolerance = max(abs(watts) / 4, _STILL)
    expected, allowed = Band(watts, watts), Band(least, most)
    return Attempt(value, expected.widened(tolerance), allowed.widened(tolerance))


def _power_limit(device: Device, output: float) -> Attempt | None:
    control, rating = device.controls["power_limit"], device.rating
    if not rating:
        return None
    # A low limit sends some inverters to standby.
    lowest = max(control.standby_below + 5, control.min, 10)
    percent = control.rounded(max(round(100 * _LOWERED_TO * output / rating), lowest))
    watts = percent * rating / 100
    attempt = _around(percent, watts, -math.inf, watts)
    return attempt if output > attempt.expected.most + min(_CLEAR, rating / 20) else None


def _charge(device: Device, power: float) -> Attempt | None:
    control, level = device.controls[SETPOINT], device.state.get("battery_soc")
    sun = device.state.get("pv_power") or 0
    if level is None or level > _HIGHEST:
        return None
    caps = (-control.min, device.value_of(CHARGE_LIMIT), _told(device, "battery_max_charge_power"))
    most = min(cap for cap in caps if cap is not None)
    if device.value_of("grid_charging") is False:
        most = min(most, sun / 2)
    # On some makes that can only be told to charge, the setpoint is what the grid adds to the sun.
    besides = sun if control.max <= 0 else 0
    for watts in _gentle_powers(control, most):
        _, expected, allowed = _around(-watts, -watts, -watts - besides, -watts / 2)
        attempt = Attempt(-watts, Band(allowed.least, expected.most), allowed)
        if _would_show(attempt, power):
            return attempt
    return None


def _discharge(device: Device, power: float) -> Attempt | None:
    control, level = device.controls[SETPOINT], device.state.get("battery_soc")
    reserve = device.value_of("battery_min_soc") or 0
    if level is None or level < max(_LOWEST, reserve + _ABOVE_RESERVE):
        return None
    most = min(control.max, _told(device, "battery_max_discharge_power") or math.inf)
    sun = device.state.get("pv_power") or 0
    if device.rating:
        limit = device.value_of("power_limit")
        most = min(most, device.rating * (100 if limit is None else limit) / 100 - sun)
    for watts in _gentle_powers(control, most):
        # An export limit of the inverter's own keeps it from giving more than the house takes.
        attempt = _around(watts, watts, -sun, watts)
        if _would_show(attempt, power):
            return attempt
    return None


def _gentle_powers(control: Control, most: float) -> Iterator[float]:
    gentle = min(GENTLE_POWER, max(control.max, -control.min) / 2)
    for watts in (gentle, 2 * gentle, gentle / 2):
        if _CLEAR <= watts <= most:
            yield round(watts / control.step) * control.step


def _told(device: Device, key: str) -> float | None:
    watts: float | None = device.state.get(key)
    return watts


def _would_show(attempt: Attempt, power: float) -> bool:
    return not attempt.expected.widened(_STILL).has(power)


def _hold(device: Device, power: float) -> Attempt | None:
    return _around("hold", 0, 0, 0) if abs(power) >= _CLEAR else None


def _charge_only(device: Device, power: float) -> Attempt | None:
    return _around("charge_only", 0, -math.inf, 0) if power >= _CLEAR else None


def _discharge_only(device: Device, power: float) -> Attempt | None:
    return _around("discharge_only", 0, 0, math.inf) if power <= -_CLEAR else None


def _window(device: Device, power: float) -> Attempt | None:
    watts = round(_LOWERED_TO * abs(power), -1)
    if abs(power) < 2 * _CLEAR or watts > device.controls["battery_window"].max:
        return None
    return _around({"min": -watts, "max": watts}, math.copysign(watts, power), -watts, watts)


def _charge_limit(device: Device, power: float) -> Attempt | None:
    control = device.controls[CHARGE_LIMIT]
    watts = round(-_LOWERED_TO * power, -1)
    if power > -2 * _CLEAR or not control.min <= watts <= control.max:
        return None
    return _around(control.rounded(watts), -watts, -watts, math.inf)


def _reserve(device: Device, power: float) -> Attempt | None:
    """A reserve just above the level stops a discharge. Some makes then charge up to it."""
    control, level = device.controls["battery_min_soc"], device.state.get("battery_soc")
    if level is None or power < _CLEAR or control.hidden_from_soc:
        return None
    percent = math.floor(level) + 1
    reserve = device.value_of("battery_min_soc")
    if reserve is None or not max(reserve, control.min) < percent <= control.max:
        return None
    return Attempt(percent, Band(-math.inf, _STILL), Band(-math.inf, 2 * _STILL))


def _has(mode: str) -> Callable[[Control], bool]:
    return lambda control: mode in control.options


_CHARGING, _DISCHARGING = "while the battery charges", "while the battery discharges"
_WORKING = "while the battery charges or discharges"
_MOST = f"at most {2 * GENTLE_POWER} W"
_TRIALS = (
    Trial(
        "power_limit",
        "lower the output to a little over half",
        "while it gives over a fifth of its rating",
        _power_limit,
    ),
    Trial(CHARGE_LIMIT, "slow down a charge", _CHARGING, _charge_limit),
    Trial("battery_window", "slow down the battery", _WORKING, _window),
    Trial(
        "battery_min_soc",
        "raise the reserve to just above the level",
        f"{_DISCHARGING}, at a level that the reserve can be set to",
        _reserve,
    ),
    Trial(BATTERY_MODE, "stop a discharge", _DISCHARGING, _charge_only, _has("charge_only")),
    Trial(BATTERY_MODE, "stop a charge", _CHARGING, _discharge_only, _has("discharge_only")),
    Trial(BATTERY_MODE, "hold the battery still", _WORKING, _hold, _has("hold")),
    Trial(
        SETPOINT,
        f"charge with {_MOST}, from the grid if need be",
        f"after dark, with the battery under {_HIGHEST} % and allowed to charge from the grid",
        _charge,
        lambda control: control.min < 0,
    ),
    Trial(
        SETPOINT,
        f"discharge with {_MOST}, into the grid if the house takes less",
        f"after dark, with the battery over {_LOWEST} % and well above its reserve",
        _discharge,
        lambda control: control.max > 0,
    ),
)
