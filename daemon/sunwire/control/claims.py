"""Which value should be in force. Nothing here has a clock or does I/O.

A claim is one source's wish for one control. The sources are the owner, the export limit and each
Modbus client. Each holds at most one claim on a control, and a new one replaces it. What the device
held before the first claim counts as the owner's. A timed claim that has run out gives way to its
`then`, or to nothing. Of the rest, the lowest power limit wins, and for other controls the newest.

The owner has 70 %, and a Modbus client claims 30 % for a minute, so 30 is in force. If the owner
then asks for 50, nothing is written, and 50 follows when the minute is over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import Struct, field

from sunwire.control.expiry import Expiry
from sunwire.schema.commands import Stream
from sunwire.schema.fields import Values

OWNER = "owner"
POWER_LIMIT = "power_limit"

# A controller renews a claim of up to this lifetime so often that saving each renewal would wear
# the SD card.
_SHORT_LIFETIME = 300  # s


class Setting(NamedTuple):
    control: str
    value: Any
    registers: Values | None = None  # See `Command.registers`.


class Claim(Struct, frozen=True, omit_defaults=True):
    source: str
    control: str
    value: Any
    expiry: Expiry | None = None  # Without one, it stands until it is replaced or withdrawn.
    # What follows an owner's timed claim. It may be of another control in the same group.
    then: Setting | None = None
    stream: Stream | None = None  # It is one of a run of values, such as the export limit's.
    least_gap: float = 0  # Seconds between two writes, to spare the device's memory.
    # It was ended before its time, which is not reported as an expiry.
    is_withdrawn: bool = field(default=False, name="is_quiet")
    registers: Values | None = None  # See `Command.registers`.

    @classmethod
    def lasting(cls, source: str, setting: Setting) -> "Claim":
        return cls(source, setting.control, setting.value, registers=setting.registers)

    @property
    def setting(self) -> Setting:
        return Setting(self.control, self.value, self.registers)

    @property
    def is_lasting(self) -> bool:
        """Whether it is the owner's, and has no lifetime. No return is ever owed for it."""
        return self.source == OWNER and self.expiry is None

    def has_ended(self, now: float) -> bool:
        return self.expiry is not None and now >= self.expiry.due

    def successor(self) -> "Claim | None":
        """What is left of it once it has ended."""
        return Claim.lasting(self.source, self.then) if self.then else None


def standing(claims: Sequence[Claim], now: float) -> list[Claim]:
    """The claims as they count now: each one that has ended is replaced by its successor."""
    current = (claim.successor() if claim.has_ended(now) else claim for claim in claims)
    return [claim for claim in current if claim]


def winner(claims: Sequence[Claim]) -> Claim:
    """`claims` are in order from the oldest to the newest, and there is at least one."""
    if claims[0].control != POWER_LIMIT:
        return claims[-1]
    # The owner wins a tie. Otherwise the limit would be written with another's revert timer, and
    # the device would lift it if sunwire died.
    return min(claims, key=lambda claim: (claim.value, claim.source != OWNER))


def in_force(claims: Sequence[Claim], now: float) -> Claim:
    return winner(standing(claims, now))


def in_force_at_last(claims: Sequence[Claim]) -> Claim:
    """The claim that wins once all timed claims and all streams have ended."""
    left = (claim.successor() if claim.expiry else claim for claim in claims)
    return winner([claim for claim in left if claim and not claim.stream])


def all_lasting(claims: Sequence[Claim]) -> bool:
    """Whether nothing will have to be undone."""
    return all(claim.is_lasting for claim in claims)


def persisted_part(claim: Claim) -> object:
    """What a crash must not lose. The state file is written whenever this changes."""
    if claim.stream:
        # Its values come too often to save. After a crash, the device shows the last one.
        return claim.source, claim.is_withdrawn, claim.expiry is None
    if claim.expiry is None:
        return claim.source, claim.setting
    if claim.expiry.lifetime <= _SHORT_LIFETIME:
        # Renewals of short claims are not saved, so a crash may end such a claim early.
        return claim.source, claim.setting, claim.expiry.lifetime, claim.then
    return claim.source, claim.setting, claim.expiry.due, claim.then
