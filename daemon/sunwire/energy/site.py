"""The site's counters. Each advances by what its members make, so none can make it leap.

For each counter of a member, the site keeps a mark: how much of it has been added so far. A member
that has made 500 Wh at a mark of 480 adds 20. A member that is new to the site gets its marks
with its next reading, so that what it has made elsewhere is left out.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from sunwire.energy.calendar import Calendar
from sunwire.energy.counter import ContinuedCounter
from sunwire.energy.daybook import Daybook
from sunwire.energy.memory import DeviceCounters, Mark, SiteCounters
from sunwire.energy.published import Progress, PublishedState
from sunwire.schema.fields import Values
from sunwire.schema.keys import SITE_COUNTERS, SITE_DAILY


class Member(NamedTuple):
    id: str
    counters: DeviceCounters
    is_online: bool
    # The member's own key for each of the site's counters. It is None until it has told what it is.
    keys: Mapping[str, str] | None
    withheld: Collection[str] = ()  # The guard does not believe the latest samples of these yet.

    def is_up_to_date(self, own_key: str) -> bool:
        return self.is_online and own_key not in self.withheld


class SiteEnergy:
    def __init__(
        self, memory: SiteCounters, daybook: Daybook, loop_time: Callable[[], float]
    ) -> None:
        self._memory = memory
        for key in SITE_COUNTERS:
            memory.continued.setdefault(key, ContinuedCounter())
        self._calendar = Calendar(memory, daybook, loop_time)

    def counter(self, key: str) -> ContinuedCounter:
        return self._memory.continued[key]

    def add(self, key: str, made: float) -> None:
        """Adds energy that was worked out from a power."""
        now = self._calendar.follow_clock()
        self.counter(key).add(made)
        self._calendar.book(key, made, now)

    def advance(self, members: Sequence[Member]) -> None:
        """Adds what the members have made."""
        now = self._calendar.follow_clock()
        marks = {}
        for member in members:
            self._follow_rename(member, members)
            for key, own_key in (member.keys or {}).items():
                if mark := self._add_rise(key, member, own_key, now):
                    marks[_name(member.id, own_key)] = mark
            if member.is_online and not member.withheld:
                self._memory.newcomers.discard(member.id)
        # A member that has never answered may turn out to be one that had another id.
        if any(member.keys is None for member in members):
            marks = self._memory.marks | marks
        self._memory.marks = marks

    def values(self) -> Values:
        values: Values = {}
        for key in SITE_COUNTERS:
            counter = self.counter(key)
            is_shown = counter.doubted_value is None
            values[key] = counter.value if is_shown else None
            if key in SITE_DAILY:
                values[f"{key}_today"] = self._calendar.today(key) if is_shown else None
        return values

    def merge(
        self,
        published: PublishedState,
        members: Sequence[Member],
        of_members: Mapping[str, Progress],
        from_power: Sequence[str],
    ) -> None:
        """Goes on from the site's last published state, where that is news.

        `of_members` comes from merging the states that were published along with it. A second
        call changes nothing.
        """
        self.advance(members)
        values = {
            key: each for key, each in published.lifetime_values().items() if key in SITE_COUNTERS
        }
        is_behind = self._memory.is_behind(values)
        raised = []
        for key, value in values.items():
            if key in from_power:
                made = self._memory.counted_since(key, value, published.time)
            else:
                made = sum(_made_since(each, key, of_members.get(each.id)) for each in members)
                if is_behind and value == self._memory.last_published(key):
                    self._memory.outdate(key)  # Its marks are as old as those of the others.
            if self._memory.raise_to(key, value, made):
                raised.append(key)
                self._calendar.restore(key, published, made)
        if raised:
            self._restart_marks(raised, members, of_members)

    def _add_rise(self, key: str, member: Member, own_key: str, now: float) -> Mark | None:
        """Adds what a member's counter has made since its mark, and returns the new mark."""
        counter = member.counters.continued.get(own_key)
        if counter is None:
            return None
        name = _name(member.id, own_key)
        mark = self._memory.marks.get(name)
        if mark is None:
            is_waiting = member.id in self._memory.newcomers and not member.is_up_to_date(own_key)
            if is_waiting:
                return None
        elif (rise := counter.made - mark.made) > 0:
            self.counter(key).add(rise)
            self._calendar.book(key, rise, now, name)
        elif not member.is_up_to_date(own_key):
            return Mark(counter.made, mark.time)
        self._calendar.note_mark(name)
        return Mark(counter.made, now)

    def _follow_rename(self, member: Member, members: Sequence[Member]) -> None:
        former_id = member.counters.former_id
        member.counters.former_id = None
        if former_id is None or any(each.id == former_id for each in members):
            return
        self._memory.newcomers.add(member.id)  # This matters only if it has no marks any more.
        marks = self._memory.marks
        for own_key in member.counters.continued:
            if mark := marks.pop(_name(former_id, own_key), None):
                marks[_name(member.id, own_key)] = mark

    def _restart_marks(
        self,
        raised: Sequence[str],
        members: Sequence[Member],
        of_members: Mapping[str, Progress],
    ) -> None:
        """The raised counters now hold all that was made until the members' published states."""
        marks = self._memory.marks
        counted = {
            _name(member.id, own_key)
            for member in members
            for key, own_key in (member.keys or {}).items()
            if member.is_up_to_date(own_key) or key not in raised
        }
        # Any other mark is from before the publication, so the rise from it would count twice.
        for name in marks.keys() - counted:
            del marks[name]
            self._calendar.forget_mark(name)
        for member in members:
            self._memory.newcomers.add(member.id)
            if progress := of_members.get(member.id):
                for own_key in progress.made.keys() & member.counters.continued.keys():
                    made = member.counters.continued[own_key].made
                    marks.setdefault(_name(member.id, own_key), Mark(made, progress.since))


def _name(member_id: str, own_key: str) -> str:
    return f"{member_id} {own_key}"


def _made_since(member: Member, key: str, progress: Progress | None) -> float:
    own_key = (member.keys or {}).get(key, "")
    return progress.made.get(own_key, 0) if progress else 0
