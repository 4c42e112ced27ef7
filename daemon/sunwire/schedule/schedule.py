"""The `schedule` device: a switch for each entry, and the task that acts on those that are on."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager

import structlog
from msgspec import Struct

from sunwire.config.model import SCHEDULE, SITE, Entry
from sunwire.control.commander import Commander
from sunwire.control.own_controls import OwnControls
from sunwire.control.policy import Policy
from sunwire.polling.device import Device, Observer, Presence
from sunwire.schedule.claimant import Claimant, Wish
from sunwire.schedule.clock import Clock
from sunwire.schedule.turns import turn_at, version_of
from sunwire.schema.commands import Command, Turn
from sunwire.schema.controls import BATTERY_MODE, SETPOINT, Control, Form
from sunwire.schema.device import Identity, timestamp
from sunwire.schema.errors import Rejected
from sunwire.schema.fields import Field, Kind, Rank
from sunwire.site.batteries import Batteries
from sunwire.state.store import Store

_TICK = 1  # s
_RUNNING = "running_entries"
_FIELDS = {_RUNNING: Field("Running now", kind=Kind.TEXT, rank=Rank.MAIN)}

log = structlog.get_logger()


class _Known(Struct, omit_defaults=True):
    """A section of the schedule's record."""

    entry_versions: list[int] = []


class Schedule:
    def __init__(
        self,
        entries: Sequence[Entry],
        commanders: Mapping[str, Commander],
        batteries: Batteries | None,
        store: Store,
        observers: Sequence[Observer],
    ) -> None:
        """`commanders` are those on which an entry may claim. `batteries` are the site's."""
        self._entries = entries
        self._commanders = commanders
        self._batteries = batteries
        self._claimants = {commander: Claimant(commander) for commander in commanders.values()}
        self._now = asyncio.get_running_loop().time
        record = store.device(SCHEDULE)
        self._clock = Clock(record)
        self.device = Device(SCHEDULE, "Schedule", _TICK, "control", observers, record)
        self.device.presence = Presence.ONLINE
        controls = {entry.switch: Control(entry.id, Form.SWITCH) for entry in entries}
        all_on = dict.fromkeys(controls, True)
        self._switches = OwnControls(self.device, all_on, store, self._take_switching)
        self._last_positions = dict(self._switches.values)
        identity = Identity("schedule", own_fields=_FIELDS, controls=controls)
        self.device.describe(identity, ["status", *_FIELDS])
        self.commander = Commander(Policy(self.device), store, self._switches)

    def hold(self) -> AbstractAsyncContextManager[None]:
        """Keeps commands to the switches waiting, from the end of the one in progress."""
        return self._switches.hold()

    async def run(self) -> None:
        known = self.device.record.section(_Known)
        for entry in self._entries:
            if version_of(entry) not in known.entry_versions:
                self._let_begin(entry)  # The owner has written it after any command so far.
        known.entry_versions = [*map(version_of, self._entries)]
        while True:
            self._step()
            await asyncio.sleep(_TICK)

    def _take_switching(self) -> None:
        """To turn an entry off and on is the owner's way to have it begin, whatever came before."""
        for entry in self._entries:
            if self._switches.values[entry.switch] and not self._last_positions[entry.switch]:
                self._clock.believe()
                self._let_begin(entry)
        self._last_positions = dict(self._switches.values)
        self._step()

    def _let_begin(self, entry: Entry) -> None:
        self._step()  # This notes each command that has ended the present turn.
        for claimant in self._claimants.values():
            claimant.forget_end(entry.source)

    def _step(self) -> None:
        doubt = self._clock.doubt(self._now())
        alarms = [doubt] if doubt else []
        turns = [] if doubt else self._turns()
        wishes: dict[Commander, list[Wish]] = {commander: [] for commander in self._claimants}
        for entry, turn in turns:
            for name, value in entry.settings.items():
                until_soc = entry.until_soc if name == SETPOINT else None
                command = Command(name, value, until_soc=until_soc, turn=turn)
                try:
                    for commander, share in self._shares(entry.device, command).items():
                        wishes[commander].append((entry.source, share))
                except Rejected as error:
                    alarms.append(f"{entry.source} cannot set {name} on {entry.device}: {error}")
        may_grow = self._batteries is not None and self._batteries.may_grow
        undecided = {entry.source for entry, _ in turns if may_grow and entry.device == SITE}
        for commander, claimant in self._claimants.items():
            claimant.follow(wishes[commander], undecided)
            alarms += claimant.alarms()
        self.device.set_alarms("schedule", alarms)
        self._publish([entry.id for entry, _ in turns])

    def _turns(self) -> list[tuple[Entry, Turn]]:
        """In the order in which they have begun, so that the later one wins after a restart too."""
        now = time.time()
        switched_on = (entry for entry in self._entries if self._switches.values[entry.switch])
        turns = [(entry, turn) for entry in switched_on if (turn := turn_at(entry, now))]
        return sorted(turns, key=lambda each: each[1].began_at)

    def _shares(self, device_id: str, command: Command) -> dict[Commander, Command]:
        batteries = self._batteries
        is_for_batteries = device_id == SITE and command.control in (BATTERY_MODE, SETPOINT)
        if not (batteries and is_for_batteries):
            return {self._commanders[device_id]: command}
        batteries.describe()  # The site itself may not have heard of a new battery yet.
        return {} if batteries.may_grow else batteries.shares(command)

    def _publish(self, running_ids: list[str]) -> None:
        self.device.read_at = self._now()
        running = ", ".join(running_ids) or "nothing"
        if running != self.device.state.get(_RUNNING, "nothing"):
            log.info("an entry has begun or ended", device=SCHEDULE, running=running)
        values = {"status": "running", _RUNNING: running, **self._switches.values}
        if not values.items() <= self.device.state.items():
            self.device.publish({"time": timestamp(), **values})
