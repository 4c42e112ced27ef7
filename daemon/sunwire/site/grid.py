"""The grid reading, from a meter or from another device's topic."""

import asyncio
from dataclasses import dataclass, field

import msgspec

from sunwire.config.model import GRID_TIMEOUT, SiteTable
from sunwire.polling.device import Device
from sunwire.schema.device import INVERTERS
from sunwire.schema.keys import OPPOSITES
from sunwire.schema.numbers import tidy
from sunwire.site.power_messages import PowerMessages
from sunwire.site.readings import GAPS_TO_WAIT, SLOWEST_FOR_ENERGY, PowerReading, Readings

# A topic's usual gap counts only up to this, since an older power is of no use to the export limit.
_SLOWEST_FOR_POWER = 30  # s
# A Tasmota sends every five minutes unless it is told otherwise, and one message may be lost.
_FIRST_MESSAGE = 660  # s


@dataclass
class GridMemory:
    """The latest readings. They outlive a reload that leaves their source as it is."""

    source: object = None
    since: float = 0  # When this source was first listened to.
    readings: Readings = field(default_factory=Readings)  # Import is positive.
    is_distrusted: bool = False  # The export limit has found that they are not the grid's.

    def use(self, source: object) -> None:
        if source != self.source:
            self.source = source
            self.since = asyncio.get_running_loop().time()
            self.readings = Readings()
            self.is_distrusted = False


class Grid:
    def __init__(self, table: SiteTable, meter: Device | None, memory: GridMemory) -> None:
        self.meter = meter
        self.exists = bool(meter or table.grid_topic)
        # This is all that a reading depends on, which the site's name and members are not.
        self.source = (meter, msgspec.structs.replace(table, name="", devices=None, pv_topics=()))
        self._table = table
        self._memory = memory
        self._messages = PowerMessages(table.grid_key, table.grid_export_key)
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
        if (
            topic
            and self._memory.readings.latest is None
            and now > self._memory.since + _FIRST_MESSAGE
        ):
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
        if self.meter and self.meter.error is None:
            # Its next poll may have to wait for a whole timeout of another device on its bus.
            return GRID_TIMEOUT + self.meter.interval
        if self.meter or self._memory.readings.latest is None:
            return GRID_TIMEOUT
        return max(GRID_TIMEOUT, self._memory.readings.patience(_SLOWEST_FOR_POWER))

    @property
    def bridged_gap(self) -> float:
        """The longest time between two readings that needs no excuse, such as a lost reply."""
        if self.meter:
            return max(self.timeout, GAPS_TO_WAIT * self.meter.interval)
        return max(self.timeout, self._memory.readings.patience(SLOWEST_FOR_ENERGY))

    def is_away(self, now: float) -> bool:
        """Whether it has an outage, which is more than being late."""
        if self.meter:
            return not self.meter.online
        latest = self._memory.readings.latest
        return latest is None or now - latest.at > self.bridged_gap

    @property
    def is_distrusted(self) -> bool:
        return self._memory.is_distrusted

    @is_distrusted.setter
    def is_distrusted(self, is_distrusted: bool) -> None:
        self._memory.is_distrusted = is_distrusted

    def counter_key(self, key: str) -> str | None:
        """The meter's own key for the site's import or export, if it counts that."""
        if self.meter is None or self.misplacement:
            return None
        own_key = OPPOSITES[key] if self._table.grid_invert else key
        return own_key if own_key in self.meter.fields else None

    def reading(self, now: float) -> PowerReading | None:
        """The latest reading, as long as it can stand for the present."""
        latest = self._memory.readings.latest
        if latest is None:
            return None
        if self.meter:
            # The meter's last poll may have brought no power, and then an older one is no use.
            is_current = self.meter.is_fresh(now) and latest.at == self.meter.read_at
        else:
            is_current = not self.is_silent(now)
        return latest if is_current else None

    def fresh_reading(self) -> PowerReading | None:
        """The reading that has just been taken, if there was one."""
        latest = self._memory.readings.latest
        return self.reading(latest.at) if latest else None

    def is_silent(self, now: float) -> bool:
        latest = self._memory.readings.latest
        return latest is None or now - latest.at > self.timeout

    def take_state(self, meter: Device) -> None:
        power = meter.state.get("ac_power")
        if meter.online and not self.misplacement and power is not None:
            assert meter.read_at is not None
            self._take(power, meter.read_at)

    def take_message(self, payload: bytes, now: float) -> None:
        number = self._messages.number_in(payload, now)
        if number is not None:
            self._take(tidy(number * self._table.grid_scale), now)

    def advance(self, now: float) -> None:
        self._messages.advance(self.timeout, now)

    def _take(self, power: float, at: float) -> None:
        if self._table.grid_invert:
            power = 0 - power  # A plain minus would turn 0.0 into -0.0, which is published as such.
        reading = PowerReading(power, at)
        if self._memory.readings.admit(reading, "grid"):
            self._memory.readings.take(reading)
