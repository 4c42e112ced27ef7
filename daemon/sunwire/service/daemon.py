"""Builds the daemon from a configuration, and runs it until it is told to stop."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from importlib.util import find_spec
from typing import Any

from sunwire.config.model import DEFAULT_BASE_TOPIC, Config, DeviceConfig, SiteConfig
from sunwire.control.claims import Ledger
from sunwire.control.commander import Commander
from sunwire.control.policy import Policy
from sunwire.line.line import Line
from sunwire.mqtt.bridge import Bridge
from sunwire.mqtt.discovery import instance_name
from sunwire.polling.device import Device, Observer
from sunwire.polling.poller import Bus, Poller
from sunwire.schema.errors import ConfigError
from sunwire.service import supervisor
from sunwire.site import limiter
from sunwire.site.site import Site
from sunwire.state.store import Store

_SAVE_PATIENCE = 1.0  # with the broker's half second, a stop takes under two


def has_web() -> bool:
    return bool(find_spec("aiohttp") and find_spec("prometheus_client"))


def require_web() -> None:
    if not has_web():
        raise ConfigError(
            '[http] needs the `web` extra; install it (pip install ".[web]"), or remove the table'
        )


class Daemon:
    def __init__(self, config: Config, *, trace: bool = False) -> None:
        base = config.mqtt.base_topic
        name = "state" if base == DEFAULT_BASE_TOPIC else f"state-{instance_name(base)}"
        self._store = Store(config.state_dir / f"{name}.json")
        self._commanders: dict[str, Commander] = {}
        self.bridge = Bridge(config, self._store, self._commanders)
        self._observers: list[Observer] = [self.bridge]
        self.pollers: list[Poller] = []
        for devices in config.buses:
            bus = Bus(Line(devices[0].port, trace=trace), is_shared=len(devices) > 1)
            for device in devices:
                self._add_device(device, bus, config.site)
        self._jobs: list[Callable[[], Coroutine[Any, Any, None]]] = [
            self._store.run,
            self.bridge.connection.run,
            self.bridge.remove_departed,
            lambda: supervisor.show_signs_of_life(self.is_healthy),
        ]

        site = self._add_site(config.site) if config.site else None
        limit = config.site and config.site.export_limit
        sources = {name: [limiter.SOURCE] for name in (limit.devices if limit else ())}
        if served := config.server:
            from sunwire.server import server

            pollers = {each.device.id: each for each in self.pollers}
            self._jobs.append(lambda: server.serve(served, self._commanders, pollers))
            for name in pollers:
                sources.setdefault(name, []).extend(server.sources(served, name))
        for name, commander in self._commanders.items():
            commander.keep_only(sources.get(name, ()))
        if config.http:
            self._add_page(config.http, site)

    def is_healthy(self) -> bool:
        """Whether the polling goes on. A device that does not answer is no ill health."""
        return not any(poller.is_stalled() for poller in self.pollers)

    async def run(self, stop: asyncio.Event, *, leave_no_trace: bool = False) -> None:
        jobs = self._jobs + [poller.run for poller in self.pollers]
        jobs += [commander.run for commander in self._commanders.values()]
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._shut_down, leave_no_trace)
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(job()) for job in jobs]
                supervisor.notify("READY=1")
                await stop.wait()
                supervisor.notify("STOPPING=1")
                for task in tasks:
                    task.cancel()

    def _add_device(self, config: DeviceConfig, bus: Bus, site: SiteConfig | None) -> None:
        table = config.table
        device = Device(config.id, config.name, table.interval, table.access, self._observers)
        device.site_role = site.role(config.id) if site else None
        asked = self._store.section(config.id, Ledger).asked
        poller = Poller(config, device, bus, self._store, asked.get)
        policy = Policy(device, asked, table.expire_after, table.fallback)
        self.pollers.append(poller)
        self._commanders[config.id] = Commander(policy, self._store, poller.write, bus.line.hold)

    def _add_site(self, config: SiteConfig) -> Device:
        site = Site(config, self._commanders, self._store, self._observers)
        self._commanders[site.device.id] = site.commander
        self._observers.append(site)
        self._jobs.append(site.run)
        if topic := config.table.grid_topic:
            self.bridge.connection.subscribe(
                topic, lambda message: site.take_grid_message(message.payload, message.retained)
            )
        return site.device

    def _add_page(self, address: tuple[str, int], site: Device | None) -> None:
        require_web()
        from sunwire.web.server import Server  # aiohttp costs 14 MiB

        is_connected = self.bridge.connection.connected.is_set
        server = Server(address, self.pollers, site, is_connected, self.is_healthy)
        self._observers.append(server.history)
        self._jobs.append(server.run)

    async def _shut_down(self, leave_no_trace: bool) -> None:
        for poller in self.pollers:
            poller.settle()
            poller.bus.line.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._store.save(last=True), _SAVE_PATIENCE)
        self._store.close()
        await self.bridge.close(leave_no_trace)
