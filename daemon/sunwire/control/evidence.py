"""What a device's controls prove about the claims on record. Nothing here does I/O.

A record can be out of date: sunwire was stopped, or its file is last week's. So before the first
write, the device is the witness. The record says that 30 % is to return to 100 %. If the device
shows 30, the return is still owed. If it shows 100, its own timer has ended the claim. If it shows
60, someone has decided since, and writing 100 would overrule them.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from msgspec import structs

from sunwire.control.claims import POWER_LIMIT, Claim, Setting, in_force, winner
from sunwire.control.delivery import Delivery
from sunwire.control.ledger import Group
from sunwire.polling.device import Device

# A device rounds to its resolution. This is a little over half a step, since floats are not exact.
_HALF_A_STEP = 0.501


class Finding(Enum):
    UNTOLD = auto()  # The device does not tell the control's value.
    DOUBTFUL = auto()  # What it tells may be from before the last write, or of half a write.
    OURS = auto()  # A claim explains the value, or the control is released.
    FOREIGN = auto()  # Someone else has set it.


def reconcile_with_device(group: Group, device: Device, shows_timer: bool, now: float) -> Finding:
    """Compares a record with the device, and corrects the values that the device knows better."""
    control = group.claims[-1].control
    if control in device.hints.believed or group.is_partly_written:
        return Finding.DOUBTFUL
    if not _tells(device, control) and control not in device.hints.registers:
        return Finding.UNTOLD
    is_ours = (
        shows_a_claim(group, device, now)
        or _is_released(device, control)
        or _may_be_a_streams_value(group, device, shows_timer)
    )
    if not is_ours:
        return Finding.FOREIGN
    if any(claim.stream for claim in group.claims):
        step = device.controls[control].step
        group.claims = _with_shown_limit(group, device.value_of(control), step)
    return Finding.OURS


def has_forgotten(
    device: Device, claim: Claim, running: Sequence[Claim], delivery: Delivery
) -> bool:
    """Whether the device has lost `claim`, which was written. `running` are those not lasting."""
    control = device.controls.get(claim.control)
    if control and control.is_write_only and delivery.may_have_rebooted:
        # It may have rebooted, and nothing would show that. So it is written once it answers again.
        return not device.error
    if not _no_longer_shows(device, claim, delivery):
        return False
    if claim.control == POWER_LIMIT:
        # Someone else's lower limit keeps ours too, and is left alone.
        return bool(device.value_of(POWER_LIMIT) > winner(running).value)
    return True


def is_overruled(device: Device, claim: Claim, delivery: Delivery) -> bool:
    """Whether the device plainly shows another value in place of `claim`, which was written.

    The battery mode `custom` does not count, since any setpoint gives that.
    """
    shows_another = any(
        device.value_of(name) not in (None, device.controls[name].other)
        for name in device.group_members(claim.control)
    )
    return shows_another and _no_longer_shows(device, claim, delivery)


def _no_longer_shows(device: Device, claim: Claim, delivery: Delivery) -> bool:
    if not _tells(device, claim.control) or delivery.read_back is None:
        return False  # It was never seen to hold the value, so no loss can be seen either.
    if claim.control in device.hints.believed:
        return False  # Its read-back is behind, and may yet come to show the value.
    return not shows(device, delivery.read_back) and not shows(device, claim.setting)


def likely_holds(device: Device, setting: Setting) -> bool:
    """Like `shows`, but a recent write counts for more than a read-back that may be old."""
    if setting.control in device.hints.believed and _tells(device, setting.control):
        step = device.controls[setting.control].step
        return is_same(device.likely_value_of(setting.control), setting.value, step)
    return shows(device, setting)


def shows(device: Device, setting: Setting) -> bool:
    if setting.registers:
        return device.hints.registers.get(setting.control) == setting.registers
    control = device.controls.get(setting.control)
    shown = device.value_of(setting.control)
    if control is None or shown is None:
        return False
    return is_same(shown, setting.value, control.step)


def is_same(one: Any, other: Any, step: float) -> bool:
    """Whether two values of a control are equal, but for the device's rounding."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(is_same(one[k], other[k], step) for k in one)
    if _is_number(one) and _is_number(other):
        return bool(abs(one - other) <= _HALF_A_STEP * step)
    return bool(one == other)


def _tells(device: Device, control: str) -> bool:
    """In a group, one control's value also says that the others are not in force."""
    return any(device.value_of(name) is not None for name in device.group_members(control))


def shows_a_claim(group: Group, device: Device, now: float) -> bool:
    claims = [*group.claims, in_force(group.claims, now)]
    settings = [claim.setting for claim in claims] + group.also_ours
    return any(shows(device, setting) for setting in settings)


def _is_released(device: Device, control: str) -> bool:
    return any(
        shows(device, Setting(name, device.controls[name].release))
        for name in device.group_members(control)
    )


def _may_be_a_streams_value(group: Group, device: Device, shows_timer: bool) -> bool:
    """A stream's values are not saved one by one, so a limit that is not on record may be one."""
    streams = [claim.stream for claim in group.claims if claim.stream]
    if not streams:
        return False
    control = group.claims[-1].control
    lowest_other = winner([claim for claim in group.claims if not claim.stream])
    if device.value_of(control) > lowest_other.value:
        return False  # Such a value of a stream would not have won.
    if control in device.hints.reverts_to:
        return True
    if shows_timer and all(stream.revert_time for stream in streams):
        return False  # This unit would show a timer beside any value of ours.
    return group.has_unsaved_stream


def _with_shown_limit(group: Group, shown: float, step: float) -> list[Claim]:
    """The claims, with the device's limit in place of the streams' values that may be outdated.

    None of those can have been lower than the limit. And unless another claim is as low, one of
    them has set it.
    """
    outdated = [claim for claim in group.claims if _may_be_outdated(claim, group)]
    is_explained = any(
        claim.value <= shown + step / 2 for claim in group.claims if claim not in outdated
    )
    cause = None if is_explained else _likeliest_cause(outdated)
    corrected = []
    for claim in group.claims:
        is_too_low = claim in outdated and claim.value < shown
        if claim is cause or is_too_low:
            corrected.append(structs.replace(claim, value=shown))
        else:
            corrected.append(claim)
    return corrected


def _may_be_outdated(claim: Claim, group: Group) -> bool:
    """The regulator's claim, which has no lifetime, always starts from what the device shows."""
    return claim.stream is not None and (group.has_unsaved_stream or claim.expiry is None)


def _likeliest_cause(claims: Sequence[Claim]) -> Claim | None:
    """The regulator's claim comes first, since it corrects a wrong guess soonest."""
    return min(claims, key=lambda claim: (claim.expiry is not None, claim.value), default=None)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
