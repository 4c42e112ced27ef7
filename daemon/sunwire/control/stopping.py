"""What is put back when sunwire stops, and when it is removed.

A stop may be for good, and then nothing would end a timed charge. So a timed command for a battery
is put back, unless the device's own timer ends it. Its claim stays, and a start within its lifetime
writes it again. A limit is not lifted, since a mere restart would then let power into the grid.
Only a trial of `sunwire verify` ends whatever it has set.

Before sunwire is removed, all claims end.
"""

import asyncio
from collections.abc import Sequence

import structlog

from sunwire.config.model import VERIFY
from sunwire.control.claims import OF_A_BATTERY, Claim, running, winner
from sunwire.control.group_writer import GroupWriter
from sunwire.control.ledger import Group
from sunwire.control.policy import Policy
from sunwire.schema.controls import forced_power
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.look import Look, release_of

_RETRY_DELAY = 0.5  # s
_UNVERIFIED_TRIES = 3
# If a look takes longer than this, a stop has no time for the registers that do nothing.
_SLOW_LOOK = 1  # s

log = structlog.get_logger()


class Stopping:
    """Call its methods once the commander's own task has ended."""

    def __init__(self, policy: Policy, writers: Sequence[GroupWriter]) -> None:
        self._policy = policy
        self._device = policy.device
        self._writers = [each for each in writers if each.group.control]
        self._done: list[GroupWriter] = []
        self._cause = self._device.error  # Why the last try has failed.
        self._now = asyncio.get_running_loop().time

    async def end_battery_commands(self) -> None:
        """It tries until it is cancelled, so the battery comes before a trial's setting."""
        for writer in sorted(self._writers, key=lambda it: it.group.control not in OF_A_BATTERY):
            if _ends_at_a_stop(writer) and self._would_stay(writer.group):
                await self._insist(writer, is_for_good=False)

    async def end_all(self) -> None:
        """It tries until it is cancelled, and one control that fails holds up no other."""
        await asyncio.gather(*(self._insist(each, is_for_good=True) for each in self._writers))

    def log_what_stays(self) -> None:
        for writer in self._writers:
            group = writer.group
            if writer not in self._done and self._would_stay(group) and group.overwritten:
                log.warning(
                    "a command may stay in force until sunwire is back",
                    device=self._device.id,
                    control=group.control,
                    reason=self._why_it_stays(writer),
                )

    def leftovers(self) -> list[str]:
        """What `end_all` has not put back, a sentence each."""
        cause = self._cause or "the device has not answered"
        groups = (each.group for each in self._writers if each not in self._done)
        return [leftover(self._device.id, group, cause) for group in groups]

    def _would_stay(self, group: Group) -> bool:
        in_force = group.in_force(self._now())
        wishes_an_end = in_force is not None and in_force.must_be_written
        has_timer = group.control in self._device.hints.reverts_to
        return wishes_an_end or (group.awaits_write and group.is_owed and not has_timer)

    def _why_it_stays(self, writer: GroupWriter) -> str:
        if self._device.access == "read":
            return "the device has read access"
        if not _ends_at_a_stop(writer):
            return "a stop ends only the commands for a battery"
        return self._cause or "the device has not answered in time"

    async def _insist(self, writer: GroupWriter, *, is_for_good: bool) -> None:
        if self._device.access == "read":
            self._cause = 'it has access = "read"'
            return
        unverified_tries = 0
        while control := writer.group.control:
            try:
                async with writer.hold():
                    with writer.supervised():
                        if await self._end(writer, control, is_for_good):
                            break
            except (Rejected, DeviceError) as error:
                self._cause = str(error)
            else:
                self._cause = "the device took the write, but does not show it yet"
                unverified_tries += 1
                if unverified_tries == _UNVERIFIED_TRIES:
                    return
            await asyncio.sleep(_RETRY_DELAY)
        self._done.append(writer)

    async def _end(self, writer: GroupWriter, control: str, is_for_good: bool) -> bool:
        """Returns whether the device shows that end, as far as it shows anything."""
        group, began_at = writer.group, self._now()
        lasting = group.lasting
        look = await writer.look(control)
        if is_for_good:
            # A device that tells nothing may still hold a setpoint that a start would forget.
            self._drop_claims(group, look, group.lasting if look.tells else lasting)
        else:
            look.is_in_a_hurry = self._now() > began_at + _SLOW_LOOK
            self._policy.forget_lapsed(group)  # Nobody would repeat it.
        left = [each for each in running(group.claims, self._now()) if _outlasts_a_stop(each)]
        claim = winner(left, group.former)
        if claim is None and group.is_owed:
            result = await writer.put_back(look, quietly=False)
        elif claim and claim.must_be_written:
            command = writer.command_for(look, claim, [claim])
            result = await writer.write(look, command, claim, quietly=False)
            claim.is_pending |= result.status != "ok" and look.tells and claim.is_lasting
        else:
            return True
        return result.status == "ok" or not look.tells

    def _drop_claims(self, group: Group, look: Look, lasting: Claim | None) -> None:
        """An untimed command for a battery is released. Any other is a setting, and stays."""
        is_unrecorded = look.is_forced and not group.is_owed
        is_to_release = bool(group.timed and group.timed.is_wish and is_unrecorded)
        group.drop(*(each for each in group.claims if not each.is_lasting))
        if is_to_release or (lasting and self._policy.is_ongoing(lasting)):
            release = release_of(look.controls)
            group.claims = [Claim.lasting(release)] if release else []


def _ends_at_a_stop(writer: GroupWriter) -> bool:
    """A write that the stop has cut short has not become a claim."""
    sources = {claim.source for claim in writer.group.claims if not claim.is_lasting}
    is_trial = sources == {VERIFY} if sources else writer.delivery.last_source == VERIFY
    return writer.group.control in OF_A_BATTERY or is_trial


def _outlasts_a_stop(claim: Claim) -> bool:
    return claim.is_lasting or claim.is_wish


def leftover(device_id: str, group: Group, cause: str) -> str:
    setting = group.owners_setting
    is_told = setting and setting.value is not None and not forced_power(dict([setting]))
    goal = f" to {setting.value}" if setting and is_told else ""
    return f"{device_id}: {group.control} could not be put back{goal}: {cause}"
