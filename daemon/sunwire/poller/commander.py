"""The one path of every command: check, queue, write, read back, publish, and undo in time."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import structlog

from sunwire.poller.leases import LeaseClock
from sunwire.poller.policy import REGULATED, Policy
from sunwire.poller.store import Lease, Store
from sunwire.schema.commands import Command, Result, Written
from sunwire.schema.device import Event
from sunwire.schema.errors import DeviceError, LineDown, Refused, Rejected

Reply = Callable[[Result], None]

_TICK = 0.5
_RETRY_DELAYS = (1, 2, 5, 15, 30, 60)
_UNVERIFIED_RETURNS = 3  # a device that never shows the value must not be written to for ever
_REPEATS_PER_KEEP_ALIVE = 4
_SHORT_LEASE = 300
_REGULATOR_GRACE = 15

log = structlog.get_logger()


class _Order(NamedTuple):
    command: Command
    reply: Reply
    regulated: bool


@dataclass
class _Standing:
    """A value that the device drops unless it is repeated."""

    command: Command
    repeat_at: float
    lapses_at: float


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
        self._memory = policy.memory
        self._store = store
        self._write_through = write
        self._hold = hold
        self._loop = asyncio.get_running_loop()
        self._log = log.bind(device=self.device.id)
        self._clock = LeaseClock()
        self._queue: dict[tuple[str, bool], _Order] = {}
        self._wake = asyncio.Event()
        self._retries: dict[str, tuple[int, float]] = {}  # by lease: attempts, and the next one
        self._standing: dict[str, _Standing] = {}
        self._resume()

    def submit(self, command: Command, reply: Reply, *, regulated: bool = False) -> None:
        """Calls `reply` exactly once. A regulated command lies on top of the user's own value."""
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
        if lease := self._memory.leases.get(REGULATED + control):
            lease.due = min(lease.due, self._loop.time())
            self._wake.set()

    async def run(self) -> None:
        try:
            while True:
                self._wake.clear()
                if self._queue:
                    await self._serve()
                await self._end_leases()
                await self._repeat_standing()
                if not self._queue:
                    await self._idle()
        finally:
            for order in self._queue.values():
                order.reply(Result("failed", error="sunwire is stopping"))

    async def _idle(self) -> None:
        has_timers = self._memory.leases or self._standing
        timer = self._loop.call_later(_TICK, self._wake.set) if has_timers else None
        await self._wake.wait()
        if timer:
            timer.cancel()

    def _resume(self) -> None:
        leases, now = self._memory.leases, self._loop.time()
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
                self._keep_standing(Command(*lease.asked), repeat_at=now)

    async def _serve(self) -> None:
        async with self._hold():
            if not self._queue:
                return
            # Taken only now, so that a burst goes on collapsing while the line is busy.
            order = self._queue.pop(next(iter(self._queue)))
            result = Result("failed", error="sunwire stopped during the write; read the state")
            try:
                result = await self._carry_out(order)
            except (Rejected, DeviceError) as error:
                result = _failure(error)
            finally:
                order.reply(result)

    async def _carry_out(self, order: _Order) -> Result:
        command, leases = self.policy.check(order.command), self._memory.leases
        key = self.policy.lease_key(command.control, order.regulated)
        earlier = leases.get(key)
        if command.lifetime:
            back = self.policy.way_back(command.control, order.regulated)
            if order.regulated:  # the user may have lowered their own limit meanwhile
                command = command._replace(value=min(command.value, back[1]))
            command = command._replace(then=back[1] if back[0] == command.control else None)
            await self._lease(key, command, back, order.regulated)
        try:
            result = await self._write(command, "debug" if order.regulated else "info")
        except (Rejected, DeviceError) as error:
            # Without an answer the write may have happened, so a new lease stays.
            if earlier:
                leases[key] = earlier
            elif isinstance(error, Rejected | LineDown | Refused):
                leases.pop(key, None)
            if command.lifetime:
                await self._store.save()
            raise
        self._retries.pop(key, None)
        if not order.regulated:
            self.policy.note_user_value(command)
        if earlier and not command.lifetime:
            leases.pop(key, None)
            await self._store.save()
        return result

    async def _lease(
        self, key: str, command: Command, back: tuple[str, Any], regulated: bool
    ) -> None:
        """On disk before the write, so that no crash can leave a setting without its end."""
        assert command.lifetime
        earlier = self._memory.leases.get(key)
        asked = (command.control, command.value)
        lease = self._clock.start(asked, back, command.lifetime, self._loop.time())
        self._memory.leases[key] = lease
        # Losing a plain renewal in a crash only ends the command a little early.
        is_renewal = earlier and earlier.back == back and earlier.due <= lease.due
        is_repeat = earlier and earlier.asked == asked and lease.lifetime <= _SHORT_LEASE
        if not (is_renewal and (regulated or is_repeat)):
            await self._store.save()

    async def _write(self, command: Command, level: str) -> Result:
        asked = {"control": command.control, "asked": command.value, "lifetime": command.lifetime}
        try:
            written = await self._write_through(command)
        except (Rejected, DeviceError) as error:
            getattr(self._log, level)("write failed", **asked, reason=str(error))
            raise
        except Exception as error:  # noqa: BLE001 - one driver's bug must not stop the others
            self._log.exception("internal error; please report this", **asked)
            raise DeviceError(f"internal error: {error!r}") from None
        value = written.values.get(command.control)
        getattr(self._log, level)("written", **asked, read_back=value, verified=written.verified)
        self.device.show_written(written.values)
        self._keep_standing(command)
        if written.verified:
            return Result("ok", value)
        return Result(
            "unverified",
            value,
            "the device took the write but shows another value; "
            "another controller may have priority, or the point may be read-only",
        )

    async def _end_leases(self) -> None:
        for key, lease in list(self._memory.leases.items()):
            now = self._loop.time()
            if not self._clock.has_run_out(lease, now):
                continue
            self._standing.pop(lease.asked[0], None)
            if self.device.online and now >= self._retries.get(key, (0, -math.inf))[1]:
                await self._undo(key, lease)

    async def _undo(self, key: str, lease: Lease) -> None:
        attempts = self._retries.get(key, (0, 0))[0]
        command = Command(*lease.back)
        try:
            async with self._hold():
                command = self.policy.check_value(command)
                result = await self._write(command, "debug" if attempts else "info")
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
        self._memory.leases.pop(key, None)
        if not key.startswith(REGULATED):
            self.policy.note_user_value(command)
            message = f"{lease.asked[0]} ran out; {command.control} is back at {command.value}"
            if gives_up:
                message = f"{lease.asked[0]} ran out, but the device does not show {command.value}"
            details = {"control": command.control, "value": result.value, "status": result.status}
            self.device.report(Event("command_expired", message, details))
        await self._store.save()

    def _keep_standing(self, command: Command, repeat_at: float | None = None) -> None:
        control, now = self.device.controls.get(command.control), self._loop.time()
        self._standing.pop(command.control, None)
        if control and control.keep_alive and command.value != control.release:
            if repeat_at is None:
                repeat_at = now + control.keep_alive / _REPEATS_PER_KEEP_ALIVE
            self._standing[command.control] = _Standing(
                command, repeat_at, now + control.keep_alive
            )

    async def _repeat_standing(self) -> None:
        for name, standing in list(self._standing.items()):
            now = self._loop.time()
            if now >= standing.lapses_at:
                del self._standing[name]
                message = f"{name} could not be repeated in time, so the device has dropped it"
                self._log.warning(message)
                self.device.show_written({name: None})
                self.device.report(Event("command_expired", message, {"control": name}))
            elif now >= standing.repeat_at and self.device.online:
                standing.repeat_at = now + _RETRY_DELAYS[1]
                with contextlib.suppress(Rejected, DeviceError):
                    async with self._hold():
                        await self._write(standing.command, "debug")


def _failure(error: Rejected | DeviceError) -> Result:
    return Result("rejected" if isinstance(error, Rejected) else "failed", error=str(error))
