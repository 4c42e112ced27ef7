"""Slowing down when the regulator's own moves keep reversing.

The regulator assumes delays, and finds some out, but any of that can be wrong. If something is
later than assumed, an error is corrected twice, the excess is corrected twice in turn, and the
output swings. Whatever the cause, the cure is the same: to allow more time for each move to show.

An export of 1 kW is cut by 2 kW, in two moves. The import that follows is raised by 2 kW, and then
the output is cut again. From then on, each delay counts as 4 s longer. If the swing goes on, that
becomes 8 s, and so on, until it covers the true delay.

A kettle makes the moves reverse too, but those are no larger than the error, and do not count.
Under a cloud a cut is larger than the error, since it also takes away room that was not used. That
does not count either, because the grid is on target afterwards.

That excuse does not hold for cuts that follow offers to a battery. By charging less, the battery
hides a cut that was too large, and the next offers then bring the output back up.
"""

from sunwire.export_limit.streak import Streak

# Moves in one direction have overshot if they add up to so many times the largest error among them.
_OVERSHOOT = 1.5
# A swing passes through the target too, but does not stay there for this long.
_ON_TARGET = 3  # s
# Reversals are part of one swing if they are no further apart than this, plus the extra time.
_HALF_SWING = 130  # s
# The first extra time, and the most. The most is beyond any delay that a plant can be run with.
_LEAST = 4  # s
_MOST = 64  # s
# The extra time halves after this long without a swing, since its cause may have been the load.
_HALF_LIFE = 300  # s


class Caution:
    def __init__(self) -> None:
        self.extra_time = 0.0  # s
        # These two are of the latest moves in one direction, in W.
        self._moved = 0.0
        self._largest_error = 0.0
        self._on_target = Streak()
        self._is_offering = False  # The last rise of the output was an offer to a battery.
        self._reversed_at: float | None = None
        self._changed_at = 0.0

    def note_move(self, move: float, error: float, now: float) -> None:
        """`move` is that of the limits, and `error` is what it is meant to correct."""
        if move * self._moved < 0:
            self._turn(now)
        if move > 0:
            self._is_offering = False
        self._moved += move
        self._largest_error = max(self._largest_error, abs(error))

    def note_offer(self, now: float) -> None:
        """An offer is meant to go too far, so it only ends the cuts before it."""
        if self._moved < 0:
            self._turn(now)
        self._is_offering = True

    def note_reading(self, is_on_target: bool, read_at: float) -> None:
        """Moves that have brought the grid to its target were right, however large they were."""
        self._on_target.update(is_on_target, read_at)
        if self._on_target.seconds(read_at) >= _ON_TARGET and not self._is_offering:
            self._forget_moves()

    def note_nudge(self, move: float, nudge: float, now: float) -> None:
        """A nudge is always taken back, so one that is too large is a reversal of its own."""
        if abs(move) > _OVERSHOOT * abs(nudge):
            self._note_reversal(now)

    def relax(self, now: float) -> None:
        """The time in which nothing was regulated, such as the night, counts too."""
        while self.extra_time and now > self._changed_at + _HALF_LIFE:
            self.extra_time = self.extra_time / 2 if self.extra_time > _LEAST else 0
            self._changed_at += _HALF_LIFE

    def _turn(self, now: float) -> None:
        if abs(self._moved) > _OVERSHOOT * self._largest_error:
            self._note_reversal(now)
        self._forget_moves()

    def _forget_moves(self) -> None:
        self._moved = 0
        self._largest_error = 0

    def _note_reversal(self, now: float) -> None:
        last = self._reversed_at
        self._reversed_at = now
        half_swing = _HALF_SWING + self.extra_time
        # Among offers only the cuts can overshoot, so a whole swing lies between two reversals.
        longest_gap = 2 * half_swing if self._is_offering else half_swing
        if last is not None and now - last <= longest_gap:
            self.extra_time = min(max(2 * self.extra_time, _LEAST), _MOST)
            self._changed_at = now
