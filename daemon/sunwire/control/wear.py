"""The alarm for a device that is written to so often that its permanent memory may wear out.

Few makers say which registers are kept in flash, which may last for 100,000 writes. At 1,000 a day,
that is a single summer.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from sunwire.control.claims import Claim
from sunwire.polling.device import Device

_MOST_IN_A_DAY = 1000
# The alarm ends well below that, or it would come and go with each hour.
_FEW_AGAIN = 500
_HOURS = 24
_ALARM = (
    f"over {_MOST_IN_A_DAY:,} writes in a day may wear out the device's memory; "
    "have your automation change its commands less often, or raise `min_write_interval`"
)


@dataclass
class _RecentWrites:
    """A companion of the unit's record."""

    by_hour: Counter[int] = field(default_factory=Counter)


class Wear:
    __slots__ = ("_device",)

    def __init__(self, device: Device) -> None:
        self._device = device

    @contextlib.contextmanager
    def counting(self, control: str, claim: Claim | None) -> Iterator[None]:
        """Counts the writes for a claim or for its end, whether or not they succeed."""
        before = self._device.health.writes
        try:
            yield
        finally:
            if self._may_wear(control, claim):
                self._by_hour()[_hour()] += self._device.health.writes - before
                if self._in_last_day() > _MOST_IN_A_DAY:
                    self._device.set_alarms("wear", [_ALARM])

    def advance(self) -> None:
        device = self._device
        # A device with read access is spared the memory that its health would take.
        has_alarm = device.access != "read" and device.health.has_alarm("wear")
        if has_alarm and self._in_last_day() <= _FEW_AGAIN:
            device.set_alarms("wear", [])

    def _may_wear(self, name: str, claim: Claim | None) -> bool:
        """A stream has no least gap only where the family is known not to store its limit."""
        if claim and claim.stream and not claim.least_gap:
            return False
        control = self._device.controls.get(name)
        return control is None or control.may_wear

    def _by_hour(self) -> Counter[int]:
        return self._device.record.unit.companion(_RecentWrites).by_hour

    def _in_last_day(self) -> int:
        by_hour = self._by_hour()
        for hour in [each for each in by_hour if each < _hour() - _HOURS]:
            del by_hour[hour]
        return by_hour.total()


def _hour() -> int:
    return int(asyncio.get_running_loop().time() // 3600)
