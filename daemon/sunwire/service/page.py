"""Puts the page together: what it sees of the daemon, its history, and set-up if that is on."""

import asyncio
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from sunwire.config.model import Config, PageConfig
from sunwire.control.dispatcher import Dispatcher
from sunwire.polling.device import Observer
from sunwire.service import logs, plan, state_file
from sunwire.service.parts import Parts
from sunwire.state.store import Content
from sunwire.verify.plant import Plant
from sunwire.verify.running import Verifications
from sunwire.web.history import History
from sunwire.web.last_hour import LastHour
from sunwire.web.server import Server
from sunwire.web.view import Broker, View

if TYPE_CHECKING:
    from sunwire.setup.routes import Setup


class Daemon(Protocol):
    config: Config
    problems: tuple[str, ...]
    parts: Parts | None
    dispatcher: Dispatcher
    observers: list[Observer]
    verifications: Verifications

    def plant(self) -> Plant | None: ...

    def reload_file(self, backup: Content | None = None) -> asyncio.Future[list[str]]: ...


class Page:
    def __init__(self, daemon: Daemon, config: PageConfig) -> None:
        self._daemon = daemon
        self._undo = contextlib.ExitStack()
        self._history = History(self._view, self._history_file)
        last_hour = LastHour()
        daemon.observers.append(last_hour)
        self._undo.callback(daemon.observers.remove, last_hour)
        self._server = Server(config.address, self._view, last_hour, self._history)
        self._setup = self._add_setup(config) if config.has_setup else None

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._history.run())
                await self._server.run()
        finally:
            if self._setup:
                await self._setup.end_jobs()

    async def close(self, patience: float) -> None:
        """Call this once `run` has ended."""
        self._undo.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._history.close(), patience)

    def _add_setup(self, config: PageConfig) -> "Setup":
        from sunwire.setup.host import Host
        from sunwire.setup.routes import Setup

        daemon = self._daemon
        host = Host(
            view=self._view,
            plant=daemon.plant,
            check=plan.verify,
            reload=daemon.reload_file,
            submit=daemon.dispatcher.submit,
            verifications=daemon.verifications,
            history=self._history,
            log_lines=self._undo.enter_context(logs.recent_lines()),
        )
        setup = Setup(host, config.hosts)
        self._server.mount("/api/", setup.app)
        return setup

    def _view(self) -> View:
        daemon, parts = self._daemon, self._daemon.parts
        if parts is None:
            return View(daemon.config, daemon.problems)
        client = parts.bridge.client
        return View(
            parts.config,
            daemon.problems,
            parts.pollers,
            parts.own_devices(),
            daemon.dispatcher.commanders,
            Broker(client.connected.is_set(), client.trouble.brief if client.trouble else None),
            parts.store.trouble,
            parts.recovery.counter_check(),
            parts.is_healthy,
        )

    def _history_file(self) -> Path | None:
        config = self._daemon.config
        return None if config.problems else state_file.history_beside(state_file.path_for(config))
