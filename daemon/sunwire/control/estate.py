"""A unit that gets another id keeps its claims. Else their limit would pass for the owner's."""

import time
from collections.abc import Callable, Mapping

import structlog
from msgspec import Struct

from sunwire.control.claims import Ledger
from sunwire.control.commander import Commander
from sunwire.polling.device import Device, Observer
from sunwire.state.store import OWN, Store

_KEPT_FOR = 7 * 86400

log = structlog.get_logger()


class _Left(Struct, omit_defaults=True):
    left: dict[str, tuple[Ledger, float]] = {}  # by unit, with the Unix time


class Estate(Observer):
    def __init__(
        self, store: Store, commanders: Mapping[str, Commander], address: Callable[[str], str]
    ) -> None:
        """A device's `address` stands in for a serial number that it lacks."""
        self._store, self._commanders, self._address = store, commanders, address
        self._left = store.section(OWN, _Left).left
        # The id by unit. A unit may answer under its new id before its old one is free.
        self._newcomers: dict[str, str] = {}

    def collect(self) -> None:
        """Takes the claims of the devices that are no longer configured."""
        self._newcomers.clear()
        for unit in [unit for unit, (_, at) in self._left.items() if time.time() > at + _KEPT_FOR]:
            del self._left[unit]
        for device_id in self._store.ids - self._commanders.keys():
            if (ledger := self._store.section(device_id, Ledger)).is_pending():
                log.warning(
                    "a removed device's timed commands cannot be undone, unless it is only renamed",
                    device=device_id,
                )
                self._keep(ledger)
                ledger.claims = {}

    def described(self, device: Device) -> None:
        if device.access == "read" or not (identity := device.identity):
            return
        ledger = self._store.section(device.id, Ledger)
        unit = f"{identity.model} {identity.serial_number or self._address(device.id)}"
        if unit == ledger.unit:
            return
        if ledger.claimed_generation != device.generation and ledger.is_pending():
            self._keep(ledger)  # the commander is about to drop them
        former, ledger.unit, self._newcomers[unit] = ledger.unit, unit, device.id
        for each in (former, unit):
            heir = self._commanders.get(self._newcomers.get(each, ""))
            if heir and each in self._left and (each == unit or heir.device is not device):
                heir.inherit(self._left.pop(each)[0])

    def _keep(self, ledger: Ledger) -> None:
        self._left[ledger.unit] = (Ledger(ledger.claims, {**ledger.asked}), time.time())
