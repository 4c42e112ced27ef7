"""Builds the daemon from a configuration, runs it, and rebuilds what a new one changes."""

import asyncio
import contextlib
import gc
from collections.abc import Callable, Coroutine, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import structlog

from sunwire.config.model import Config, DeviceConfig, ServerConfig, SiteConfig
from sunwire.control.claims import Ledger
from sunwire.control.commander import Commander
from sunwire.control.estate import Estate
from sunwire.control.policy import Policy
from sunwire.line.line import Line, Port
from sunwire.mqtt.bridge import Bridge, can_connect
from sunwire.mqtt.connection import Message
from sunwire.polling.device import Device, Observer
from sunwire.polling.poller import Bus, Poller
from sunwire.service import desk, plan, supervisor
from sunwire.service.plan import BRIDGE, PAGE, SERVER, SITE
from sunwire.state.store import Store

if TYPE_CHECKING:  # each feature is imported only if it is configured
    from sunwire.site.site import Site
    from sunwire.web.status import History

Job = Callable[[], Coroutine[Any, Any, None]]

_SAVE_PATIENCE = 1.0  # with the broker's half second, a stop takes under two

log = structlog.get_logger()


class Daemon:
    """It consists of the parts that `plan.parts` names. Each runs until it is outdated."""

    bridge: Bridge

    def __init__(self, config: Config, *, trace: bool = False) -> None:
        plan.verify(config)
        self._config, self._trace = config, trace
        self._store = Store(plan.state_file(config))
        self._buses: dict[Port, Bus] = {}
        self._pollers: dict[str, Poller] = {}
        self._commanders: dict[str, Commander] = {}
        self._estate = Estate(
            self._store, self._commanders, lambda name: plan.address(self._config, name)
        )
        self._observers: list[Observer] = [self._estate]
        self._site: Site | None = None
        self._history: History | None = None
        self._parts: dict[str, object] = {}
        self._waiting: dict[str, list[Job]] = {}
        self._tasks: dict[str, list[asyncio.Task[None]]] = {}
        self._reloads = asyncio.Queue[Config]()
        self._is_starting = self._may_recall = True
        self._build(plan.parts(config))

    @property
    def pollers(self) -> list[Poller]:
        return [self._pollers[name] for name in self._config.devices if name in self._pollers]

    def is_healthy(self) -> bool:
        """Whether the polling goes on. A device that does not answer is no ill health."""
        return not any(poller.is_stalled() for poller in self._pollers.values())

    def reload(self, config: Config) -> None:
        """Raises ConfigError, and then changes nothing."""
        plan.verify(config)
        self._reloads.put_nowait(config)

    async def run(self, stop: asyncio.Event, *, leave_no_trace: bool = False) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._shut_down, leave_no_trace)
            async with asyncio.TaskGroup() as group:
                self._start(group)
                lasting = (
                    self._store.run(),
                    desk.serve(lambda: self.pollers),
                    supervisor.show_signs_of_life(self.is_healthy),
                    self._follow_reloads(group),
                )
                self._tasks[""] = [group.create_task(each) for each in lasting]
                supervisor.notify("READY=1")
                await stop.wait()
                supervisor.notify("STOPPING=1")
                self._cancel(self._tasks)

    def _start(self, group: asyncio.TaskGroup) -> None:
        for name, jobs in self._waiting.items():
            self._tasks[name] = [group.create_task(job()) for job in jobs]
        self._waiting, self._is_starting = {}, False

    def _cancel(self, names: Iterable[str]) -> list[asyncio.Task[None]]:
        tasks = [task for name in [*names] for task in self._tasks.pop(name, ())]
        for task in tasks:
            task.cancel()
        return tasks

    async def _stop(self, *names: str) -> None:
        if tasks := self._cancel(names):
            await asyncio.wait(tasks)

    async def _follow_reloads(self, group: asyncio.TaskGroup) -> None:
        while True:
            config = await self._reloads.get()
            parts = plan.parts(config)
            outdated = {name for name, basis in self._parts.items() if parts.get(name) != basis}
            changed = sorted(outdated | (parts.keys() - self._parts.keys()))
            await self._take_down(outdated, config)
            self._parts = {name: parts[name] for name in self._parts.keys() - outdated}
            self._config = config
            self._build(parts)
            self._start(group)
            gc.collect()  # the old parts refer to each other, and would linger for days
            log.info("configuration reloaded", changed=", ".join(changed) or "nothing")

    async def _take_down(self, outdated: set[str], config: Config) -> None:
        # A bridge that cannot connect would leave the last values online for good.
        is_same_home = BRIDGE in outdated and plan.home(config) == plan.home(self._config)
        stays_online = is_same_home and await can_connect(config)
        if self.bridge.connection.has_recalled:  # what is in memory is all that was published
            self._may_recall = self._store.has_crashed = False
        await asyncio.gather(*map(self._remove_device, outdated & self._pollers.keys()))
        await self._stop(*outdated & {SERVER, PAGE, SITE})
        if self._site and SITE in outdated:
            self._observers.remove(self._site)
            if not config.site:  # else the next one goes on from it
                self._site = None
        wanted = {poller.bus.line.port for poller in self._pollers.values()}
        for port in self._buses.keys() - wanted - {devices[0].port for devices in config.buses}:
            await self._buses.pop(port).line.retire()
        if BRIDGE in outdated:
            await self._stop(BRIDGE)
            self._observers.remove(self.bridge)
            await self.bridge.close(stays_online=stays_online)
            await self._store.move(plan.state_file(config))

    async def _remove_device(self, name: str) -> None:
        poller = self._pollers[name]
        async with poller.bus.line.hold():  # so that no request and no command is cut short
            await self._stop(name)
        poller.settle()
        poller.driver.close()
        poller.bus.dead.discard(name)
        poller.device.observers = ()
        del self._pollers[name]

    def _build(self, parts: dict[str, object]) -> None:
        config, new = self._config, parts.keys() - self._parts.keys()
        self._parts = parts
        former = {**self._commanders}
        for name in former.keys() - (parts.keys() - new):
            del self._commanders[name]
        if BRIDGE in new:
            self._add_bridge(config)
        for devices in config.buses:
            bus = self._bus_for(devices)
            for device in devices:
                if device.id in new:
                    self._add_device(device, bus, former.get(device.id))
        if config.site and SITE in new:
            self._add_site(config.site)
        if config.server and SERVER in new:
            self._add_server(config.server)
        if config.http and PAGE in new:
            self._add_page(config.http)
        for name, commander in self._commanders.items():
            self._fit_in(name, commander)
        self._estate.collect()
        self.bridge.remove_departed()

    def _bus_for(self, devices: list[DeviceConfig]) -> Bus:
        """A port may have several names, so a device that stays tells its line best."""
        port = devices[0].port
        kept = (self._pollers[each.id].bus for each in devices if each.id in self._pollers)
        bus = next(kept, None) or self._buses.get(port) or Bus(Line(port, trace=self._trace))
        self._buses[bus.line.port], bus.is_shared = bus, len(devices) > 1
        return bus

    def _fit_in(self, name: str, commander: Commander) -> None:
        """What the rest of the configuration says about a device."""
        site, server, device = self._config.site, self._config.server, commander.device
        commander.keep_only(
            [source for each in (site, server) if each for source in each.sources(name)]
        )
        if name != SITE and device.site_role != (role := site.role(name) if site else None):
            device.site_role = role
            self.bridge.adopt(device)

    def _add_bridge(self, config: Config) -> None:
        self.bridge = Bridge(config, self._store, self._commanders, self._may_recall)
        self._observers.insert(0, self.bridge)
        self._waiting[BRIDGE] = [self.bridge.run]
        if config.site and (topic := config.site.table.grid_topic):
            self.bridge.connection.subscribe(topic, self._take_grid_message)
        for commander in self._commanders.values():
            self.bridge.adopt(commander.device)

    def _take_grid_message(self, message: Message) -> None:
        if self._site:
            self._site.take_grid_message(message.payload, message.retained)

    def _add_device(self, config: DeviceConfig, bus: Bus, former: Commander | None) -> None:
        table, site = config.table, self._config.site
        device = Device(config.id, config.name, table.interval, table.access, self._observers)
        device.site_role = site.role(config.id) if site else None
        asked = self._store.section(config.id, Ledger).asked
        poller = Poller(config, device, bus, self._store, asked.get)
        policy = Policy(device, asked, table.expire_after, table.fallback)
        commander = Commander(policy, self._store, poller.write, bus.line.hold, former)
        self._pollers[config.id], self._commanders[config.id] = poller, commander
        self._waiting[config.id] = [partial(poller.run, self._is_starting)]
        if table.access != "read":  # else each command is rejected when it is submitted
            self._waiting[config.id].append(commander.run)

    def _add_site(self, config: SiteConfig) -> None:
        from sunwire.site.site import Site

        self._site = site = Site(config, self._commanders, self._store, self._observers, self._site)
        self._commanders[SITE] = site.commander
        self._observers.append(site)
        self._waiting[SITE] = [site.run, site.commander.run]

    def _add_server(self, config: ServerConfig) -> None:
        from sunwire.server.server import serve

        self._waiting[SERVER] = [
            partial(serve, config, self._commanders, self._pollers, self._store)
        ]

    def _add_page(self, address: tuple[str, int]) -> None:
        from sunwire.web.server import Server  # aiohttp costs 14 MiB
        from sunwire.web.status import History

        if self._history is None:
            self._history = History()
            self._observers.append(self._history)
        server = Server(
            address,
            self.pollers,
            self._site.device if self._site else None,
            self._history,
            lambda: self.bridge.connection.connected.is_set(),
            self.is_healthy,
        )
        self._waiting[PAGE] = [server.run]

    async def _shut_down(self, leave_no_trace: bool) -> None:
        for poller in self._pollers.values():
            poller.settle()
        for bus in self._buses.values():
            bus.line.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._store.save(last=True), _SAVE_PATIENCE)
        self._store.close()
        await self.bridge.close(leave_no_trace=leave_no_trace)
