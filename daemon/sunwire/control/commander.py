"""The one path of every command to a device, and the task that looks after its claims.

The owner sends `power_limit` 60 for 15 minutes:

1. `submit` has the policy check it, and puts it in the queue.
2. `run` has `new_commands` take the line, and with it the oldest command.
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
from collections.abc import Collection
from typing import Any

from sunwire.control import following, holders
from sunwire.control.backlog import Backlog
from sunwire.control.claims import OWNER, contenders, running
from sunwire.control.command_queue import Reply, Waiting
from sunwire.control.found_values import FoundValues
from sunwire.control.groups import Groups
from sunwire.control.ledger import ledger_of
from sunwire.control.new_commands import NewCommands
from sunwire.control.policy import Policy
from sunwire.control.reconciler import Reconciler
from sunwire.control.saver import Saver
from sunwire.control.stopping import Stopping
from sunwire.control.wear import Wear
from sunwire.control.writer import Actuator, Writer
from sunwire.schema.commands import Command
from sunwire.schema.controls import SETPOINT
from sunwire.schema.fields import Values
from sunwire.state.records import UnitRecord
from sunwire.state.store import HEALTHY_SAVE, Store
from sunwire.wakeup import Wakeup

# While there are claims or commands, they are looked at this often.
_TICK = 0.5  # s
_STRANDED = "timed commands cannot be undone with read access, and wait until it is raised"


class Commander:
    def __init__(self, policy: Policy, store: Store, actuator: Actuator) -> None:
        self.device = policy.device
        self._policy = policy
        self._wakeup = Wakeup()
        self._wear = Wear(self.device)
        self._saver = Saver(self.device, store, self._wakeup.ring)
        self._writer = Writer(self.device, actuator, self._wear)
        self._groups = Groups(policy, self._writer, self._saver)
        self._backlog = Backlog()
        self._new = NewCommands(policy, self._groups, self._backlog, self._saver, self._advance)
        self._now = asyncio.get_running_loop().time
        # The sources besides the owner that are configured. Until they are named, all may claim.
        self._sources: Collection[str] | None = None
        self._unit: UnitRecord | None = None  # The record that it has taken charge of.
        self._found_values: FoundValues | None = None  # It is dropped when it has done its job.

    # What the sources of commands call.

    def submit(self, command: Command, reply: Reply, source: str = OWNER) -> None:
        """Calls `reply` exactly once."""
        self._new.enqueue(command, source, reply, self._now(), self.device.record.expected_unit)
        self._wakeup.ring()

    def check(self, command: Command, source: str) -> None:
        """Raises what `submit` would reply at once."""
        self._new.check(command, source)

    def renew(self, control: str, source: str, seconds: float) -> None:
        """Lets a timed claim that still runs end so long from now, which takes no write."""
        now = self._now()
        for claim in self._groups.claims(control):
            if claim.source == source and claim.expiry and not claim.has_ended(now):
                claim.expiry.renew(now, seconds)

    def withdraw(self, control: str, source: str) -> None:
        """Ends a source's claim now. If the device is away, the write follows when it is back."""
        self._backlog.supersede(control, source)
        group = self.device.group_of(control)
        if self.claimed(group, source) is not None:
            self._groups.reconciler(group).withdraw(source)
            self._wakeup.ring()

    def end_timed(self, control: str) -> bool:
        """Ends the owner's timed command as if its time were over. Returns whether there is one."""
        group = ledger_of(self.device).groups.get(self.device.group_of(control))
        if group is None or group.timed is None:
            return False
        self._backlog.supersede(control, OWNER)
        group.timed.withdraw(self._now())
        self._wakeup.ring()
        return True

    def claimed(self, control: str, source: str) -> Any:
        """The value that a source claims, or None."""
        claims = contenders(running(self._groups.claims(control), self._now()))
        return next((claim.value for claim in claims if claim.source == source), None)

    def value_without(self, control: str, source: str) -> Any:
        """The value that would be in force without this source."""
        group = ledger_of(self.device).groups.get(control)
        others = [
            it for it in running(self._groups.claims(control), self._now()) if it.source != source
        ]
        setting = group.setting_among(others) if group else None
        return setting.value if setting else self._policy.unclaimed_value(control)

    def due(self, control: str, source: str) -> float | None:
        """When a source's timed claim ends."""
        return self._groups.due(control, source)

    async def read_registers(self, control: str) -> Values:
        """What a command for this control may write, as the device holds it now."""
        async with self._writer.hold():
            with self._writer.supervised():
                return (await self._writer.look(control)).registers

    def rewritten_at(self, control: str) -> float | None:
        """When a value that the device had lost was last written again."""
        delivery = self._groups.deliveries.get(control)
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
            for cause in ("following", "wear"):  # Nothing would end these without commands.
                self.device.set_alarms(cause, [])
            self.device.set_alarms("access", [_STRANDED])
        elif ledger.groups:
            self.device.set_alarms("access", [])

    def notice_state(self) -> None:
        """The device has a new state. Most have no claims, and need not be woken for that."""
        self._wear.advance()
        is_new_unit = self._unit is not self.device.record.unit
        if is_new_unit or self._found_values or self._has_work():
            self._wakeup.ring()

    async def finish_waiting(self) -> None:
        """Returns once it has begun all commands that wait for neither a first poll nor a stall."""
        give_up_on_disk_at = self._now() + HEALTHY_SAVE
        while self._new.ready() or (self._backlog.has_begun() and self._now() < give_up_on_disk_at):
            await asyncio.sleep(_TICK / 10)

    def take_waiting(self) -> list[Waiting]:
        """Hands over the commands that it has not written, once it has stopped."""
        return self._backlog.take_all()

    def resubmit(self, waiting: Waiting) -> None:
        """Takes a command from before a reload, which stays meant for the same unit."""
        if waiting.unit:
            command, source, reply, since, unit, *_ = waiting
            self._new.enqueue(command, source, reply, since, unit)
            self._wakeup.ring()
        else:
            self.submit(waiting.command, waiting.reply, waiting.source)

    def stopping(self) -> Stopping:
        names = list(ledger_of(self.device).groups)
        return Stopping(self._policy, [self._groups.writer(name) for name in names])

    async def run(self) -> None:
        while True:
            self._wakeup.clear()
            self._advance()
            if self._new.ready():
                await self._new.serve_oldest()
            for name in list(ledger_of(self.device).groups):
                await self._act_if_due(name)
            self._saver.save_if_changed()
            if not self._new.ready():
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
            self._advance_group(self._groups.reconciler(name), now)
            if group.is_empty and not self._backlog.has_begun(name):
                del groups[name]
                self._groups.deliveries.pop(name, None)
        if self._found_values:
            self._found_values.advance(now)
            if self._found_values.is_done:
                self._found_values = None
        self._watch_battery(now)
        self._new.fail_overdue(now)
        self.device.publish_claims(holders.describe(self._policy, now))

    def _watch_battery(self, now: float) -> None:
        name = self.device.group_of(SETPOINT)
        group = ledger_of(self.device).groups.get(name)
        claim = group.in_force(now) if group else None
        following.watch(self.device, claim, self._groups.deliveries.get(name), now)

    def _take_charge(self) -> None:
        self._unit = self.device.record.unit
        for delivery in self._groups.deliveries.values():
            delivery.is_compared = False
        self._found_values = FoundValues(self.device, ledger_of(self.device))
        self._saver.start()

    def _advance_group(self, reconciler: Reconciler, now: float) -> None:
        if self._sources is not None:
            for claim in list(reconciler.group.claims):
                if claim.source != OWNER and claim.source not in self._sources:
                    reconciler.withdraw(claim.source)
        reconciler.advance(now)

    # An earlier claim needs a write: it has ended, is to be repeated, or was lost.

    async def _act_if_due(self, name: str) -> None:
        if not self._needs_line(name):
            return
        async with self._groups.hold():
            self._advance()  # Much can have happened during the wait for the line.
            if self._needs_line(name):
                await self._groups.reconciler(name).act(may_save=not self._backlog.has_begun(name))
        self._advance()

    def _needs_line(self, name: str) -> bool:
        """A wish to end something is a claim already, and is not to be written twice."""
        if name not in ledger_of(self.device).groups or self._backlog.has_release(name):
            return False
        return self._groups.reconciler(name).reason_to_act(self._now()) is not None
