"""How far a group's claims have got to the device. It outlives a reload, but is not saved."""

from dataclasses import dataclass, field

from sunwire.control.claims import Claim, Setting
from sunwire.schema.commands import Result

_RETRY_DELAYS = (1, 2, 5, 10, 20)  # s
# Before a lost value is written again. Another controller that keeps undoing it must not make the
# two of us wear out the device's memory.
_REWRITE_DELAYS = (0, 0, 1, 2, 5, 15, 60, 300)
_HELD_FOR_GOOD = 900  # s after which a loss is no longer counted


@dataclass
class Delivery:
    """Times are on the loop's clock."""

    is_checked: bool = False  # the record has been compared with the device
    written: Claim | None = None  # the one that the device is believed to hold
    written_at: float | None = None  # None unless this run has written it
    read_back: Setting | None = None  # what the device showed then, if that is known
    result: Result | None = None  # of the write that ended a claim, for its event
    was_away: bool = False  # there has been a gap in the polls since
    attempts: int = 0  # at the write that is due
    retry_at: float | None = None
    losses: int = 0  # in a row
    rewritten_at: float | None = None  # when a lost value was last written again

    def confirm(self, claim: Claim, read_back: Setting | None, now: float) -> None:
        if claim != self.written:
            self.losses = 0
        self.written = claim
        self.written_at = now
        self.read_back = read_back
        self.was_away = False
        self.attempts = 0
        self.retry_at = None

    def postpone(self, now: float) -> None:
        self.retry_at = now + _nth(_RETRY_DELAYS, self.attempts - 1)

    def is_postponed(self, now: float) -> bool:
        return self.retry_at is not None and now < self.retry_at

    def is_older_than(self, seconds: float, now: float) -> bool:
        return self.written_at is None or now >= self.written_at + seconds

    def may_rewrite(self, least_gap: float, now: float) -> bool:
        return self.is_older_than(least_gap or _nth(_REWRITE_DELAYS, self.losses), now)

    def note_rewrite(self, now: float) -> None:
        is_again = self.rewritten_at is not None and now < self.rewritten_at + _HELD_FOR_GOOD
        self.losses = self.losses + 1 if is_again else 1
        self.rewritten_at = now


@dataclass
class Deliveries:
    """A companion of the unit's record."""

    by_group: dict[str, Delivery] = field(default_factory=dict)


def _nth(delays: tuple[int, ...], index: int) -> int:
    return delays[min(index, len(delays) - 1)]
