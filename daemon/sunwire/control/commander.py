"""The one path of every command: check, queue, claim, save, write and answer."""

import asyncio
import contextlib
from collections.abc import Callable, Collection
from contextlib import AbstractAsyncContextManager
from typing import Any

import structlog

from sunwire.control.claims import OWNER, Ledger, essence, in_force, is_final, live
from sunwire.control.policy import Policy
from sunwire.control.slot import Slot, Write
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.state.store import Store

Reply = Callable[[Result], None]
Hold = Callable[[], AbstractAsyncContextManager[Any]]

_TICK = 0.5
_STOPPING = Result("failed", error="sunwire is stopping")

log = structlog.get_logger()


class Commander:
    def __init__(
        self,
        policy: Policy,
        store: Store,
        write: Write,
        hold: Hold = contextlib.nullcontext,
        former: "Commander | None" = None,
    ) -> None:
        """`former` is the one that a reload replaces."""
        self.device = policy.device
        self._policy, self._store, self._write, self._hold = policy, store, write, hold
        self._ledger = store.section(self.device.id, Ledger)
        self._queue: dict[tuple[str, str], tuple[Command, Reply]] = {}  # by control and source
        self._loop = asyncio.get_running_loop()
        self._wake = asyncio.Event()
        self._has_stopped = False
        self._slots: dict[str, Slot] = {}
        self._sources: Collection[str] = ()
        if not former:
            self._ledger.drop_final()
        self._resume(has_crashed=store.has_crashed and not former)
        for key, slot in self._slots.items():
            if former and key in former._slots:
                slot.alive_at = former._slots[key].alive_at
        self._saved = self._essence()

    def inherit(self, ledger: Ledger) -> None:
        """Takes on what was claimed of this unit under another id."""
        ledger.drop_final()
        self._ledger.claims, self._ledger.claimed_generation = ledger.claims, self.device.generation
        self._ledger.asked.clear()
        self._ledger.asked.update(ledger.asked)
        self._resume(self._store.has_crashed)
        self.keep_only(self._sources)
        self._wake.set()

    def submit(self, command: Command, reply: Reply, source: str = OWNER) -> None:
        """Calls `reply` exactly once."""
        try:
            command = self._policy.check(command, source)
        except (Rejected, DeviceError) as error:
            reply(Result.of(error))
            return
        self._drop_waiting(command.control, source)
        if self._has_stopped:
            reply(_STOPPING)
        else:
            self._queue[command.control, source] = (command, reply)
            self._wake.set()

    def check(self, command: Command, source: str) -> None:
        """Raises what `submit` would reply at once."""
        self._policy.check(command, source)

    def extend(self, control: str, source: str, lifetime: float) -> None:
        """Gives a timed claim that still runs a new lifetime, which takes no write."""
        now = self._loop.time()
        for claim in self._slot(control).claims:
            if claim.source == source and claim.term and not claim.has_ended(now):
                claim.term.lifetime = lifetime
                claim.term.renew(now)

    def withdraw(self, control: str, source: str) -> None:
        """Ends a source's claim now, also while the device is away."""
        self._drop_waiting(control, source)
        if self.claimed(control, source) is not None:
            self._slots[control].end(source)
            self._wake.set()

    def keep_only(self, sources: Collection[str]) -> None:
        """Ends the claims of sources that are no longer configured."""
        self._sources = sources
        for slot in self._slots.values():
            for source in {claim.source for claim in slot.claims} - {OWNER, *sources}:
                slot.end(source)

    def claimed(self, control: str, source: str) -> Any:
        claims = live(self._slot(control).claims, self._loop.time())
        return next((claim.value for claim in claims if claim.source == source), None)

    def without(self, control: str, source: str) -> Any:
        """The value that would be in force without this source."""
        others = [claim for claim in self._slot(control).claims if claim.source != source]
        return in_force(others, self._loop.time()).value if others else self._policy.found(control)

    async def run(self) -> None:
        try:
            while True:
                self._wake.clear()
                if self._queue:
                    await self._serve()
                for key in list(self._slots):
                    await self._tend(key)
                await self._save()
                if not self._queue:
                    is_busy = any(slot.claims for slot in self._slots.values())
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(_TICK if is_busy else None):
                            await self._wake.wait()
        finally:
            self._has_stopped = True
            for _, reply in self._queue.values():
                reply(_STOPPING)

    def _resume(self, has_crashed: bool) -> None:
        self._ledger.resume(self._loop.time(), has_crashed)
        claims = self._ledger.claims.items()
        self._slots = {
            key: Slot(self._policy, self._write, each, has_crashed) for key, each in claims
        }
        if self.device.access == "read":
            self._drop_claims("with read access")

    def _slot(self, key: str) -> Slot:
        if self._ledger.claimed_generation != self.device.generation:
            self._ledger.claimed_generation = self.device.generation
            self._ledger.asked.clear()
            self._drop_claims("on another unit")
        if key not in self._slots:
            self._slots[key] = Slot(
                self._policy, self._write, self._ledger.claims.setdefault(key, [])
            )
        self._slots[key].refresh()
        return self._slots[key]

    def _drop_claims(self, where: str) -> None:
        if self._ledger.is_pending():
            log.warning(f"timed commands cannot be undone {where}", device=self.device.id)
        self._ledger.claims, self._slots = {}, {}

    def _drop_waiting(self, control: str, source: str) -> None:
        if waiting := self._queue.pop((control, source), None):
            waiting[1](Result("superseded"))

    async def _serve(self) -> None:
        async with self._hold():
            if not self._queue:
                return
            # Taken only now, so that a burst goes on collapsing while the line is busy.
            name, source = next(iter(self._queue))
            command, reply = self._queue.pop((name, source))
            result = Result("failed", error="sunwire stopped during the write; read the state")
            try:
                command = self._policy.check(command, source)
                slot = self._slot(self.device.controls[name].group or name)
                claims = self._policy.claims_after(command, source, slot.claims, self._loop.time())
                result = await slot.take(command, claims, self._save)
                if source == OWNER:
                    self._ledger.asked[name] = command.value
                await self._save()
            except (Rejected, DeviceError) as error:
                result = Result.of(error)
            finally:
                reply(result)

    async def _tend(self, key: str) -> None:
        result = None
        if self._slot(key).is_due():
            async with self._hold():  # while this waits, another unit may take the device's place
                result = await slot.catch_up() if (slot := self._slot(key)).is_due() else None
        self._slot(key).close(result)

    def _essence(self) -> object:
        """What only the state file could tell after a restart."""
        claims, controls = self._ledger.claims.values(), self.device.controls
        untold = {
            name for name, each in controls.items() if each.is_write_only and not each.keep_alive
        }
        asked = {name: value for name, value in self._ledger.asked.items() if name in untold}
        return [[*map(essence, each)] for each in claims if not is_final(each)], asked

    async def _save(self) -> None:
        if (needed := self._essence()) != self._saved:
            self._saved = needed
            await self._store.save()
