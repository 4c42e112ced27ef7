"""Looks and writes for one group, with what has come of each noted in its record and delivery.

A new command, the reconciler and a stop all write through this. The line has to be held.
"""

import asyncio
from collections.abc import Sequence

from sunwire.control.claims import OWNER, POWER_LIMIT, Claim
from sunwire.control.comparison import Comparison
from sunwire.control.delivery import Delivery
from sunwire.control.ledger import Group, Ledger
from sunwire.control.policy import Policy
from sunwire.control.saver import Patience
from sunwire.control.writer import Writer, result_of
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import DeviceError, OutcomeUnknown, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.look import Look, release_of


class GroupWriter:
    def __init__(
        self, policy: Policy, writer: Writer, ledger: Ledger, group: Group, delivery: Delivery
    ) -> None:
        self.group = group
        self.delivery = delivery
        self.hold = writer.hold
        self.supervised = writer.supervised
        self._policy = policy
        self._device = policy.device
        self._writer = writer
        self._ledger = ledger
        self._now = asyncio.get_running_loop().time

    def command_for(
        self, look: Look, claim: Claim, claims: Sequence[Claim], asked: Command | None = None
    ) -> Command:
        """The write for `claim`, which is in force among `claims`. `asked` is a new command.

        A device with a timer of its own is told when to return, and to what.
        """
        # A timed release of what no claim has set overwrites a setting like any other command.
        ends_a_claim = claim.is_lasting or self.group.is_owed or self.group.lasting is not None
        is_end = ends_a_claim and claim.setting == release_of(look.controls)
        is_protective = claim.control == POWER_LIMIT and claim.source != OWNER
        command = (asked or Command(claim.control, claim.value))._replace(
            until_soc=claim.until_soc,
            stream=claim.stream,
            must_end=not claim.is_lasting,
            is_never_refused=is_end or is_protective,
        )
        if claim.stream:
            lifetime = claim.stream.revert_time
        elif claim.expiry:
            # A revert time of 0 would mean for ever, so at least a second is left.
            lifetime = command.lifetime or max(claim.expiry.due - self._now(), 1)
        else:
            return command
        at_last = [each for each in claims if not (each.expiry or each.stream)]
        after = self.group.setting_among(at_last) or look.unwritten().former
        then = after.value if after and after.control == claim.control else None
        return command._replace(lifetime=lifetime, then=then)

    def patience_for(self, command: Command) -> Patience:
        is_running = self.group.is_owed and (command.stream is not None or command.is_renewal)
        is_release = command.setting == self._policy.release_of(command.control)
        return (
            Patience.FULL if command.must_end and not (is_running or is_release) else Patience.BRIEF
        )

    async def look(self, control: str, *, is_for_command: bool = False) -> Look:
        look = await self._writer.look(control)
        self.delivery.polled = self.polled(control)
        comparison = Comparison(self._policy, self._ledger, self.group, self.delivery, look)
        comparison.make(self._now(), is_for_command=is_for_command)
        return look

    async def write(self, look: Look, command: Command, claim: Claim, *, quietly: bool) -> Result:
        before = look.record
        self.delivery.last_source = claim.source
        try:
            written = await self._writer.write(look, command, claim, quietly=quietly)
        except BaseException as error:
            # A stop can cut a write short too.
            if look.record != before or not isinstance(error, Rejected | DeviceError):
                self._note_unknown_outcome()
            raise
        finally:
            self.group.overwritten = look.record
        result = result_of(written, claim.control)
        if self.group.lasting:
            self.group.lasting.is_pending = True
        self._note_written(claim, result)
        if claim.source == OWNER:
            self._ledger.note_asked(self._device, *claim.setting)
        claim.is_wish = False
        claim.is_pending = self.group.is_unconfirmed and claim.is_lasting
        self.delivery.timer = written.timer
        if claim.stream and claim.stream.revert_time:
            self._ledger.shows_timer = claim.control in written.hints.reverts_to
        return result

    async def put_back(self, look: Look, *, quietly: bool) -> Result:
        control = self.group.former.control if self.group.former else next(iter(look.controls))
        try:
            written = await self._writer.put_back(look, control, quietly=quietly)
        except OutcomeUnknown:
            self._note_unknown_outcome()
            raise
        finally:
            self.group.overwritten = look.record
        if not look.tells and (former := self.group.former):
            self._ledger.note_asked(self._device, *former)  # It is all that is known of the device.
        result = result_of(written, control)
        self._note_written(None, result)
        return result

    def _note_written(self, claim: Claim | None, result: Result) -> None:
        delivery, now = self.delivery, self._now()
        delivery.note_written(claim, result, now)
        delivery.polled = self.polled(claim.control if claim else None)
        if self.group.is_unconfirmed:
            delivery.note_unconfirmed(result, now)
        else:
            delivery.note_confirmed()

    def _note_unknown_outcome(self) -> None:
        """Whatever is in force has to be written again."""
        self.delivery.assume_held(None)
        if self.group.lasting:
            self.group.lasting.is_pending = True

    def polled(self, control: str | None = None) -> Values:
        device = self._device
        members = device.group_members(control or self.group.control or "")
        return {name: device.value_of(name) for name in members}
