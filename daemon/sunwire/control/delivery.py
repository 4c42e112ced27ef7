"""How far a group's claims have got to the device. It outlives a reload, but is not saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sunwire.control.claims import Claim, Setting
from sunwire.schema.commands import Result

# The seconds before a failed write is tried again. The last of these goes on for ever.
_RETRY_DELAYS = (1, 2, 5, 10, 20)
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

    # What the device is believed to hold.
    written: Claim | None = None
    written_at: float | None = None  # It is None unless this run has written it.
    read_back: Setting | None = None  # What the device showed of it, if it showed anything.
    may_have_rebooted: bool = False  # A poll has failed since, or sunwire was stopped.
    result: Result | None = None  # Of the write that has ended a claim, until its event is sent.

    # The write that is due, and has not succeeded yet.
    attempts: int = 0
    retry_at: float | None = None

    # The times that the device has lost this claim's value.
    losses: int = 0
    rewritten_at: float | None = None

    def assume_held(self, claim: Claim | None) -> None:
        """The device shows this claim's value without a write, or else that of no claim."""
        self.written = claim
        self.read_back = claim.setting if claim else None

    def note_written(self, claim: Claim, read_back: Setting | None, now: float) -> None:
        if claim != self.written:
            self.losses = 0
        self.written = claim
        self.written_at = now
        self.read_back = read_back
        self.may_have_rebooted = False
        self.attempts = 0
        self.retry_at = None

    def is_older_than(self, seconds: float, now: float) -> bool:
        return self.written_at is None or now >= self.written_at + seconds

    def postpone(self, now: float) -> None:
        self.retry_at = now + _nth_or_last(_RETRY_DELAYS, self.attempts - 1)

    def is_postponed(self, now: float) -> bool:
        return self.retry_at is not None and now < self.retry_at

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
