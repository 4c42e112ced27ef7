"""The parts that a configuration names: how each is built, and taken down once it is outdated.

They hold nothing that a reload must keep. That is in the store's records, the site's memory and the
dispatcher, which are handed to each part that is built.
"""

import asyncio
from functools import partial
from typing import TYPE_CHECKING

from sunwire.config.model import (
    SCHEDULE,
    VERIFY,
    Config,
    DeviceConfig,
    Entry,
    ServerConfig,
    SiteConfig,
)
from sunwire.control.commander import Commander
from sunwire.control.dispatcher import Dispatcher
from sunwire.line.line import Line, Port
from sunwire.mqtt.bridge import Bridge, trouble_connecting
from sunwire.mqtt.incoming import Message
from sunwire.polling.bus import Bus
from sunwire.polling.device import Observer
from sunwire.polling.overview import OwnDevices
from sunwire.polling.poller import Fleet, Poller
from sunwire.service import plan, state_file
from sunwire.service.configured_records import configure_records
from sunwire.service.devices import build_device, dump_of
from sunwire.service.part_tasks import PartTasks
from sunwire.service.plan import BRIDGE, SCHEDULE_PART, SERVER, SITE
from sunwire.service.recovery import Recovery
from sunwire.state.store import Store
from sunwire.state.units import Units
from sunwire.verify.plant import Plant

if TYPE_CHECKING:  # Each feature is imported only if it is configured.
    from sunwire.schedule.schedule import Schedule
    from sunwire.server.listener import Listener
    from sunwire.service.site_builder import SiteBuilder
    from sunwire.site.site import Site

# The Modbus server's port is no part of the plan, since it stays open while its units are rebuilt.
_LISTENER = "[modbus_server] listener"


class Parts:
    """Those that `plan.parts` names. Each runs until it is outdated."""

    bridge: Bridge

    def __init__(
        self,
        config: Config,
        store: Store,
        dispatcher: Dispatcher,
        observers: list[Observer],
        trace: bool,
    ) -> None:
        self.config = config
        self._trace = trace
        self.store = store
        self._pollers: dict[str, Poller] = {}
        self._fleet = Fleet(self.store, Units(self.store), self._pollers)
        self.recovery = Recovery(self.store, self._pollers, asyncio.get_running_loop().time())
        self._dispatcher = dispatcher
        self._commanders = self._dispatcher.commanders
        self._observers = observers
        self._buses: dict[Port, Bus] = {}
        self._site: Site | None = None
        self._site_builder: SiteBuilder | None = None
        self._schedule: Schedule | None = None
        self._listener: Listener | None = None
        self._built: dict[str, object] = {}  # Each that is built, with what it was built from.
        self._tasks = PartTasks()
        self._is_starting = True
        self._add_bridge(config)
        self._build(plan.parts(config))

    @property
    def pollers(self) -> list[Poller]:
        return [self._pollers[name] for name in self.config.devices if name in self._pollers]

    def is_healthy(self) -> bool:
        """Whether the polling goes on. A device that does not answer is no ill health."""
        return not any(poller.is_stalled() for poller in self._pollers.values())

    def device_commanders(self) -> list[Commander]:
        return [self._commanders[name] for name in self._pollers]

    def plant(self) -> Plant:
        return Plant(
            self.config,
            lambda: self.config,
            self._commanders,
            self._observers,
            self.store,
            partial(dump_of, self._pollers),
            is_daemon=True,
        )

    def own_devices(self) -> OwnDevices:
        site, schedule = self._site, self._schedule
        return OwnDevices(site.device if site else None, schedule.device if schedule else None)

    def start(self, group: asyncio.TaskGroup) -> None:
        """Starts each part that is built and does not run yet."""
        self._tasks.start(group)
        self._is_starting = False

    def cancel(self) -> None:
        self._tasks.cancel_all()

    def let_go_of_devices(self) -> None:
        for poller in self._pollers.values():
            poller.prepare_for_restart()
        for bus in self._buses.values():
            bus.line.close()

    async def rebuild(self, config: Config) -> list[str]:
        """Returns the names of the parts that have changed. The new ones wait for `start`."""
        parts = plan.parts(config)
        outdated = {name for name, basis in self._built.items() if parts.get(name) != basis}
        changed = sorted(outdated | (parts.keys() - self._built.keys()))
        if plan.keeps_connection(self._built, parts):
            await self._take_down_on_same_connection(outdated, config)
        else:
            await self._take_down_with_bridge(outdated, config)
        self._built = {name: parts[name] for name in self._built.keys() - outdated}
        self.config = config
        self._build(parts)
        return changed

    async def _take_down_on_same_connection(self, outdated: set[str], config: Config) -> None:
        await self._take_down(outdated, config)
        self.store.move(state_file.path_for(config))
        if BRIDGE in outdated:
            self.bridge.reconfigure(config)

    async def _take_down_with_bridge(self, outdated: set[str], config: Config) -> None:
        # The devices may stay online on the broker only if the new bridge is sure to take them
        # over. One that cannot connect would leave their last values online for good.
        has_same_topics = plan.home(config) == plan.home(self.config)
        stays_online = has_same_topics and not await trouble_connecting(config)
        await self._take_down(outdated, config)
        await self._replace_bridge(config, stays_online)
        self.store.move(state_file.path_for(config))

    async def _take_down(self, outdated: set[str], config: Config) -> None:
        """The sources of commands go first, then the devices, and then their lines."""
        self.recovery.pause()
        await self._tasks.stop(*outdated & {SERVER})
        if self._listener and config.server is None:
            await self._remove_server()
        if self._schedule and SCHEDULE_PART in outdated:
            await self._remove_schedule(self._schedule)
        if self._site and SITE in outdated:
            await self._remove_site(self._site)
        await asyncio.gather(*map(self._remove_device, outdated & self._pollers.keys()))
        in_use = {poller.bus.line.port for poller in self._pollers.values()}
        configured = {devices[0].port for devices in config.buses}
        for port in self._buses.keys() - in_use - configured:
            await self._buses.pop(port).line.retire()

    async def _remove_server(self) -> None:
        from sunwire.server.server import forget_waiting_writes

        await self._tasks.stop(_LISTENER)
        self._listener = None
        forget_waiting_writes(self._commanders, None)

    async def _remove_schedule(self, schedule: "Schedule") -> None:
        await schedule.commander.finish_waiting()
        async with schedule.hold():  # No command is cut short.
            await self._tasks.stop(SCHEDULE_PART)
        self._dispatcher.remove(SCHEDULE)
        self._schedule = None

    async def _remove_site(self, site: "Site") -> None:
        await site.commander.finish_waiting()
        async with site.hold():  # No command is cut short.
            await self._tasks.stop(SITE)
        self._observers.remove(site)
        self._dispatcher.remove(SITE)
        self._site = None
        self.recovery.site = None

    async def _remove_device(self, name: str) -> None:
        poller = self._pollers[name]
        await self._commanders[name].finish_waiting()
        async with poller.bus.line.hold():  # No request and no command is cut short.
            await self._tasks.stop(name)
        poller.prepare_for_restart()
        poller.driver.close()
        poller.bus.offline_ids.discard(name)
        poller.device.observers = ()
        del self._pollers[name]
        self._dispatcher.remove(name)

    async def _replace_bridge(self, config: Config, stays_online: bool) -> None:
        """The new one takes the events and results at once, and connects after the old has left."""
        old = self.bridge
        await self._tasks.stop(BRIDGE)
        self._observers.remove(old)
        self._add_bridge(config)
        if stays_online:
            await old.hand_over()
        else:
            await old.close(plan.addresses(self.config))

    def _build(self, parts: dict[str, object]) -> None:
        """Builds each of these parts that is not there yet."""
        new = parts.keys() - self._built.keys()
        self._built = parts
        configure_records(self.config, self.store, self._fleet.units, self.recovery)
        if BRIDGE in new:
            for commander in self._commanders.values():
                self.bridge.adopt(commander.device)
        self._add_devices(new)
        self._add_consumers(new)
        for name, commander in self._commanders.items():
            self._fit_in(name, commander)
        self.bridge.clear_outdated()
        self.recovery.resume()

    def _add_devices(self, new: set[str]) -> None:
        for devices in self.config.buses:
            bus = self._bus_for(devices)
            for device in devices:
                if device.id in new:
                    self._add_device(device, bus)

    def _add_consumers(self, new: set[str]) -> None:
        config = self.config
        if config.site is None:
            self._site_builder = None  # A site that is configured again later starts afresh.
        elif SITE in new:
            self._add_site(config.site)
        if SCHEDULE_PART in new:
            self._add_schedule()
        if config.server and SERVER in new:
            self._add_server(config.server)

    def _bus_for(self, devices: list[DeviceConfig]) -> Bus:
        """A port may have several names, so a device that stays tells its line best."""
        port = devices[0].port
        kept = (self._pollers[each.id].bus for each in devices if each.id in self._pollers)
        bus = next(kept, None) or self._buses.get(port) or Bus(Line(port, trace=self._trace))
        self._buses[bus.line.port] = bus
        bus.is_shared = len(devices) > 1
        return bus

    def _fit_in(self, name: str, commander: Commander) -> None:
        """Tells a device what the rest of the configuration says about it."""
        site, server = self.config.site, self.config.server
        sources = [VERIFY]
        if site:
            sources += site.sources(name)
        if server:
            sources += server.sources(name)
        sources += [entry.source for entry in self._entries_for(name)]
        commander.keep_only(sources)
        role = site.role(name) if site else None
        if name in self._pollers and commander.device.site_role != role:
            commander.device.site_role = role
            self.bridge.adopt(commander.device)

    def _entries_for(self, name: str) -> list[Entry]:
        """Those that may claim on a device. The site's may do so on each that it counts."""
        site = self.config.site
        is_counted = site and name in self.config.devices and site.role(name)
        names = (name, SITE) if is_counted else (name,)
        return [entry for entry in self.config.schedule if entry.device in names]

    def _add_bridge(self, config: Config) -> None:
        self.bridge = Bridge(
            config,
            self.store,
            self._dispatcher,
            self.recovery,
            lambda topic, payload: self.bridge.client.send(topic, payload),
            self._take_site_message,
        )
        self._observers.insert(0, self.bridge)
        self._tasks.plan(BRIDGE, self.bridge.run)

    def _take_site_message(self, message: Message) -> None:
        if self._site:
            self._site.take_message(message.topic, message.payload, message.retained)

    def _add_device(self, config: DeviceConfig, bus: Bus) -> None:
        site = self.config.site
        poller, commander = build_device(config, bus, self._fleet, self._observers)
        poller.device.site_role = site.role(config.id) if site else None
        self._pollers[config.id] = poller
        self._commanders[config.id] = commander
        self._tasks.plan(config.id, partial(poller.run, self._is_starting))
        # With read access, each command is rejected when it is submitted, which takes no task.
        if config.table.access != "read":
            self._tasks.plan(config.id, commander.run)
        commander.report_stranded_claims()

    def _add_site(self, config: SiteConfig) -> None:
        from sunwire.service.site_builder import SiteBuilder

        if self._site_builder is None:
            self._site_builder = SiteBuilder(self._commanders, self.store, self._observers)
        site = self._site_builder.build(config)
        self._site = site
        self.recovery.site = site
        self._commanders[SITE] = site.commander
        self._observers.append(site)
        self._tasks.plan(SITE, site.run, site.commander.run)

    def _add_schedule(self) -> None:
        from sunwire.schedule.schedule import Schedule

        commanders = {name: it for name, it in self._commanders.items() if self._entries_for(name)}
        batteries = self._site.batteries if self._site else None
        schedule = Schedule(
            self.config.schedule, commanders, batteries, self.store, self._observers
        )
        self._schedule = schedule
        self._commanders[SCHEDULE] = schedule.commander
        self._tasks.plan(SCHEDULE_PART, schedule.run, schedule.commander.run)

    def _add_server(self, config: ServerConfig) -> None:
        from sunwire.server.listener import Listener
        from sunwire.server.server import ServedUnits

        units = ServedUnits(
            config,
            self.config.site,
            self._commanders,
            self._pollers,
            self.store,
            self.recovery.counter_check,
        )
        self._tasks.plan(SERVER, units.run)
        if self._listener:
            self._listener.reconfigure(config, units.by_id)
        else:
            self._listener = Listener(config, units.by_id)
            self._tasks.plan(_LISTENER, self._listener.run)
