"""Polling a plant for `sunwire verify` while no daemon runs.

Nothing is published, and nothing regulates or follows a schedule. Without commands, the devices
have read access, and the daemon's state file is left alone.
"""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from msgspec import structs

from sunwire.config.model import SITE, Config, DeviceConfig, SiteTable, by_bus
from sunwire.control.commander import Commander
from sunwire.control.dispatcher import Dispatcher
from sunwire.control.ledger import ledger_of
from sunwire.drivers.base import Purpose
from sunwire.line.line import Line
from sunwire.mqtt.client import Client
from sunwire.mqtt.incoming import Message
from sunwire.polling.bus import Bus
from sunwire.polling.device import Observer
from sunwire.polling.poller import Fleet, Poller
from sunwire.schema.errors import SunwireError
from sunwire.service import state_file
from sunwire.service.configured_records import configure_records
from sunwire.service.devices import build_device, dump_of
from sunwire.service.part_tasks import Job
from sunwire.service.recovery import Recovery
from sunwire.site.grid import Grid, GridMemory
from sunwire.site.site import Site
from sunwire.state.store import Store
from sunwire.state.units import Units
from sunwire.verify.plant import Plant

_SLOWEST_INTERVAL = 5  # s; it is the default, and a short watch needs its samples
_FIRST_POLL_TICK = 0.1  # s


@contextlib.asynccontextmanager
async def polled_alone(
    config: Config, ids: Sequence[str], *, with_site: bool, with_commands: bool, trace: bool
) -> AsyncIterator[Plant]:
    async with contextlib.AsyncExitStack() as stack:
        scratch = Store(Path(stack.enter_context(tempfile.TemporaryDirectory())) / "state.json")
        stack.push_async_callback(_close, scratch)
        if with_commands:
            stack.enter_context(state_file.borrowed(config))
        store = state_file.open_store(config) if with_commands else scratch
        polling = _Polling(config, store, trace)
        if with_commands:
            stack.push_async_callback(_close, store)
            if trouble := await store.save():
                raise SunwireError(
                    f"{state_file.path_for(config)} {trouble}, so a crash could lose a setting; "
                    "use sudo, or start the daemon first"
                )
        stack.callback(polling.let_go)
        polling.add_devices({name: _watched(config.devices[name], with_commands) for name in ids})
        if with_site and config.site:
            polling.add_site(config.site.table, scratch)
        tasks = [asyncio.create_task(job()) for job in polling.jobs]
        stack.push_async_callback(_cancel, tasks)
        yield polling.plant


def _watched(config: DeviceConfig, with_commands: bool) -> DeviceConfig:
    table = structs.replace(config.table, interval=min(config.table.interval, _SLOWEST_INTERVAL))
    return replace(config, table=table if with_commands else structs.replace(table, access="read"))


async def _close(store: Store) -> None:
    await store.save(last=True)
    store.close()


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


class _Polling:
    def __init__(self, config: Config, store: Store, trace: bool) -> None:
        self.jobs: list[Job] = []
        self._config = config
        self._trace = trace
        self._pollers: dict[str, Poller] = {}
        self._fleet = Fleet(store, Units(store), self._pollers)
        dispatcher = Dispatcher()
        self._commanders = dispatcher.commanders
        self._observers: list[Observer] = [dispatcher]
        dump = partial(dump_of, self._pollers)
        self.plant = Plant(
            config, lambda: config, self._commanders, self._observers, store, dump, is_daemon=False
        )
        recovery = Recovery(store, self._pollers, asyncio.get_running_loop().time())
        configure_records(config, store, self._fleet.units, recovery)

    def add_devices(self, devices: dict[str, DeviceConfig]) -> None:
        for on_bus in by_bus(devices):
            bus = Bus(Line(on_bus[0].port, trace=self._trace), is_shared=len(on_bus) > 1)
            for each in on_bus:
                poller, commander = build_device(
                    each, bus, self._fleet, self._observers, Purpose.WATCH
                )
                self._pollers[each.id] = poller
                self._commanders[each.id] = commander
                self.jobs.append(poller.run)
                if each.table.access != "read":
                    self.jobs.append(partial(_run_unless_claimed, commander))

    def add_site(self, table: SiteTable, store: Store) -> None:
        if not self._pollers:
            return
        meter = self._commanders[table.grid_meter].device if table.grid_meter else None
        grid = Grid(table, meter, GridMemory())
        site = Site(table, dict(self._commanders), store, self._observers, grid, None)
        self._commanders[SITE] = site.commander
        self._observers.append(site)
        self.jobs.append(site.run)
        if table.topics:
            self.jobs.append(partial(_listen, self._config, table, site))

    def let_go(self) -> None:
        for poller in self._pollers.values():
            poller.prepare_for_restart()
            poller.bus.line.close()


async def _run_unless_claimed(commander: Commander) -> None:
    """What the daemon has on record is the daemon's to write. It keeps the trials off, too."""
    while not commander.device.online:  # The first answer tells which unit's record it has.
        await asyncio.sleep(_FIRST_POLL_TICK)
    if not ledger_of(commander.device).groups:
        await commander.run()


async def _listen(config: Config, table: SiteTable, site: Site) -> None:
    def take(message: Message) -> None:
        site.take_message(message.topic, message.payload, message.retained)

    client = Client(config.mqtt, f"sunwire-verify-{os.urandom(4).hex()}")
    client.subscribe(dict.fromkeys(table.topics, take))
    try:
        await client.run()
    finally:
        await client.close()
