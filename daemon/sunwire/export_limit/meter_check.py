"""Whether the meter tells the truth.

A reading that arouses `suspicion` is put to the test: the inverters are nudged, and the meter has
to follow. So no honest meter is blamed for being steady.

    Trusting --a suspicion--> Testing --it does not move, or twice the wrong way--> Blaming
       ^                         |                                                     |
       +--it follows, or nothing is proven                                             |
       +--------------------------------------------the reading contradicts the verdict+

The meter of a 10 kW plant usually jitters, and now freezes at 40 W. After 12 s of that one value,
the output is cut by 200 W. When the inverters have shown that cut for 16 s and the meter still
reads 40 W, the verdict is STUCK, and the limiter sets the fallback. The first other reading lifts
the verdict.

A meter that never jitters may have to stay frozen for five minutes before it is tested. One that
is stuck with noise, or far off target, is believed again only once it moves by twice the noise.
"""

from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto

from sunwire.export_limit.inverter import Leeway
from sunwire.export_limit.meter_history import MeterHistory
from sunwire.export_limit.streak import Streak
from sunwire.export_limit.suspicion import PATIENCE, TWO_POLLS, Sizes, Suspicion

# The inverters have obeyed once the supply has moved by this share of the nudge.
_OBEYED = 0.6
# The meter may show a move this much smaller or larger, since the load varies meanwhile.
_LEAST_RATIO, _MOST_RATIO = 0.6, 1.4
# A reading that moves by so many times the nudge shows the load, and hides the nudge.
_DROWNED = 2


class Verdict(StrEnum):
    """Why the meter cannot be used, in the words of the alarm."""

    STUCK = (
        "the grid reading does not follow the inverters; check that the meter works, "
        "and that it sits at the grid connection"
    )
    REVERSED = (
        "the grid reading moves the wrong way when the inverters do; "
        "change `grid_invert` in [site], or turn the meter round"
    )


class _Question(Enum):
    LIFE = auto()  # Does the reading move at all?
    DIRECTION = auto()  # Does it move the right way?


@dataclass(frozen=True)
class _Trusting:
    pass


@dataclass(frozen=True)
class _Testing:
    question: _Question
    nudge: float  # W of output
    began_at: float
    grid_before: float
    supply_before: float
    is_frozen: bool  # The reading had one exact value, so any other value is a sign of life.
    # A polled battery may undo the move before a slow meter has seen it, so the move has to last.
    obeyed: Streak = field(default_factory=Streak)


@dataclass(frozen=True)
class _Blaming:
    verdict: Verdict
    grid: float  # The reading at the time of the verdict.
    margin: float  # A stuck reading has to move by more than this to be believed again.


class MeterCheck:
    def __init__(self, history: MeterHistory) -> None:
        self._history = history
        self._suspicion = Suspicion(history)
        self._state: _Trusting | _Testing | _Blaming = _Trusting()
        # One move the wrong way may be the load's doing, so it takes two for a verdict.
        self._has_moved_wrong_way = False

    @property
    def is_testing(self) -> bool:
        return isinstance(self._state, _Testing)

    @property
    def verdict(self) -> Verdict | None:
        return self._state.verdict if isinstance(self._state, _Blaming) else None

    def begin_test_if_suspect(
        self, sizes: Sizes, leeway: Leeway, error: float, wears: bool, now: float
    ) -> float:
        """Returns the change of output that a new test needs, or 0.

        `error` is by how many W the export is above its aim, or 0 while the inverters move or can
        still correct much of it. `wears` says that each limit wears the inverters' memory.
        """
        suspicion = self._suspicion
        suspicion.watch(sizes, error, now)
        may_be_reversed = suspicion.may_be_reversed(now)
        # Off target, the inverters are as far as they go in the direction that the reading asks
        # for, so only the other one is open. Otherwise down is safer, since it adds no export.
        is_down = error < 0 if may_be_reversed else leeway.down >= sizes.small_nudge
        room = leeway.down if is_down else leeway.up
        # A test of direction needs room for a second nudge, should the first go the wrong way.
        if may_be_reversed and room >= 2 * sizes.large_nudge:
            question = _Question.DIRECTION
            size = sizes.large_nudge
        elif room >= sizes.small_nudge and suspicion.may_be_stuck(sizes, now):
            question = _Question.LIFE
            # Where writes are rare, one larger nudge has to settle the matter.
            size = min(room, 2 * sizes.small_nudge) if wears else sizes.small_nudge
        else:
            return 0
        nudge = -size if is_down else size
        suspicion.note_test_began(now)
        self._begin_test(question, nudge, now, is_frozen=suspicion.is_frozen(now))
        return nudge

    def continue_test(self, sizes: Sizes, now: float) -> float:
        """Judges the latest reading. Returns a further change of output, or 0."""
        test, history = self._state, self._history
        assert isinstance(test, _Testing)
        moved = history.supply - test.supply_before
        shown = test.grid_before - history.grid  # More supply means less import.
        test.obeyed.update(moved / test.nudge > _OBEYED, now)
        ratio = shown / moved if test.obeyed.is_running else 0
        noise = 0 if test.is_frozen else sizes.noise
        has_reading_moved = abs(shown) > noise

        if test.question is _Question.LIFE and has_reading_moved:
            self._end_test(test, now)
        elif _follows(ratio):
            self._pass(test, now)
        elif _follows(-ratio):
            return self._take_wrong_way(test, now)
        elif not has_reading_moved and self._has_had_its_chance(test, now):
            self._blame(test, Verdict.STUCK, now, margin=2 * noise)
        elif self._is_overdue(test, now) or abs(shown) > _DROWNED * abs(test.nudge):
            # An inverter that may not be written yet has not moved, and then nothing was disproven.
            if moved:
                self._has_moved_wrong_way = False
            self._end_test(test, now)
        return 0

    def reconsider(self, sizes: Sizes, output: float, now: float) -> None:
        """Lifts a verdict once the reading contradicts it. `output` is that of the whole plant."""
        blame, grid = self._state, self._history.grid
        if not isinstance(blame, _Blaming):
            return
        if blame.verdict is Verdict.STUCK:
            is_mended = abs(grid - blame.grid) > blame.margin
        else:
            # If the meter were reversed, this import would be an export of more than the plant
            # makes. So it is not reversed any more.
            is_mended = self._suspicion.has_direction_rested(now) and grid > output + sizes.noise
        if is_mended:
            self._state = _Trusting()
            self._suspicion.note_mended()

    def _begin_test(
        self, question: _Question, nudge: float, now: float, *, is_frozen: bool
    ) -> None:
        history = self._history
        self._state = _Testing(question, nudge, now, history.grid, history.supply, is_frozen)

    def _is_overdue(self, test: _Testing, now: float) -> bool:
        """The meter's time starts once the inverters have moved, or else after PATIENCE."""
        meters_time = max(PATIENCE, self._history.delay)
        return (
            test.obeyed.seconds(now) > meters_time or now > test.began_at + PATIENCE + meters_time
        )

    def _has_had_its_chance(self, test: _Testing, now: float) -> bool:
        """A meter is not to blame if the inverters did not move, or if it was not read since."""
        is_read_since_move = test.obeyed.seconds(self._history.read_at) > TWO_POLLS
        return is_read_since_move and self._is_overdue(test, now)

    def _pass(self, test: _Testing, now: float) -> None:
        self._history.is_proven = True
        self._has_moved_wrong_way = False
        self._suspicion.note_followed()
        self._end_test(test, now)

    def _take_wrong_way(self, test: _Testing, now: float) -> float:
        """Returns the nudge for a second try, or 0 after a verdict."""
        if self._has_moved_wrong_way:
            self._blame(test, Verdict.REVERSED, now, margin=0)
            return 0
        self._has_moved_wrong_way = True
        self._begin_test(_Question.DIRECTION, test.nudge, now, is_frozen=False)
        return test.nudge

    def _blame(self, test: _Testing, verdict: Verdict, now: float, *, margin: float) -> None:
        self._end_test(test, now)
        self._state = _Blaming(verdict, self._history.grid, margin)
        self._has_moved_wrong_way = False
        self._suspicion.note_blamed(now)

    def _end_test(self, test: _Testing, now: float) -> None:
        self._state = _Trusting()
        if test.question is _Question.DIRECTION:
            self._suspicion.note_direction_tested(now)
        else:
            self._suspicion.note_life_tested(now)


def _follows(ratio: float) -> bool:
    """`ratio` is what the meter has shown, divided by what the inverters have moved."""
    return _LEAST_RATIO < ratio < _MOST_RATIO
