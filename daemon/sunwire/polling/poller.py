"""When a device is read, and how it is retried."""

import asyncio
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import structlog

from sunwire import drivers
from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Driver, Link, Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device
from sunwire.polling.memory import Memory
from sunwire.polling.tracker import Tracker
from sunwire.schema.commands import Command, Written
from sunwire.schema.device import Identity, Reading
from sunwire.schema.errors import Changed, DeviceError, ErrorReply
from sunwire.schema.fields import Values
from sunwire.state.store import Store

_FAILURES_UNTIL_OFFLINE = 3
_LONGEST_RETRY = 60
_LONGEST_BACKOFF = 15
_WALK_AGAIN_AFTER = 60
_DEAD_SHARE = 5  # dead devices get one part in five of a shared bus's time
_IDENTIFY_EVERY = 15 * 60  # what a device offers can grow, and settings change behind our back
_IDENTIFY_SPREAD = 3 * 60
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


def create_driver(
    config: DeviceConfig,
    line: Line,
    device: Device,
    purpose: Purpose,
    last_sent: Callable[[str], Any] = lambda control: None,
) -> Driver:
    table = config.table
    link = Link(
        line,
        table.unit,
        config.framing,
        table.timeout,
        table.pause,
        device.access,
        purpose,
        device.report,
        table.interval,
        last_sent,
    )
    return drivers.family(table.driver).create(link, config.options)


def _nameplate(identity: Identity) -> tuple[object, ...]:
    return identity.serial_number, identity.model, identity.firmware, identity.rated_power


class Poller:
    def __init__(
        self,
        config: DeviceConfig,
        device: Device,
        bus: Bus,
        store: Store,
        last_sent: Callable[[str], Any],
    ) -> None:
        self.config, self.device, self.bus = config, device, bus
        memory = store.section(config.id, Memory)
        memory.use(config.table.driver)
        self.polls = self.failed_polls = self.missed_polls = 0
        self._loop = asyncio.get_running_loop()
        self._store = store
        self.driver = create_driver(config, bus.line, device, Purpose.POLL, last_sent)
        self._tracker = Tracker(
            device, memory, self._loop.time(), config.table.invert, store.has_crashed
        )
        self._patience = _STALL + 2 * (config.table.timeout or 0)
        self._log = log.bind(device=config.id)
        self._due = self._loop.time()
        self._identify_at: float | None = None  # None: before the next read
        self._settled_at = self._silent_since = -math.inf
        # Spread over three minutes, or a large plant would identify all at once and miss polls.
        self._identify_every = _IDENTIFY_EVERY - zlib.crc32(config.id.encode()) % _IDENTIFY_SPREAD
        self._failures = 0
        self._is_settled = False
        self._written: Values = {}
        self._bugs: set[type] = set()

    def is_stalled(self) -> bool:
        return self._loop.time() - max(self._due, self.bus.line.active_at) > self._patience

    def settle(self) -> None:
        self._tracker.settle()

    async def run(self, is_starting: bool = True) -> None:
        """After a reload, the broker's state is recent enough to stand until the first poll."""
        if is_starting and self.device.identity:
            self._loop.call_later(_FIRST_POLL_PATIENCE, self._withdraw_old_state)
        while True:
            await self._poll()
            await asyncio.sleep(self._due - self._loop.time())

    async def write(self, command: Command) -> Written:
        try:
            written = await self.driver.write(command)
        except Changed:
            meant, self._identify_at = self.device.identity, None
            await self._identify()
            found = self.device.identity
            is_same_unit = meant and found and meant.serial_number == found.serial_number
            if not is_same_unit or command.control not in self.device.controls:
                raise
            self.device.controls[command.control].check(command.value)
            written = await self.driver.write(command)
        self._written |= written.values
        return written

    def _withdraw_old_state(self) -> None:
        """The broker still holds the last run's values, which must not pass for live ones."""
        if self.device.online is None:
            self.device.publish(self._tracker.silent())

    async def _poll(self) -> None:
        self.polls += 1
        started = self._loop.time()
        try:
            if self._identify_at is not None and started >= self._identify_at:
                await self._identify_routinely()
            async with self.bus.turn:
                started = self._loop.time()
                reading = await self._read()
            await self._answered(reading)
        except DeviceError as error:
            await self._failed(error, self._loop.time() - started)
        except Exception as error:  # noqa: BLE001 - one driver's bug must not stop the others
            if type(error) not in self._bugs:
                self._bugs.add(type(error))
                self._log.exception("internal error; please report this")
            await self._failed(
                DeviceError(f"internal error: {error!r}"), self._loop.time() - started
            )

    async def _identify_routinely(self) -> None:
        """This is long, so the others' polls go on meanwhile. If it fails, what is known stands."""
        try:
            await self._identify()
        except ErrorReply:
            if self._identify_at is not None:
                self._identify_at = self._loop.time() + _WALK_AGAIN_AFTER

    async def _read(self) -> Reading:
        doubts = self.bus.line.doubts
        self._written = {}
        try:
            if self._identify_at is None or (self._failures and not await self.driver.confirm()):
                await self._identify()
            reading = await self.driver.read()
        except Changed as change:
            self._log.info("identifying again", reason=str(change))
            self._identify_at = None
            await self._identify()
            reading = await self.driver.read()
        self.bus.line.check_doubts(doubts)
        return reading

    async def _identify(self) -> None:
        identity = await self.driver.identify()
        # A new serial number resets the counters, so one replayed reply must not make one.
        is_other = self.device.identity and _nameplate(identity) != _nameplate(self.device.identity)
        if is_other:
            self._identify_at = None
            if _nameplate(await self.driver.identify()) != _nameplate(identity):
                raise DeviceError("the device gave two different identities")
            self._written = {}
        self._tracker.identified(identity)
        if self.device.access == "installer":
            settings = await self.driver.read_settings()
            self.device.publish_settings(settings | self._written_among(settings))
        self._identify_at = self._loop.time() + self._identify_every

    def _written_among(self, values: Values) -> Values:
        """A command that ran during this poll knows better than the poll's earlier requests."""
        return {key: value for key, value in self._written.items() if key in values}

    async def _answered(self, reading: Reading) -> None:
        device, now = self.device, self._loop.time()
        state = self._tracker.answered(reading, now)
        if self._tracker.must_save():
            await self._store.save()
        if not device.online:
            model = device.identity and device.identity.model
            self._log.info("online", model=model)
        if self._failures:
            self.bus.dead.discard(device.id)
            self._failures, self._is_settled = 0, False
        device.online, device.read_at, device.error = True, now, None
        device.publish(state | self._written_among(state) if self._written else state)
        self._schedule(self._loop.time())

    async def _failed(self, error: DeviceError, cost: float) -> None:
        device, now = self.device, self._loop.time()
        self.failed_polls += 1
        self._failures += 1
        device.error = str(error)
        self._log.debug("poll failed", reason=device.error)
        if device.online and self._failures < _FAILURES_UNTIL_OFFLINE:
            self._schedule(now)
            return
        self._identify_at = None
        if device.online is not False:
            self._go_offline(now)
        if not self._is_settled and now >= self._settled_at + _SETTLE_EVERY:
            self._is_settled, self._settled_at = True, now
            self._tracker.settle()
            await self._store.save()
        self._due = now + max(self._retry_delay(now, cost), error.retry_after)

    def _go_offline(self, now: float) -> None:
        state = self._tracker.silent()
        if state["status"] == "sleeping":
            self._log.info("sleeping")
        else:
            self._log.warning("offline", reason=self.device.error)
        self._silent_since = now
        self.bus.dead.add(self.device.id)
        self.device.online = False
        self.device.publish(state)

    def _schedule(self, now: float) -> None:
        """The next tick that is still ahead: ticks neither drift nor pile up."""
        ticks = max(1, math.ceil((now - self._due) / self.device.interval))
        self.missed_polls += ticks - 1
        self._due += ticks * self.device.interval

    def _retry_delay(self, now: float, cost: float) -> float:
        delay = max(self.device.interval, min((now - self._silent_since) / 4, _LONGEST_BACKOFF))
        if self.bus.is_shared:
            delay = max(delay, cost * (_DEAD_SHARE * len(self.bus.dead) - 1))
        return max(min(delay, _LONGEST_RETRY - cost), 1e-3)
