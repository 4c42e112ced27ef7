"""One device's polls, and what follows when they fail.

    UNKNOWN --a good poll--> ONLINE --three failed polls in a row--> OFFLINE
       |                       ^                                      |   ^
       |                       +--------------a good poll-------------+   |
       +-------------------------a failed poll----------------------------+

A device goes back to UNKNOWN when another unit is found at its address; see `identifier`.

One poll of an inverter fails. Nothing is published, and its last state stands. But `error` is set,
so the export limit and the Modbus proxy leave it alone. The next poll comes at the usual tick,
after a quick check that the unit is still the same. If three fail, one state says `offline` or
`sleeping`, and the tries get rarer. When it answers again, it is identified anew.
"""

import asyncio
import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import structlog

from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Purpose
from sunwire.polling.actuator import LineActuator
from sunwire.polling.bus import Bus
from sunwire.polling.device import Device, Presence
from sunwire.polling.identifier import Contested, Identifier
from sunwire.polling.link import Records, create_driver, link_to
from sunwire.polling.schedule import Schedule
from sunwire.polling.state_builder import StateBuilder, use_driver
from sunwire.schema.device import Reading
from sunwire.schema.errors import Changed, DeviceError
from sunwire.state.store import Store
from sunwire.state.units import Units

_FAILURES_UNTIL_OFFLINE = 3
# Going offline writes the state file, but for a device that comes and goes at most this often.
_SAVE_OUTAGE_EVERY = 5 * 60  # s
# After a start, the last run's state may stand on the broker for this long.
_REPLACE_OLD_STATE_AFTER = 2  # s
# If a poll is overdue by this much while nothing happens on the line, sunwire itself hangs.
_STALL = 90  # s

log = structlog.get_logger()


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
    missed: int = 0  # These were skipped, since an earlier poll was still under way.


@dataclass
class _Outage:
    """It lasts from a failed poll to the next good one."""

    offline_since: float  # Until the device counts as offline, this is the first failure.
    failures: int = 0
    is_saved: bool = False  # The state file has been told that the counters stand still.


class Poller:
    def __init__(
        self,
        config: DeviceConfig,
        device: Device,
        bus: Bus,
        fleet: Fleet,
        last_sent: Callable[[str], Any],
        overwritten: Records = tuple,
        purpose: Purpose = Purpose.POLL,
    ) -> None:
        self.config = config
        self.device = device
        self.bus = bus
        self.counts = PollCounts()
        self._fleet = fleet
        self._loop = asyncio.get_running_loop()
        self._schedule = Schedule(device.interval, bus)
        use_driver(device.record, config.table.driver)
        link = link_to(config, bus.line, device, purpose, last_sent, overwritten)
        self.driver = create_driver(config, link)
        self._states = StateBuilder(device, self._loop.time(), invert=config.table.invert)
        self.identifier = Identifier(
            device, self.driver, self._states, fleet.units, self._schedule.poll_now
        )
        self.actuator = LineActuator(
            config, device, bus.line, self.driver, self.identifier, self._states
        )
        self._began_at = self._loop.time()  # When the poll in progress got the bus.
        self._line_openings: int | None = None  # The line's count at the last good poll.
        self._outage: _Outage | None = None
        self._outage_saved_at: float | None = None
        self._logged_bugs: tuple[type, ...] = ()
        device.disbelieve_sleep = self._disbelieve_sleep

    @property
    def _log(self) -> structlog.typing.FilteringBoundLogger:
        """It is seldom needed, so keeping one for each device would be a waste of memory."""
        bound: structlog.typing.FilteringBoundLogger = log.bind(device=self.config.id)
        return bound

    async def run(self, is_starting: bool = True) -> None:
        # After a reload, the broker's state is recent enough to stand until the first poll.
        if is_starting and self.device.identity:
            self._loop.call_later(_REPLACE_OLD_STATE_AFTER, self._replace_last_runs_state)
        while True:
            await self._poll()
            await self._schedule.sleep_until_due()

    def is_stalled(self) -> bool:
        patience = _STALL + 2 * (self.config.table.timeout or 0)
        return self._loop.time() - max(self._schedule.due, self.bus.line.active_at) > patience

    def prepare_for_restart(self) -> None:
        self._states.prepare_for_restart()

    def show_counters(self) -> None:
        """Publishes the last state again, after its counters were corrected."""
        if self.device.state:
            state = self._states.with_counters(self.device.state)
            if state != self.device.state:
                self.device.publish(state)

    async def prove_unit(self) -> None:
        """Another poller calls this, having found this device's unit at its own address."""
        async with self.bus.turn:
            with contextlib.suppress(DeviceError):  # Its own polls will report that.
                await self.identifier.prove_unit()

    def _replace_last_runs_state(self) -> None:
        """The broker still holds the last run's values, which must not pass for live ones."""
        if not self.device.state:
            self.device.publish(self._states.silent())

    def _disbelieve_sleep(self) -> None:
        self._log.warning("offline", reason="it is silent while power flows into the grid")
        self._states.disbelieve_sleep()
        self._fleet.store.save()
        self.device.publish(self._states.silent())

    async def _poll(self) -> None:
        self.counts.begun += 1
        self._began_at = self._loop.time()
        try:
            self._take_reading(await self._read())
        except DeviceError as error:
            self._take_failure(error)
        except Exception as error:  # noqa: BLE001 - one driver's bug must not stop the others
            if type(error) not in self._logged_bugs:
                self._logged_bugs += (type(error),)
                self._log.exception("internal error; please report this")
            self._take_failure(DeviceError(f"internal error: {error!r}"))

    async def _read(self) -> Reading:
        try:
            await self.identifier.identify_routinely()
            return await self._read_in_turn(holder_was_asked=False)
        except Contested as contest:
            holder = self._fleet.pollers.get(contest.holder_id)
            if holder is None:
                raise  # A reload is rebuilding it, so this has to wait for the next poll.
            # The holder may be on this bus, so this must not be done during our turn.
            await holder.prove_unit()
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
                self.identifier.require_identifying()
                reading = await self._read_known_unit(holder_was_asked)
            self.bus.line.check_double_replies(double_replies)
            return reading

    async def _read_known_unit(self, holder_was_asked: bool) -> Reading:
        await self.identifier.make_sure(holder_was_asked=holder_was_asked)
        reading = await self.driver.read()
        # When an address changes hands, a new connection may be the only sign of it.
        openings = self.bus.line.openings
        if self._line_openings is not None and openings != self._line_openings:
            await self.driver.check_serial_number()
        self._line_openings = self.bus.line.openings
        if not self.identifier.is_identified:
            raise Changed("a command found another unit during the poll")
        return reading

    def _take_reading(self, reading: Reading) -> None:
        device = self.device
        read_at = self._loop.time()
        state = self._states.answered(reading, read_at)
        if self._states.take_need_to_save():
            self._fleet.store.save()
        if not device.online:
            self._log.info("online", model=device.identity.model if device.identity else None)
        if self._outage:
            self._outage = None
            self.bus.offline_ids.discard(device.id)
        device.presence = Presence.ONLINE
        device.read_at = read_at
        device.error = None
        device.hints = self._states.hints(reading)
        device.publish(self._states.with_writes(state))
        self.counts.missed += self._schedule.go_to_next_tick()

    def _take_failure(self, error: DeviceError) -> None:
        device = self.device
        now = self._loop.time()
        self.counts.failed += 1
        if self._outage is None:
            self._outage = _Outage(offline_since=now)
        outage = self._outage
        outage.failures += 1
        self.identifier.note_gap()
        device.error = str(error)
        self._log.debug("poll failed", reason=device.error)
        if device.online and outage.failures < _FAILURES_UNTIL_OFFLINE:
            self.counts.missed += self._schedule.go_to_next_tick()
            return
        self.identifier.require_identifying()
        if device.presence is not Presence.OFFLINE:
            outage.offline_since = now
            self._go_offline()
        self._save_outage(outage, now)
        delay = self._schedule.retry_delay(now - outage.offline_since, cost=now - self._began_at)
        self._schedule.due = now + max(delay, error.retry_after)

    def _go_offline(self) -> None:
        state = self._states.silent()
        if state["status"] == "sleeping":
            self._log.info("sleeping")
        else:
            self._log.warning("offline", reason=self.device.error)
        self.bus.offline_ids.add(self.device.id)
        self.device.presence = Presence.OFFLINE
        self.device.publish(state)

    def _save_outage(self, outage: _Outage, now: float) -> None:
        """With this, a restart at night still shows the inverter's counters, and that it sleeps."""
        saved_at = self._outage_saved_at
        is_too_soon = saved_at is not None and now < saved_at + _SAVE_OUTAGE_EVERY
        if outage.is_saved or is_too_soon:
            return
        outage.is_saved = True
        self._outage_saved_at = now
        self._states.prepare_for_restart()
        self._fleet.store.save()
