"""What has been claimed of a unit. It is in the unit's record, so it follows the unit."""

from msgspec import Struct

from sunwire.control.claims import Claim, Setting, is_final
from sunwire.polling.device import Device
from sunwire.schema.fields import Values


class Group(Struct, omit_defaults=True):
    """The claims on one control, or on several that share their registers."""

    claims: list[Claim] = []
    # What else the device may show by our doing: the value that a write in progress replaces, or
    # what the device has made of the last one.
    also_ours: list[Setting] = []
    is_behind: bool = False  # a stream may have gone on after this was saved


class Ledger(Struct, omit_defaults=True):
    groups: dict[str, Group] = {}  # for as long as a write may be due
    asked: Values = {}  # the owner's last value for each control
    shows_timer: bool = False  # the unit was seen to show the revert time of a stream's limit
    reported: Values = {}  # each value of unknown origin that the owner was told of

    def is_pending(self) -> bool:
        """Whether something has to be undone."""
        return not all(is_final(group.claims) for group in self.groups.values())

    def resume(self, now: float) -> None:
        """Takes it up in a new run."""
        for name, group in [*self.groups.items()]:
            if is_final(group.claims):
                del self.groups[name]  # no setpoint is kept alive across a stop of unknown length
            for claim in group.claims:
                if claim.expiry:
                    claim.expiry.resume(now)

    def allow_for_unsaved(self, now: float) -> None:
        """A stream's values and renewals are saved only at a stop. Here they were not."""
        for group in self.groups.values():
            for claim in group.claims:
                if claim.stream:
                    group.is_behind = True
                    if claim.expiry and not claim.is_quiet:
                        claim.expiry.renew(now, claim.expiry.lifetime)


def ledger_of(device: Device) -> Ledger:
    return device.record.unit.section(Ledger)
