"""Who holds each control and until when, as the `claims` topic and the status page show it."""

import time
from datetime import UTC, datetime

from sunwire.control.claims import OWNER, POWER_LIMIT, Claim, contenders, winner
from sunwire.control.expiry import Expiry
from sunwire.control.ledger import Group, ledger_of
from sunwire.control.policy import Policy
from sunwire.schema.fields import Values

# An end on the wall clock that is off by more than this shows that the clock has been set since.
_CLOCK_TOLERANCE = 5  # s
_NO_LIMIT = 100  # %


def describe(policy: Policy, now: float) -> Values:
    """A claim that has run out is listed until its end has been written, since it still acts."""
    described = {}
    for group in ledger_of(policy.device).groups.values():
        claims = _listed(group, policy)
        if holder := winner(claims, None):
            others = [_claim(each, group, now) for each in claims if each is not holder]
            described[holder.control] = _claim(holder, group, now) | {"outranked": others}
    return described


def _listed(group: Group, policy: Policy) -> list[Claim]:
    claims = contenders(group.claims)
    if all(claim.is_lasting and not policy.keep_alive(claim) for claim in claims):
        return []  # By itself, that is just the device's setting.
    if group.former and not any(claim.source == OWNER for claim in claims):
        claims.insert(0, Claim.lasting(group.former))
    return [claim for claim in claims if not _limits_nothing(claim)]


def _limits_nothing(claim: Claim) -> bool:
    """This is only what the other claims return to. The owner may never have asked."""
    return claim.is_lasting and claim.control == POWER_LIMIT and claim.value == _NO_LIMIT


def _claim(claim: Claim, group: Group, now: float) -> Values:
    then = group.owners_setting if claim is group.timed else None
    return {
        "holder": claim.source,
        # A stream's value would change this with each step. The state has the one in force.
        "value": None if claim.stream else claim.value,
        "until": _end(claim.expiry, now) if claim.expiry else None,
        "then": then._asdict() if then else None,
    }


def _end(expiry: Expiry, now: float) -> str:
    # The noted end is preferred, since one that is worked out each time would jitter.
    end = expiry.wall_due
    by_present_clock = time.time() + expiry.due - now
    if abs(by_present_clock - end) > _CLOCK_TOLERANCE:
        end = by_present_clock
    return datetime.fromtimestamp(round(end), UTC).isoformat().replace("+00:00", "Z")
