"""The `site` device."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field

import structlog

from sunwire.config.model import SiteConfig
from sunwire.control.commander import Commander
from sunwire.control.policy import Policy
from sunwire.energy.memory import SiteCounters
from sunwire.energy.published import Progress, PublishedState
from sunwire.polling.device import Device, Observer
from sunwire.schema.controls import CONTROLS
from sunwire.schema.device import Event, Identity, timestamp
from sunwire.schema.fields import Field, Kind, Rank, Values
from sunwire.schema.keys import SITE_KEYS
from sunwire.site.controls import SiteControls
from sunwire.site.counters import Counters
from sunwire.site.grid import Grid, GridMemory
from sunwire.site.limiter import STATUSES, Limiter, Regulation
from sunwire.site.totals import totals, unknown_totals
from sunwire.state.store import Store

ID = "site"
_STATUS = {
    "export_limit_status": Field("Export limit status", None, Kind.TEXT, Rank.DETAIL, STATUSES)
}
_TICK = 0.5  # staleness comes with no update
_LONGEST_GATHER = 0.25

log = structlog.get_logger()


@dataclass
class SiteMemory:
    """What the daemon keeps for the site across reloads."""

    grid: GridMemory = field(default_factory=GridMemory)
    regulation: Regulation = field(default_factory=Regulation)
    alarms: list[str] = field(default_factory=list)


class Site(Observer):
    def __init__(
        self,
        config: SiteConfig,
        commanders: Mapping[str, Commander],
        store: Store,
        observers: Sequence[Observer],
        memory: SiteMemory,
    ) -> None:
        table = config.table
        devices = {name: commander.device for name, commander in commanders.items()}
        self._loop = asyncio.get_running_loop()
        self._memory = memory
        self._changed = asyncio.Event()
        self._has_news = False
        self._grid = Grid(table, devices.get(table.grid_meter or ""), memory.grid)
        if self._grid.meter:
            self._grid.take_state(self._grid.meter)
        counted = devices if table.devices is None else dict.fromkeys(table.devices)
        self._counted = [devices[name] for name in counted if name != table.grid_meter]
        interval = min(device.interval for device in devices.values())
        record = store.device(ID)
        self.device = Device(ID, table.name, interval, "control", observers, record, online=True)
        self._counters = Counters(record.section(SiteCounters), self._counted, self._grid)
        self._limiter = self._create_limiter(config, commanders)

        configured: Values = {}
        if limit := config.export_limit:
            configured = {"export_limit": limit.limit, "export_limit_enabled": limit.enabled}
        self._controls = SiteControls(self.device, configured, store, self._changed.set)
        controls = {name: CONTROLS[name] for name in configured}
        identity = Identity("site", own_fields=_STATUS, controls=controls)
        self.device.describe(identity, [*SITE_KEYS, *(_STATUS if limit else ())])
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
        if not is_retained:  # nobody knows how old a retained one is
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
            # Devices that are polled together then make one state.
            await asyncio.sleep(min(self.device.interval / 4, _LONGEST_GATHER))
            self._changed.clear()

    def _create_limiter(
        self, config: SiteConfig, commanders: Mapping[str, Commander]
    ) -> Limiter | None:
        if config.export_limit is None:
            self._memory.regulation = Regulation()
            return None
        members = [commanders[name] for name in config.export_limit.devices]
        # What the site does not count may be behind another meter.
        plant = [*dict.fromkeys([*self._counted, *(each.device for each in members)])]
        return Limiter(
            config.export_limit, members, config.sparing, self._grid, plant, self._memory.regulation
        )

    def _step(self) -> None:
        now = self._loop.time()
        self.device.read_at = now
        values = {"status": "running", **self._totals(now), **self._counters.advance()}
        alarms = [self._grid.misplacement] if self._grid.misplacement else []
        if self._limiter:
            asked = self._controls.values
            alarms += self._limiter.step(asked["export_limit"], asked["export_limit_enabled"])
            values |= {"export_limit_status": self._limiter.status, **asked}
        self._report(alarms)
        if self._has_news or not values.items() <= self.device.state.items():
            self._has_news = False
            self.device.publish({"time": timestamp(), **values})

    def _totals(self, now: float) -> Values:
        kinds = (device.identity.kind for device in self._counted if device.identity)
        if self._grid.misplacement and "meter" in kinds:
            return unknown_totals()  # the two have changed places, so an inverter is left out
        return totals(self._counted, self._grid.power(now), now)

    def _report(self, alarms: list[str]) -> None:
        for alarm in alarms:
            if alarm not in self._memory.alarms:
                log.warning(alarm)
                self.device.report(Event("alarm", alarm, {}))
        for alarm in self._memory.alarms:
            if alarm not in alarms:
                log.info("alarm cleared", message=alarm)
                self.device.report(Event("alarm_cleared", alarm, {}))
        self._memory.alarms = alarms
