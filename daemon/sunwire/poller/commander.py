"""The one path of every command: check, queue, write, read back, publish, and undo in time.

A control can have two leases. The user's ends a timed command. The regulator's lies on top of the
user's own value, never exceeds it, and returns to it.
"""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple

import structlog

from sunwire.poller.leases import LeaseClock
from sunwire.poller.policy import REGULATED, Policy
from sunwire.poller.store import Lease, Store
from sunwire.poller.writer import Writer
from sunwire.schema.commands import Command, Result, Written
from sunwire.schema.device import Event
from sunwire.schema.errors import DeviceError, Rejected, Unsettled

Reply = Callable[[Result], None]

_TICK = 0.5
_RETRY_DELAYS = (1, 2, 5, 15, 30, 60)
_UNVERIFIED_RETURNS = 3  # a device that never shows the value must not be written to for ever
_SHORT_LEASE = 300
_REGULATOR_GRACE = 15
_STOPPING = Result("failed", error="sunwire is stopping")

log = structlog.get_logger()


class _Order(NamedTuple):
    command: Command
    reply: Reply
    regulated: bool


class Commander:
    def __init__(
        self,
        policy: Policy,
        store: Store,
        write: Callable[[Command], Awaitable[Written]],
        hold: Callable[[], AbstractAsyncContextManager[Any]] = contextlib.nullcontext,
    ) -> None:
        self.device = policy.device
        self.policy = policy
        self._leases = policy.memory.leases
        self._store = store
        self._writer = Writer(self.device, write, hold)
        self._loop = asyncio.get_running_loop()
        self._log = log.bind(device=self.device.id)
        self._clock = LeaseClock()
        self._queue: dict[tuple[str, bool], _Order] = {}
        self._wake = asyncio.Event()
        self._retries: dict[str, tuple[int, float]] = {}  # by lease: attempts, and the next one
        self._has_stopped = False
        self._resume()

    def submit(self, command: Command, reply: Reply, *, regulated: bool = False) -> None:
        """Calls `reply` exactly once."""
        if self._has_stopped:
            reply(_STOPPING)
            return
        try:
            command = self.policy.check(command)
        except (Rejected, DeviceError) as error:
            reply(_failure(error))
            return
        key = (command.control, regulated)
        if waiting := self._queue.pop(key, None):
            waiting.reply(Result("superseded"))
        self._queue[key] = _Order(command, reply, regulated)
        self._wake.set()

    def give_back(self, control: str) -> None:
        """Ends the regulation of a control now."""
        if waiting := self._queue.pop((control, True), None):
            waiting.reply(Result("superseded"))
        if lease := self._leases.get(REGULATED + control):
            lease.due = min(lease.due, self._loop.time())
            self._wake.set()

    async def run(self) -> None:
        try:
            while True:
                self._wake.clear()
                if self._queue:
                    await self._serve()
                await self._end_leases()
                await self._writer.repeat_standing()
                if not self._queue:
                    await self._idle()
        finally:
            self._has_stopped = True
            for order in self._queue.values():
                order.reply(_STOPPING)

    async def _idle(self) -> None:
        has_timers = self._leases or self._writer.standing
        timer = self._loop.call_later(_TICK, self._wake.set) if has_timers else None
        await self._wake.wait()
        if timer:
            timer.cancel()

    def _resume(self) -> None:
        leases, now = self._leases, self._loop.time()
        if leases and self.device.access == "read":
            self._log.warning(
                "timed commands cannot be undone with read access", controls=[*leases]
            )
            leases.clear()
        for key, lease in leases.items():
            self._clock.resume(lease, now)
            if key.startswith(REGULATED):  # its renewals were not saved; the site gets its chance
                lease.due, lease.rebooted = now + _REGULATOR_GRACE, False
            elif lease.due > now:
                self._writer.keep_alive(Command(*lease.asked), at_once=True)

    async def _serve(self) -> None:
        async with self._writer.hold():
            if not self._queue:
                return
            # Taken only now, so that a burst goes on collapsing while the line is busy.
            order = self._queue.pop(next(iter(self._queue)))
            result = Result("failed", error="sunwire stopped during the write; read the state")
            try:
                result = await self._carry_out(self.policy.check(order.command), order.regulated)
            except (Rejected, DeviceError) as error:
                result = _failure(error)
            finally:
                order.reply(result)

    async def _carry_out(self, command: Command, regulated: bool) -> Result:
        key = self.policy.lease_key(command.control, regulated)
        earlier = self._leases.get(key)
        if command.lifetime:
            command = await self._lease(key, command, regulated)
        lease = self._leases.get(key)
        try:
            result = await (self._write_regulated if regulated else self._write_users)(command)
        except (Rejected, DeviceError) as error:
            if lease and lease is not earlier and self._leases.get(key) is lease:
                await self._take_back(key, earlier, may_be_written=isinstance(error, Unsettled))
            raise
        self._retries.pop(key, None)
        is_ignored = (
            lease and result.status != "ok" and (command.control, result.value) == lease.asked
        )
        if lease and not command.lifetime and not is_ignored:
            self._leases.pop(key, None)
            await self._store.save()
        return result

    async def _lease(self, key: str, command: Command, regulated: bool) -> Command:
        """On disk before the write, so that no crash can leave a setting without its end."""
        assert command.lifetime
        earlier, back = self._leases.get(key), self.policy.way_back(command.control, regulated)
        asked = (command.control, min(command.value, back[1]) if regulated else command.value)
        lease = self._leases[key] = self._clock.start(
            asked, back, command.lifetime, self._loop.time()
        )
        # Losing a plain renewal in a crash only ends the command a little early.
        is_repeat = (
            earlier
            and earlier.asked == asked
            and earlier.lifetime == lease.lifetime <= _SHORT_LEASE
        )
        if not (earlier and earlier.back == back and (regulated or is_repeat)):
            await self._store.save()
        return command._replace(
            value=asked[1], then=back[1] if back[0] == command.control else None
        )

    async def _take_back(self, key: str, earlier: Lease | None, *, may_be_written: bool) -> None:
        """Of a lease whose write failed. If either value may be in force, the sooner end holds."""
        if earlier and (not may_be_written or earlier.due < self._leases[key].due):
            self._leases[key] = earlier
        elif not may_be_written:
            del self._leases[key]
        await self._store.save()

    async def _write_users(self, command: Command, *, quietly: bool = False) -> Result:
        name = command.control
        cover = self._leases.get(REGULATED + name)
        if cover and cover.due > self._loop.time() and command.value > cover.asked[1]:
            # It becomes the regulator's ceiling. Writing it would break the export limit.
            self._log.info(
                "the export limit holds a lower value", control=name, asked=command.value
            )
            result = Result("ok", command.value)
        else:
            result = await self._writer.write(command, quietly=quietly)
            if cover:
                cover.asked = (name, command.value)
        if self.policy.note_user_value(command):
            await self._store.save()
        return result

    async def _write_regulated(self, command: Command, *, quietly: bool = True) -> Result:
        if command.value == self.policy.user_value(command.control):
            # The device's timer would lift the user's own limit, so it is set as the user set it.
            own = self._leases.get(command.control)
            command = command._replace(
                lifetime=max(own.due - self._loop.time(), 1) if own else None
            )
        return await self._writer.write(command, quietly=quietly)

    async def _end_leases(self) -> None:
        for key, lease in list(self._leases.items()):
            now = self._loop.time()
            if not self._clock.has_run_out(lease, now):
                continue
            self._writer.standing.pop(lease.asked[0], None)
            if self.device.online and now >= self._retries.get(key, (0, -math.inf))[1]:
                await self._undo(key, lease)

    async def _undo(self, key: str, lease: Lease) -> None:
        attempts, regulated = self._retries.get(key, (0, 0))[0], key.startswith(REGULATED)
        write = self._write_regulated if regulated else self._write_users
        try:
            async with self._writer.hold():
                if self._leases.get(key) is not lease:
                    return  # another unit has taken the device's place
                result = await write(
                    self.policy.check_value(Command(*lease.back)), quietly=attempts > 0
                )
        except (Rejected, DeviceError) as error:
            result = _failure(error)
        gives_up = result.status == "unverified" and attempts + 1 >= _UNVERIFIED_RETURNS
        if result.status != "ok" and not gives_up:
            if not attempts:
                self._log.warning(
                    "cannot undo a timed command yet", control=key, reason=result.error
                )
            delay = _RETRY_DELAYS[min(attempts, len(_RETRY_DELAYS) - 1)]
            self._retries[key] = (attempts + 1, self._loop.time() + delay)
            return
        self._retries.pop(key, None)
        self._leases.pop(key, None)
        if not regulated:
            control, value = lease.back
            outcome = "does not show" if gives_up else "is back at"
            message = f"{lease.asked[0]} ran out; {control} {outcome} {value}"
            details = {"control": control, "value": result.value, "status": result.status}
            self.device.report(Event("command_expired", message, details))
        await self._store.save()


def _failure(error: Rejected | DeviceError) -> Result:
    return Result("rejected" if isinstance(error, Rejected) else "failed", error=str(error))
