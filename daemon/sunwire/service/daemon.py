"""The daemon's life: it starts its parts, follows reloads, and leaves the devices in order.

With set-up, it also starts from a file that has mistakes. It then has its page and no parts, and
leaves the devices, the broker and the state file alone until a reload brings a good file.
"""

import asyncio
import contextlib
import gc
import time
from typing import TYPE_CHECKING, NamedTuple

import structlog

from sunwire.config.load import load
from sunwire.config.model import Config
from sunwire.control.dispatcher import Dispatcher
from sunwire.polling.device import Observer
from sunwire.polling.overview import OwnDevices, overview
from sunwire.polling.poller import Poller
from sunwire.schema.errors import ConfigError
from sunwire.service import leaving, plan, recovery, state_file, supervisor
from sunwire.service.control_socket import Reloaded, Status
from sunwire.service.desk import Desk
from sunwire.service.part_tasks import PartTasks
from sunwire.service.parts import Parts
from sunwire.service.plan import BRIDGE, PAGE
from sunwire.state.store import HEALTHY_SAVE, Content
from sunwire.verify import sentry
from sunwire.verify.plant import Plant
from sunwire.verify.running import Verifications

if TYPE_CHECKING:
    from sunwire.service.page import Page

# The answer to a reload waits this long for a new connection to the broker.
_BROKER_PATIENCE = 8  # s
_UPKEEP = "upkeep"  # The tasks that begin with the parts, and outlast reloads.

log = structlog.get_logger()


class _Reload(NamedTuple):
    config: Config
    backup: Content | None
    changed: asyncio.Future[list[str]]  # Its result has the names of the parts.


class Daemon:
    def __init__(self, config: Config, *, trace: bool = False) -> None:
        plan.verify(config)
        self.config = config
        self.problems = config.problems  # Those of the file when it was last read.
        self.dispatcher = Dispatcher()
        self.observers: list[Observer] = [self.dispatcher]
        self.verifications = Verifications()
        self.parts: Parts | None = None
        self._page: Page | None = None
        self._trace = trace
        self._tasks = PartTasks()
        self._reloads = asyncio.Queue[_Reload]()
        self._time_for_last_save: float = HEALTHY_SAVE
        if not config.problems:
            self._add_parts(backup=None)

    @property
    def pollers(self) -> list[Poller]:
        return self.parts.pollers if self.parts else []

    def plant(self) -> Plant | None:
        return self.parts.plant() if self.parts else None

    def reload(self, config: Config, backup: Content | None = None) -> asyncio.Future[list[str]]:
        """Raises ConfigError, and then changes nothing. The result names the changed parts."""
        plan.verify(config)
        if self.parts is None and state_file.is_borrowed(config):
            raise ConfigError(state_file.BORROWED)
        time.tzset()  # Python goes by the time zone of its start until it is told to look again.
        self.problems = ()
        self.dispatcher.pause()
        changed: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        self._reloads.put_nowait(_Reload(config, backup, changed))
        return changed

    def reload_file(self, backup: Content | None = None) -> asyncio.Future[list[str]]:
        """Like `reload`, from the file that it was started with. A refusal is also logged."""
        assert self.config.path
        try:
            return self.reload(load(self.config.path), backup)
        except ConfigError as error:
            self.problems = error.problems
            for problem in error.problems:
                log.error(f"not reloaded, so nothing has changed: {problem}")
            raise

    async def run(self, stop: asyncio.Event, *, leave_no_trace: bool = False) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._shut_down, leave_no_trace)
            async with asyncio.TaskGroup() as group:
                self._add_page()
                for problem in self.problems:
                    log.error(f"nothing but the page runs until this is mended: {problem}")
                self._start(group)
                desk = Desk(self, self._reloaded, self._status)
                lasting_jobs = (
                    desk.serve(),
                    supervisor.show_signs_of_life(self._is_healthy),
                    self._follow_reloads(group),
                )
                lasting_tasks = [group.create_task(each) for each in lasting_jobs]
                supervisor.notify("READY=1")
                await stop.wait()
                supervisor.notify("STOPPING=1")
                if self.parts:
                    self.parts.cancel()
                self._tasks.cancel_all()
                for task in lasting_tasks:
                    task.cancel()
            self.dispatcher.stop()
            commanders = self.parts.device_commanders() if self.parts else []
            self._time_for_last_save += await leaving.end_battery_commands(commanders)

    async def put_everything_back(self, patience: float) -> list[str]:
        """In place of `run`: ends all claims for good. Returns what could not be put back."""
        parts = self.parts
        assert parts
        try:
            async with asyncio.TaskGroup() as group:
                polls = [group.create_task(poller.run()) for poller in self.pollers]
                leftovers = await leaving.end_all(parts.device_commanders(), parts.store, patience)
                for task in polls:
                    task.cancel()
        finally:
            parts.let_go_of_devices()
            await parts.store.save(last=True)
            parts.store.close()
        return leftovers

    def _add_parts(self, backup: Content | None) -> None:
        store = state_file.open_store(self.config)
        if backup:
            recovery.take_backup(store, backup)
        parts = self.parts = Parts(self.config, store, self.dispatcher, self.observers, self._trace)
        self._tasks.plan(_UPKEEP, store.run, lambda: sentry.keep_watch(parts.plant))

    def _add_page(self) -> None:
        """It is not one of the parts, since it has to answer the request that reloads them."""
        if self.config.page:
            from sunwire.service.page import Page  # Importing aiohttp costs 14 MiB.

            self._page = Page(self, self.config.page)
            self._tasks.plan(PAGE, self._page.run)

    def _start(self, group: asyncio.TaskGroup) -> None:
        if self.parts:
            self.parts.start(group)
        self._tasks.start(group)

    def _is_healthy(self) -> bool:
        return self.parts is None or self.parts.is_healthy()

    def _status(self) -> Status:
        parts = self.parts
        own = parts.own_devices() if parts else OwnDevices()
        has_broker = parts is not None and parts.bridge.client.connected.is_set()
        return Status(overview(self.pollers, own, has_broker), [*self.config.problems])

    async def _reloaded(self) -> Reloaded:
        """Reloads, and returns once a command that is sent next would arrive."""
        try:
            changed = await asyncio.shield(self.reload_file())
        except ConfigError as error:
            return Reloaded(problems=[*error.problems])
        assert self.parts
        client = self.parts.bridge.client
        if BRIDGE in changed:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(client.publishing.wait(), _BROKER_PATIENCE)
        return Reloaded(changed, has_broker=client.connected.is_set())

    async def _follow_reloads(self, group: asyncio.TaskGroup) -> None:
        while True:
            reload = await self._reloads.get()
            has_other_page = reload.config.page != self.config.page
            if has_other_page:
                await self._remove_page()
            changed = await self._rebuild(reload.config, reload.backup)
            if has_other_page:
                self._add_page()
                changed = sorted([*changed, PAGE])
            self._start(group)
            if self._reloads.empty():
                self.dispatcher.resume()
            gc.collect()  # The old parts refer to each other, and would linger for days.
            log.info("configuration reloaded", changed=", ".join(changed) or "nothing")
            reload.changed.set_result(changed)

    async def _rebuild(self, config: Config, backup: Content | None) -> list[str]:
        if self.parts is None:
            self.config = config
            self._add_parts(backup)
            return sorted(plan.parts(config))
        if backup:
            recovery.take_backup(self.parts.store, backup)
        changed = await self.parts.rebuild(config)
        state_file.move_history(state_file.path_for(self.config), state_file.path_for(config))
        self.config = config
        return changed

    async def _remove_page(self) -> None:
        await self._tasks.stop(PAGE)
        if self._page:
            await self._page.close(HEALTHY_SAVE)
        self._page = None

    async def _shut_down(self, leave_no_trace: bool) -> None:
        self.dispatcher.stop()
        # Both wait for the same disk, so they do it at the same time.
        async with asyncio.TaskGroup() as group:
            if self._page:
                group.create_task(self._page.close(self._time_for_last_save))
            if self.parts:
                await self._close_parts(self.parts, leave_no_trace)

    async def _close_parts(self, parts: Parts, leave_no_trace: bool) -> None:
        parts.let_go_of_devices()
        parts.store.save(last=True)
        await parts.store.wait_briefly(self._time_for_last_save)
        parts.store.close()
        await parts.bridge.close(plan.addresses(parts.config), leave_no_trace=leave_no_trace)
