"""Continued counters, and how they are raised to what was published.

A device's own counter can be reset, wrap, or be replaced along with its unit. A continued counter
goes on through all that. An inverter at 10.7 MWh is swapped for one at 4 MWh, which then makes
1 kWh: the device reads 4.001 MWh, and the continued counter 10.701 MWh.

The state file can be behind what was published, or lost. So from each start until the broker has
been asked, the counters are unchecked. They count on meanwhile, but if the broker then knows more
than the file did, they go on from the broker's value instead.
"""

import time
from collections.abc import Mapping
from enum import Enum, auto

from msgspec import Struct, field

# A crash can leave the state file behind by this many hours.
_UNSAVED_HOURS = 0.5
# Home Assistant takes a value below this share of the last one for a reset, and books all of it.
_NEW_CYCLE = 0.9


class CounterCheck(Enum):
    """How far this run has got with checking its counters against the broker's last states.

    Nothing is published before that. What shows counters in another way has to go by this.
    """

    PENDING = auto()  # The broker should answer in a moment, so no counter is shown yet.
    OVERDUE = auto()  # The broker is away. The counters are shown, and may be corrected later.
    DONE = auto()


class ContinuedCounter(Struct, omit_defaults=True, gc=False):
    """Its value is `origin` plus `made`.

    The site adds up the rises of `made`. So a correction, being no new energy, goes to `origin`.
    """

    made: float = 0
    origin: float = 0
    # The reading of the unit's own counter that belongs to this value, if the unit has one.
    last_reading: float | None = field(default=None, name="mark")
    # A saved value that may be behind what was published. While it is set, nothing is shown.
    doubted_value: float | None = None

    @property
    def value(self) -> float:
        return round(self.origin + self.made, 3)

    def add(self, amount: float) -> None:
        self.made = round(self.made + amount, 6)

    def follow(self, reading: float) -> None:
        """Rises as much as the unit's own counter has."""
        if self.last_reading is not None and reading != self.last_reading:
            self.add(reading - self.last_reading)
        self.last_reading = reading
        self.doubted_value = None

    def go_on_from(self, value: float) -> None:
        self.origin = value - self.made

    def end_doubt_if_safe(self, unsaved_watts: float) -> None:
        """Shows it again once a step back would be too small to pass for a reset."""
        if self.doubted_value is None:
            return
        most_published = self.doubted_value + unsaved_watts * _UNSAVED_HOURS
        if self.value >= _NEW_CYCLE * most_published:
            self.doubted_value = None


class Unchecked(Struct, omit_defaults=True):
    """What the counters stood at when the wait for the broker began, and what has happened since.

    It is saved, since the wait can outlast a run: a new SD card's first start may miss the broker.
    """

    since: float  # It is in Unix time.
    values: dict[str, float]
    saved_at: float = 0  # When the unit had last been read by then.
    read: set[str] = set()  # The unit's own counters that have been read since.
    has_swapped: bool = False  # Another unit has taken the place since.
    former_id: str | None = None  # The id under which they were published, if renamed since.
    is_resumed: bool = False  # The wait began in an earlier run.

    def began_after(self, published_at: float) -> bool:
        """Whether the wait began after something was published.

        A wait that began in this run always did, so the clock, which on a Pi may be days behind, is
        not asked. One from a state file may be older, since the file may be a stale copy.
        """
        return not self.is_resumed or published_at <= self.since


class Counters(Struct, omit_defaults=True):
    """The continued counters that are published under one id."""

    continued: dict[str, ContinuedCounter] = {}
    unchecked: Unchecked | None = None

    def await_check(self) -> None:
        """Notes where they stand, so that the broker's last state can be compared with that."""
        if self.unchecked is None:
            values = {key: counter.value for key, counter in self.continued.items()}
            self.unchecked = Unchecked(time.time(), values, self.last_read_at())

    def last_read_at(self) -> float:
        return 0

    def resume_check(self) -> None:
        """Takes them up in a new run."""
        if self.unchecked:
            self.unchecked.is_resumed = True
        self.await_check()

    def end_check(self) -> None:
        self.unchecked = None

    def doubt(self) -> None:
        """The saved values may be up to half an hour behind what was published."""
        for counter in self.continued.values():
            if counter.doubted_value is None:
                counter.doubted_value = counter.value

    def last_published(self, key: str) -> float | None:
        """The highest value that is known to have been published."""
        if self.unchecked:
            return self.unchecked.values.get(key)
        return self.continued[key].value if key in self.continued else None

    def raise_to(self, key: str, published: float, made_since: float = 0) -> bool:
        """Goes on from a published value, and returns whether that was news.

        A second call changes nothing.
        """
        known = self.last_published(key)
        if known is not None and published < known:
            return False
        counter = self.continued.setdefault(key, ContinuedCounter())
        counter.doubted_value = None
        if published == known:
            return False
        counter.go_on_from(published + made_since)
        if self.unchecked:
            self.unchecked.values[key] = published
        return True

    def outdate(self, key: str) -> None:
        """The saved value is superseded, so whatever was published is news."""
        if self.unchecked:
            self.unchecked.values.pop(key, None)

    def is_behind(self, published: Mapping[str, float]) -> bool:
        """Whether any of these published values is news."""
        return any(value > (self.last_published(key) or 0) for key, value in published.items())

    def counted_since(self, key: str, published: float, published_at: float) -> float:
        """For a counter that is made from power: what it has added since a publication."""
        value = self.continued[key].value
        if self.unchecked and self.unchecked.began_after(published_at):
            return value - self.unchecked.values.get(key, 0)
        return max(value - published, 0)
