"""Which value should be in force. Pure.

Each source holds at most one claim on a control, and a new one replaces it. What the device held
before the first claim counts as the owner's. A timed claim that has run out gives way to its
`then`, or to nothing. Of the rest, the lowest power limit wins, and for other controls the newest.

The owner has 70 %, and a Modbus client claims 30 % for a minute. 30 is in force. If the owner then
asks for 50, nothing is written, and 50 follows when the minute is over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import Struct

from sunwire.control.expiry import Expiry
from sunwire.schema.commands import Stream

OWNER = "owner"
POWER_LIMIT = "power_limit"

_SHORT_LIFETIME = 300  # s


class Setting(NamedTuple):
    control: str
    value: Any


class Claim(Struct, frozen=True, omit_defaults=True):
    source: str
    control: str
    value: Any
    expiry: Expiry | None = None  # None: until it is replaced
    then: Setting | None = None  # of a control in the same group
    stream: Stream | None = None
    least_gap: float = 0  # s between two writes, to spare the device's memory
    is_quiet: bool = False  # its end needs no event

    @property
    def setting(self) -> Setting:
        return Setting(self.control, self.value)

    @property
    def is_lasting(self) -> bool:
        """Whether it is the owner's word for good, which is written once and never undone."""
        return self.source == OWNER and self.expiry is None

    def has_ended(self, now: float) -> bool:
        return self.expiry is not None and now >= self.expiry.due

    def successor(self) -> "Claim | None":
        """What is left of it once it has ended."""
        return Claim(self.source, *self.then) if self.then else None


def live(claims: Sequence[Claim], now: float) -> list[Claim]:
    standing = (claim.successor() if claim.has_ended(now) else claim for claim in claims)
    return [claim for claim in standing if claim]


def winner(claims: Sequence[Claim]) -> Claim:
    """The owner always has a claim. It wins a tie, so that no other's timer can lift its limit."""
    if claims[0].control == POWER_LIMIT:
        return min(claims, key=lambda claim: (claim.value, claim.source != OWNER))
    return claims[-1]


def in_force(claims: Sequence[Claim], now: float) -> Claim:
    return winner(live(claims, now))


def in_force_at_last(claims: Sequence[Claim]) -> Claim:
    """Once all timed claims and all streams have ended."""
    standing = (claim.successor() if claim.expiry else claim for claim in claims)
    return winner([claim for claim in standing if claim and not claim.stream])


def is_final(claims: Sequence[Claim]) -> bool:
    """Whether nothing will have to be undone."""
    return all(claim.is_lasting for claim in claims)


def persisted_part(claim: Claim) -> object:
    """What a crash must not lose. The state file is written whenever this changes."""
    if claim.stream:
        return claim.source, claim.is_quiet, claim.expiry is None
    if claim.expiry is None:
        return claim.source, claim.setting
    # Renewals of short claims are not saved, so a crash may end such a claim early.
    is_short = claim.expiry.lifetime <= _SHORT_LIFETIME
    end = claim.expiry.lifetime if is_short else claim.expiry.due
    return claim.source, claim.setting, end, claim.then
