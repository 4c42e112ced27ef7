"""Inverters that sunwire does not poll, and whose power another program publishes.

OpenDTU publishes a balcony inverter's 3 W at dusk, and nothing more until dawn. Since it was idle,
it is asleep, and counts as 0. Had it fallen silent at 600 W, it would be unknown until it is heard
again, or until the site's other panels show that it is dark.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec import Struct

from sunwire.config.model import PvTopic
from sunwire.energy.trail import Trail
from sunwire.polling.device import Device
from sunwire.schema.device import IDLE_WATTS
from sunwire.schema.numbers import tidy
from sunwire.site.power_messages import Names, PowerMessages
from sunwire.site.readings import SLOWEST_FOR_ENERGY, PowerReading, Readings
from sunwire.site.totals import Powers, powers_of
from sunwire.state.records import DeviceRecord

# A microinverter's radio misses a few turns now and then.
_LEAST_PATIENCE = 30  # s
# A plug sends at each change and besides at a fixed pace, so most of its gaps say little. It gets
# this many times the gap that it has twice reached lately. One long gap may have been an outage.
_LATENESS = 1.3
_LATELY = 3600  # s
# No night is this long.
_LONGEST_SILENCE = 24 * 3600  # s


class _Sleepers(Struct, omit_defaults=True):
    """A section of the site's record."""

    asleep_topics: set[str] = set()  # These were idle when they were last heard.


@dataclass
class _Heard:
    """What has come on one topic."""

    since: float  # When it was first listened to.
    readings: Readings = field(default_factory=Readings)
    trail: Trail = field(default_factory=Trail)
    # The latest gaps that came near the least patience, each as its length and its end.
    long_gaps: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=20))

    def take(self, reading: PowerReading) -> None:
        last = self.readings.latest
        gap = reading.at - last.at if last else 0
        if _LEAST_PATIENCE / _LATENESS < gap <= SLOWEST_FOR_ENERGY:
            self.long_gaps.append((gap, reading.at))
        self.readings.take(reading)

    def patience(self, now: float) -> float:
        """The seconds after which it counts as silent."""
        lately = sorted(gap for gap, ended_at in self.long_gaps if ended_at > now - _LATELY)
        twice_reached = lately[-2] if len(lately) > 1 else 0
        usual = self.readings.patience(SLOWEST_FOR_ENERGY)
        return max(_LEAST_PATIENCE, usual, _LATENESS * twice_reached)


@dataclass
class _AllHeard:
    """A companion of the site's record."""

    by_table: dict[PvTopic, _Heard] = field(default_factory=dict)


class PvSource:
    def __init__(self, table: PvTopic, record: DeviceRecord, now: float) -> None:
        self.topic = table.topic
        self._table = table
        self._name = f"{table.topic} {table.key or ''}"
        self._asleep = record.section(_Sleepers).asleep_topics
        self._heard = record.companion(_AllHeard).by_table.setdefault(table, _Heard(now))
        names = Names(repr(table.topic), "its `key` in `pv_topics`")
        self._messages = PowerMessages(table.key, names=names)

    def take_message(self, payload: bytes, is_retained: bool, now: float) -> float:
        """Returns the Wh that it has made since its last message."""
        number = self._messages.number_in(payload, now)
        if number is None or (is_retained and self._heard.readings.latest):
            return 0
        watts = tidy(number * self._table.scale) + 0
        reading = PowerReading(watts, now)
        if not self._heard.readings.admit(reading, self.topic):
            return 0
        if abs(watts) < IDLE_WATTS:
            self._asleep.add(self._name)
        else:
            self._asleep.discard(self._name)
        if is_retained:
            return 0  # Nobody knows how old it is, so it tells only how the sender fell silent.
        self._heard.take(reading)
        return self._heard.trail.step_to(watts, now, self._heard.patience(now)).watt_hours()

    def powers(self, is_dark: bool, now: float) -> Powers:
        latest, patience = self._heard.readings.latest, self._heard.patience(now)
        self._messages.advance(patience, now)
        if latest and now - latest.at <= patience:
            # What it draws at night is no sun.
            return Powers(max(latest.watts, 0), 0, latest.watts, latest.at)
        watts = 0 if is_dark or self._name in self._asleep else None
        return Powers(watts, 0, watts)

    def disbelieve_sleep(self) -> None:
        self._asleep.discard(self._name)

    def alarms(self, now: float) -> list[str]:
        latest = self._heard.readings.latest
        if now - (latest.at if latest else self._heard.since) < _LONGEST_SILENCE:
            return []
        cure = self._messages.warning or "check `pv_topics`, and that the sender uses this broker"
        return [f"no power has come on {self.topic!r} for a day; {cure}"]


def is_dark(inverters: Sequence[Device], now: float) -> bool:
    suns = [powers_of(each, now).pv for each in inverters if _shows_the_sun(each)]
    return bool(suns) and all(watts is not None and watts < IDLE_WATTS for watts in suns)


def _shows_the_sun(device: Device) -> bool:
    """A hybrid that has never counted any sun may have no panels."""
    if device.identity is None or device.identity.kind != "inverter":
        return False
    state = device.state
    is_held_back = state.get("status") in ("throttled", "fault") or state.get("enabled") is False
    has_panels = bool(state.get("pv_energy")) or not device.has_battery
    return has_panels and not is_held_back and state.get("power_limit") != 0
