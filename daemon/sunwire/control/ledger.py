"""What has been claimed of a unit. It is in the unit's record, so it follows the unit."""

from msgspec import Struct, field

from sunwire.control.claims import Claim, Setting, all_lasting
from sunwire.polling.device import Device
from sunwire.schema.fields import Values


class Group(Struct, omit_defaults=True):
    """The claims on one control, or on several that share their registers."""

    claims: list[Claim] = []  # They are in order from the oldest to the newest.
    # What else the device may show by our doing: the value that a write in progress replaces, or
    # what the device has made of the last one.
    also_ours: list[Setting] = []
    # The last run crashed, so a stream may have gone on to other values than those on record.
    has_unsaved_stream: bool = field(default=False, name="is_behind")
    # The last write stopped halfway, so the device may hold a value that is nobody's.
    is_partly_written: bool = False


class Ledger(Struct, omit_defaults=True):
    groups: dict[str, Group] = {}  # A group is kept for as long as a write may fall due.
    asked: Values = {}  # The owner's last value for each control.
    shows_timer: bool = False  # The unit was seen to show the revert time of a stream's limit.
    reported: Values = {}  # Each value of unknown origin that the owner was told of.

    def is_pending(self) -> bool:
        """Whether something has to be undone."""
        return not all(all_lasting(group.claims) for group in self.groups.values())

    def resume(self, now: float) -> None:
        """Takes it up in a new run."""
        for group in self.groups.values():
            for claim in group.claims:
                if claim.expiry:
                    claim.expiry.resume(now)

    def allow_for_unsaved(self, now: float) -> None:
        """Call this after a crash, since a stream's values and renewals are saved only at a stop.

        Its source may have renewed it until the last moment, so it gets a whole lifetime again.
        """
        for group in self.groups.values():
            for claim in group.claims:
                if claim.stream:
                    group.has_unsaved_stream = True
                    if claim.expiry and not claim.is_withdrawn:
                        claim.expiry.renew(now, claim.expiry.lifetime)


def ledger_of(device: Device) -> Ledger:
    return device.record.unit.section(Ledger)
