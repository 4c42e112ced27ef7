"""A device that gets another id keeps its claims. Else their limit would pass for the owner's."""

from collections.abc import Mapping

import structlog

from sunwire.control.claims import Ledger
from sunwire.control.commander import Commander
from sunwire.polling.device import Device, Observer
from sunwire.polling.memory import Memory
from sunwire.schema.device import Identity
from sunwire.state.store import Store

log = structlog.get_logger()


class Estate(Observer):
    def __init__(self, store: Store, commanders: Mapping[str, Commander]) -> None:
        self._store, self._commanders = store, commanders
        self._left: dict[object, Ledger] = {}

    def collect(self) -> None:
        """Takes the claims of the devices that are no longer configured."""
        for device_id in self._store.ids - self._commanders.keys():
            if (ledger := self._store.section(device_id, Ledger)).is_pending():
                log.warning(
                    "a removed device's timed commands cannot be undone, unless it is only renamed",
                    device=device_id,
                )
                identity = self._store.section(device_id, Memory).identity
                if identity and identity.serial_number:
                    self._left[_unit(identity)] = Ledger(ledger.claims, {**ledger.asked})
                    ledger.claims = {}

    def described(self, device: Device) -> None:
        heir = self._commanders.get(device.id)
        if heir and device.identity and (ledger := self._left.pop(_unit(device.identity), None)):
            heir.inherit(ledger)


def _unit(identity: Identity) -> object:
    return identity.kind, identity.model, identity.serial_number
