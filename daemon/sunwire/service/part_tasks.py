"""The tasks of each part of the daemon, so that a reload can stop one part and leave the rest."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

Job = Callable[[], Coroutine[Any, Any, None]]


class PartTasks:
    def __init__(self) -> None:
        self._planned: dict[str, list[Job]] = {}  # The key is the part's name, as in the next.
        self._running: dict[str, list[asyncio.Task[None]]] = {}

    def plan(self, name: str, *jobs: Job) -> None:
        """Nothing runs before `start`, by which time all parts have been built."""
        self._planned.setdefault(name, []).extend(jobs)

    def start(self, group: asyncio.TaskGroup) -> None:
        for name, jobs in self._planned.items():
            self._running[name] = [group.create_task(job()) for job in jobs]
        self._planned = {}

    async def stop(self, *names: str) -> None:
        """Returns when their tasks have ended."""
        tasks = [task for name in names for task in self._running.pop(name, ())]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    def cancel_all(self) -> None:
        for tasks in self._running.values():
            for task in tasks:
                task.cancel()
        self._running = {}
