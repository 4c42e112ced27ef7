"""How far a group's claims have got to the device. It outlives a reload, but is not saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sunwire.control.claims import Claim
from sunwire.control.saver import SaveAhead
from sunwire.schema.commands import Result
from sunwire.schema.fields import Values
from sunwire.schema.overwritten import Setting

# The seconds before a failed write is tried again. The last of these goes on for ever.
_RETRY_DELAYS = (1, 2, 5, 10, 20)
# The same for an end that the device has taken and does not show. After the quick tries, an old
# read-back gets time to catch up, and a device that never shows it is not worn out.
_QUICK_CONFIRM_DELAYS = (1, 2)
_CONFIRM_DELAYS = (*_QUICK_CONFIRM_DELAYS, 660, 660, 3600, 6 * 3600)
# The seconds before a lost value is written again, by the number of losses in a row. Another
# controller that keeps undoing it must not make the two of us wear out the device's memory.
_REWRITE_DELAYS = (0, 0, 1, 2, 5, 15, 60, 300)
# If a value has held for this long, the next loss counts as the first again.
_HELD_FOR_GOOD = 900  # s


@dataclass
class Delivery:
    """Times are on the loop's clock."""

    # Nothing is written or dropped until the record has been compared with the device.
    is_compared: bool = False
    last_source: str | None = None  # Whose write was begun last, whatever came of it.
    polled: Values | None = None  # What the polls showed at the last look. A change takes another.

    # What the device is believed to hold.
    written: Claim | None = None
    is_put_back: bool = False  # The last write was of the former values.
    written_at: float | None = None  # It is None unless this run has written it.
    timer: float | None = None  # The seconds to which the claim's lifetime set the device's timer.
    read_back: Setting | None = None  # What the device showed of it, if it showed anything.
    may_have_rebooted: bool = False  # A poll has failed since.
    result: Result | None = None  # Of the write that has ended a claim, until its event is sent.

    # The write that is due, and has not succeeded yet.
    attempts: int = 0
    retry_at: float | None = None
    save: SaveAhead | None = None

    # The end that has been written, and has yet to be read back.
    unconfirmed_tries: int = 0
    confirm_at: float | None = None

    # The times that the device has lost this claim's value.
    losses: int = 0
    rewritten_at: float | None = None

    # Since when a battery has not told its level, and has not followed its setpoint.
    level_unknown_since: float | None = None
    unfollowed_since: float | None = None

    @property
    def is_trying_to_confirm(self) -> bool:
        """After the quick tries, the claim is reported as ended, and only the record waits."""
        return 0 < self.unconfirmed_tries <= len(_QUICK_CONFIRM_DELAYS)

    def assume_held(self, claim: Claim | None) -> None:
        """The device shows this claim's value without a write, or else nobody knows what it has."""
        self.written = claim
        self.is_put_back = False
        self.read_back = claim.setting if claim else None
        self.note_confirmed()

    def note_written(self, claim: Claim | None, result: Result, now: float) -> None:
        """Without a claim, the former values were written."""
        if claim is not self.written or self.is_put_back != (claim is None):
            self.losses = 0
            self.note_confirmed()
        self.written = claim
        self.is_put_back = claim is None
        self.written_at = now
        is_shown = claim and result.value is not None
        self.read_back = Setting(claim.control, result.value) if claim and is_shown else None
        self.may_have_rebooted = False
        self.note_success()

    def note_success(self) -> None:
        self.attempts = 0
        self.retry_at = None

    def note_failure(self, now: float) -> None:
        self.retry_at = now + _nth_or_last(_RETRY_DELAYS, self.attempts)
        self.attempts += 1

    def note_unconfirmed(self, result: Result, now: float) -> None:
        if result.status == "ok":
            # It shows, if perhaps only in an old read-back, so another write now would add nothing.
            self.unconfirmed_tries = max(self.unconfirmed_tries, len(_QUICK_CONFIRM_DELAYS))
        self.confirm_at = now + _nth_or_last(_CONFIRM_DELAYS, self.unconfirmed_tries)
        self.unconfirmed_tries += 1

    def note_confirmed(self) -> None:
        self.unconfirmed_tries = 0
        self.confirm_at = None

    def is_older_than(self, seconds: float, now: float) -> bool:
        return self.written_at is None or now >= self.written_at + seconds

    def is_postponed(self, now: float) -> bool:
        is_saving = self.save is not None and self.save.is_awaited(now)
        return is_saving or (self.retry_at is not None and now < self.retry_at)

    def may_rewrite(self, least_gap: float, now: float) -> bool:
        return self.is_older_than(max(least_gap, _nth_or_last(_REWRITE_DELAYS, self.losses)), now)

    def note_rewrite(self, now: float) -> None:
        is_again = self.rewritten_at is not None and now < self.rewritten_at + _HELD_FOR_GOOD
        self.losses = self.losses + 1 if is_again else 1
        self.rewritten_at = now


@dataclass
class Deliveries:
    """A companion of the unit's record."""

    by_group: dict[str, Delivery] = field(default_factory=dict)


def _nth_or_last(delays: Sequence[int], index: int) -> int:
    return delays[min(index, len(delays) - 1)]
