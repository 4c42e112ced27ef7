"""Slowing down when the regulator's own moves keep reversing.

The regulator assumes delays, and finds some out, but any of that can be wrong. If something is later
than assumed, an error is corrected twice, the excess is corrected twice in turn, and the output
swings. Whatever the cause, the cure is the same: to allow more time for each move to show.

The output is cut, raised 8 s later, and cut again 8 s after that. From then on, each delay counts as
4 s longer. If the swing goes on, that becomes 8 s, and so on, until it covers the true delay.

A load that goes on and off makes the moves reverse too. That costs little, since caution holds back
only a second move in the same direction. See `regulator`.
"""

# The first extra time, and the most. The most is beyond any delay that a plant can be run with.
_LEAST = 4  # s
_MOST = 64  # s
# Reversals are part of one swing if they are no further apart than this, plus the extra time.
_HALF_SWING = 30  # s
# The extra time halves after this long without a swing, since its cause may have been the load.
_HALF_LIFE = 300  # s


class Caution:
    def __init__(self) -> None:
        self.extra_time = 0.0  # s
        self._last_change = 0.0  # W
        self._reversed_at: float | None = None
        self._changed_at = 0.0

    def note_move(self, change: float, now: float) -> None:
        """`change` is that of the limits, in W."""
        is_reversal = change * self._last_change < 0
        self._last_change = change
        if not is_reversal:
            return
        last = self._reversed_at
        self._reversed_at = now
        if last is not None and now - last <= _HALF_SWING + self.extra_time:
            self.extra_time = min(max(2 * self.extra_time, _LEAST), _MOST)
            self._changed_at = now

    def note_trial(self) -> None:
        """An offer or a nudge is meant to be taken back, and that is no swing."""
        self._last_change = 0

    def relax(self, now: float) -> None:
        if now > self._changed_at + _HALF_LIFE:
            self.extra_time = self.extra_time / 2 if self.extra_time > _LEAST else 0
            self._changed_at = now
