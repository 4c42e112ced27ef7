"""Writing the state file when a crash would otherwise lose a claim, and no more often."""

from sunwire.control.claims import all_lasting, persisted_part
from sunwire.control.ledger import Group, ledger_of
from sunwire.polling.device import Device
from sunwire.state.store import Store


class Saver:
    __slots__ = ("_device", "_saved", "_store")

    def __init__(self, device: Device, store: Store) -> None:
        self._device = device
        self._store = store
        self._saved: object = None  # What the file is known to have of `_persisted_part`.

    def start(self) -> None:
        """Call this when the device has been given a unit's record."""
        if ledger_of(self._device).is_pending():
            # The file may still say that the last run ended in order. It has to learn of this run
            # before the next write, or a crash would go unnoticed.
            self._saved = None
        else:
            self._saved = self._persisted_part()

    async def save_if_changed(self) -> None:
        needed = self._persisted_part()
        if needed != self._saved:
            self._saved = needed
            await self._store.save()

    async def save(self) -> None:
        await self._store.save()

    def _persisted_part(self) -> object:
        """What only the state file could tell after a restart."""
        ledger = ledger_of(self._device)
        pending_claims = [
            ([persisted_part(claim) for claim in group.claims], group.is_partly_written)
            for group in ledger.groups.values()
            if self._outlasts_a_restart(group)
        ]
        # A timed command may have to return to one of these, and the device does not tell them.
        write_only_values = {
            name: ledger.asked[name]
            for name, control in self._device.controls.items()
            if control.is_write_only and not control.keep_alive and name in ledger.asked
        }
        return pending_claims, write_only_values, ledger.shows_timer, dict(ledger.reported)

    def _outlasts_a_restart(self, group: Group) -> bool:
        """A lasting claim is on record only to be repeated, and goes on if the device shows it."""
        if not all_lasting(group.claims):
            return True
        controls = (self._device.controls.get(claim.control) for claim in group.claims)
        return any(each and each.keep_alive and not each.is_write_only for each in controls)
