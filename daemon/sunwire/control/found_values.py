"""Telling the owner of a value that nobody is known to want.

After a lost state file, a limit on a device may be the owner's own, or one that sunwire would have
lifted. Nothing tells which, so it is left in place. But once it costs sun, the owner hears of it.
The same goes for any value whose revert timer fails to end it, since polls restart the timer of a
Datamanager.
"""

from dataclasses import dataclass
from typing import Any

import structlog

from sunwire.control.claims import POWER_LIMIT
from sunwire.control.ledger import Ledger
from sunwire.polling.device import Device
from sunwire.schema.controls import is_same
from sunwire.schema.device import Event
from sunwire.schema.fields import Values

# An output may be this far below the limit that holds it.
_AT_LIMIT = 3  # % of the rating
# A value with a revert timer gets this long to end by itself.
_PATIENCE_WITH_TIMER = 15 * 60  # s

log = structlog.get_logger()


@dataclass
class _Found:
    values: Values  # Each is dropped once it is explained, changed or reported.
    at: float


class FoundValues:
    """Watches the values that a unit has when sunwire takes charge of it."""

    def __init__(self, device: Device, ledger: Ledger) -> None:
        self._device = device
        self._ledger = ledger
        self._found: _Found | None = None  # It is None until the unit has answered.

    @property
    def is_done(self) -> bool:
        return self._found is not None and not self._found.values

    def advance(self, now: float) -> None:
        if not self._device.online:
            return
        if self._found is None:
            self._found = _Found(self._values_to_watch(), now)
        found = self._found
        for name, value in list(found.values.items()):
            if not self._is_unexplained(name, value):
                del found.values[name]
            elif self._is_worth_reporting(name, value, now - found.at):
                self._report(name, value)
                del found.values[name]

    def _values_to_watch(self) -> Values:
        names = (POWER_LIMIT, *self._device.hints.reverts_to)
        return {name: self._owners_value(name) for name in names if name in self._device.controls}

    def _owners_value(self, name: str) -> Any:
        """What the device shows, or else what the claims will give back to it."""
        group = self._ledger.groups.get(self._device.group_of(name))
        if group and (setting := group.owners_setting):
            return setting.value if setting.control == name else None
        return self._device.value_of(name)

    def _is_unexplained(self, name: str, value: Any) -> bool:
        control = self._device.controls.get(name)
        if control is None or control.release is None or value is None:
            return False
        known = (control.release, self._ledger.asked.get(name), self._ledger.reported.get(name))
        is_known = any(is_same(each, value, control.step) for each in known)
        return not is_known and self._owners_value(name) == value

    def _is_worth_reporting(self, name: str, value: Any, seconds: float) -> bool:
        has_timer = name in self._device.hints.reverts_to
        if has_timer and seconds < _PATIENCE_WITH_TIMER:
            return False
        if name == POWER_LIMIT:
            return self._holds_back_sun(value)
        return has_timer

    def _holds_back_sun(self, percent: float) -> bool:
        device = self._device
        output = device.state.get("ac_power")
        if not device.rating or output is None or device.value_of(POWER_LIMIT) != percent:
            return False
        return bool(100 * output / device.rating >= percent - _AT_LIMIT)

    def _report(self, name: str, value: Any) -> None:
        device = self._device
        self._ledger.reported[name] = value
        if name == POWER_LIMIT:
            finding = (
                f"a power limit of {value:g} % was found on the device and is holding back sun"
            )
        else:
            finding = (
                f"{name} was found at {value}, and the device's revert timer has not ended that"
            )
        message = (
            f"{finding}; sunwire has no record of who set it, so it stays. "
            f"To lift it, run: sunwire set {device.id} {name} {device.controls[name].release}"
        )
        log.warning(message, device=device.id)
        device.report(Event("limit_found", message, {"control": name, "value": value}))
