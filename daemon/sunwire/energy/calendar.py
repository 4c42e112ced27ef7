"""Where the site's counters stood at midnight, from which their `_today` values follow."""

import time
from collections.abc import Callable
from datetime import date, datetime

from sunwire.energy.daybook import Daybook, Entry, midnight, share_of_today
from sunwire.energy.memory import Mark, SiteCounters
from sunwire.energy.published import PublishedState
from sunwire.schema.keys import SITE_DAILY


class Calendar:
    def __init__(
        self, memory: SiteCounters, daybook: Daybook, loop_time: Callable[[], float]
    ) -> None:
        self._memory = memory
        self._daybook = daybook
        self._loop_time = loop_time
        self._clocks_date: date | None = None  # The date that the clock last gave in this run.
        for key in SITE_DAILY:
            memory.day_starts.setdefault(key, self._made(key))
        if not daybook.has_begun:
            self._take_up_last_run()

    def today(self, key: str) -> float:
        return max(round(self._made(key) - self._memory.day_starts[key], 3), 0)

    def follow_clock(self) -> float:
        """Call this before anything is added. Returns the Unix time."""
        memory, now = self._memory, time.time()
        today = date.fromtimestamp(now)
        if step := self._daybook.follow_clock(now, self._loop_time()):
            self._count_today_anew(step, now)
        elif memory.time_zone not in (None, time.timezone) and memory.day:
            memory.day = min(memory.day, today)  # Further west, the day goes on until midnight.
        is_midnight = self._clocks_date is not None and (today - self._clocks_date).days == 1
        # A Pi that starts without a clock may be days behind, so an earlier date begins no day.
        # But the day on record may be the wrong one, so a midnight that is seen does.
        if memory.day is None or today > memory.day or (is_midnight and today < memory.day):
            memory.day = today
            memory.day_starts = {key: self._made(key) for key in SITE_DAILY}
        self._clocks_date = today
        memory.time_zone = time.timezone
        memory.running_at = round(now)
        return now

    def note_mark(self, name: str) -> None:
        """This run has given the mark its time."""
        self._daybook.marked.add(name)

    def forget_mark(self, name: str) -> None:
        self._daybook.marked.discard(name)

    def book(self, key: str, made: float, now: float, mark_name: str | None = None) -> None:
        """Dates what was just added to a counter: it was made now, or since a mark."""
        if key not in SITE_DAILY:
            return
        start = self._memory.marks[mark_name].time if mark_name else now
        # The part that was made before midnight is kept out of today's energy.
        self._memory.day_starts[key] += made * (1 - share_of_today(start, now, now))
        is_earlier = mark_name is not None and mark_name not in self._daybook.marked
        self._daybook.note(key, Entry(made, start, now, is_earlier))

    def restore(self, key: str, published: PublishedState, made_since: float) -> None:
        """The counter has been raised to a published state, and what was made since."""
        if key not in SITE_DAILY:
            return
        memory, daybook, now = self._memory, self._daybook, time.time()
        then = published.counters.get(f"{key}_today")
        daybook.last_run_ended_at = max(daybook.last_run_ended_at or 0, published.time)
        daybook.forget(key)
        self._note_earlier(key, then.value if then else 0, published.time)
        daybook.note(key, Entry(made_since, published.time, now, has_earlier_start=True))
        if then and published.time >= midnight(now):
            made_today = then.value + made_since
        elif memory.unchecked and memory.unchecked.since < midnight(now):
            return  # It has been counting since before midnight, and knows today's by itself.
        else:
            made_today = made_since * share_of_today(published.time, now, now)
        memory.day_starts[key] = self._made(key) - made_today

    def _take_up_last_run(self) -> None:
        memory = self._memory
        if memory.day is None:
            return
        day_start = datetime.combine(memory.day, datetime.min.time()).timestamp()
        # A file of an earlier release does not tell its time, which was in that day at the latest.
        self._daybook.last_run_ended_at = memory.running_at or day_start + 24 * 3600
        for key in SITE_DAILY:
            self._note_earlier(key, self.today(key), day_start)

    def _note_earlier(self, key: str, made: float, at: float) -> None:
        self._daybook.note(key, Entry(made, at, at, has_earlier_start=True, has_earlier_end=True))

    def _count_today_anew(self, step: float, now: float) -> None:
        memory, today = self._memory, date.fromtimestamp(now)
        for name in self._daybook.marked & memory.marks.keys():
            made, dated = memory.marks[name]
            memory.marks[name] = Mark(made, dated + step)
        for key in SITE_DAILY:
            # Within one day the value never falls, which Home Assistant could take for a reset.
            shown = self.today(key) if memory.day == today else 0
            made_today = max(self._daybook.take_today(key, now), shown)
            memory.day_starts[key] = self._made(key) - made_today
        memory.day = self._clocks_date = today

    def _made(self, key: str) -> float:
        return self._memory.continued[key].made
