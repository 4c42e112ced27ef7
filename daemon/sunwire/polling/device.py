"""A device as its consumers see it: the MQTT bridge, the status page and the site."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import structlog

from sunwire.polling.memory import DeviceMemory
from sunwire.schema import fields
from sunwire.schema.controls import CONTROLS, Access, Control
from sunwire.schema.device import Event, Identity
from sunwire.schema.fields import Field, Rank, Values
from sunwire.schema.hints import NO_HINTS, Hints
from sunwire.schema.interning import interned, interned_table
from sunwire.schema.keys import BATTERY_SIGNS
from sunwire.state.records import DeviceRecord

# A state is stale after so many intervals without a good poll, but never before the least time.
_STALE_AFTER_POLLS = 3
_LEAST_FRESH_TIME = 10  # s

log = structlog.get_logger()


class Presence(Enum):
    """What the polls have shown of a device."""

    UNKNOWN = auto()  # The first poll of its present unit has not ended yet.
    ONLINE = auto()
    OFFLINE = auto()  # This includes an inverter that sleeps through the night.


class Observer:
    """Override what is of interest. A call must return at once."""

    def described(self, device: "Device") -> None:
        """The identity, the fields or the controls changed."""

    def measured(self, device: "Device", values: Values, now: float) -> None:
        """These have just been read, and nothing is withheld of them yet. Keep no reference."""

    def updated(self, device: "Device") -> None:
        """There is a new state."""

    def settings_changed(self, device: "Device") -> None:
        """The settings were read or written."""

    def claims_changed(self, device: "Device") -> None:
        """A control has another holder, or a claim has another end."""

    def happened(self, device: "Device", event: Event) -> None:
        """Something happened that is no part of the state."""


@dataclass
class Health:
    """A companion of the device's record, so that a reload neither repeats nor loses any of it."""

    writes: int = 0  # Each request that may change the device counts.
    # These are sunwire's own. The device's are in its state.
    alarms_by_cause: dict[str, Sequence[str]] = field(default_factory=dict)

    @property
    def alarms(self) -> list[str]:
        return [alarm for alarms in self.alarms_by_cause.values() for alarm in alarms]

    def has_alarm(self, cause: str) -> bool:
        return bool(self.alarms_by_cause.get(cause))


@dataclass(eq=False, slots=True)
class Device:
    id: str
    name: str
    interval: float
    access: Access
    observers: Sequence[Observer]
    # What is remembered of it. A device that is only inspected once gets an empty record.
    record: DeviceRecord = field(default_factory=lambda: DeviceRecord("", {}, lambda: None))
    identity: Identity | None = None
    fields: dict[str, Field] = field(default_factory=lambda: {"status": fields.FIELDS["status"]})
    controls: dict[str, Control] = field(default_factory=dict)  # Only those that `access` allows.
    keys: tuple[str, ...] = ("time", "status")  # Every state has all of these.
    state: Values = field(default_factory=dict)
    settings: Values = field(default_factory=dict)
    hints: Hints = NO_HINTS
    claims: Values | None = None  # Who holds which control. With read access, it stays None.
    withheld_counters: Sequence[str] = ()  # The state has an older value of these than was read.
    presence: Presence = Presence.UNKNOWN
    read_at: float | None = None  # The time of the last good poll, on the loop's clock.
    error: str | None = None  # Why the last poll failed, if it did.
    site_role: str | None = None  # The kind of device as which the site would count it.
    # The site calls this when a silent inverter may be working. It is offline from then on.
    disbelieve_sleep: Callable[[], None] = lambda: None

    def describe(self, identity: Identity, delivered: Sequence[str]) -> None:
        """`delivered` are the keys of its values. The observers hear only of a change."""
        known = {}
        for key in sorted(set(delivered), key=lambda key: (fields.position(key), key)):
            if found := identity.own_fields.get(key) or fields.lookup(key):
                known[key] = found
        controls = {
            name: each for name, each in identity.controls.items() if each.allows(self.access)
        }
        if (identity, known, controls) == (self.identity, self.fields, self.controls):
            return
        self.identity = identity
        self.fields = interned_table(known)
        self.controls = interned_table(controls)
        in_state = (name for name, each in controls.items() if each.in_state)
        self.keys = interned(("time", *known, *in_state))
        for observer in self.observers:
            observer.described(self)

    def tell_measured(self, values: Values, now: float) -> None:
        for observer in self.observers:
            observer.measured(self, values, now)

    def publish(self, state: Values) -> None:
        self.state = state
        for observer in self.observers:
            observer.updated(self)

    def publish_settings(self, settings: Values) -> None:
        self.settings = settings
        for observer in self.observers:
            observer.settings_changed(self)

    def publish_claims(self, claims: Values) -> None:
        if claims != self.claims:
            self.claims = claims
            for observer in self.observers:
                observer.claims_changed(self)

    def set_alarms(self, cause: str, alarms: Sequence[str]) -> None:
        """Takes all of sunwire's own alarms of one cause, and reports those that begin or end."""
        before = self.health.alarms_by_cause.get(cause, ())
        self.health.alarms_by_cause[cause] = alarms
        for alarm in alarms:
            if alarm not in before:
                log.warning(alarm, device=self.id)
                self.report(Event("alarm", alarm, {}))
        for alarm in before:
            if alarm not in alarms:
                log.info("alarm cleared", device=self.id, message=alarm)
                self.report(Event("alarm_cleared", alarm, {}))

    def report(self, event: Event) -> None:
        for observer in self.observers:
            observer.happened(self, event)

    def rank(self, key: str) -> Rank:
        """A sensor card or string combiner has nothing but what is a detail on an inverter."""
        identity, known = self.identity, self.fields[key]
        is_sensing = identity and identity.kind in ("sensor", "string_combiner")
        is_standard = identity and key not in identity.own_fields
        return Rank.MAIN if is_sensing and is_standard and known.unit else known.rank

    @property
    def health(self) -> Health:
        return self.record.companion(Health)

    @property
    def online(self) -> bool:
        return self.presence is Presence.ONLINE

    @property
    def awaits_first_poll(self) -> bool:
        return self.presence is Presence.UNKNOWN

    @property
    def has_delivered(self) -> bool:
        """Whether its present unit has ever given a reading. Until then, it has no fields."""
        return bool(self.record.section(DeviceMemory).keys)

    @property
    def rating(self) -> float | None:
        return self.identity.rated_power if self.identity else None

    @property
    def has_battery(self) -> bool:
        return not BATTERY_SIGNS.isdisjoint(self.fields)

    def is_fresh(self, now: float) -> bool:
        if not self.online or self.read_at is None:
            return False
        return now - self.read_at <= max(_STALE_AFTER_POLLS * self.interval, _LEAST_FRESH_TIME)

    def value_of(self, control: str) -> Any:
        """What the device shows for a control, or None if it does not tell."""
        return self.state.get(control, self.settings.get(control))

    def likely_value_of(self, control: str) -> Any:
        """The same, unless recent writes have put what it shows in doubt."""
        return self.hints.believed.get(control, self.value_of(control))

    def group_of(self, control: str) -> str:
        """The name under which the claims on a control are kept."""
        known = (self.identity and self.identity.controls.get(control)) or CONTROLS.get(control)
        return known.group or control if known else control

    def group_members(self, control: str) -> list[str]:
        """The offered controls that share their registers with this one, itself included."""
        if control not in self.controls:
            return []
        group = self.controls[control].group
        if group is None:
            return [control]
        return [name for name, each in self.controls.items() if each.group == group]

    def is_beyond_access(self, control: str) -> bool:
        """Whether it would take installer access. Every control of a device's own does."""
        if self.access != "control" or control in self.controls:
            return False
        return control not in CONTROLS or CONTROLS[control].access == "installer"

    def show_written(self, values: Values) -> None:
        """Publishes controls as they were read back, beside the measurements of the last poll."""
        allowed = {name: value for name, value in values.items() if name in self.controls}
        settings = {name: allowed[name] for name in allowed if self.controls[name].is_setting}
        if settings:
            self.publish_settings(self.settings | settings)
        in_state = {name: allowed[name] for name in allowed if name in self.state}
        if in_state and self.online:
            self.publish(self.state | in_state)
