"""Who holds each control and until when, as the `claims` topic and the status page show it."""

import time
from datetime import UTC, datetime

from sunwire.control.claims import POWER_LIMIT, Claim, winner
from sunwire.control.expiry import Expiry
from sunwire.control.ledger import Ledger
from sunwire.schema.fields import Values

# An end on the wall clock that is off by more than this shows that the clock has been set since.
_CLOCK_TOLERANCE = 5  # s
_NO_LIMIT = 100  # %


def describe(ledger: Ledger, now: float) -> Values:
    """A claim that has run out is listed until its end has been written, since it still acts."""
    described = {}
    for group in ledger.groups.values():
        if claims := [each for each in group.claims if not _limits_nothing(each)]:
            holder = winner(claims)
            others = [_claim(each, now) for each in claims if each is not holder]
            described[holder.control] = _claim(holder, now) | {"outranked": others}
    return described


def _limits_nothing(claim: Claim) -> bool:
    """This is on record only as what the other claims return to. The owner may never have asked."""
    return claim.is_lasting and claim.control == POWER_LIMIT and claim.value == _NO_LIMIT


def _claim(claim: Claim, now: float) -> Values:
    then = claim.then
    return {
        "holder": claim.source,
        # A stream's value would change this with each step. The state has the one in force.
        "value": None if claim.stream else claim.value,
        "until": _end(claim.expiry, now) if claim.expiry else None,
        "then": {"control": then.control, "value": then.value} if then else None,
    }


def _end(expiry: Expiry, now: float) -> str:
    # The noted end is preferred, since one that is worked out each time would jitter.
    end = expiry.wall_due
    by_present_clock = time.time() + expiry.due - now
    if abs(by_present_clock - end) > _CLOCK_TOLERANCE:
        end = by_present_clock
    return datetime.fromtimestamp(round(end), UTC).isoformat().replace("+00:00", "Z")
