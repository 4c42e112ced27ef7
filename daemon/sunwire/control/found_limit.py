"""Telling the owner of a power limit that nobody is known to want.

After a lost state file, a limit on a device may be the owner's own, or one that sunwire would have
lifted. Nothing tells which, so it is left in place. But once it costs sun, the owner hears of it.
"""

from typing import Any

import structlog

from sunwire.control.claims import OWNER, POWER_LIMIT
from sunwire.control.evidence import is_same
from sunwire.control.ledger import Ledger
from sunwire.polling.device import Device
from sunwire.schema.device import Event

_UNLIMITED = 100
_AT_LIMIT = 3  # % of the rating, by which an output may be below the limit that holds it
# A limit with a revert timer should end by itself. But polls restart a Datamanager's timer.
_PATIENCE_WITH_TIMER = 15 * 60

log = structlog.get_logger()


class FoundLimit:
    """Watches the limit that a unit has when sunwire takes charge of it."""

    def __init__(self, device: Device, ledger: Ledger, now: float) -> None:
        self._device = device
        self._ledger = ledger
        self._found_at = now
        self._percent = self._unclaimed_limit()

    def advance(self, now: float) -> bool:
        """Returns whether there is still something to watch."""
        percent = self._percent
        if percent is None or percent >= _UNLIMITED or self._is_known(percent):
            return False
        if not self._device.online:
            return True
        if self._unclaimed_limit() != percent:
            return False
        has_timer = POWER_LIMIT in self._device.reverts_to
        is_due = not has_timer or now >= self._found_at + _PATIENCE_WITH_TIMER
        if is_due and self._holds_back_sun(percent):
            self._report(percent)
            return False
        return True

    def _unclaimed_limit(self) -> Any:
        """What the device shows, or else what the claims will give back to it."""
        if POWER_LIMIT not in self._device.controls:
            return None
        group = self._ledger.groups.get(POWER_LIMIT)
        for claim in group.claims if group else ():
            if claim.source == OWNER:
                return (claim.then or claim.setting).value
        return self._device.present(POWER_LIMIT)

    def _is_known(self, percent: float) -> bool:
        control = self._device.controls.get(POWER_LIMIT)
        known = (self._ledger.asked.get(POWER_LIMIT), self._ledger.reported_limit)
        return control is None or any(is_same(each, percent, control.step) for each in known)

    def _holds_back_sun(self, percent: float) -> bool:
        device = self._device
        output = device.state.get("ac_power")
        if not device.rating or output is None or device.present(POWER_LIMIT) != percent:
            return False
        return bool(100 * output / device.rating >= percent - _AT_LIMIT)

    def _report(self, percent: float) -> None:
        self._ledger.reported_limit = percent
        message = (
            f"a power limit of {percent:g} % was found on the device and is holding back sun; "
            "sunwire has no record of who set it, so it stays. To lift it, run: "
            f"sunwire set {self._device.id} {POWER_LIMIT} {_UNLIMITED}"
        )
        log.warning(message, device=self._device.id)
        details = {"control": POWER_LIMIT, "value": percent}
        self._device.report(Event("limit_found", message, details))
