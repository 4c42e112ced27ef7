"""The `site` device: sums over the other devices, published like any device's state."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from sunwire.config.model import SiteTable
from sunwire.control.commander import Commander
from sunwire.control.policy import Policy
from sunwire.energy.memory import SiteCounters
from sunwire.energy.published import Progress, PublishedState
from sunwire.polling.device import Device, Observer, Presence
from sunwire.schema.controls import CONTROLS
from sunwire.schema.device import Identity, timestamp
from sunwire.schema.fields import Field, Values
from sunwire.schema.keys import SITE_KEYS
from sunwire.site.controls import SiteControls
from sunwire.site.counters import CounterSources
from sunwire.site.grid import Grid
from sunwire.site.totals import totals, unknown_totals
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
        devices: Mapping[str, Device],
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
        self._counted = counted_devices(table, devices)
        interval = min(device.interval for device in devices.values())
        record = store.device(ID)
        self.device = Device(ID, table.name, interval, "control", observers, record)
        self.device.presence = Presence.ONLINE
        self._counters = CounterSources(record.section(SiteCounters), self._counted, self._grid)

        configured = controller.configured if controller else {}
        own_fields = controller.fields if controller else {}
        self._controls = SiteControls(self.device, configured, store, self._changed.set)
        controls = {name: CONTROLS[name] for name in configured}
        identity = Identity("site", own_fields=own_fields, controls=controls)
        self.device.describe(identity, [*SITE_KEYS, *own_fields])
        self.commander = Commander(Policy(self.device), store, self._controls)

    def hold(self) -> AbstractAsyncContextManager[None]:
        """Keeps commands to the site waiting, from the end of the one in progress."""
        return self._controls.hold()

    def updated(self, device: Device) -> None:
        if device is self._grid.meter:
            self._grid.take_state(device)
            self._counters.take_grid_reading()
        if device is not self.device:
            self._has_news = True
            self._changed.set()

    def take_grid_message(self, payload: bytes, is_retained: bool) -> None:
        if not is_retained:  # Nobody knows how old a retained one is.
            self._grid.take_message(payload, self._loop.time())
            self._counters.take_grid_reading()
            self._has_news = True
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

    def _step(self) -> None:
        now = self._loop.time()
        self.device.read_at = now
        self._grid.advance(now)
        powers = self._totals(now)
        # Without news the counter stands still, or each tick would make a new state.
        if self._has_news and powers["load_power"] is not None:
            self._counters.take_load(powers["load_power"], now)
        values = {"status": "running", **powers, **self._counters.advance()}
        alarms = self._grid.alarms(now)
        if self._controller:
            outcome = self._controller.step(self._controls.values)
            alarms += outcome.alarms
            values |= outcome.values | self._controls.values
        self.device.set_alarms(alarms)
        is_unchanged = values.items() <= self.device.state.items()
        if self._has_news or not is_unchanged:
            self._has_news = False
            self.device.publish({"time": timestamp(), **values})

    def _totals(self, now: float) -> Values:
        kinds = (device.identity.kind for device in self._counted if device.identity)
        if self._grid.misplacement and "meter" in kinds:
            # The meter and an inverter have changed places, so the sums would lack that inverter.
            return unknown_totals()
        reading = self._grid.reading(now)
        return totals(self._counted, reading.watts if reading else None, now)
