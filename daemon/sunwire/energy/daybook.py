"""When the site's energy was made, for counting today's anew once the clock has been set.

A Pi has no clock while it is off. It stops at 23:00, and boots at 13:00 with the time at which it
has stopped. The 20 kWh that the inverter has counted meanwhile seem to be of that evening. A minute
later the clock is set, 14 hours forward. All that this run has dated moves with it, so the 20 kWh
were made from 23:00 to 13:00, and most of them are today's.

Only a first and early step of the clock is taken for that, and only if the run began at about the
time at which the last one ended, or earlier. Any other step is time that has passed, as for a
virtual machine that was paused.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime

_LEAST_STEP = 60  # s
# The state file and the time that a Pi keeps for its next boot may be this far apart.
_SAME_TIME = 3600  # s
# A clock that has not been set by then is taken to be right. A later step is more likely a pause.
LONGEST_WAIT_FOR_CLOCK = 2 * 3600  # s
# Energy that comes bit by bit is put together into entries of this length.
_ENTRY_LENGTH = 600  # s


def midnight(now: float) -> float:
    """The one that began this day."""
    return datetime.combine(date.fromtimestamp(now), datetime.min.time()).timestamp()


def share_of_today(start: float, end: float, now: float) -> float:
    """Nobody knows when in a gap its energy was made, so it is split by time."""
    day_start = midnight(now)
    if start >= day_start:
        return 1
    return (end - day_start) / (end - start) if end > day_start else 0


@dataclass(slots=True)
class Entry:
    """The times are in Unix time."""

    made: float
    start: float
    end: float
    # What an earlier run has dated stays when the clock is set.
    has_earlier_start: bool = False
    has_earlier_end: bool = False


class Daybook:
    """A companion of the site's record."""

    def __init__(self) -> None:
        self.is_open = True  # The clock may yet be set.
        self.last_run_ended_at: float | None = None
        self.marked: set[str] = set()  # The marks that this run has dated.
        self._entries: defaultdict[str, list[Entry]] = defaultdict(list)
        self._began_at: float | None = None  # It is on the loop's clock.
        self._offset = 0.0  # By so much the wall clock is ahead of the loop's.

    @property
    def has_begun(self) -> bool:
        return self._began_at is not None

    def note(self, key: str, entry: Entry) -> None:
        if not self.is_open:
            return
        entries = self._entries[key]
        last = entries[-1] if entries else None
        is_plain = last and not (last.has_earlier_start or entry.has_earlier_start)
        if last and is_plain and entry.end - min(last.start, entry.start) <= _ENTRY_LENGTH:
            last.made += entry.made
            last.end = entry.end
        else:
            entries.append(entry)

    def forget(self, key: str) -> None:
        self._entries.pop(key, None)

    def follow_clock(self, now: float, loop_time: float) -> float:
        """Returns the seconds by which the clock has just been set, or 0."""
        step, self._offset = now - loop_time - self._offset, now - loop_time
        if self._began_at is None:
            self._began_at = loop_time
            return 0
        has_stepped = abs(step) >= _LEAST_STEP
        if not self.is_open or not (
            has_stepped or loop_time > self._began_at + LONGEST_WAIT_FOR_CLOCK
        ):
            return 0
        self.is_open = False
        ended_at, began_at = self.last_run_ended_at, self._began_at + self._offset - step
        if not has_stepped or ended_at is None or began_at > ended_at + _SAME_TIME:
            self._entries.clear()
            return 0
        for entries in self._entries.values():
            for entry in entries:
                entry.start += 0 if entry.has_earlier_start else step
                entry.end += 0 if entry.has_earlier_end else step
        return step

    def take_today(self, key: str, now: float) -> float:
        """What was made today by the clock as it has been set. This can be asked once."""
        entries = self._entries.pop(key, [])
        return sum(each.made * share_of_today(each.start, each.end, now) for each in entries)
