"""The `site` device."""

import asyncio
from collections.abc import Mapping, Sequence

from msgspec import Struct

from sunwire.config.model import SiteConfig
from sunwire.control.claims import Ledger
from sunwire.control.commander import Commander
from sunwire.control.policy import Policy
from sunwire.polling.device import Device, Observer
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import CONTROLS
from sunwire.schema.device import Identity, timestamp
from sunwire.schema.fields import Field, Kind, Rank, Values
from sunwire.schema.keys import SITE_KEYS
from sunwire.site import energy
from sunwire.site.grid import Grid
from sunwire.site.limiter import STATUSES, Limiter
from sunwire.site.totals import totals
from sunwire.state.store import Store

ID = "site"
_STATUS = {
    "export_limit_status": Field("Export limit status", None, Kind.TEXT, Rank.DETAIL, STATUSES)
}
_TICK = 0.5  # staleness comes with no update
_LONGEST_GATHER = 0.25


class _Configured(Struct, omit_defaults=True):
    configured: Values = {}  # the site's controls as the configuration last had them


class Site(Observer):
    def __init__(
        self,
        config: SiteConfig,
        commanders: Mapping[str, Commander],
        store: Store,
        observers: Sequence[Observer],
        former: "Site | None" = None,
    ) -> None:
        """`former` is the one that a reload replaces."""
        table, limit = config.table, config.export_limit
        devices = {name: commander.device for name, commander in commanders.items()}
        self._loop = asyncio.get_running_loop()
        self._store = store
        self._memory = store.section(ID, Ledger)
        self._grid: Grid = Grid(table, devices.get(table.grid_meter or ""))
        if former and former._grid.source == self._grid.source:
            self._grid = former._grid
        if self._grid.meter:
            self._grid.take_state(self._grid.meter)
        counted = devices if table.devices is None else dict.fromkeys(table.devices)
        self._counted = [devices[name] for name in counted if name != table.grid_meter]
        accounts = store.section(ID, energy.Accounts)
        self._energy = energy.SiteEnergy(accounts, self._counted, self._grid, store.has_crashed)
        self._changed = asyncio.Event()
        self._has_news = False
        self._limiter: Limiter | None = None
        interval = min(device.interval for device in devices.values())
        self.device = Device(ID, table.name, interval, "control", observers, online=True)
        self.device.recall = self._recall
        configured: Values = {}
        if limit:
            members = [commanders[name] for name in limit.devices]
            # What the site does not count may be behind another meter.
            plant = dict.fromkeys([*self._counted, *(each.device for each in members)])
            self._limiter = Limiter(
                limit, members, config.sparing, self._grid, [*plant], self.device
            )
            if former and former._limiter:
                self._limiter.go_on_from(former._limiter)
            configured = {"export_limit": limit.limit, "export_limit_enabled": limit.enabled}
        self._adopt(configured)
        controls = {name: CONTROLS[name] for name in configured}
        identity = Identity("site", own_fields=_STATUS, controls=controls)
        self.device.describe(identity, [*SITE_KEYS, *(_STATUS if limit else ())])
        self.commander = Commander(Policy(self.device, self._memory.asked), store, self._write)

    def updated(self, device: Device) -> None:
        if device is self._grid.meter:
            self._grid.take_state(device)
            self._energy.take_grid_reading()
        if device is not self.device:
            self._has_news = True
            self._changed.set()

    def take_grid_message(self, payload: bytes, is_retained: bool) -> None:
        if not is_retained:  # nobody knows how old a retained one is
            self._grid.take_message(payload, self._loop.time())
            self._energy.take_grid_reading()
            self._has_news = True
            self._changed.set()

    async def run(self) -> None:
        while True:
            self._step()
            timer = self._loop.call_later(_TICK, self._changed.set)
            await self._changed.wait()
            timer.cancel()
            # Devices that are polled together then make one state.
            await asyncio.sleep(min(self.device.interval / 4, _LONGEST_GATHER))
            self._changed.clear()

    def _recall(self, last: Values) -> None:
        self._energy.recall(last)
        if self.device.state:
            self.device.publish(self.device.state | self._energy.values())

    def _adopt(self, configured: Values) -> None:
        """A value that was set by command stands, until the configuration changes that value."""
        memory, last = self._memory, self._store.section(ID, _Configured)
        is_kept = {
            k: k in memory.asked and last.configured.get(k) == v for k, v in configured.items()
        }
        memory.asked = {k: memory.asked[k] if is_kept[k] else v for k, v in configured.items()}
        memory.claims = {key: each for key, each in memory.claims.items() if is_kept.get(key)}
        last.configured = configured

    def _step(self) -> None:
        now, asked = self._loop.time(), self._memory.asked
        self.device.read_at = now
        values = {"status": "running", **totals(self._counted, self._grid.power(now), now)}
        values |= self._energy.values()
        if self._limiter:
            self._limiter.step(asked["export_limit"], asked["export_limit_enabled"])
            values |= {"export_limit_status": self._limiter.status, **asked}
        if self._has_news or not values.items() <= self.device.state.items():
            self._has_news = False
            self.device.publish({"time": timestamp(), **values})

    async def _write(self, command: Command) -> Written:
        self._memory.asked[command.control] = command.value
        await self._store.save()
        self._changed.set()
        return Written(True, {command.control: command.value})
