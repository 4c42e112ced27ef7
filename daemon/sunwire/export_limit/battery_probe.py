"""Finding out how much a battery will take.

A battery only charges from export that it sees, and the regulator leaves none. So while sun is
thrown away, the battery is offered a little more. Each offer that it takes is followed by a larger
one, and one that it refuses is export, which the regulator then cuts as usual.

On a 10 kW plant, the offers are 150, 450 and 1,350 W. A polled battery takes the first two, and is
then at its most. The third is withdrawn, and 15 s later the offers start again at 150 W. They
stay that small until the battery takes more than it did at the refusal.

If a new load of 2 kW makes a polled battery charge that much less, those 2 kW are offered at once,
since it has just shown that it can take them.

A battery that sunwire does not poll is called hidden here. It gives itself away by holding the grid
at 0 while no inverter is limited, or by taking an offer.
"""

from dataclasses import dataclass

from sunwire.export_limit.balance import Balance
from sunwire.export_limit.meter_history import MeterHistory
from sunwire.export_limit.streak import Streak

# So long may a battery take to follow its meter.
REACTION_TIME = 4  # s
# The first offer is small, since it is export if it is refused. A smaller one than _LEAST_OFFER
# would be lost in the meter's noise.
_FIRST_OFFER = 0.015  # of the plant's rating
_LEAST_OFFER = 100  # W
# Offers grow by this factor, so that an empty battery gets all the sun within a few of them.
_GROWTH = 3
# The last offer of a series is always refused, so this bounds the export that a series causes.
_LARGEST_OFFER = 0.25  # of the plant's rating
# An offer is taken once less than this share of the added output is left over. The battery need not
# have finished ramping.
_UNTAKEN = 0.45
# Offers grow again once generation passes that of the last refusal by this share of a first offer.
_CLEARLY_BEYOND = 0.8
# The rest after a refusal. A hidden battery may not exist, so it is asked more seldom.
_REST_FOR_POLLED = 15  # s
_REST_FOR_HIDDEN = 30  # s
# Where writes wear, each rest is so many times the last, which soon makes them rare.
_REST_GROWTH = 3
_LONGEST_REST = 3600  # s
# No house's load keeps the grid at 0 for this long by chance.
_HELD_BY_A_BATTERY = 8  # s
# After so many refusals in a row, there is taken to be no hidden battery that could charge.
_MOST_REFUSALS = 3


@dataclass(frozen=True)
class Storage:
    """The batteries that sunwire polls, and that follow the meter by themselves."""

    ids: frozenset[str]
    discharge: float  # W
    charge: float  # W
    can_charge: bool


@dataclass
class _Offer:
    size: float
    supply_before: float
    generation_before: float
    made_at: float | None = None  # When the inverters had finished raising their output.


class BatteryProbe:
    def __init__(self, history: MeterHistory) -> None:
        self.balance = Balance()
        self._history = history
        self._offer: _Offer | None = None
        self._next_size = 0.0  # W; it is 0 at the start of a series
        # At the last refusal, all generation above so many W was exported.
        self._refused_from: float | None = None
        # These are the polled batteries, and their highest charging power since the last cut.
        self._polled: frozenset[str] = frozenset()
        self._most_charge = 0.0  # W
        self._last_rest = 0.0
        self._rests_until: float | None = None
        self._is_saturated = False  # The last offer was refused.
        self._refusals = _MOST_REFUSALS  # They count from the last sign of a hidden battery.
        self._at_balance = Streak()

    @property
    def offered(self) -> float:
        """The size of the offer that awaits its answer, or 0."""
        return self._offer.size if self._offer else 0

    def may_absorb(self, storage: Storage | None) -> bool:
        """Whether export is likely to end by itself in a moment."""
        if storage and storage.can_charge:
            return not self._is_saturated
        return self._refusals == 0

    def watch_charge(self, storage: Storage | None, is_curtailed: bool) -> None:
        """Notes the highest charging power, so that what a new load takes of it is offered again.

        That starts afresh when a cloud ends the curtailing, or a battery joins or leaves the polls.
        A fall in the charging power is then no sign that a battery could take more.
        """
        polled = storage.ids if storage else frozenset()
        if polled != self._polled or not is_curtailed:
            self._most_charge = 0
        self._polled = polled
        if storage and is_curtailed:
            self._most_charge = max(self._most_charge, storage.charge)

    def watch(self, is_at_balance: bool, is_unlimited: bool, now: float) -> None:
        """A grid that stays at the balance point without our doing has a battery behind it."""
        self._at_balance.update(is_at_balance, now)
        if is_unlimited and self._seems_held(now):
            self._note_sign_of_battery()

    def is_batterys_aim(self, slack: float) -> bool:
        """Call this once before each cut. It learns whether a battery brings that export back."""
        if not self.balance.learn_from_cut(self._history.grid, slack):
            return False
        self._note_sign_of_battery()
        self.end_rest()
        return True

    def make_offer(
        self, storage: Storage | None, generation: float, plant_rating: float, now: float
    ) -> float:
        """Returns by how many W the output should rise, or 0."""
        is_resting = self._rests_until is not None and now < self._rests_until
        if self._offer or not self._may_have_taker(storage, now):
            return 0
        size = self._size_of_offer(generation, plant_rating)
        # A battery that has given way to a new load will take that much again.
        given_up = self._most_charge - storage.charge if storage else 0
        if given_up > _GROWTH * size:
            size = given_up
            self._most_charge = 0
        elif is_resting:
            return 0
        self._offer = _Offer(size, self._history.supply, generation)
        return size

    def judge_offer(
        self, storage: Storage | None, generation: float, wears: bool, now: float
    ) -> None:
        """Call this with the inverters at rest.

        `wears` says that each limit wears the inverters' memory.
        """
        offer, history = self._offer, self._history
        if offer is None:
            return
        if offer.made_at is None:
            offer.made_at = now
        if storage:
            # What a polled battery takes shows in the supply at once.
            known_until = now
            untaken = history.supply - offer.supply_before
        else:
            # Of a hidden battery only the meter tells, and that may be late.
            known_until = history.shows_from
            untaken = self.balance.point - history.grid
        delivered = generation - offer.generation_before
        is_taken = delivered > 0 and untaken < _UNTAKEN * delivered
        if known_until >= offer.made_at and is_taken:
            self._note_taken(offer, storage)
        elif known_until > offer.made_at + REACTION_TIME:
            self._refused_from = generation - untaken
            self._note_refused(storage, wears, now)

    def withdraw_offer(self) -> None:
        self._offer = None
        self._next_size = 0

    def note_cut(self) -> None:
        """There is export, so the batteries take all that they can now."""
        self.withdraw_offer()
        self._most_charge = 0

    def end_rest(self) -> None:
        self._rests_until = None

    def _size_of_offer(self, generation: float, plant_rating: float) -> float:
        first = max(_FIRST_OFFER * plant_rating, _LEAST_OFFER)
        size = min(max(self._next_size, first), _LARGEST_OFFER * plant_rating)
        if self._refused_from is None:
            return size
        if generation > self._refused_from + _CLEARLY_BEYOND * first:
            self._refused_from = None
            return size
        # A cut leaves a little room. That a battery takes this is no sign that it can take more.
        return min(size, max(self._refused_from - generation, first))

    def _seems_held(self, now: float) -> bool:
        return self._at_balance.seconds(now) > _HELD_BY_A_BATTERY

    def _may_have_taker(self, storage: Storage | None, now: float) -> bool:
        if storage:
            return storage.can_charge
        return self._refusals < _MOST_REFUSALS or self._seems_held(now)

    def _note_sign_of_battery(self) -> None:
        self._refusals = 0
        self._is_saturated = False

    def _note_taken(self, offer: _Offer, storage: Storage | None) -> None:
        self._offer = None
        self._next_size = _GROWTH * offer.size
        self._is_saturated = False
        self._last_rest = 0
        # What a polled battery takes is no sign of a hidden one.
        self._refusals = _MOST_REFUSALS if storage else 0

    def _note_refused(self, storage: Storage | None, wears: bool, now: float) -> None:
        self.withdraw_offer()
        self._is_saturated = True
        rest: float = _REST_FOR_POLLED if storage else _REST_FOR_HIDDEN
        if wears:
            # Each refusal costs two writes, so the rest grows with each.
            rest = max(rest, min(_REST_GROWTH * self._last_rest, _LONGEST_REST))
        self._last_rest = rest
        self._rests_until = now + rest
        self._refusals = min(self._refusals + 1, _MOST_REFUSALS)
        if self._refusals == _MOST_REFUSALS:
            self.balance.point = 0
        self.balance.forget_cuts()
