"""The plant's flows, minute by minute, for eight days.

New minutes wait in memory, and go to the file twice an hour and at a stop. While the file cannot be
used they just go on waiting, so the page still has them.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import fmean
from typing import TypeVar

import structlog

from sunwire.schema.fields import Values
from sunwire.schema.keys import SITE_POWERS
from sunwire.threads import in_thread
from sunwire.web import history_file
from sunwire.web.flows import flows
from sunwire.web.history_file import KEPT_MINUTES, Damaged, Minute
from sunwire.web.view import View

T = TypeVar("T")

_SAMPLE_EVERY = 2  # s
_SAVE_EVERY = 1800  # s
_READ_PATIENCE = 5  # s
# A clock that leaps by more than this, against the loop's, has been set.
_LEAP = 60  # s

log = structlog.get_logger()


class History:
    def __init__(self, view: Callable[[], View], path: Callable[[], Path | None]) -> None:
        self._view = view
        self._path = path
        self._now = asyncio.get_running_loop().time
        self._unsaved = deque[Minute](maxlen=KEPT_MINUTES)
        self._minute = 0  # The one that `_samples` are of.
        self._samples: list[Values] = []
        self._clock_offset = time.time() - self._now()
        self._is_polled = False  # Each device has had its first poll.
        self._disk = asyncio.Lock()
        self._has_warned = False

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_saving())
            while True:
                self._sample()
                await asyncio.sleep(_SAMPLE_EVERY)

    async def close(self) -> None:
        self._end_minute()
        await self._save()

    async def between(self, first: int, end: int) -> list[Minute]:
        """In order, and with the minute that is running."""
        in_memory = [*self._unsaved, *filter(None, [self._running_minute()])]
        saved = None
        with contextlib.suppress(TimeoutError):
            reading = self._on_disk(lambda path: history_file.between(path, first, end))
            saved = await asyncio.wait_for(reading, _READ_PATIENCE)
        by_minute = {each.minute: each for each in (*(saved or ()), *in_memory)}
        return [by_minute[minute] for minute in sorted(by_minute) if first <= minute < end]

    async def take_backup(self, minutes: Iterable[Minute]) -> None:
        """Those that it has itself stay as they are."""
        now = time.time() // 60
        recent = [each for each in minutes if now - KEPT_MINUTES <= each.minute < now]
        if both := [*self._unsaved, *recent]:
            await self._on_disk(lambda path: history_file.add(path, both))

    def _sample(self) -> None:
        offset, self._clock_offset = self._clock_offset, time.time() - self._now()
        if abs(offset - self._clock_offset) > _LEAP:
            self._unsaved.clear()  # They were dated by a clock that was wrong.
            self._samples = []
        minute = int(time.time() // 60)
        if minute != self._minute:
            self._end_minute()
            self._minute = minute
        view = self._view()
        # A start or a reload is no outage, and the site takes a moment to sum up the first polls.
        was_polled = self._is_polled
        self._is_polled = view.is_whole and not any(it.awaits_first_poll for it in view.devices)
        if was_polled and self._is_polled and (values := flows(view, self._now())):
            self._samples.append(values)

    def _end_minute(self) -> None:
        if ended := self._running_minute():
            self._unsaved.append(ended)
        self._samples = []

    def _running_minute(self) -> Minute | None:
        if not self._samples:
            return None
        values = dict(self._samples[-1])
        for key in values.keys() & SITE_POWERS:
            powers = [each[key] for each in self._samples if key in each]
            values[key] = None if None in powers else round(fmean(powers))
        return Minute(self._minute, **values)

    async def _keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY)
            await self._save()

    async def _save(self) -> None:
        def add(path: Path) -> set[Minute]:
            history_file.add(path, minutes)
            return {*minutes}

        minutes = [*self._unsaved]
        if minutes and (saved := await self._on_disk(add)):
            self._unsaved = deque((it for it in self._unsaved if it not in saved), KEPT_MINUTES)
            self._has_warned = False

    async def _on_disk(self, work: Callable[[Path], T]) -> T | None:
        """None if it has failed. Trouble with the file is no more than a warning."""
        async with self._disk:
            if (path := self._path()) is None:
                return None
            try:
                return await in_thread(lambda: _with_sound_file(path, work))
            except (OSError, Damaged) as error:
                if not self._has_warned:
                    log.warning(
                        "the page's history cannot be used, and will not survive a restart; "
                        "check `state_dir` and its disk",
                        path=str(path),
                        reason=getattr(error, "strerror", None),
                    )
                self._has_warned = True
                return None


def _with_sound_file(path: Path, work: Callable[[Path], T]) -> T:
    try:
        return work(path)
    except Damaged:
        kept_as = path.replace(path.with_name(f"{path.name}.corrupt"))
        log.warning("the page's history is damaged, and starts anew", kept_as=str(kept_as))
        return work(path)
