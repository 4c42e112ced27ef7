"""The daemon's life: it starts its parts, follows reloads, and leaves the devices in order."""

import asyncio
import contextlib
import gc
import time
from typing import NamedTuple

import structlog

from sunwire.config.load import load
from sunwire.config.model import Config
from sunwire.control.dispatcher import Dispatcher
from sunwire.polling.poller import Poller
from sunwire.schema.errors import ConfigError
from sunwire.service import leaving, plan, state_file, supervisor
from sunwire.service.control_socket import Reloaded
from sunwire.service.desk import Desk
from sunwire.service.parts import Parts
from sunwire.service.plan import BRIDGE
from sunwire.state.store import HEALTHY_SAVE
from sunwire.verify import sentry

# The answer to a reload waits this long for a new connection to the broker.
_BROKER_PATIENCE = 8  # s

log = structlog.get_logger()


class _Reload(NamedTuple):
    config: Config
    changed: asyncio.Future[list[str]]  # Its result has the names of the parts.


class Daemon:
    def __init__(self, config: Config, *, trace: bool = False) -> None:
        plan.verify(config)
        self._store = state_file.open_store(config)
        self._dispatcher = Dispatcher()
        self._parts = Parts(config, self._store, self._dispatcher, trace)
        self._reloads = asyncio.Queue[_Reload]()
        self._time_for_last_save: float = HEALTHY_SAVE

    @property
    def pollers(self) -> list[Poller]:
        return self._parts.pollers

    def reload(self, config: Config) -> asyncio.Future[list[str]]:
        """Raises ConfigError, and then changes nothing. The result names the changed parts."""
        plan.verify(config)
        time.tzset()  # Python goes by the time zone of its start until it is told to look again.
        self._dispatcher.pause()
        changed: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        self._reloads.put_nowait(_Reload(config, changed))
        return changed

    def reload_file(self) -> asyncio.Future[list[str]]:
        """Like `reload`, from the file that it was started with. A refusal is also logged."""
        assert self._parts.config.path
        try:
            return self.reload(load(self._parts.config.path))
        except ConfigError as error:
            for problem in error.problems:
                log.error(f"not reloaded, so nothing has changed: {problem}")
            raise

    async def run(self, stop: asyncio.Event, *, leave_no_trace: bool = False) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._shut_down, leave_no_trace)
            async with asyncio.TaskGroup() as group:
                self._parts.start(group)
                desk = Desk(
                    lambda: self.pollers, self._reloaded, self._parts.overview, self._parts.plant
                )
                lasting_jobs = (
                    self._store.run(),
                    desk.serve(),
                    sentry.keep_watch(self._parts.plant),
                    supervisor.show_signs_of_life(self._parts.is_healthy),
                    self._follow_reloads(group),
                )
                lasting_tasks = [group.create_task(each) for each in lasting_jobs]
                supervisor.notify("READY=1")
                await stop.wait()
                supervisor.notify("STOPPING=1")
                self._parts.cancel()
                for task in lasting_tasks:
                    task.cancel()
            self._dispatcher.stop()
            spare_time = await leaving.end_battery_commands(self._parts.device_commanders())
            self._time_for_last_save += spare_time

    async def put_everything_back(self, patience: float) -> list[str]:
        """In place of `run`: ends all claims for good. Returns what could not be put back."""
        try:
            async with asyncio.TaskGroup() as group:
                polls = [group.create_task(poller.run()) for poller in self.pollers]
                leftovers = await leaving.end_all(
                    self._parts.device_commanders(), self._store, patience
                )
                for task in polls:
                    task.cancel()
        finally:
            self._parts.let_go_of_devices()
            await self._store.save(last=True)
            self._store.close()
        return leftovers

    async def _reloaded(self) -> Reloaded:
        """Reloads, and returns once a command that is sent next would arrive."""
        try:
            changed = await asyncio.shield(self.reload_file())
        except ConfigError as error:
            return Reloaded(problems=[*error.problems])
        client = self._parts.bridge.client
        if BRIDGE in changed:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(client.publishing.wait(), _BROKER_PATIENCE)
        return Reloaded(changed, has_broker=client.connected.is_set())

    async def _follow_reloads(self, group: asyncio.TaskGroup) -> None:
        while True:
            reload = await self._reloads.get()
            changed = await self._parts.rebuild(reload.config)
            self._parts.start(group)
            if self._reloads.empty():
                self._dispatcher.resume()
            gc.collect()  # The old parts refer to each other, and would linger for days.
            log.info("configuration reloaded", changed=", ".join(changed) or "nothing")
            reload.changed.set_result(changed)

    async def _shut_down(self, leave_no_trace: bool) -> None:
        self._dispatcher.stop()
        self._parts.let_go_of_devices()
        self._store.save(last=True)
        await self._store.wait_briefly(self._time_for_last_save)
        self._store.close()
        await self._parts.bridge.close(
            plan.addresses(self._parts.config), leave_no_trace=leave_no_trace
        )
