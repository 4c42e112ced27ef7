"""What is put back when sunwire stops, and when it is removed.

A stop may be for good, and then nothing would end a timed charge. So a timed command for a battery
is put back, unless the device's own timer ends it. Its claim stays, and a start within its lifetime
writes it again. A limit is not lifted, since a mere restart would then let power into the grid.

Before sunwire is removed, all claims end.
"""

import asyncio
from collections.abc import Sequence

import structlog

from sunwire.control.claims import Claim, running, winner
from sunwire.control.ledger import Group
from sunwire.control.policy import Policy
from sunwire.control.reconciler import Reconciler
from sunwire.control.writer import Writer
from sunwire.schema.controls import forced_power
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.look import Look

_OF_A_BATTERY = ("battery_mode", "battery_power_setpoint", "battery_window")
_RETRY_DELAY = 0.5  # s
# If a look takes longer than this, a stop has no time for the registers that do nothing.
_SLOW_LOOK = 1  # s

log = structlog.get_logger()


class Stopping:
    """Call its methods once the commander's own task has ended."""

    def __init__(self, policy: Policy, writer: Writer, reconcilers: Sequence[Reconciler]) -> None:
        self._policy = policy
        self._device = policy.device
        self._writer = writer
        self._reconcilers = [each for each in reconcilers if each.group.control]
        self._done: list[Reconciler] = []
        self._cause = self._device.error  # Why the last try has failed.
        self._now = asyncio.get_running_loop().time

    async def end_battery_commands(self) -> None:
        """It tries until it is cancelled."""
        for reconciler in self._reconcilers:
            group = reconciler.group
            if group.control in _OF_A_BATTERY and self._would_stay(group):
                await self._insist(reconciler, is_for_good=False)

    async def end_all(self) -> None:
        """It tries until it is cancelled, and one control that fails holds up no other."""
        await asyncio.gather(*(self._insist(each, is_for_good=True) for each in self._reconcilers))

    def log_what_stays(self) -> None:
        for reconciler in self._reconcilers:
            group = reconciler.group
            if reconciler not in self._done and self._would_stay(group) and group.overwritten:
                log.warning(
                    "a command stays in force until sunwire is back",
                    device=self._device.id,
                    control=group.control,
                    reason=self._why_it_stays(group),
                )

    def leftovers(self) -> list[str]:
        """What `end_all` has not put back, a sentence each."""
        cause = self._cause or "the device has not answered"
        groups = (each.group for each in self._reconcilers if each not in self._done)
        return [leftover(self._device.id, group, cause) for group in groups]

    def _would_stay(self, group: Group) -> bool:
        wishes_an_end = any(
            it.is_pending and it is group.in_force(self._now()) for it in group.claims
        )
        has_timer = group.control in self._device.hints.reverts_to
        return wishes_an_end or (group.is_pending and group.is_owed and not has_timer)

    def _why_it_stays(self, group: Group) -> str:
        if self._device.access == "read":
            return "the device has read access"
        if group.control not in _OF_A_BATTERY:
            return "a stop ends only the commands for a battery"
        return self._cause or "the device has not answered in time"

    async def _insist(self, reconciler: Reconciler, *, is_for_good: bool) -> None:
        if self._device.access == "read":
            self._cause = 'it has access = "read"'
            return
        while control := reconciler.group.control:
            try:
                async with self._writer.hold():
                    with self._writer.supervised():
                        await self._end(reconciler, control, is_for_good)
                break
            except (Rejected, DeviceError) as error:
                self._cause = str(error)
            await asyncio.sleep(_RETRY_DELAY)
        self._done.append(reconciler)

    async def _end(self, reconciler: Reconciler, control: str, is_for_good: bool) -> None:
        group, began_at = reconciler.group, self._now()
        look = await reconciler.look(control)
        if is_for_good:
            self._drop_claims(group)
        else:
            look.is_in_a_hurry = self._now() > began_at + _SLOW_LOOK
            self._policy.forget_lapsed(group)  # Nobody would repeat it.
        left = [each for each in running(group.claims, self._now()) if _outlasts_a_stop(each)]
        claim = winner(left, group.former)
        if claim is None and group.is_owed:
            await reconciler.put_back(look, quietly=False)
        elif claim and claim.is_pending:
            await self._write(reconciler, look, claim)

    async def _write(self, reconciler: Reconciler, look: Look, claim: Claim) -> None:
        command = self._writer.command_for(look, claim, reconciler.group, [claim], None)
        await reconciler.write(look, command, claim, quietly=False)

    def _drop_claims(self, group: Group) -> None:
        """Only a plain setting of the owner's stays, since nothing has to end that."""
        lasting = group.lasting
        is_forced = lasting and (lasting.forces_battery or self._policy.keep_alive(lasting))
        is_of_battery = lasting and lasting.control in _OF_A_BATTERY
        group.drop(*(each for each in group.claims if not _outlasts_a_stop(each)))
        if lasting and (is_forced or (is_of_battery and group.is_owed)):
            release = self._policy.release_of(lasting.control)
            group.claims = [Claim.lasting(release)] if release else []


def _outlasts_a_stop(claim: Claim) -> bool:
    return claim.is_lasting or claim.is_pending


def leftover(device_id: str, group: Group, cause: str) -> str:
    setting = group.owners_setting
    is_told = setting and setting.value is not None and not forced_power(dict([setting]))
    goal = f" to {setting.value}" if setting and is_told else ""
    return f"{device_id}: {group.control} could not be put back{goal}: {cause}"
