"""Builds the daemon from a configuration, runs it, and rebuilds what a new one changes.

The parts hold nothing that a reload must keep. That is in the store's records, the site's memory
and the dispatcher, which the daemon owns and hands to each part that it builds.
"""

import asyncio
import contextlib
import gc
from collections.abc import Callable, Coroutine, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import structlog

from sunwire.config.load import load
from sunwire.config.model import Config, DeviceConfig, ServerConfig, SiteConfig
from sunwire.control.commander import Commander
from sunwire.control.dispatcher import Dispatcher
from sunwire.control.ledger import Ledger, ledger_of
from sunwire.control.policy import Policy
from sunwire.energy.memory import SiteCounters
from sunwire.line.line import Line, Port
from sunwire.mqtt.bridge import Bridge, can_connect
from sunwire.mqtt.incoming import Message
from sunwire.polling.bus import Bus
from sunwire.polling.device import Device, Observer
from sunwire.polling.poller import Fleet, Poller
from sunwire.schema.errors import ConfigError
from sunwire.service import control_socket, plan, state_file, supervisor
from sunwire.service.control_socket import Reloaded
from sunwire.service.plan import BRIDGE, PAGE, SERVER, SITE
from sunwire.service.recovery import Recovery
from sunwire.state.units import Units

if TYPE_CHECKING:  # each feature is imported only if it is configured
    from sunwire.service.site_builder import SiteBuilder
    from sunwire.site.site import Site
    from sunwire.web.status import History

Job = Callable[[], Coroutine[Any, Any, None]]

_SAVE_PATIENCE = 1.0  # with the broker's half second, a stop takes under two
_BROKER_PATIENCE = 8  # s that the answer to a reload waits for a new client

log = structlog.get_logger()


class _Reload(NamedTuple):
    config: Config
    changed: asyncio.Future[list[str]]  # the names of the parts


class Daemon:
    """It consists of the parts that `plan.parts` names. Each runs until it is outdated."""

    bridge: Bridge

    def __init__(self, config: Config, *, trace: bool = False) -> None:
        plan.verify(config)
        self._config = config
        self._trace = trace
        self._store = state_file.open_store(config)
        self._pollers: dict[str, Poller] = {}
        self._fleet = Fleet(self._store, Units(self._store), self._pollers)
        self._recovery = Recovery(self._store, self._pollers, asyncio.get_running_loop().time())
        self._dispatcher = Dispatcher()
        self._commanders = self._dispatcher.commanders
        self._observers: list[Observer] = [self._dispatcher]
        self._buses: dict[Port, Bus] = {}
        self._site: Site | None = None
        self._site_builder: SiteBuilder | None = None
        self._history: History | None = None
        self._parts: dict[str, object] = {}
        self._waiting: dict[str, list[Job]] = {}
        self._tasks: dict[str, list[asyncio.Task[None]]] = {}
        self._reloads = asyncio.Queue[_Reload]()
        self._is_starting = True
        self._add_bridge(config)
        self._build(plan.parts(config))

    @property
    def pollers(self) -> list[Poller]:
        return [self._pollers[name] for name in self._config.devices if name in self._pollers]

    def is_healthy(self) -> bool:
        """Whether the polling goes on. A device that does not answer is no ill health."""
        return not any(poller.is_stalled() for poller in self._pollers.values())

    def reload(self, config: Config) -> asyncio.Future[list[str]]:
        """Raises ConfigError, and then changes nothing. The result names the changed parts."""
        plan.verify(config)
        self._dispatcher.pause()
        changed: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        self._reloads.put_nowait(_Reload(config, changed))
        return changed

    def reload_file(self) -> asyncio.Future[list[str]]:
        """Like `reload`, from the file that it was started with. A refusal is also logged."""
        assert self._config.path
        try:
            return self.reload(load(self._config.path))
        except ConfigError as error:
            for problem in error.problems:
                log.error(f"not reloaded, so nothing has changed: {problem}")
            raise

    async def run(self, stop: asyncio.Event, *, leave_no_trace: bool = False) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._shut_down, leave_no_trace)
            async with asyncio.TaskGroup() as group:
                self._start(group)
                lasting = (
                    self._store.run(),
                    control_socket.serve(self._config.path, lambda: self.pollers, self._reloaded),
                    supervisor.show_signs_of_life(self.is_healthy),
                    self._follow_reloads(group),
                )
                self._tasks[""] = [group.create_task(each) for each in lasting]
                supervisor.notify("READY=1")
                await stop.wait()
                supervisor.notify("STOPPING=1")
                self._cancel(self._tasks)

    async def _reloaded(self) -> Reloaded:
        """Reloads, and returns once a command that is sent next would arrive."""
        try:
            changed = await asyncio.shield(self.reload_file())
        except ConfigError as error:
            return Reloaded(problems=[*error.problems])
        client = self.bridge.client
        if BRIDGE in changed:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(client.publishing.wait(), _BROKER_PATIENCE)
        return Reloaded(changed, has_broker=client.connected.is_set())

    def _start(self, group: asyncio.TaskGroup) -> None:
        for name, jobs in self._waiting.items():
            self._tasks[name] = [group.create_task(job()) for job in jobs]
        self._waiting = {}
        self._is_starting = False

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
            reload = await self._reloads.get()
            parts = plan.parts(reload.config)
            outdated = {name for name, basis in self._parts.items() if parts.get(name) != basis}
            changed = sorted(outdated | (parts.keys() - self._parts.keys()))
            await self._take_down(
                outdated, reload.config, plan.keeps_connection(self._parts, parts)
            )
            self._parts = {name: parts[name] for name in self._parts.keys() - outdated}
            self._config = reload.config
            self._build(parts)
            self._start(group)
            if self._reloads.empty():
                self._dispatcher.resume()
            gc.collect()  # the old parts refer to each other, and would linger for days
            log.info("configuration reloaded", changed=", ".join(changed) or "nothing")
            reload.changed.set_result(changed)

    async def _take_down(self, outdated: set[str], config: Config, keeps_connection: bool) -> None:
        # A bridge that cannot connect would leave the last values online for good.
        is_same_home = not keeps_connection and plan.home(config) == plan.home(self._config)
        stays_online = is_same_home and await can_connect(config)
        self._recovery.pause()
        await self._stop(*outdated & {SERVER, PAGE})
        if self._site and SITE in outdated:
            await self._remove_site(self._site)
        await asyncio.gather(*map(self._remove_device, outdated & self._pollers.keys()))
        wanted = {poller.bus.line.port for poller in self._pollers.values()}
        for port in self._buses.keys() - wanted - {devices[0].port for devices in config.buses}:
            await self._buses.pop(port).line.retire()
        if not keeps_connection:
            await self._replace_bridge(config, stays_online)
        await self._store.move(state_file.path_for(config))
        if keeps_connection and BRIDGE in outdated:
            self.bridge.reconfigure(config)

    async def _remove_site(self, site: "Site") -> None:
        await site.commander.finish_waiting()
        async with site.hold():  # so that no command is cut short
            await self._stop(SITE)
        self._observers.remove(site)
        self._dispatcher.remove(SITE)
        self._site = self._recovery.site = None

    async def _remove_device(self, name: str) -> None:
        poller = self._pollers[name]
        await self._commanders[name].finish_waiting()
        async with poller.bus.line.hold():  # so that no request and no command is cut short
            await self._stop(name)
        poller.prepare_for_restart()
        poller.driver.close()
        poller.bus.offline_ids.discard(name)
        poller.device.observers = ()
        del self._pollers[name]
        self._dispatcher.remove(name)

    async def _replace_bridge(self, config: Config, stays_online: bool) -> None:
        """The new one takes the events and results at once, and connects after the old has left."""
        old = self.bridge
        await self._stop(BRIDGE)
        self._observers.remove(old)
        self._add_bridge(config)
        if stays_online:
            await old.hand_over()
        else:
            await old.close(plan.addresses(self._config))

    def _build(self, parts: dict[str, object]) -> None:
        config, new = self._config, parts.keys() - self._parts.keys()
        self._parts = parts
        self._configure_records(config)
        for commander in self._commanders.values() if BRIDGE in new else ():
            self.bridge.adopt(commander.device)
        for devices in config.buses:
            bus = self._bus_for(devices)
            for device in devices:
                if device.id in new:
                    self._add_device(device, bus)
        if config.site and SITE in new:
            self._add_site(config.site)
        if config.server and SERVER in new:
            self._add_server(config.server)
        if config.http and PAGE in new:
            self._add_page(config.http)
        for name, commander in self._commanders.items():
            self._fit_in(name, commander)
        self.bridge.clear_outdated()
        self._recovery.resume()

    def _configure_records(self, config: Config) -> None:
        addresses = plan.addresses(config)
        self._end_site_memberships(config)
        for unit in self._fleet.units.configure(addresses):
            if unit.tag.last_id and unit.section(Ledger).is_pending():
                log.warning(
                    "a removed device's timed commands cannot be undone, unless it is only renamed",
                    device=unit.tag.last_id,
                )
        for name in addresses:
            self._recovery.admit(self._store.device(name))
        if config.site is None:
            self._site_builder = None

    def _end_site_memberships(self, config: Config) -> None:
        """What a device has made outside the site, or outside the configuration, is not counted."""
        records, site = self._store.devices, config.site
        if SITE not in records:
            return
        outsiders = {*records}
        if site:
            # One that has left is only forgotten when it returns, since it may be renamed.
            returning = {name for name in config.devices if name in records}
            returning = {name for name in returning if records[name].tag.left_at is not None}
            outsiders = returning | {name for name in config.devices if not site.role(name)}
        records[SITE].section(SiteCounters).forget_members(outsiders)

    def _bus_for(self, devices: list[DeviceConfig]) -> Bus:
        """A port may have several names, so a device that stays tells its line best."""
        port = devices[0].port
        kept = (self._pollers[each.id].bus for each in devices if each.id in self._pollers)
        bus = next(kept, None) or self._buses.get(port) or Bus(Line(port, trace=self._trace))
        self._buses[bus.line.port] = bus
        bus.is_shared = len(devices) > 1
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
        self.bridge = Bridge(
            config,
            self._store,
            self._dispatcher,
            self._recovery,
            lambda topic, payload: self.bridge.client.send(topic, payload),
            self._take_grid_message,
        )
        self._observers.insert(0, self.bridge)
        self._waiting[BRIDGE] = [self.bridge.run]

    def _take_grid_message(self, message: Message) -> None:
        if self._site:
            self._site.take_grid_message(message.payload, message.retained)

    def _add_device(self, config: DeviceConfig, bus: Bus) -> None:
        table, site, record = config.table, self._config.site, self._store.device(config.id)
        device = Device(
            config.id, config.name, table.interval, table.access, self._observers, record
        )
        device.site_role = site.role(config.id) if site else None
        poller = Poller(
            config, device, bus, self._fleet, lambda name: ledger_of(device).asked.get(name)
        )
        policy = Policy(device, table.expire_after, table.fallback)
        commander = Commander(policy, self._store, poller.actuator)
        self._pollers[config.id] = poller
        self._commanders[config.id] = commander
        self._waiting[config.id] = [partial(poller.run, self._is_starting)]
        if table.access != "read":  # else each command is rejected when it is submitted
            self._waiting[config.id].append(commander.run)
        elif ledger_of(device).is_pending():
            log.warning(
                "timed commands cannot be undone with read access, and wait until it is raised",
                device=config.id,
            )

    def _add_site(self, config: SiteConfig) -> None:
        from sunwire.service.site_builder import SiteBuilder

        if self._site_builder is None:
            self._site_builder = SiteBuilder(self._commanders, self._store, self._observers)
        site = self._site_builder.build(config)
        self._site = self._recovery.site = site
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
            lambda: self.bridge.client.connected.is_set(),
            self.is_healthy,
        )
        self._waiting[PAGE] = [server.run]

    async def _shut_down(self, leave_no_trace: bool) -> None:
        self._dispatcher.stop()
        for poller in self._pollers.values():
            poller.prepare_for_restart()
        for bus in self._buses.values():
            bus.line.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._store.save(last=True), _SAVE_PATIENCE)
        self._store.close()
        await self.bridge.close(plan.addresses(self._config), leave_no_trace=leave_no_trace)
