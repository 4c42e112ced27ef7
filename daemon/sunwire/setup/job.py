"""Work that outlasts the request which has begun it. The page asks how far it has got."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

import structlog

from sunwire.schema.errors import SunwireError
from sunwire.schema.fields import Values

_MOST_NOTES = 50

log = structlog.get_logger()


class Job:
    def __init__(self, work: Callable[[], Awaitable[None]]) -> None:
        self.notes = deque[str](maxlen=_MOST_NOTES)
        self.progress: Values | None = None
        self._error: str | None = None
        self._task = asyncio.create_task(self._supervise(work))

    @property
    def is_running(self) -> bool:
        return not self._task.done()

    def so_far(self) -> Values:
        return {
            "is_running": self.is_running,
            "progress": self.progress,
            "notes": [*self.notes],
            "error": self._error,
        }

    async def end(self) -> None:
        await asyncio.wait([self._task])

    async def cancel(self) -> None:
        self._task.cancel()
        await self.end()

    async def _supervise(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except SunwireError as error:
            self._error = str(error)
        except Exception as error:  # The daemon goes on, and the owner is told.
            log.exception("internal error; please report this")
            self._error = f"internal error: {error!r}; please report this"
