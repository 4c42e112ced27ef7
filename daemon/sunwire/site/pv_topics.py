"""Inverters that sunwire does not poll, and whose power another program publishes.

OpenDTU publishes a balcony inverter's 3 W at dusk, and nothing more until dawn. Since it was idle,
it is asleep, and counts as 0. Had it fallen silent at 600 W, it would be unknown until it is heard
again, or until the site's other panels show that it is dark.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec import Struct

from sunwire.config.model import PvTopic
from sunwire.energy.counter import watt_hours
from sunwire.polling.device import Device
from sunwire.schema.device import IDLE_WATTS
from sunwire.schema.numbers import tidy
from sunwire.schema.plausible import MOST_POWER
from sunwire.site.power_messages import Names, PowerMessages
from sunwire.site.readings import SLOWEST_FOR_ENERGY, PowerReading, Readings
from sunwire.site.totals import Powers, powers_of
from sunwire.state.records import DeviceRecord

# A microinverter's radio misses a few turns now and then.
_LEAST_PATIENCE = 30  # s
# No night is this long.
_LONGEST_SILENCE = 24 * 3600  # s


class _Sleepers(Struct, omit_defaults=True):
    """A section of the site's record."""

    asleep_topics: set[str] = set()  # These were idle when they were last heard.


@dataclass
class _Heard:
    """A companion of the site's record."""

    readings: dict[PvTopic, Readings] = field(default_factory=dict)
    since: dict[PvTopic, float] = field(default_factory=dict)  # When each was first listened to.


class PvSource:
    def __init__(self, table: PvTopic, record: DeviceRecord, now: float) -> None:
        self.topic = table.topic
        self._table = table
        self._name = f"{table.topic} {table.key or ''}"
        self._asleep = record.section(_Sleepers).asleep_topics
        heard = record.companion(_Heard)
        self._readings = heard.readings.setdefault(table, Readings())
        self._since = heard.since.setdefault(table, now)
        names = Names(repr(table.topic), "its `key` in `pv_topics`")
        self._messages = PowerMessages(table.key, names=names)

    def take_message(self, payload: bytes, is_retained: bool, now: float) -> float:
        """Returns the Wh that it has made since its last message."""
        number = self._messages.number_in(payload, now)
        last = self._readings.latest
        if number is None or (is_retained and last):
            return 0
        watts = tidy(number * self._table.scale) + 0
        if abs(watts) > MOST_POWER:
            return 0
        if abs(watts) < IDLE_WATTS:
            self._asleep.add(self._name)
        else:
            self._asleep.discard(self._name)
        if is_retained:
            return 0  # Nobody knows how old it is, so it tells only how the sender fell silent.
        was_silent = self.is_silent(now)
        self._readings.take(PowerReading(watts, now))
        return 0 if was_silent or last is None else watt_hours(last.watts, watts, now - last.at)

    def powers(self, is_dark: bool, now: float) -> Powers:
        self._messages.advance(self._patience, now)
        latest = self._readings.latest
        if latest and not self.is_silent(now):
            # What it draws at night is no sun.
            return Powers(max(latest.watts, 0), 0, latest.watts, latest.at)
        watts = 0 if is_dark or self._name in self._asleep else None
        return Powers(watts, 0, watts)

    def is_silent(self, now: float) -> bool:
        latest = self._readings.latest
        return latest is None or now - latest.at > self._patience

    def disbelieve_sleep(self) -> None:
        self._asleep.discard(self._name)

    def alarms(self, now: float) -> list[str]:
        latest = self._readings.latest
        if now - (latest.at if latest else self._since) < _LONGEST_SILENCE:
            return []
        cure = self._messages.warning or "check `pv_topics`, and that the sender uses this broker"
        return [f"no power has come on {self.topic!r} for a day; {cure}"]

    @property
    def _patience(self) -> float:
        return max(_LEAST_PATIENCE, self._readings.patience(SLOWEST_FOR_ENERGY))


def is_dark(inverters: Sequence[Device], now: float) -> bool:
    """Whether those with panels say so. A hybrid that has never counted any sun may have none."""
    suns = [
        powers_of(each, now).pv
        for each in inverters
        if each.identity and each.identity.kind == "inverter"
        if each.state.get("pv_energy") or not each.has_battery
    ]
    return bool(suns) and all(watts is not None and watts < IDLE_WATTS for watts in suns)
