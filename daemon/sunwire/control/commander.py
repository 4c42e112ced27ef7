"""The one path of every command to a device, and the task that looks after its claims.

The owner sends `power_limit` 60 for 15 minutes:

1. `submit` has the policy check it, and puts it in the queue.
2. `run` takes the line, and with it the oldest command.
3. The intake reads the 100 that it is about to overwrite, and has that saved. Meanwhile the line is
   free, and `run` goes on with its other work.
4. With the line again, the intake finds the 100 unchanged, writes 60, and makes that a claim. The
   result goes to the caller.
5. From then on, `run` asks the reconciler twice a second whether another write is due. After the
   15 minutes, that puts back the 100.

The claims are in the record of the unit that answers for the device. Whenever the commander takes
charge of a record, after a start, a reload, a rename or a swap alike, it first compares that record
with the device.
"""

import asyncio
import contextlib
from collections.abc import Collection
from typing import Any

import structlog

from sunwire.control import holders, notes
from sunwire.control.backlog import Backlog
from sunwire.control.claims import OWNER, Claim, contenders, running
from sunwire.control.command_queue import Reply, Waiting
from sunwire.control.delivery import Deliveries, Delivery
from sunwire.control.found_values import FoundValues
from sunwire.control.group_writer import GroupWriter
from sunwire.control.intake import Intake
from sunwire.control.ledger import Group, ledger_of
from sunwire.control.policy import Policy
from sunwire.control.reconciler import Reconciler
from sunwire.control.saver import Saver
from sunwire.control.stopping import Stopping
from sunwire.control.wear import Wear
from sunwire.control.writer import Actuator, Writer
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import Changed, DeviceError, Rejected
from sunwire.state.records import UnitRecord
from sunwire.state.store import HEALTHY_SAVE, Store
from sunwire.wakeup import Wakeup

# While there are claims or commands, they are looked at this often.
_TICK = 0.5  # s
# A command that has waited for longer than this may no longer be wanted.
_LONGEST_WAIT_FOR_FIRST_POLL = 30  # s
_STRANDED = "timed commands cannot be undone with read access, and wait until it is raised"
_CUT_SHORT = "sunwire stopped during the write; read the state"
_WRITTEN_LATER = "any earlier command has ended, and this is written as soon as the device answers"

log = structlog.get_logger()


class Commander:
    def __init__(self, policy: Policy, store: Store, actuator: Actuator) -> None:
        self.device = policy.device
        self._policy = policy
        self._wakeup = Wakeup()
        self._wear = Wear(self.device)
        self._writer = Writer(self.device, actuator, self._wear)
        self._saver = Saver(self.device, store, self._wakeup.ring)
        self._backlog = Backlog()
        self._now = asyncio.get_running_loop().time
        # The sources besides the owner that are configured. Until they are named, all may claim.
        self._sources: Collection[str] | None = None
        self._unit: UnitRecord | None = None  # The record that it has taken charge of.
        self._found_values: FoundValues | None = None  # It is dropped when it has done its job.
        self._last_note: str | None = None

    # What the sources of commands call.

    def submit(self, command: Command, reply: Reply, source: str = OWNER) -> None:
        """Calls `reply` exactly once."""
        self._enqueue(command, source, reply, self._now(), self.device.record.expected_unit)

    def check(self, command: Command, source: str) -> None:
        """Raises what `submit` would reply at once.

        Until the first poll, nobody knows which controls there are, so a command waits for that.
        """
        if not self.device.awaits_first_poll or self.device.access == "read":
            self._policy.check(command, source)

    def renew(self, control: str, source: str, seconds: float) -> None:
        """Lets a timed claim that still runs end so long from now, which takes no write."""
        now = self._now()
        for claim in self._claims(control):
            if claim.source == source and claim.expiry and not claim.has_ended(now):
                claim.expiry.renew(now, seconds)

    def withdraw(self, control: str, source: str) -> None:
        """Ends a source's claim now. If the device is away, the write follows when it is back."""
        self._backlog.supersede(control, source)
        if self.claimed(control, source) is not None:
            self._reconciler(control).withdraw(source)
            self._wakeup.ring()

    def claimed(self, control: str, source: str) -> Any:
        """The value that a source claims, or None."""
        claims = contenders(running(self._claims(control), self._now()))
        return next((claim.value for claim in claims if claim.source == source), None)

    def value_without(self, control: str, source: str) -> Any:
        """The value that would be in force without this source."""
        group = ledger_of(self.device).groups.get(control)
        others = [it for it in running(self._claims(control), self._now()) if it.source != source]
        setting = group.setting_among(others) if group else None
        return setting.value if setting else self._policy.unclaimed_value(control)

    def due(self, control: str, source: str) -> float | None:
        """When a source's timed claim ends."""
        for claim in self._claims(control):
            if claim.source == source and claim.expiry:
                return claim.expiry.due
        return None

    def rewritten_at(self, control: str) -> float | None:
        """When a value that the device had lost was last written again."""
        delivery = self._deliveries().get(control)
        return delivery.rewritten_at if delivery else None

    # What the daemon and the dispatcher call.

    def keep_only(self, sources: Collection[str]) -> None:
        """The claims of other sources end, since those are no longer configured."""
        self._sources = sources
        self._wakeup.ring()

    def report_stranded_claims(self) -> None:
        """With read access nothing is written, not even the end of a command."""
        ledger = ledger_of(self.device)
        if self.device.access == "read" and ledger.is_pending():
            self.device.claims = holders.describe(self._policy, self._now())
            self.device.set_alarms([_STRANDED])
        elif ledger.groups and _STRANDED in self.device.health.alarms:
            self.device.set_alarms([])

    def notice_state(self) -> None:
        """The device has a new state. Most have no claims, and need not be woken for that."""
        self._wear.advance()
        is_new_unit = self._unit is not self.device.record.unit
        if is_new_unit or self._found_values or self._has_work():
            self._wakeup.ring()

    async def finish_waiting(self) -> None:
        """Returns once it has begun all commands that wait for neither a first poll nor a stall."""
        give_up_on_disk_at = self._now() + HEALTHY_SAVE
        while self._servable() or (self._backlog.has_begun() and self._now() < give_up_on_disk_at):
            await asyncio.sleep(_TICK / 10)

    def take_waiting(self) -> list[Waiting]:
        """Hands over the commands that it has not written, once it has stopped."""
        return self._backlog.take_all()

    def resubmit(self, waiting: Waiting) -> None:
        """Takes a command from before a reload, which stays meant for the same unit."""
        if waiting.unit:
            command, source, reply, since, unit, *_ = waiting
            self._enqueue(command, source, reply, since, unit)
        else:
            self.submit(waiting.command, waiting.reply, waiting.source)

    def stopping(self) -> Stopping:
        names = list(ledger_of(self.device).groups)
        return Stopping(self._policy, [self._group_writer(name) for name in names])

    async def run(self) -> None:
        while True:
            self._wakeup.clear()
            self._advance()
            if self._servable():
                await self._serve_oldest()
            for name in list(ledger_of(self.device).groups):
                await self._act_if_due(name)
            self._saver.save_if_changed()
            if not self._servable():
                next_look = self._now() + _TICK if self._has_work() else None
                await self._wakeup.sleep(until=next_look)

    def _has_work(self) -> bool:
        return bool(self._backlog or ledger_of(self.device).groups)

    # Time passes.

    def _advance(self) -> None:
        """Ends what has run out, and reports it. Nothing here waits, or writes to the device."""
        now = self._now()
        if self._unit is not self.device.record.unit:
            self._take_charge()
        groups = ledger_of(self.device).groups
        for name, group in list(groups.items()):
            self._advance_group(self._reconciler(name), now)
            if group.is_empty and not self._backlog.has_begun(name):
                del groups[name]
                self._deliveries().pop(name, None)
        if self._found_values:
            self._found_values.advance(now)
            if self._found_values.is_done:
                self._found_values = None
        if self.device.awaits_first_poll:
            for waiting in self._backlog.queue.take_overdue(_LONGEST_WAIT_FOR_FIRST_POLL, now):
                waiting.reply(self._failure(waiting, self._policy.unreachable()))
        self.device.publish_claims(holders.describe(self._policy, now))

    def _take_charge(self) -> None:
        self._unit = self.device.record.unit
        for delivery in self._deliveries().values():
            delivery.is_compared = False
        self._found_values = FoundValues(self.device, ledger_of(self.device))
        self._saver.start()

    def _advance_group(self, reconciler: Reconciler, now: float) -> None:
        if self._sources is not None:
            for claim in list(reconciler.group.claims):
                if claim.source != OWNER and claim.source not in self._sources:
                    reconciler.withdraw(claim.source)
        reconciler.advance(now)

    # A new command is carried out.

    def _enqueue(
        self, command: Command, source: str, reply: Reply, since: float, unit: UnitRecord | None
    ) -> None:
        group = self.device.group_of(command.control)
        is_release = self._policy.as_release(command, source) is not None
        waiting = Waiting(command, source, reply, since, unit, group, is_release)
        try:
            if is_release:
                for name in self.device.group_members(command.control):
                    self._backlog.supersede(name, source)
                self._end_claim(waiting)
            self.check(command, source)
        except (Rejected, DeviceError) as error:
            reply(self._failure(waiting, error))
        else:
            self._backlog.queue.put(waiting)
        self._wakeup.ring()

    def _end_claim(self, waiting: Waiting) -> bool:
        """Puts a wish to end something in place of the owner's claim, so that it is never lost."""
        release = self._policy.as_release(waiting.command, waiting.source)
        if release is None or not self._is_for_this_unit(waiting):
            return False
        claim = self._policy.claim_for(release, OWNER, self._now())
        claim.is_wish = True
        claim.is_pending = claim.is_lasting
        group = self._group_writer(waiting.group).group
        group.claims = self._policy.claims_with(claim, group.claims)
        self._saver.save_if_changed()
        return True

    def _failure(self, waiting: Waiting, error: Rejected | DeviceError) -> Result:
        """A command that was under way may have come between, so the wish is noted once more."""
        with contextlib.suppress(Rejected):
            if isinstance(error, DeviceError) and self._end_claim(waiting):
                return Result("failed", error=f"{error}; {_WRITTEN_LATER}")
        return Result.of(error)

    def _is_for_this_unit(self, waiting: Waiting) -> bool:
        return waiting.unit is None or waiting.unit is self.device.record.unit

    def _servable(self) -> set[str]:
        return self._backlog.ready_groups(self._now(), may_begin=not self.device.awaits_first_poll)

    async def _serve_oldest(self) -> None:
        async with self._writer.hold():
            self._advance()  # Much can have happened during the wait for the line.
            if not (groups := self._servable()):
                return
            # It is taken only now, so that a newer one could supersede it while the line was busy.
            intake = self._backlog.oldest(groups, self._begin)
            try:
                result = await self._carry_out(intake)
            except (Rejected, DeviceError) as error:
                result = self._failure(intake.waiting, error)
            except asyncio.CancelledError:
                self._backlog.finish(intake)
                intake.waiting.reply(Result("failed", error=_CUT_SHORT))
                raise
            if result is None:
                return
            self._backlog.finish(intake)
        await self._reply_once_saved(intake.waiting, result)

    def _begin(self, waiting: Waiting) -> Intake:
        return Intake(waiting, self._policy, self._group_writer(waiting.group), self._saver)

    async def _carry_out(self, intake: Intake) -> Result | None:
        """None means that it has to wait for the disk."""
        waiting = intake.waiting
        if intake.is_unwanted:
            return Result("superseded")
        group = ledger_of(self.device).groups.get(waiting.group)
        if group is not intake.group or not self._is_for_this_unit(waiting):
            raise Changed("another unit now answers at this address, so nothing was written")
        command = self._policy.check(waiting.command, waiting.source)
        result = await intake.try_now(command)
        if result and result.status != "superseded" and waiting.source == OWNER:
            ledger_of(self.device).asked[command.control] = command.value
            result = notes.annotated(result, command, self.device, intake.group, self._now())
            self._log_note(command, result.note)
        return result

    async def _reply_once_saved(self, waiting: Waiting, result: Result) -> None:
        """On a healthy disk, a command that has its result outlasts a crash."""
        try:
            self._advance()
            if result.status == "unverified" and not waiting.command.stream:
                self._saver.save()  # The driver remembers a write that it has not seen.
            self._saver.save_if_changed()
            if not waiting.command.stream:
                await self._saver.store.wait_briefly()
            if (trouble := self._saver.store.trouble) and waiting.source == OWNER:
                is_timed = self.due(waiting.group, OWNER) is not None
                result = notes.with_disk_trouble(result, trouble, waiting.is_release, is_timed)
        finally:
            waiting.reply(result)

    def _log_note(self, command: Command, note: str | None) -> None:
        """An automation does not read its results. It repeats itself, so a note is logged once."""
        if note and note != self._last_note:
            log.warning(note, device=self.device.id, control=command.control)
            self._last_note = note

    # An earlier claim needs a write: it has ended, is to be repeated, or was lost.

    async def _act_if_due(self, name: str) -> None:
        if not self._needs_line(name):
            return
        async with self._writer.hold():
            self._advance()  # Much can have happened during the wait for the line.
            if self._needs_line(name):
                await self._reconciler(name).act(may_save=not self._backlog.has_begun(name))
        self._advance()

    def _needs_line(self, name: str) -> bool:
        """A wish to end something is a claim already, and is not to be written twice."""
        if name not in ledger_of(self.device).groups or self._backlog.has_release(name):
            return False
        return self._reconciler(name).reason_to_act(self._now()) is not None

    # What is on record for a group. A control that is in no group is a group under its own name.

    def _claims(self, name: str) -> list[Claim]:
        group = ledger_of(self.device).groups.get(name)
        return group.claims if group else []

    def _deliveries(self) -> dict[str, Delivery]:
        return self.device.record.unit.companion(Deliveries).by_group

    def _group_writer(self, name: str) -> GroupWriter:
        ledger = ledger_of(self.device)
        group = ledger.groups.setdefault(name, Group())
        delivery = self._deliveries().setdefault(name, Delivery())
        return GroupWriter(self._policy, self._writer, ledger, group, delivery)

    def _reconciler(self, name: str) -> Reconciler:
        writer = self._group_writer(name)
        return Reconciler(self._policy, writer, self._saver, ledger_of(self.device))
