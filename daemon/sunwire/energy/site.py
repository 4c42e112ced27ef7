"""The site's counters. Each advances by what its members make, so none can make it leap.

For each counter of a member, the site keeps a mark: how much of it has been added so far. A member
that has made 500 Wh at a mark of 480 adds 20. A member that is new to the site gets its marks
with its next reading, so that what it has made elsewhere is left out.
"""

import time
from collections.abc import Collection, Mapping, Sequence
from datetime import date, datetime
from typing import NamedTuple

from sunwire.energy.counter import ContinuedCounter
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
    def __init__(self, memory: SiteCounters) -> None:
        self._memory = memory
        for key in SITE_COUNTERS:
            memory.continued.setdefault(key, ContinuedCounter())
        for key in SITE_DAILY:
            memory.day_starts.setdefault(key, self.counter(key).made)
        self._clocks_date: date | None = None  # The date that the clock last gave in this run.

    def counter(self, key: str) -> ContinuedCounter:
        return self._memory.continued[key]

    def advance(self, members: Sequence[Member]) -> None:
        """Adds what the members have made."""
        now = time.time()
        self._follow_calendar(now)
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
                today = max(round(counter.made - self._memory.day_starts[key], 3), 0)
                values[f"{key}_today"] = today if is_shown else None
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
                self._restore_today(key, published, made)
        if raised:
            self._restart_marks(raised, members, of_members)

    def _follow_calendar(self, now: float) -> None:
        memory = self._memory
        today = date.fromtimestamp(now)
        is_midnight = self._clocks_date is not None and (today - self._clocks_date).days == 1
        self._clocks_date = today
        # A Pi that starts without a clock may be days behind, so an earlier date begins no day.
        # But the day on record may be the wrong one, so a midnight that is seen does.
        if memory.day is None or today > memory.day or (is_midnight and today < memory.day):
            memory.day = today
            memory.day_starts = {key: self.counter(key).made for key in SITE_DAILY}

    def _add_rise(self, key: str, member: Member, own_key: str, now: float) -> Mark | None:
        """Adds what a member's counter has made since its mark, and returns the new mark."""
        counter = member.counters.continued.get(own_key)
        if counter is None:
            return None
        mark = self._memory.marks.get(_name(member.id, own_key))
        if mark is None:
            is_waiting = member.id in self._memory.newcomers and not member.is_up_to_date(own_key)
            return None if is_waiting else Mark(counter.made, now)
        rise = max(counter.made - mark.made, 0)
        if rise:
            self.counter(key).add(rise)
            if key in SITE_DAILY:
                # The part that was made before midnight is kept out of today's energy.
                self._memory.day_starts[key] += rise * (1 - _share_of_today(mark.time, now))
        return Mark(counter.made, now if rise or member.is_up_to_date(own_key) else mark.time)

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

    def _restore_today(self, key: str, published: PublishedState, made_since: float) -> None:
        if key not in SITE_DAILY:
            return
        memory = self._memory
        now = time.time()
        today = published.counters.get(f"{key}_today")
        if today and published.time >= _midnight(now):
            made_today = today.value + made_since
        elif memory.unchecked and memory.unchecked.since < _midnight(now):
            return  # It has been counting since before midnight, and knows today's by itself.
        else:
            made_today = made_since * _share_of_today(published.time, now)
        memory.day_starts[key] = self.counter(key).made - made_today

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


def _midnight(now: float) -> float:
    return datetime.combine(date.fromtimestamp(now), datetime.min.time()).timestamp()


def _share_of_today(start: float, now: float) -> float:
    """Nobody knows when in a gap its energy was made, so it is split by time."""
    midnight = _midnight(now)
    return (now - midnight) / (now - start) if start < midnight else 1
