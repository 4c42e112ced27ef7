"""Who holds each control and until when, as the `claims` topic and the status page show it."""

import time
from datetime import UTC, datetime

from sunwire.control.claims import OWNER, POWER_LIMIT, Claim, contenders, winner
from sunwire.control.expiry import Expiry
from sunwire.control.ledger import Group, ledger_of
from sunwire.control.policy import Policy
from sunwire.polling.device import Device
from sunwire.schema.fields import Values
from sunwire.schema.overwritten import Setting

# An end on the wall clock that is off by more than this shows that the clock has been set since.
_CLOCK_TOLERANCE = 5  # s
_NO_LIMIT = 100  # %


def describe(policy: Policy, now: float) -> Values:
    """A claim that has run out is listed until its end has been written, since it still acts."""
    described = {}
    for group in ledger_of(policy.device).groups.values():
        claims = _listed(group, policy)
        if holder := winner(claims, None):
            others = [
                _outranked(it, holder, group, policy, now) for it in claims if it is not holder
            ]
            described[holder.control] = _claim(holder, group, policy, now) | {"outranked": others}
    return described


def with_lasting_ones(device: Device) -> Values:
    """The device's claims, and a command that keeps its battery for good. The page can end that."""
    if device.claims is None:
        return {}
    described = dict(device.claims)
    for group in ledger_of(device).groups.values():
        claim = group.lasting
        if claim and claim.takes_battery and group.claims == [claim]:
            for_good: Values = {"holder": OWNER, "until": None, "then": None, "outranked": []}
            setting = {"value": claim.value, "until_soc": claim.until_soc}
            described.setdefault(claim.control, for_good | setting)
    return described


def _listed(group: Group, policy: Policy) -> list[Claim]:
    claims = contenders(group.claims)
    if all(claim.is_lasting and not policy.keep_alive(claim) for claim in claims):
        return []  # By itself, that is just the device's setting.
    if any(claim.turn for claim in claims):
        # What follows the schedule is no command that it has outranked.
        return [claim for claim in claims if not (claim.is_fallback or _limits_nothing(claim))]
    if group.former and not any(claim.source == OWNER for claim in claims):
        claims.insert(0, Claim.lasting(group.former))
    return [claim for claim in claims if not _limits_nothing(claim)]


def _limits_nothing(claim: Claim) -> bool:
    """This is only what the other claims return to. The owner may never have asked."""
    return claim.is_lasting and claim.control == POWER_LIMIT and claim.value == _NO_LIMIT


def _outranked(claim: Claim, holder: Claim, group: Group, policy: Policy, now: float) -> Values:
    of_another = {} if claim.control == holder.control else {"control": claim.control}
    return _claim(claim, group, policy, now) | of_another


def _claim(claim: Claim, group: Group, policy: Policy, now: float) -> Values:
    is_timed_command = claim is group.timed or (claim.turn and claim is group.in_force(now))
    then = _after(claim, group) if is_timed_command else None
    described = {
        "holder": claim.source,
        # A stream's value would change this with each step. The state has the one in force.
        "value": None if claim.stream else claim.value,
        "until": _until(claim, group, policy, now),
        "then": then._asdict() if then else None,
    }
    return described if claim.until_soc is None else described | {"until_soc": claim.until_soc}


def _after(claim: Claim, group: Group) -> Setting | None:
    """An entry of the schedule goes on after a command, if its turn lasts longer."""
    assert claim.expiry
    end = claim.turn.ends_at if claim.turn else claim.expiry.wall_due
    entries = [
        it for it in group.claims if it.turn and it.turn.ends_at > end and not it.is_withdrawn
    ]
    next_claim = winner([it for it in group.claims if it.is_lasting or it in entries], group.former)
    return next_claim.setting if next_claim else group.former


def _until(claim: Claim, group: Group, policy: Policy, now: float) -> str | None:
    turns = [each.turn for each in group.claims if each.turn and not each.has_ended(now)]
    if claim.turn in turns and claim.turn:
        end = claim.turn.ends_at
    elif claim.expiry:
        end = _end(claim.expiry, now)
    elif turns and claim.is_lasting and not (claim.takes_battery or policy.keep_alive(claim)):
        end = max(turn.ends_at for turn in turns)  # It is no claim after that, but a setting.
    else:
        return None
    return datetime.fromtimestamp(round(end), UTC).isoformat().replace("+00:00", "Z")


def _end(expiry: Expiry, now: float) -> float:
    # The noted end is preferred, since one that is worked out each time would jitter.
    end = expiry.wall_due
    by_present_clock = time.time() + expiry.due - now
    return by_present_clock if abs(by_present_clock - end) > _CLOCK_TOLERANCE else end
