"""A command's new claim: saving it, writing it, and what is left on record if the write fails.

A write can fail in three ways:

- Nothing has landed. The claims are as they were before.
- It may have landed. A timed claim then stays, so that it ends. Nothing is owed for a lasting one.
- A part of it may have landed. That can be a state which nobody has asked for, such as a new
  direction with an old power. So what was in force before is written again, as soon as it can be.
"""

import asyncio

import structlog
from msgspec import structs

from sunwire.control import evidence
from sunwire.control.claims import Claim, Setting, all_lasting, in_force
from sunwire.control.policy import Policy
from sunwire.control.reconciler import Reconciler
from sunwire.control.saver import Saver
from sunwire.control.writer import Writer
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import DeviceError, OutcomeUnknown, PartlyWritten, Rejected

log = structlog.get_logger()


class Intake:
    """Make a new one for each command."""

    def __init__(
        self, policy: Policy, writer: Writer, saver: Saver, reconciler: Reconciler
    ) -> None:
        self._policy = policy
        self._device = policy.device
        self._writer = writer
        self._saver = saver
        self._reconciler = reconciler
        self._group = reconciler.group
        self._delivery = reconciler.delivery
        self._before = reconciler.group.claims
        self._now = asyncio.get_running_loop().time

    async def take(self, command: Command, claims: list[Claim]) -> Result:
        """Puts `claims` in place of the present ones. The last of them is the command's."""
        if not self._before:
            self._begin_group(claims)
        if all_lasting(claims):
            return await self._take_lasting(command, claims)
        return await self._take_revocable(command, claims)

    def _begin_group(self, claims: list[Claim]) -> None:
        """If there are several claims, the first is the owner's value as it was just found."""
        is_temporary = claims[0].control in self._device.hints.reverts_to
        is_held = len(claims) > 1 and not is_temporary
        self._delivery.assume_held(claims[0] if is_held else None)
        self._delivery.is_compared = True

    async def _take_lasting(self, command: Command, claims: list[Claim]) -> Result:
        """Once the write has succeeded, nothing is owed, and only then does the claim stand.

        Until then, a timed claim that this one replaces must still be able to end.
        """
        claim = claims[-1]
        if not self._before and self._may_stop_halfway(claim):
            # A crash between two of its writes has to find it on record, so that it is taken back.
            self._end_at_once(claims)
            await self._saver.save_if_changed()
        result = await self._write(command, claims)
        timed = next((each for each in self._before if each.expiry), None)
        if timed and result.status != "ok":
            if command.control in self._device.hints.believed:
                # Either the read-back is old, or the device has discarded the write. So the new
                # value is written once more when the timed one would have ended.
                claim = structs.replace(
                    claim, expiry=timed.expiry, then=claim.setting, is_withdrawn=True
                )
            elif evidence.shows(self._device, timed.setting):
                return result
        self._group.claims = [*claims[:-1], claim]
        self._reconciler.note_written(claim, result)
        return result

    async def _take_revocable(self, command: Command, claims: list[Claim]) -> Result:
        """Something will have to be undone, so the save comes first, and no crash can lose that."""
        claim = claims[-1]
        # After a crash between the save and the write, the device still shows the last claim.
        replaced = self._delivery.written
        if self._before and replaced and replaced.setting not in self._group.also_ours:
            self._group.also_ours.append(replaced.setting)
        self._group.claims = claims
        await self._saver.save_if_changed()

        if in_force(claims, self._now()) is not claim:
            if not claim.stream:
                log.info("a lower limit stays in force", device=self._device.id, asked=claim.value)
            return Result("ok", command.value)

        result = await self._write(command, claims)
        self._reconciler.note_written(claim, result)
        if self._group.also_ours and not claim.stream:
            # The device has made another value of it. Unless that is saved, a restart would take it
            # for someone else's.
            await self._saver.save()
        return result

    async def _write(self, command: Command, claims: list[Claim]) -> Result:
        claim = claims[-1]
        try:
            return await self._writer.write(command, claim, claims, quietly=bool(claim.stream))
        except PartlyWritten as error:
            self._group.is_partly_written = True
            if self._before and not self._is_release(claim):
                self._take_back(claims)
            else:
                self._end_at_once(claims)
            remedy = "finished" if self._is_release(claim) else "taken back"
            raise PartlyWritten(f"{error}; it is {remedy} as soon as the device allows") from None
        except (Rejected, DeviceError) as error:
            if isinstance(error, OutcomeUnknown) and not claim.is_lasting:
                self._keep_possibly_written(claim)
            else:
                self._take_back(claims)
            raise

    def _keep_possibly_written(self, claim: Claim) -> None:
        """It may have landed, so it has to end. If it has not, the one that it replaces has to."""
        for earlier in self._before:
            if earlier.source == claim.source and earlier.expiry and claim.expiry:
                claim.expiry.end_no_later_than(earlier.expiry)
        self._delivery.note_written(claim, None, self._now())

    def _take_back(self, claims: list[Claim]) -> None:
        """The command has failed. A claim that was withdrawn during the attempt stays withdrawn."""
        before = self._before
        withdrawn = [claim.source for claim in claims if claim.is_withdrawn and claim not in before]
        self._group.claims = before
        for source in withdrawn:
            self._reconciler.withdraw(source)

    def _end_at_once(self, claims: list[Claim]) -> None:
        """Puts the new claim on record as one that has ended, so that its end is owed."""
        claim = claims[-1]
        self._group.claims = list(claims)
        self._reconciler.withdraw(claim.source, self._setting_after(claim))

    def _setting_after(self, claim: Claim) -> Setting | None:
        if not claim.is_lasting:
            return claim.then
        if self._is_release(claim):
            return claim.setting
        try:
            return self._policy.as_found(claim.control)
        except Rejected:
            return claim.setting  # There is no known way back, so it is finished instead.

    def _may_stop_halfway(self, claim: Claim) -> bool:
        """A value that the device already has takes no write."""
        takes_several_writes = self._device.controls[claim.control].takes_several_writes
        return takes_several_writes and not evidence.shows(self._device, claim.setting)

    def _is_release(self, claim: Claim) -> bool:
        """Half a release is finished, since to take it back would force the device again."""
        control = self._device.controls.get(claim.control)
        return claim.is_lasting and control is not None and claim.value == control.release
