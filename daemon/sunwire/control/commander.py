"""The one path of every command to a device: check, queue, claim, save, write and answer.

The claims are in the record of the unit that answers for the device. Whenever the commander takes
charge of a record, after a start, a reload, a rename or a swap alike, it first compares that record
with the device.
"""

import asyncio
import contextlib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from sunwire.control.claims import OWNER, Claim, in_force, is_final, live, persisted_part
from sunwire.control.delivery import Deliveries, Delivery
from sunwire.control.found_values import FoundValues
from sunwire.control.ledger import Group, Ledger, ledger_of
from sunwire.control.policy import Policy
from sunwire.control.reconciler import Reconciler
from sunwire.control.writer import Actuator, Writer
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import Changed, DeviceError, Rejected
from sunwire.state.records import UnitRecord
from sunwire.state.store import Store

Reply = Callable[[Result], None]

_TICK = 0.5
_FIRST_POLL_PATIENCE = 30  # s; a command that has waited for longer may no longer be wanted


class Waiting(NamedTuple):
    command: Command
    source: str
    reply: Reply
    since: float
    unit: UnitRecord | None  # that it is meant for, if that is known


class Commander:
    def __init__(self, policy: Policy, store: Store, actuator: Actuator) -> None:
        self.device = policy.device
        self._policy = policy
        self._store = store
        self._actuator = actuator
        self._writer = Writer(self.device, actuator)
        self._now = asyncio.get_running_loop().time
        self._queue: dict[tuple[str, str], Waiting] = {}  # by control and source
        self._wake = asyncio.Event()
        self._sources: Collection[str] | None = None  # besides the owner; None for any
        self._unit: UnitRecord | None = None  # the record that it has taken charge of
        self._found_values: FoundValues | None = None
        self._has_looked_for_values = False
        self._saved: object = None

    def submit(self, command: Command, reply: Reply, source: str = OWNER) -> None:
        """Calls `reply` exactly once."""
        try:
            self.check(command, source)
        except (Rejected, DeviceError) as error:
            reply(Result.of(error))
            return
        self._drop_waiting(command.control, source)
        waiting = Waiting(command, source, reply, self._now(), self.device.record.expected_unit)
        self._queue[command.control, source] = waiting
        self._wake.set()

    def check(self, command: Command, source: str) -> None:
        """Raises what `submit` would reply at once. Until the first poll, that is little."""
        if not self.device.awaits_first_poll or self.device.access == "read":
            self._policy.check(command, source)

    def resubmit(self, waiting: Waiting) -> None:
        """Takes a command from before a reload, which stays meant for the same unit."""
        self.submit(waiting.command, waiting.reply, waiting.source)
        key = (waiting.command.control, waiting.source)
        if key in self._queue and waiting.unit:
            self._queue[key] = waiting

    async def finish_waiting(self) -> None:
        """Returns once it has begun all commands that do not wait for a first poll."""
        while self._may_serve():
            await asyncio.sleep(_TICK / 10)

    def take_waiting(self) -> list[Waiting]:
        """Hands over the commands that it has not begun, once it has stopped."""
        waiting, self._queue = [*self._queue.values()], {}
        return waiting

    def renew(self, control: str, source: str, seconds: float) -> None:
        """Lets a timed claim that still runs end so long from now, which takes no write."""
        now = self._now()
        for claim in self._claims(control):
            if claim.source == source and claim.expiry and not claim.has_ended(now):
                claim.expiry.renew(now, seconds)

    def withdraw(self, control: str, source: str) -> None:
        """Ends a source's claim now, also while the device is away."""
        self._drop_waiting(control, source)
        if self.claimed(control, source) is not None:
            self._reconciler(control).end(source)
            self._wake.set()

    def keep_only(self, sources: Collection[str]) -> None:
        """The claims of other sources end, since those are no longer configured."""
        self._sources = sources
        self._wake.set()

    def notice_state(self) -> None:
        """The device has a new state. Most have no claims, and need not be woken for that."""
        is_new_unit = self._unit is not self.device.record.unit or not self._has_looked_for_values
        if is_new_unit or self._queue or self._found_values or ledger_of(self.device).groups:
            self._wake.set()

    def claimed(self, control: str, source: str) -> Any:
        claims = live(self._claims(control), self._now())
        return next((claim.value for claim in claims if claim.source == source), None)

    def without(self, control: str, source: str) -> Any:
        """The value that would be in force without this source."""
        others = [claim for claim in self._claims(control) if claim.source != source]
        return in_force(others, self._now()).value if others else self._policy.found(control)

    def due(self, control: str, source: str) -> float | None:
        """When a source's timed claim ends."""
        claims = (claim for claim in self._claims(control) if claim.source == source)
        return next((claim.expiry.due for claim in claims if claim.expiry), None)

    def rewritten_at(self, control: str) -> float | None:
        """When a lost value was last written again. Who spares the device's memory counts that."""
        delivery = self._deliveries().get(control)
        return delivery.rewritten_at if delivery else None

    async def run(self) -> None:
        while True:
            self._wake.clear()
            self.advance(self._now())
            if self._may_serve():
                await self._serve()
            for name in [*ledger_of(self.device).groups]:
                await self._tend(name)
            await self._save()
            if not self._may_serve():
                is_busy = self._queue or ledger_of(self.device).groups
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_TICK if is_busy else None):
                        await self._wake.wait()

    def advance(self, now: float) -> None:
        """Lets time pass: ends what has run out, and reports it."""
        if self._unit is not self.device.record.unit:
            self._take_charge()
        ledger = ledger_of(self.device)
        for name, group in [*ledger.groups.items()]:
            if group.claims:
                self._advance_group(self._reconciler(name), now)
            if not group.claims:
                del ledger.groups[name]
                self._deliveries().pop(name, None)
        self._watch_found_values(ledger, now)
        self._give_up_on_first_poll(now)

    def _take_charge(self) -> None:
        self._unit = self.device.record.unit
        for delivery in self._deliveries().values():
            delivery.is_checked = False
        self._found_values = None
        self._has_looked_for_values = False
        # What is pending is saved before the next write, so that the file knows of this run.
        self._saved = None if ledger_of(self.device).is_pending() else self._persisted_part()

    def _advance_group(self, reconciler: Reconciler, now: float) -> None:
        device = self.device
        if self._sources is not None:
            for claim in [*reconciler.group.claims]:
                if claim.source != OWNER and claim.source not in self._sources:
                    reconciler.end(claim.source)
        is_polled = device.online and not device.is_beyond_access(reconciler.control)
        if is_polled and not reconciler.delivery.is_checked:
            reconciler.check(device, now)
        if reconciler.group.claims:
            reconciler.advance(now)

    def _watch_found_values(self, ledger: Ledger, now: float) -> None:
        if self.device.online and not self._has_looked_for_values:
            self._has_looked_for_values = True
            self._found_values = FoundValues(self.device, ledger, now)
        if self._found_values and not self._found_values.advance(now):
            self._found_values = None

    def _give_up_on_first_poll(self, now: float) -> None:
        for key, waiting in [*self._queue.items()]:
            if self.device.awaits_first_poll and now > waiting.since + _FIRST_POLL_PATIENCE:
                del self._queue[key]
                waiting.reply(Result.of(self._policy.unreachable()))

    def _claims(self, control: str) -> list[Claim]:
        group = ledger_of(self.device).groups.get(control)
        return group.claims if group else []

    def _deliveries(self) -> dict[str, Delivery]:
        return self.device.record.unit.companion(Deliveries).by_group

    def _reconciler(self, name: str) -> Reconciler:
        ledger = ledger_of(self.device)
        group = ledger.groups.setdefault(name, Group())
        delivery = self._deliveries().setdefault(name, Delivery())
        return Reconciler(self._policy, self._writer, ledger, group, delivery)

    def _drop_waiting(self, control: str, source: str) -> None:
        if waiting := self._queue.pop((control, source), None):
            waiting.reply(Result("superseded"))

    def _may_serve(self) -> bool:
        return bool(self._queue) and not self.device.awaits_first_poll

    async def _serve(self) -> None:
        async with self._actuator.hold():
            self.advance(self._now())  # much can have happened during the wait for the line
            if not self._may_serve():
                return
            # Taken only now, so that a burst goes on collapsing while the line is busy.
            waiting = self._queue.pop(next(iter(self._queue)))
            result = Result("failed", error="sunwire stopped during the write; read the state")
            try:
                result = await self._carry_out(waiting)
                self.advance(self._now())
                await self._save()
            except (Rejected, DeviceError) as error:
                result = Result.of(error)
            finally:
                waiting.reply(result)

    async def _carry_out(self, waiting: Waiting) -> Result:
        if waiting.unit not in (None, self.device.record.unit):
            raise Changed("another unit now answers at this address, so nothing was written")
        command = self._policy.check(waiting.command, waiting.source)
        ledger = ledger_of(self.device)
        name = self.device.controls[command.control].group or command.control
        claims = self._policy.claims_after(command, waiting.source, self._claims(name), self._now())
        result = await self._reconciler(name).take(command, claims, self._save, self._store.save)
        if waiting.source == OWNER:
            ledger.asked[command.control] = command.value
        return result

    async def _tend(self, name: str) -> None:
        if not self._needs_line(name):
            return
        async with self._actuator.hold():
            self.advance(self._now())
            if not self._needs_line(name):
                return
            reconciler = self._reconciler(name)
            if not reconciler.delivery.is_checked:
                await self._check_beyond_access(reconciler)
            if reason := reconciler.reason_to_write(self._now()):
                await reconciler.catch_up(reason)
        self.advance(self._now())

    def _needs_line(self, name: str) -> bool:
        if not (self.device.online and self._claims(name)):
            return False
        reconciler, now = self._reconciler(name), self._now()
        if reconciler.delivery.is_checked:
            return reconciler.reason_to_write(now) is not None
        return not reconciler.delivery.is_postponed(now)

    async def _check_beyond_access(self, reconciler: Reconciler) -> None:
        """A command from a time of installer access is undone all the same."""
        try:
            reconciler.check(await self._actuator.look_as_installer(), self._now())
        except DeviceError:
            reconciler.delivery.attempts += 1
            reconciler.delivery.postpone(self._now())

    def _persisted_part(self) -> object:
        """What only the state file could tell after a restart."""
        ledger = ledger_of(self.device)
        pending = [group for group in ledger.groups.values() if not is_final(group.claims)]
        untold = {
            name: ledger.asked.get(name)
            for name, control in self.device.controls.items()
            if control.is_write_only and not control.keep_alive and name in ledger.asked
        }
        claims = [[persisted_part(claim) for claim in group.claims] for group in pending]
        return claims, untold, ledger.shows_timer, {**ledger.reported}

    async def _save(self) -> None:
        if (needed := self._persisted_part()) != self._saved:
            self._saved = needed
            await self._store.save()
