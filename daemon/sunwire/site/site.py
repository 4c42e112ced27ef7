"""The `site` device: sums over the other devices, published like any device's state."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from sunwire.config.model import SiteTable
from sunwire.control.commander import Commander
from sunwire.control.own_controls import OwnControls
from sunwire.control.policy import Policy
from sunwire.energy.published import Progress, PublishedState
from sunwire.polling.device import Device, Observer, Presence
from sunwire.schema.controls import CONTROLS
from sunwire.schema.device import Identity, timestamp
from sunwire.schema.fields import Field, Values
from sunwire.schema.keys import SITE_KEYS, SITE_POWERS
from sunwire.site import balance, pv_topics
from sunwire.site.balance import Balance
from sunwire.site.batteries import Batteries, SiteCommander
from sunwire.site.counters import CounterSources
from sunwire.site.grid import Grid
from sunwire.site.pv_topics import PvSource
from sunwire.site.totals import Powers, inverters_among, measurement, powers_of, totals
from sunwire.state.store import Store

ID = "site"
# The site also steps without news this often, since nobody announces that a reading has gone stale.
_TICK = 0.5  # s
# After news it waits for more, so that devices which are polled together make one state.
_GATHER_SHARE = 1 / 4  # of the shortest interval
_LONGEST_GATHER = 0.25  # s


class Outcome(NamedTuple):
    """What a controller has to say after a step."""

    values: Values  # for its fields
    alarms: list[str]  # all that are active
    distrusts_grid: bool = False  # It has found the grid reading frozen or reversed.


_NO_OUTCOME = Outcome({}, [])


class Controller(Protocol):
    """A part that acts on the site's readings, and shows its fields and controls on the site."""

    fields: dict[str, Field]
    configured: Values  # its controls, each with the value that the configuration gives it

    def step(self, controls: Values) -> Outcome:
        """Is called after each round of readings, with the present values of its controls."""


def counted_devices(table: SiteTable, devices: Mapping[str, Device]) -> list[Device]:
    """Those whose powers are summed up. The grid meter is counted apart from them."""
    names = devices if table.devices is None else dict.fromkeys(table.devices)
    return [devices[name] for name in names if name != table.grid_meter]


class Site(Observer):
    def __init__(
        self,
        table: SiteTable,
        commanders: Mapping[str, Commander],
        store: Store,
        observers: Sequence[Observer],
        grid: Grid,
        controller: Controller | None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._changed = asyncio.Event()
        self._has_news = False  # A device or the grid has been read since the last state.
        self._grid = grid
        self._controller = controller
        devices = {name: commander.device for name, commander in commanders.items()}
        self._counted = counted_devices(table, devices)
        self.batteries = Batteries([commanders[device.id] for device in self._counted])
        interval = min(device.interval for device in devices.values())
        record = store.device(ID)
        self.device = Device(ID, table.name, interval, "control", observers, record)
        self.device.presence = Presence.ONLINE
        self._topics = [PvSource(each, record, self._loop.time()) for each in table.pv_topics]
        self._balance = record.companion(Balance)
        self._counters = CounterSources(record, self._counted, grid, bool(self._topics))
        self._grid_topic = table.grid_topic

        configured = controller.configured if controller else {}
        self._controls = OwnControls(self.device, configured, store, self._changed.set)
        self._describe()
        self.commander = SiteCommander(Policy(self.device), store, self._controls, self.batteries)

    def hold(self) -> AbstractAsyncContextManager[None]:
        """Keeps commands to the site waiting, from the end of the one in progress."""
        return self._controls.hold()

    def described(self, device: Device) -> None:
        if device is not self.device:
            self._is_description_old = True  # A large plant describes many devices at once.
            self._changed.set()

    def updated(self, device: Device) -> None:
        if device is self._grid.meter:
            self._grid.take_state(device)
            self._counters.take_grid_reading()
        if device is not self.device:
            self._has_news = True
            self._changed.set()

    def take_message(self, topic: str, payload: bytes, is_retained: bool) -> None:
        now = self._loop.time()
        if topic == self._grid_topic and not is_retained:  # Nobody knows how old a retained one is.
            self._grid.take_message(payload, now)
            self._counters.take_grid_reading()
        for source in self._topics:
            if source.topic == topic:
                self._counters.take_pv_energy(source.take_message(payload, is_retained, now))
        self._has_news |= not is_retained
        self._changed.set()

    def merge(self, published: PublishedState, of_members: Mapping[str, Progress]) -> None:
        """Lets the counters go on from the last state that an earlier run has published."""
        self._counters.merge(published, of_members)
        if self.device.state:
            self.device.publish(
                self.device.state | {"time": timestamp()} | self._counters.advance()
            )

    async def run(self) -> None:
        while True:
            self._step()
            timer = self._loop.call_later(_TICK, self._changed.set)
            await self._changed.wait()
            timer.cancel()
            await asyncio.sleep(min(_GATHER_SHARE * self.device.interval, _LONGEST_GATHER))
            self._changed.clear()

    def _describe(self) -> None:
        self._is_description_old = False
        self.batteries.describe()
        controller = self._controller
        own_fields = controller.fields if controller else {}
        controls = {name: CONTROLS[name] for name in (controller.configured if controller else ())}
        identity = Identity(
            "site", own_fields=own_fields, controls=controls | self.batteries.controls
        )
        self.device.describe(identity, [*SITE_KEYS, *self.batteries.keys, *own_fields])

    def _step(self) -> None:
        if self._is_description_old:
            self._describe()
        now = self._loop.time()
        self.device.read_at = now
        self._grid.advance(now)
        outcome = self._controller.step(self._controls.values) if self._controller else _NO_OUTCOME
        self._grid.is_distrusted = outcome.distrusts_grid
        powers: Values = dict.fromkeys(SITE_POWERS)
        if not self._has_swapped_meter():
            sources = self._sources(now)
            powers = self._totals(sources, now)
            self._add_up_load(list(sources.values()), now)
        values = {"status": "running", **powers, **self._counters.advance()}
        values |= self.batteries.values(now) | outcome.values | self._controls.values
        self.device.set_alarms("site", [*self._alarms(now), *outcome.alarms])
        is_unchanged = values.items() <= self.device.state.items()
        if self._has_news or not is_unchanged:
            self._has_news = False
            self.device.publish({"time": timestamp(), **values})

    def _alarms(self, now: float) -> list[str]:
        alarms = self._grid.alarms(now)
        for source in self._topics:
            alarms += source.alarms(now)
        return [*alarms, balance.ALARM] if self._balance.is_confirmed else alarms

    def _has_swapped_meter(self) -> bool:
        """If the meter and an inverter have changed places, the sums would lack that inverter."""
        kinds = (device.identity.kind for device in self._counted if device.identity)
        return bool(self._grid.misplacement) and "meter" in kinds

    def _totals(self, sources: Mapping[Device | PvSource, Powers], now: float) -> Values:
        reading = None if self._grid.is_distrusted else self._grid.reading(now)
        grid = reading.watts if reading else None
        powers = list(sources.values())
        found = totals(powers, grid)
        if self._has_news:
            self.device.tell_measured(measurement(powers, self._grid.reading(now), now), now)
        self._balance.judge(found["load_power"], reading, powers, now)
        if self._balance.is_unexplained:
            found = totals(self._without_sleep(sources), grid)
        is_false = self._balance.has_lasted or self._grid.is_distrusted
        return found | {"load_power": None} if is_false else found

    def _add_up_load(self, sources: Sequence[Powers], now: float) -> None:
        # An export that merely lasts may be a cloud between two slow readings, and is no outage.
        is_false = self._balance.is_confirmed or self._grid.is_distrusted
        is_one_away = any(it.read_at is None and it.output is None for it in sources)
        self._counters.note_outages(now, is_load_away=is_false or is_one_away)
        if not is_false:
            self._counters.take_load(sources, now)

    def _sources(self, now: float) -> dict[Device | PvSource, Powers]:
        inverters = inverters_among(self._counted)
        is_dark = bool(self._topics) and pv_topics.is_dark(inverters, now)
        return {
            **{device: powers_of(device, now) for device in inverters},
            **{source: source.powers(is_dark, now) for source in self._topics},
        }

    def _without_sleep(self, sources: Mapping[Device | PvSource, Powers]) -> list[Powers]:
        """Any silent inverter may be the one that exports. If that lasts, none of them is asleep.

        It does not fall asleep again when the export ends, since the house may use its power then.
        """
        powers = []
        for source, each in sources.items():
            if each.is_taken_for_asleep and self._balance.is_confirmed:
                source.disbelieve_sleep()
            powers.append(Powers() if each.is_taken_for_asleep else each)
        return powers
