"""The reasons to leave out a trial, since it would be unsafe or would prove nothing."""

import re

from sunwire.config.model import SITE
from sunwire.control.ledger import ledger_of
from sunwire.polling.device import Device
from sunwire.schema.controls import BATTERY_MODE, forced_power
from sunwire.verify.plant import Plant
from sunwire.verify.trials import Attempt, Trial

LIFETIME = 60  # s of a trial's command
_SLOWEST_INTERVAL = LIFETIME // 4
# Most devices tell of a power cut only in the words of their own status.
_OFF_GRID = re.compile(r"off.?grid|island|\beps\b|back.?up", re.IGNORECASE)


def obstacle(plant: Plant, device: Device, trial: Trial, now: float) -> str | None:
    state = device.state
    if not device.is_fresh(now) or trial.control not in device.controls:
        return "it does not answer. Try again when it does"
    is_off_grid = state.get("grid_connected") is False or _OFF_GRID.search(
        state.get("vendor_status") or ""
    )
    if is_off_grid or state.get("status") in ("off", "fault"):
        return "it is off the grid, or has a fault. Try again when it runs as usual"
    if device.interval > _SLOWEST_INTERVAL:
        return f"it is read too seldom. Try again with `interval = {_SLOWEST_INTERVAL}` or less"
    if plant.store.trouble:
        return f"the state file {plant.store.trouble}. Try again once that is mended"
    groups = ledger_of(device).groups
    if device.group_of(trial.control) in groups or any(each.claims for each in groups.values()):
        return "a command is running, or its end is not confirmed. Try again when that is over"
    # A forced charge that is merely found would not be returned to.
    is_auto = device.value_of(BATTERY_MODE) in (None, "auto") and not forced_power(state)
    if trial.measured == "battery_power" and not is_auto:
        return "the battery is not in its automatic mode. Try again when it is"
    return None


def first_obstacle(plant: Plant, device: Device) -> str | None:
    """Without a daemon, nothing is written to a device that had anything on record before."""
    if ledger_of(device).groups and not plant.is_daemon:
        return "a command is on record. Try again with the daemon running"
    return None


def export_obstacle(plant: Plant, attempt: Attempt, power: float) -> str | None:
    """What a battery no longer takes goes into the grid, faster than a limit could hold it back."""
    config = plant.present_config()
    configured = config.site.export_limit if config.site else None
    rise = attempt.expected.most - power
    if configured is None or rise <= 0:
        return None
    site = plant.device(SITE)
    if site is None and configured.enabled:
        return "that could break the export limit. Try again, and name `site` too"
    state = site.state if site else {}
    if not state.get("export_limit_enabled", configured.enabled):
        return None
    grid = state.get("grid_power")
    if grid is not None and rise - grid <= state.get("export_limit", configured.limit):
        return None
    return "that could break the export limit. Try again while you import that much"
