"""Learning which queries a unit supports, without mistaking night for "unsupported"."""

from collections import Counter

from sunwire.protocol import ifp

_CLEAR_REFUSALS = (ifp.UNKNOWN_COMMAND, ifp.WRONG_COMMAND, ifp.CHANNEL_OFF)
_STRIKES = 3
_ASK_AGAIN_AFTER = 6 * 3600  # for new firmware, or a newly connected sensor


class Support:
    """A failure counts only if the unit was fully awake both before and after it."""

    def __init__(self) -> None:
        self.proven: set[int] = set()
        self._strikes: Counter[int] = Counter()
        self._suspects: Counter[int] = Counter()
        self._was_awake = False
        self._forget_at = 0.0

    def __contains__(self, command: int) -> bool:
        return command in self.proven or self._strikes[command] < _STRIKES

    def new_poll(self, is_awake: bool, now: float) -> None:
        if now >= self._forget_at:
            self._strikes.clear()
            self._forget_at = now + _ASK_AGAIN_AFTER
        if is_awake and self._was_awake:
            self._strikes += self._suspects
        self._suspects.clear()
        self._was_awake = is_awake

    def failed(self, command: int, code: int | None = None) -> None:
        self._suspects[command] = _STRIKES if code in _CLEAR_REFUSALS else 1
