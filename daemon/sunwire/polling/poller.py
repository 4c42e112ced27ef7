"""When a device is read, and how it is retried."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import structlog

from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Purpose
from sunwire.line.line import Line
from sunwire.polling.actuator import LineActuator
from sunwire.polling.device import Device, Presence
from sunwire.polling.identifier import Contested, Identifier
from sunwire.polling.link import create_driver
from sunwire.polling.state_builder import StateBuilder, use_driver
from sunwire.schema.device import Reading
from sunwire.schema.errors import Changed, DeviceError
from sunwire.state.store import Store
from sunwire.state.units import Units

_FAILURES_UNTIL_OFFLINE = 3
_LONGEST_RETRY = 60
_LONGEST_BACKOFF = 15
_DEAD_SHARE = 5  # dead devices get one part in five of a shared bus's time
_SETTLE_EVERY = 5 * 60  # bounds the writes to the state file when a device comes and goes
_FIRST_POLL_PATIENCE = 2
_STALL = 90

log = structlog.get_logger()


@dataclass(eq=False)
class Bus:
    line: Line
    is_shared: bool = False
    # Polls take turns whole, so that the values of one state are of one moment.
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    dead: set[str] = field(default_factory=set)
    relaying: asyncio.Lock = field(default_factory=asyncio.Lock)  # these two are for `Relay`
    relay_at: float = 0


@dataclass(frozen=True)
class Fleet:
    """What all pollers have in common."""

    store: Store
    units: Units
    pollers: Mapping[str, "Poller"]


@dataclass(slots=True)
class PollCounts:
    begun: int = 0
    failed: int = 0
    missed: int = 0  # They fell due while an earlier poll was still under way.


class Poller:
    def __init__(
        self,
        config: DeviceConfig,
        device: Device,
        bus: Bus,
        fleet: Fleet,
        last_sent: Callable[[str], Any],
    ) -> None:
        self.config = config
        self.device = device
        self.bus = bus
        self.counts = PollCounts()
        self._loop = asyncio.get_running_loop()
        self._fleet = fleet
        self._log = log.bind(device=config.id)
        use_driver(device.record, config.table.driver)
        self.driver = create_driver(config, bus.line, device, Purpose.POLL, last_sent)
        self._states = StateBuilder(device, self._loop.time(), invert=config.table.invert)
        self.identifier = Identifier(device, self.driver, self._states, fleet.units, self._poll_now)
        self.actuator = LineActuator(
            config, device, bus.line, self.driver, self.identifier, self._states
        )
        self._due = self._loop.time()
        self._sleep: asyncio.Future[None] | None = None
        self._began_at = self._due  # when the poll in progress got the bus
        self._line_openings: int | None = None  # at the last good poll
        self._outage: _Outage | None = None
        self._settled_at: float | None = None
        self._bugs: set[type] = set()

    def is_stalled(self) -> bool:
        patience = _STALL + 2 * (self.config.table.timeout or 0)
        return self._loop.time() - max(self._due, self.bus.line.active_at) > patience

    def prepare_for_restart(self) -> None:
        self._states.prepare_for_restart()

    def show_counters(self) -> None:
        """Publishes the last state again, after its counters were corrected."""
        if self.device.state:
            state = self._states.with_counters(self.device.state)
            if state != self.device.state:
                self.device.publish(state)

    async def run(self, is_starting: bool = True) -> None:
        """After a reload, the broker's state is recent enough to stand until the first poll."""
        if is_starting and self.device.identity:
            self._loop.call_later(_FIRST_POLL_PATIENCE, self._withdraw_old_state)
        while True:
            await self._poll()
            self._sleep = self._loop.create_future()
            timer = self._loop.call_at(self._due, self._wake)
            try:
                await self._sleep
            finally:
                timer.cancel()

    async def prove_unit(self) -> None:
        async with self.bus.turn:
            with contextlib.suppress(DeviceError):  # its own polls will report that
                await self.identifier.prove_unit()

    def _wake(self) -> None:
        if self._sleep and not self._sleep.done():
            self._sleep.set_result(None)

    def _poll_now(self) -> None:
        self._due = self._loop.time()
        self._wake()

    def _withdraw_old_state(self) -> None:
        """The broker still holds the last run's values, which must not pass for live ones."""
        if not self.device.state:
            self.device.publish(self._states.silent())

    async def _poll(self) -> None:
        self.counts.begun += 1
        self._began_at = self._loop.time()
        try:
            await self._answered(await self._read())
        except DeviceError as error:
            await self._failed(error)
        except Exception as error:  # noqa: BLE001 - one driver's bug must not stop the others
            if type(error) not in self._bugs:
                self._bugs.add(type(error))
                self._log.exception("internal error; please report this")
            await self._failed(DeviceError(f"internal error: {error!r}"))

    async def _read(self) -> Reading:
        try:
            await self.identifier.identify_routinely()
            return await self._read_in_turn(holder_was_asked=False)
        except Contested as contest:
            if contest.holder_id not in self._fleet.pollers:
                raise  # a reload is rebuilding it
            # The holder may be on this bus, so this must not be done during our turn.
            await self._fleet.pollers[contest.holder_id].prove_unit()
            return await self._read_in_turn(holder_was_asked=True)

    async def _read_in_turn(self, *, holder_was_asked: bool) -> Reading:
        async with self.bus.turn:
            self._began_at = self._loop.time()
            double_replies = self.bus.line.double_replies
            self._states.begin_poll()
            try:
                reading = await self._read_known_unit(holder_was_asked)
            except Changed as change:
                self._log.info("identifying again", reason=str(change))
                self.identifier.doubt()
                reading = await self._read_known_unit(holder_was_asked)
            self.bus.line.check_double_replies(double_replies)
            return reading

    async def _read_known_unit(self, holder_was_asked: bool) -> Reading:
        await self.identifier.make_sure(holder_was_asked=holder_was_asked)
        reading = await self.driver.read()
        # An address that has changed hands may cost no more than a new connection.
        if self._line_openings not in (None, self.bus.line.openings):
            await self.driver.check_serial_number()
        self._line_openings = self.bus.line.openings
        if self.identifier.is_in_doubt:
            raise Changed("a command found another unit during the poll")
        return reading

    async def _answered(self, reading: Reading) -> None:
        device, now = self.device, self._loop.time()
        state = self._states.answered(reading, now)
        if self._states.must_save():
            await self._fleet.store.save()
            # Meanwhile a command may have found another unit, or the broker higher counters.
            if self.identifier.is_in_doubt:
                self._due = self._loop.time()
                return
            state = self._states.with_counters(state)
        if not device.online:
            self._log.info("online", model=device.identity and device.identity.model)
        if self._outage:
            self._outage = None
            self.bus.dead.discard(device.id)
        device.presence = Presence.ONLINE
        device.read_at = now
        device.error = None
        device.reverts_to = self._states.reverts_to(reading)
        device.publish(self._states.with_writes(state))
        self._schedule(self._loop.time())

    async def _failed(self, error: DeviceError) -> None:
        device, now = self.device, self._loop.time()
        cost = now - self._began_at
        self.counts.failed += 1
        outage = self._outage = self._outage or _Outage(offline_since=now)
        outage.failures += 1
        self.identifier.note_gap()
        device.error = str(error)
        self._log.debug("poll failed", reason=device.error)
        if device.online and outage.failures < _FAILURES_UNTIL_OFFLINE:
            self._schedule(now)
            return
        self.identifier.doubt()
        if device.presence is not Presence.OFFLINE:
            outage.offline_since = now
            self._go_offline()
        is_rested = self._settled_at is None or now >= self._settled_at + _SETTLE_EVERY
        if is_rested and not outage.is_settled:
            outage.is_settled = True
            self._settled_at = now
            self._states.prepare_for_restart()
            await self._fleet.store.save()
        delay = self._retry_delay(now - outage.offline_since, cost)
        self._due = now + max(delay, error.retry_after)

    def _go_offline(self) -> None:
        state = self._states.silent()
        if state["status"] == "sleeping":
            self._log.info("sleeping")
        else:
            self._log.warning("offline", reason=self.device.error)
        self.bus.dead.add(self.device.id)
        self.device.presence = Presence.OFFLINE
        self.device.publish(state)

    def _schedule(self, now: float) -> None:
        """The next tick that is still ahead: ticks neither drift nor pile up."""
        ticks = max(1, math.ceil((now - self._due) / self.device.interval))
        self.counts.missed += ticks - 1
        self._due += ticks * self.device.interval

    def _retry_delay(self, offline_for: float, cost: float) -> float:
        """`cost` is how long the failed poll has held the bus."""
        delay = max(self.device.interval, min(offline_for / 4, _LONGEST_BACKOFF))
        if self.bus.is_shared:
            delay = max(delay, cost * (_DEAD_SHARE * len(self.bus.dead) - 1))
        return max(min(delay, _LONGEST_RETRY - cost), 1e-3)


@dataclass
class _Outage:
    """From a failed poll to the next good one."""

    offline_since: float
    failures: int = 0
    is_settled: bool = False  # the state file has been told that the counters stand still
