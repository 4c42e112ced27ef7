"""What is on record for each of a device's groups, and the objects that act on it.

A control that is in no group is a group under its own name. The record follows the unit, so all of
this is looked up anew each time.
"""

from sunwire.control.claims import Claim
from sunwire.control.delivery import Deliveries, Delivery
from sunwire.control.group_writer import GroupWriter
from sunwire.control.ledger import Group, ledger_of
from sunwire.control.policy import Policy
from sunwire.control.reconciler import Reconciler
from sunwire.control.saver import Saver
from sunwire.control.writer import Writer


class Groups:
    def __init__(self, policy: Policy, writer: Writer, saver: Saver) -> None:
        self.hold = writer.hold
        self._policy = policy
        self._device = policy.device
        self._writer = writer
        self._saver = saver

    @property
    def deliveries(self) -> dict[str, Delivery]:
        return self._device.record.unit.companion(Deliveries).by_group

    def claims(self, name: str) -> list[Claim]:
        group = ledger_of(self._device).groups.get(name)
        return group.claims if group else []

    def due(self, name: str, source: str) -> float | None:
        """When a source's timed claim ends."""
        for claim in self.claims(name):
            if claim.source == source and claim.expiry:
                return claim.expiry.due
        return None

    def writer(self, name: str) -> GroupWriter:
        """This puts the group on record, if it is not yet."""
        ledger = ledger_of(self._device)
        group = ledger.groups.setdefault(name, Group())
        delivery = self.deliveries.setdefault(name, Delivery())
        return GroupWriter(self._policy, self._writer, ledger, group, delivery)

    def reconciler(self, name: str) -> Reconciler:
        return Reconciler(self._policy, self.writer(name), self._saver, ledger_of(self._device))
