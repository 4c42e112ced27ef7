"""The numbers that one device has given during a watch. A missing one is NaN."""

import math
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from statistics import median

from sunwire.schema.device import AT_REST, Identity
from sunwire.schema.fields import Values

Series = Sequence[float]

# One set of values may be of different instants. So many different sets are more than bad luck.
LEAST_SAMPLES = 4

_WATCHED = re.compile(
    r"(ac|dc|pv\d*|battery|grid)_(power|voltage|current)(_l\d)?|battery_(soc|capacity)|age"
    r"|(pv\d*_|battery_)?energy(_total|_year|_import|_export|_charged|_discharged)?(_today)?"
)


@lru_cache(maxsize=1024)
def _is_watched(key: str) -> bool:
    return _WATCHED.fullmatch(key) is not None


class Trace:
    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.has_battery = False
        self.times = array("d")
        self.columns: dict[str, array[float]] = {}
        self.is_at_work = array("b")  # An inverter that rests may give junk.
        self.was_limited = False  # Something has held its output down.
        self._changed_at: list[float] | None = None

    def add(self, values: Values, now: float) -> None:
        count = len(self.times)
        for key, value in values.items():
            if value is None or not _is_watched(key) or key in self.identity.own_fields:
                continue
            column = self.columns.get(key)
            if column is None:
                column = self.columns[key] = array("d", [math.nan] * count)
            column.append(value)
        for column in self.columns.values():
            if len(column) == count:
                column.append(math.nan)
        self.times.append(now)
        self._changed_at = None
        status, limit = values.get("status"), values.get("power_limit")
        self.is_at_work.append(status not in AT_REST and status != "fault")
        self.was_limited |= status == "throttled" or (limit is not None and limit < 100)

    def has(self, *keys: str) -> bool:
        return all(key in self.columns for key in keys)

    def matching(self, pattern: str) -> list[str]:
        return [key for key in self.columns if re.fullmatch(pattern, key)]

    def rows(self, *keys: str) -> tuple[Series, ...]:
        """The times, and then each key's values, of the samples that have all these keys."""
        columns = [self.times, *(self.columns[key] for key in keys)]
        whole = [row for row in zip(*columns, strict=True) if not math.isnan(sum(row))]
        return tuple(zip(*whole, strict=True)) or ((),) * len(columns)

    @property
    def seconds(self) -> float:
        return self.times[-1] - self.times[0]

    @property
    def changed_at(self) -> Series:
        """The times of the samples that bring something new, which a single junk value is not."""
        if self._changed_at is None:
            columns = self.columns.values()
            self._changed_at = [
                at
                for index, at in enumerate(self.times)
                if index and any(_is_new(column, index) for column in columns)
            ]
        return self._changed_at

    @property
    def is_lively(self) -> bool:
        """A replayed dump is not, nor is a logger that renews its values every five minutes."""
        return len(self.changed_at) + 1 >= LEAST_SAMPLES

    @property
    def pace(self) -> float:
        """The seconds for which a set of values often stands, which is how old they may be."""
        if not self.changed_at:
            return math.inf
        moments = [self.times[0], *self.changed_at, self.times[-1]]
        gaps = sorted(later - earlier for earlier, later in pairwise(moments))
        return gaps[3 * len(gaps) // 4]


def _is_new(column: Series, index: int) -> bool:
    """Any comparison with NaN is false, so a value has not changed by being missing."""
    value, before = column[index], column[index - 1]
    if not abs(value - before) > 0:
        return False
    is_spike = index + 1 < len(column) and column[index + 1] == before
    return not is_spike and not (index > 1 and column[index - 2] == value)


def usual_gap(times: Series) -> float:
    return median([later - earlier for earlier, later in pairwise(times)] or [0])


def near(times: Series, first: int, last: int, seconds: float) -> slice:
    """The samples from so long before one to so long after another."""
    return slice(
        bisect_left(times, times[first] - seconds), bisect_right(times, times[last] + seconds)
    )


def span_of(values: Series) -> float:
    return max(values) - min(values) if values else 0


def without_spikes(values: Series) -> list[float]:
    """Each value is the median of itself and its neighbours. The ends repeat the ones next to them.

    A counter or a level that rises or falls in steps stays as it is.
    """
    inner = [sorted(three)[1] for three in zip(values, values[1:], values[2:], strict=False)]
    return [inner[0], *inner, inner[-1]] if inner else [*values]
