"""Which value should be in force. Pure.

Each source holds at most one claim on a control, and a new one replaces it. What the device held
before the first claim counts as the owner's. A timed claim that has run out gives way to its
`then`, or to nothing. Of the rest, the lowest power limit wins, and for other controls the newest.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

from msgspec import Struct, structs

from sunwire.control.terms import Term
from sunwire.schema.fields import Values

OWNER = "owner"
_SHORT_TERM = 300


class Claim(Struct, frozen=True, omit_defaults=True):
    source: str
    control: str
    value: Any
    term: Term | None = None  # None: until it is replaced
    then: tuple[str, Any] | None = None  # a control of the same group, and its value
    guard: float = 0  # see `Command.guard`
    is_quiet: bool = False  # its end needs no event

    def has_ended(self, now: float) -> bool:
        return self.term is not None and now >= self.term.due

    def at(self, now: float) -> "Claim | None":
        if not self.has_ended(now):
            return self
        return Claim(self.source, *self.then) if self.then else None


class Ledger(Struct, omit_defaults=True):
    """A device's section of the state file."""

    claims: dict[str, list[Claim]] = {}  # by control or group, for as long as a write may be due
    asked: Values = {}  # the owner's last value for each control
    claimed_generation: int = 0  # of the unit that all this was meant for
    unit: str = ""  # how to know that unit under another id

    def is_pending(self) -> bool:
        """Whether something has to be undone."""
        return not all(map(is_final, self.claims.values()))

    def drop_final(self) -> None:
        """No untimed setpoint is kept alive across a stop of unknown length."""
        self.claims = {key: claims for key, claims in self.claims.items() if not is_final(claims)}

    def resume(self, now: float, has_crashed: bool) -> None:
        for claim in chain(*self.claims.values()):
            if claim.term and claim.guard and has_crashed:  # its renewals were not saved
                claim.term.renew(now)
            elif claim.term:
                claim.term.resume(now)


def live(claims: Sequence[Claim], now: float) -> list[Claim]:
    return [found for claim in claims if (found := claim.at(now))]


def in_force(claims: Sequence[Claim], now: float) -> Claim:
    """The owner always has a claim. It wins a tie, so that no other's timer can lift its limit."""
    standing = live(claims, now)
    if standing[0].control == "power_limit":
        return min(standing, key=lambda claim: (claim.value, claim.source != OWNER))
    return standing[-1]


def explaining(claims: Sequence[Claim], shown: Any, step: float, has_crashed: bool) -> list[Claim]:
    """After a restart, the device's limit stands in for guarded claims that may be outdated.

    None of them can have been lower. Unless another claim is as low, one of them set it.
    """
    unsure = [each for each in claims if each.guard and (has_crashed or not each.term)]
    cause = min(unsure, key=lambda each: (bool(each.term), each.value), default=None)
    if any(each.value <= shown + step / 2 for each in claims if each not in unsure):
        cause = None
    return [
        structs.replace(each, value=shown)
        if each is cause or (each in unsure and each.value < shown)
        else each
        for each in claims
    ]


def is_final(claims: Sequence[Claim]) -> bool:
    """Whether nothing will have to be undone."""
    return all(claim.source == OWNER and not claim.term for claim in claims)


def essence(claim: Claim) -> object:
    """What a crash must not lose. Without a plain renewal, a claim only ends a little early."""
    if claim.guard:
        return claim.source, claim.is_quiet, not claim.term
    term = claim.term and (
        claim.term.lifetime if claim.term.lifetime <= _SHORT_TERM else claim.term.due
    )
    return claim.source, claim.control, claim.value, term, claim.then
