"""What a device's controls prove about the claims on record. Pure.

A record can be out of date: sunwire was stopped, or its file is last week's. So before the first
write, the device is the witness. The record says that 30 % is to return to 100 %. If the device
shows 30, the return is still owed. If it shows 100, its own timer has ended the claim. If it shows
60, someone has decided since, and writing 100 would overrule them.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from msgspec import structs

from sunwire.control.claims import Claim, Setting, in_force, winner
from sunwire.control.ledger import Group
from sunwire.polling.device import Device

_HALF_A_STEP = 0.501  # a device rounds to its resolution, and floats are not exact


class Finding(Enum):
    UNTOLD = auto()  # the device does not tell the control's value
    OURS = auto()  # a claim explains it, or it is released
    FOREIGN = auto()  # someone else has set it


def tells(device: Device, control: str) -> bool:
    """In a group, one control's value also says that the others are not in force."""
    return any(device.present(name) is not None for name in device.peers(control))


def shows(device: Device, setting: Setting) -> bool:
    control, shown = device.controls.get(setting.control), device.present(setting.control)
    if control is None or shown is None:
        return False
    return is_same(shown, setting.value, control.step)


def is_same(one: Any, other: Any, step: float) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(is_same(one[k], other[k], step) for k in one)
    if _is_number(one) and _is_number(other):
        return bool(abs(one - other) <= _HALF_A_STEP * step)
    return bool(one == other)


def reconcile_with_device(group: Group, device: Device, shows_timer: bool, now: float) -> Finding:
    """Compares a record with the device, and corrects the values that the device knows better."""
    control = group.claims[-1].control
    if not tells(device, control):
        return Finding.UNTOLD
    if not (
        _shows_a_claim(group, device, now)
        or _is_released(device, control)
        or _may_be_a_streams_value(group, device, shows_timer)
    ):
        return Finding.FOREIGN
    if any(claim.stream for claim in group.claims):
        step = device.controls[control].step
        group.claims = _with_shown_limit(group, device.present(control), step)
    return Finding.OURS


def _shows_a_claim(group: Group, device: Device, now: float) -> bool:
    claims = [*group.claims, in_force(group.claims, now)]
    settings = [*(claim.setting for claim in claims), *group.also_ours]
    return any(shows(device, setting) for setting in settings)


def _is_released(device: Device, control: str) -> bool:
    releases = (Setting(name, device.controls[name].release) for name in device.peers(control))
    return any(shows(device, setting) for setting in releases)


def _may_be_a_streams_value(group: Group, device: Device, shows_timer: bool) -> bool:
    """A stream's values are not saved one by one, so any limit can be one of them."""
    streams = [claim for claim in group.claims if claim.stream]
    if not streams:
        return False
    control = streams[0].control
    lowest_other = winner([claim for claim in group.claims if not claim.stream])
    if device.present(control) > lowest_other.value:
        return False
    if control in device.reverts_to:
        return True
    # Where a stream's values come with a timer, one without is not ours.
    all_have_timer = shows_timer and all(
        each.stream and each.stream.revert_time for each in streams
    )
    return group.is_behind and not all_have_timer


def _with_shown_limit(group: Group, shown: Any, step: float) -> list[Claim]:
    """The device's limit stands in for the streams' values that may be outdated.

    None of them can have been lower. Unless another claim is as low, one of them has set it.
    """
    unsure = [each for each in group.claims if each.stream and (group.is_behind or not each.expiry)]
    sure = [each for each in group.claims if each not in unsure]
    is_explained = any(each.value <= shown + step / 2 for each in sure)
    cause = None if is_explained else _likeliest_cause(unsure)
    return [
        structs.replace(each, value=shown)
        if each is cause or (each in unsure and each.value < shown)
        else each
        for each in group.claims
    ]


def _likeliest_cause(claims: Sequence[Claim]) -> Claim | None:
    """The regulator's claim, which has no lifetime, corrects a wrong guess soonest."""
    return min(claims, key=lambda claim: (claim.expiry is not None, claim.value), default=None)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
