"""The grid reading, from a meter or from another device's topic."""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

import msgspec

from sunwire.config.model import GRID_TIMEOUT, SiteTable
from sunwire.polling.device import Device
from sunwire.schema.device import INVERTERS
from sunwire.schema.keys import OPPOSITES
from sunwire.schema.numbers import tidy
from sunwire.schema.plausible import MOST_POWER
from sunwire.site.grid_messages import GridMessages

# A topic's usual gap is the median of so many. Until there is one, this gap is assumed.
_GAPS_KEPT = 5
_ASSUMED_GAP = 10  # s
# A wait of so many usual gaps allows for one lost message, and for some lateness of the next.
_GAPS_TO_WAIT = 2.3
# A topic's usual gap counts only up to these. An older power is of no use to the export limit,
# while energy can still be added up from a slow topic.
_SLOWEST_FOR_POWER = 30  # s
_SLOWEST_FOR_ENERGY = 900  # s
# A Tasmota sends every five minutes unless it is told otherwise, and one message may be lost.
_FIRST_MESSAGE = 660  # s


class GridReading(NamedTuple):
    watts: float  # Import is positive.
    at: float


@dataclass
class GridMemory:
    """The latest readings. They outlive a reload that leaves their source as it is."""

    source: object = None
    since: float = 0  # When this source was first listened to.
    latest: GridReading | None = None
    # The seconds between a topic's last messages.
    gaps: deque[float] = field(default_factory=lambda: deque(maxlen=_GAPS_KEPT))

    def use(self, source: object) -> None:
        if source != self.source:
            self.source = source
            self.since = asyncio.get_running_loop().time()
            self.latest = None
            self.gaps.clear()


class Grid:
    def __init__(self, table: SiteTable, meter: Device | None, memory: GridMemory) -> None:
        self.meter = meter
        self.exists = bool(meter or table.grid_topic)
        # This is all that a reading depends on, which the site's name and members are not.
        self.source = (meter, msgspec.structs.replace(table, name="", devices=None))
        self._table = table
        self._memory = memory
        self._messages = GridMessages(table.grid_key)
        memory.use(self.source)
        if meter:
            self.take_state(meter)

    @property
    def misplacement(self) -> str | None:
        """The alarm for a meter that is an inverter, whose `ac_power` is not the grid's."""
        meter = self.meter
        if meter is None or meter.identity is None or meter.identity.kind not in INVERTERS:
            return None
        return (
            f"the grid meter {meter.id} answers as an inverter; check its address and `unit`, "
            "or name the meter as `grid_meter` in [site]"
        )

    def alarms(self, now: float) -> list[str]:
        if self.misplacement:
            return [self.misplacement]
        topic = self._table.grid_topic
        if topic and self._memory.latest is None and now > self._memory.since + _FIRST_MESSAGE:
            cure = (
                self._messages.warning or "check `grid_topic`, and that the sender uses this broker"
            )
            return [f"no grid power has come on {topic!r}; {cure}"]
        return []

    @property
    def timeout(self) -> float:
        """The seconds without a reading after which the grid counts as silent."""
        if self._table.grid_timeout:
            return self._table.grid_timeout
        if self.meter or self._memory.latest is None:
            return GRID_TIMEOUT
        return max(GRID_TIMEOUT, _GAPS_TO_WAIT * min(self._usual_gap, _SLOWEST_FOR_POWER))

    @property
    def bridged_gap(self) -> float:
        """The longest time between two readings for which energy is counted."""
        usual = self.meter.interval if self.meter else min(self._usual_gap, _SLOWEST_FOR_ENERGY)
        return max(self.timeout, _GAPS_TO_WAIT * usual)

    @property
    def _usual_gap(self) -> float:
        return median_low(self._memory.gaps or [_ASSUMED_GAP])

    def counter_key(self, key: str) -> str | None:
        """The meter's own key for the site's import or export, if it counts that."""
        if self.meter is None or self.misplacement:
            return None
        own_key = OPPOSITES[key] if self._table.grid_invert else key
        return own_key if own_key in self.meter.fields else None

    def reading(self, now: float) -> GridReading | None:
        """The latest reading, as long as it can stand for the present."""
        latest = self._memory.latest
        if latest is None:
            return None
        if self.meter:
            # The meter's last poll may have brought no power, and then an older one is no use.
            is_current = self.meter.is_fresh(now) and latest.at == self.meter.read_at
        else:
            is_current = not self.is_silent(now)
        return latest if is_current else None

    def fresh_reading(self) -> GridReading | None:
        """The reading that has just been taken, if there was one."""
        latest = self._memory.latest
        return self.reading(latest.at) if latest else None

    def is_silent(self, now: float) -> bool:
        latest = self._memory.latest
        return latest is None or now - latest.at > self.timeout

    def take_state(self, meter: Device) -> None:
        power = meter.state.get("ac_power")
        if meter.online and not self.misplacement and power is not None:
            assert meter.read_at is not None
            self._take(power, meter.read_at)

    def take_message(self, payload: bytes, now: float) -> None:
        number = self._messages.number_in(payload, now)
        if number is None:
            return
        power = tidy(number * self._table.grid_scale)
        if abs(power) <= MOST_POWER:
            if self._memory.latest:
                self._memory.gaps.append(now - self._memory.latest.at)
            self._take(power, now)

    def advance(self, now: float) -> None:
        self._messages.advance(self.timeout, now)

    def _take(self, power: float, at: float) -> None:
        if self._table.grid_invert:
            power = 0 - power  # A plain minus would turn 0.0 into -0.0, which is published as such.
        self._memory.latest = GridReading(power, at)
