"""How long to wait for a unit that has stopped answering, while others on its line answer.

A Datamanager may take 10 s for a reply, and a unit that answers gets all of that. But each try at a
silent one would keep the meter waiting as long. So those tries are short. A unit may come back
slower than it was, so it gets the whole time again after a late reply, and now and then anyway.
"""

import asyncio

from sunwire.line.line import Line

_SHORTEST = 3  # s
# A short try still allows so many times the usual reply's time.
_MARGIN = 2
_FULL_TRY_EVERY = 300  # s
# At each reply, the slowest one so far counts for this share of what it did.
_FADING = 0.9


class Patience:
    __slots__ = ("_full_try_at", "_line", "_missed_at", "_slowest", "_unclaimed_bytes")

    def __init__(self, line: Line) -> None:
        self._line = line
        self._missed_at: float | None = None  # It is set while the unit is silent.
        self._full_try_at = 0.0  # When the last one went unanswered.
        self._slowest = 0.0
        self._unclaimed_bytes = 0  # The line's count at the last silence.

    def timeout(self, full: float) -> float:
        are_others_waiting = (
            self._missed_at is not None and self._line.answered_at > self._missed_at
        )
        may_be_late = self._line.unclaimed_bytes > self._unclaimed_bytes
        if not are_others_waiting or may_be_late or _now() >= self._full_try_at + _FULL_TRY_EVERY:
            return full
        usual = max(self._slowest, self._line.health.response_time or 0)
        return min(max(_SHORTEST, _MARGIN * usual), full)

    def note_reply(self) -> None:
        self._missed_at = None
        self._slowest = max(self._line.last_response_time, _FADING * self._slowest)

    def note_silence(self, *, was_full_try: bool) -> None:
        self._missed_at = _now()
        self._unclaimed_bytes = self._line.unclaimed_bytes
        if was_full_try:
            self._full_try_at = self._missed_at


def _now() -> float:
    return asyncio.get_running_loop().time()
