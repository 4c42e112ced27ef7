"""Telling the owner when a command is taken, but will do less than it seems to."""

from collections.abc import Iterator

from sunwire.control.claims import OWNER, POWER_LIMIT, running
from sunwire.control.ledger import Group
from sunwire.polling.device import Device
from sunwire.schema.commands import Command, Result
from sunwire.schema.controls import CHARGE_LIMIT, SETPOINT

_HINDER_A_SETPOINT = (
    "grid_charging",
    "battery_min_soc",
    CHARGE_LIMIT,
    POWER_LIMIT,
    "feed_in_limit",
)
_FULL = 100  # %


def annotated(result: Result, command: Command, device: Device, group: Group, now: float) -> Result:
    return result.with_notes(
        *_of_other_claims(group, now),
        *_of_a_stopped_device(command, device),
        *_of_the_battery(command, result, device),
        *_of_the_export_limit(command, device),
    )


def with_given_lifetime(result: Result, command: Command) -> Result:
    assert command.lifetime
    reason = "the device has no timer" if command.until_soc is None else "`until_soc` needs an end"
    return result.with_notes(
        f"{reason}, so this gets a lifetime of {command.lifetime / 3600:.3g} hours; "
        "name your own with `for` or --for"
    )


def with_disk_trouble(result: Result, trouble: str, is_release: bool, is_timed: bool) -> Result:
    """The command has gone ahead, although the state file lacks it."""
    if result.status not in ("ok", "unverified") or not (is_release or is_timed):
        return result
    risk = "a restart may undo this" if is_release else "after a crash this would not end"
    return result.with_notes(f"the state file {trouble}, so {risk}")


def _of_other_claims(group: Group, now: float) -> Iterator[str]:
    holder = group.in_force(now)
    if holder and holder.source == OWNER:
        for entry in (claim for claim in running(group.claims, now) if claim.turn):
            yield f"this outranks {entry.source}"
    if holder and holder.source != OWNER and holder.control == POWER_LIMIT:
        yield (
            f"a lower limit of {holder.value:g} % stays in force, held by {holder.source}; "
            "yours applies once that is lifted"
        )


def _of_a_stopped_device(command: Command, device: Device) -> Iterator[str]:
    if command.control in ("enabled", "idle", "clear_alarms"):
        return
    if device.value_of("enabled") is False:
        yield "the device does nothing while `enabled` is OFF"
    if device.value_of("idle") is True:
        yield "the device does nothing while `idle` is ON"


def _of_the_battery(command: Command, result: Result, device: Device) -> Iterator[str]:
    if command.control == SETPOINT:
        # The device may have rounded it to 0.
        is_shown = result.status == "ok" and result.value is not None
        least = most = result.value if is_shown else command.value
    elif command.control == "battery_window":
        least, most = command.value["min"], command.value["max"]
    elif command.control in _HINDER_A_SETPOINT and device.value_of(SETPOINT):
        least = most = device.value_of(SETPOINT)
    else:
        return
    if most < 0:
        yield from _of_charging(-most, device)
    elif least > 0:
        yield from _of_discharging(least, device)
    elif least == most and not command.lifetime and "battery_mode" in device.controls:
        yield "0 W holds the battery still, until you set battery_mode to auto"


def _of_charging(watts: float, device: Device) -> Iterator[str]:
    if device.value_of("grid_charging") is False:
        yield "grid_charging is OFF, so only the sun can charge the battery; set it to ON"
    if device.state.get("battery_soc") == _FULL:
        yield "the battery is full"
    most = device.state.get("battery_max_charge_power")
    if most is not None and watts > most:
        yield f"the battery takes at most {most:g} W"
    limit = device.value_of(CHARGE_LIMIT)
    if limit is not None and watts > limit:
        yield f"the {CHARGE_LIMIT} of {limit:g} W is below the setpoint, and on most makes prevails"


def _of_discharging(watts: float, device: Device) -> Iterator[str]:
    level = device.state.get("battery_soc")
    reserve = device.value_of("battery_min_soc") or 0
    reserve_control = device.controls.get("battery_min_soc")
    empty_at = 0 if reserve_control and reserve_control.hidden_from_soc else reserve
    if level is not None and level <= empty_at:
        yield f"the battery may give nothing at {level:g} %, with a reserve of {reserve:g} %"
    most = device.state.get("battery_max_discharge_power")
    if most is not None and watts > most:
        yield f"the battery gives at most {most:g} W"
    limit = device.value_of(POWER_LIMIT)
    if limit is not None and device.rating and watts > device.rating * limit / 100:
        yield f"a power_limit of {limit:g} % holds the output below the setpoint"
    feed_in_limit = device.value_of("feed_in_limit")
    if feed_in_limit is not None and watts > feed_in_limit:
        yield f"with a feed_in_limit of {feed_in_limit:g} W, the house has to take the rest"


def _of_the_export_limit(command: Command, device: Device) -> Iterator[str]:
    is_enabled = device.value_of("export_limit_enabled")
    if command.control == "export_limit" and is_enabled is False:
        yield "nothing is limited while export_limit_enabled is OFF"
    elif command.control in ("export_limit", "export_limit_enabled") and command.value is not False:
        yield from device.health.alarms_by_cause.get("site", ())
