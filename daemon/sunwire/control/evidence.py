"""What a device's values prove about the claims on it. Nothing here does I/O."""

from collections.abc import Sequence

from sunwire.control.claims import POWER_LIMIT, Claim
from sunwire.control.delivery import Delivery
from sunwire.control.ledger import Group
from sunwire.polling.device import Device
from sunwire.schema.controls import is_same
from sunwire.schema.look import Look
from sunwire.schema.overwritten import Setting

# What the polls show.


def shows(device: Device, setting: Setting) -> bool:
    control = device.controls.get(setting.control)
    shown = device.value_of(setting.control)
    if control is None or shown is None:
        return False
    return is_same(shown, setting.value, control.step)


def has_forgotten(
    device: Device, claim: Claim, running: Sequence[Claim], delivery: Delivery
) -> bool:
    """Whether the device has lost `claim`, which was written. `running` are those not lasting."""
    control = device.controls.get(claim.control)
    if control and control.is_write_only and delivery.may_have_rebooted:
        # It may have rebooted, and nothing would show that. So it is written once it answers again.
        return not device.error
    is_told = any(device.value_of(name) is not None for name in device.group_members(claim.control))
    if not is_told or delivery.read_back is None:
        return False  # It was never seen to hold the value, so no loss can be seen either.
    if claim.control in device.hints.believed:
        return False  # Its read-back is behind, and may yet come to show the value.
    if shows(device, delivery.read_back) or shows(device, claim.setting):
        return False
    if claim.control == POWER_LIMIT:
        # Someone else's lower limit keeps ours too, and is left alone.
        return bool(device.value_of(POWER_LIMIT) > min(each.value for each in running))
    return True


# What a look shows.


def holds(look: Look, claim: Claim, delivery: Delivery) -> bool:
    """The device may have made a value of its own of what was written."""
    read_back = delivery.read_back if delivery.written is claim else None
    return look.likely_holds(claim.setting) or bool(read_back and look.likely_holds(read_back))


def shows_another(look: Look, claim: Claim, delivery: Delivery) -> bool:
    """Whether the device plainly shows another value in place of one that it was seen to hold.

    For a setpoint, the battery mode `custom` does not count, since any setpoint gives that.
    """
    if delivery.read_back is None or look.is_in_doubt() or holds(look, claim, delivery):
        return False
    return look.values.get(claim.control) is not None or any(
        value not in (None, look.controls[name].other) for name, value in look.values.items()
    )


# A stream's values are not saved one by one, so after a crash the record lacks the last of them.


def may_be_a_streams_value(group: Group, look: Look, shows_timer: bool) -> bool:
    streams = [claim.stream for claim in group.claims if claim.stream]
    shown = look.values.get(POWER_LIMIT)
    if not streams or shown is None:
        return False
    others = group.setting_among([claim for claim in group.claims if not claim.stream])
    if others and shown >= others.value:
        return False  # Such a value of a stream would not have won.
    if POWER_LIMIT in look.hints.reverts_to:
        return True
    if shows_timer and all(stream.revert_time for stream in streams):
        return False  # This unit would show a timer beside any value of ours.
    return group.has_unsaved_stream


def correct_streams(group: Group, look: Look) -> None:
    """Puts the device's limit in place of the streams' values that may be outdated.

    None of those can have been lower than the limit. And unless another claim is as low, one of
    them has set it.
    """
    shown = look.values.get(POWER_LIMIT)
    outdated = [claim for claim in group.claims if _may_be_outdated(claim, group)]
    if shown is None or not outdated:
        return
    others = group.setting_among([claim for claim in group.claims if claim not in outdated])
    is_explained = others and others.value <= shown + look.controls[POWER_LIMIT].step / 2
    cause = None if is_explained else _likeliest_cause(outdated)
    for claim in outdated:
        if claim is cause or claim.value < shown:
            claim.value = shown


def _may_be_outdated(claim: Claim, group: Group) -> bool:
    """The regulator's claim, which has no lifetime, always starts from what the device shows."""
    return claim.stream is not None and (group.has_unsaved_stream or claim.expiry is None)


def _likeliest_cause(claims: Sequence[Claim]) -> Claim:
    """The regulator's claim comes first, since it corrects a wrong guess soonest."""
    return min(claims, key=lambda claim: (claim.expiry is not None, claim.value))
