"""A device's counters, from its samples to its state.

There are three sorts. The unit's own counters pass the guard, and each has a continued counter
that follows it. A missing `energy_total` is added up from the days. A hybrid's missing counters are
made from its power.

A unit's `energy_total` dropped from 1,000,000 Wh to 100, and has risen to 500 since. Its state has
the unit's own `energy_total` of 500, and under `continued` an `energy_total` of 1,000,400. Home
Assistant is given the latter. As long as the two are the same, a state has no `continued`.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping

from msgspec import structs

from sunwire.energy import nights
from sunwire.energy.counter import ContinuedCounter
from sunwire.energy.days import TotalOfDays
from sunwire.energy.guard import Break, Cause, CounterGuard
from sunwire.energy.memory import DeviceCounters, PartingReadings, SavedCounter
from sunwire.energy.nights import Gap
from sunwire.energy.rise import UNKNOWN_RATING, known_power
from sunwire.energy.trail import Trail
from sunwire.schema.device import INVERTERS, Event, Identity
from sunwire.schema.fields import Field, Kind, Values
from sunwire.schema.interning import interned_table
from sunwire.schema.keys import BATTERY_SIGNS, CONTINUED, FROM_POWER, TURNED
from sunwire.schema.nameplate import Nameplate
from sunwire.schema.numbers import total
from sunwire.state.boot import boot_id

_TRACKER = re.compile(r"pv\d+_energy")
# Across a longer outage than this, or than so many polls, the power is unknown and adds no energy.
_BRIDGED_GAP = 60  # s
_BRIDGED_POLLS = 3
# A continued counter that differs by no more than this from the unit's own is the same.
_ROUNDING = 0.002


class DeviceEnergy:
    def __init__(
        self, memory: DeviceCounters, now: float, interval: float, *, invert: bool, adds_up: bool
    ) -> None:
        """`adds_up` is false for a single inspection, which has nothing to add to."""
        self._memory = memory
        self._invert = invert
        self._adds_up = adds_up
        self._bridged_gap = max(_BRIDGED_GAP, _BRIDGED_POLLS * interval)
        self._unit: Nameplate | None = None  # The one that has answered in this run.
        self._trails: dict[str, Trail] = defaultdict(Trail)  # By the counter that each adds to.
        self._total_of_days = TotalOfDays(memory)
        self._rating: float | None = None
        self._all_counters: dict[str, Field] = {}
        self._own_counters: dict[str, Field] = {}  # The unit has these, and they pass the guard.
        self._computed: list[str] = []  # sunwire adds these up.
        self._trackers: list[str] = []  # Their sum is `pv_energy`.
        self._powers: list[str] = []
        self._start_guard(now)

    def meet(self, unit: Nameplate, brought: PartingReadings, now: float) -> Event | None:
        """Takes note of who answers. Returns an event if that is not who was counted so far."""
        memory = self._memory
        difference = memory.counted_unit.difference(unit) if memory.counted_unit else None
        self._unit = unit
        memory.counted_unit = unit
        readings = brought.parting_readings
        brought.parting_readings = {}
        if not difference:
            return None
        if memory.unchecked:
            memory.unchecked.has_swapped = True
        # The continued counters stay, and follow the new unit from the readings that it brings.
        memory.forget_readings()
        memory.readings.update(_turned(readings) if memory.inverted else readings)
        for key in memory.readings.keys() & memory.continued.keys():
            memory.continued[key].last_reading = memory.readings[key].value
        self._trails.clear()
        self._total_of_days = TotalOfDays(memory)
        self._start_guard(now)
        what, old, new = difference
        message = f"the {what} changed from {old} to {new}"
        return Event("counter_reset", message, {"old": old, "new": new})

    def part(self, parting: PartingReadings) -> None:
        """Leaves the readings with the unit, which no longer answers for this device."""
        readings = self._memory.readings
        are_this_units = self._unit is None or self._unit == self._memory.counted_unit
        if are_this_units:
            parting.parting_readings = (
                _turned(readings) if self._memory.inverted else dict(readings)
            )

    def take_over(self, former: DeviceCounters, former_id: str, now: float) -> None:
        """After a rename, goes on with the counters of the old id, unless the new one has some."""
        memory = self._memory
        if memory.continued:
            return
        memory.continued = former.continued
        memory.readings = former.readings
        memory.counted_unit = former.counted_unit
        memory.inverted = former.inverted
        memory.boot = former.boot
        memory.former_id = former_id
        if memory.unchecked and former.unchecked:
            memory.unchecked = structs.replace(former.unchecked, former_id=former_id)
        former.continued = {}
        former.readings = {}
        former.counted_unit = None
        self._start_guard(now)

    def further_keys(self, identity: Identity, delivered: Collection[str]) -> list[str]:
        """The counters that sunwire works out from the keys that the device has delivered."""
        standard = set(delivered) - identity.own_fields.keys()
        taken = {*delivered, *identity.own_fields}
        self._trackers = []
        if "pv_energy" not in taken:
            self._trackers = [key for key in standard if _TRACKER.fullmatch(key)]
        summed = ["pv_energy"] if self._trackers else []
        wanted = _wanted_counters(identity, standard) if self._adds_up else []
        self._computed = [key for key in wanted if key not in taken and key not in summed]
        return summed + self._computed

    def describe(self, fields: Mapping[str, Field], rating: float | None) -> None:
        counters = {key: field for key, field in fields.items() if field.is_counter}
        own = {key: field for key, field in counters.items() if key not in self._computed}
        self._all_counters = interned_table(counters)
        self._own_counters = interned_table(own)
        self._rating = rating
        # Any power may tell how fast a counter can rise, since a Datamanager counts its whole site.
        self._powers = [key for key, field in fields.items() if field.unit == "W"]

    def forget(self, key: str) -> None:
        self.guard.forget(key)
        self._memory.continued.pop(key, None)

    def take(self, values: Values, state: Values, now: float) -> list[Event]:
        """Takes a poll. `values` are those that were read, and `state` has all keys."""
        if self._unit and self._memory.counted_unit is not self._unit:
            # A last state from the broker has brought another unit's readings in.
            self.meet(self._unit, PartingReadings(), now)
        if self._trackers:
            values["pv_energy"] = self._sum_of_trackers(values)
        if "energy_total" in self._computed:
            self._total_of_days.begin_poll(self._first_gap(values, now), now)
        breaks = self._follow_own_counters(values, state, now)
        for key in self._computed:
            if key in FROM_POWER:
                self._add_from_power(key, state, now)
            elif "energy_today" in self._memory.continued:
                self._total_of_days.end_poll(now)
                self._computed_counter(key).doubted_value = None
        return [_reset_event(each, values[each.key]) for each in breaks if each.is_reset]

    def interrupt(self) -> None:
        """The device has gone offline."""
        self.guard.interrupt()
        for trail in self._trails.values():
            trail.note_outage()

    def fill(self, state: Values) -> Values:
        """Puts the counters into a state."""
        continued = self._memory.continued
        # Before the first answer, only the broker's last state has told which counters there are.
        own = self._own_counters if self._all_counters else self._memory.readings
        for key in own:
            state[key] = self.guard.value(key)
        for key in self._computed:
            counter = continued.get(key)
            state[key] = counter.value if counter and counter.doubted_value is None else None
        state.pop(CONTINUED, None)
        if differing := self._differing_from_unit(own, state):
            state[CONTINUED] = {key: state[key] for key in self._all_counters or own} | differing
        return state

    def _differing_from_unit(self, own: Collection[str], state: Values) -> Values:
        """The continued counters that are not what the unit itself reads."""
        differing = {}
        for key in own:
            counter = self._memory.continued.get(key)
            if counter and state[key] is not None and abs(counter.value - state[key]) > _ROUNDING:
                differing[key] = counter.value
        return differing

    def _start_guard(self, now: float) -> None:
        memory = self._memory
        if memory.inverted != self._invert:
            _turn_round(memory)
        self.guard = CounterGuard(memory.readings, now, has_rebooted=memory.boot != boot_id())
        memory.boot = boot_id()

    def _follow_own_counters(self, values: Values, state: Values, now: float) -> list[Break]:
        power = known_power(self._rating, [state[key] for key in self._powers])
        rested = [key for key in self._own_counters if self._has_rested(key, values, now)]
        breaks = self.guard.check(self._own_counters, values, power, now, rested)
        for each in breaks:
            if counter := self._memory.continued.get(each.key):
                _bridge(counter, each, self._own_counters[each.key])
        for key in self._own_counters:
            reading = self.guard.value(key)
            if reading is not None and reading == values.get(key):  # The guard has believed it.
                self._follow(key, reading)
        return breaks

    def _follow(self, key: str, reading: float) -> None:
        memory = self._memory
        if key not in memory.continued:
            memory.continued[key] = ContinuedCounter(origin=reading)
        memory.continued[key].follow(reading)
        if memory.unchecked:
            memory.unchecked.read.add(key)

    def _add_from_power(self, key: str, state: Values, now: float) -> None:
        counter = self._computed_counter(key)
        power, sign = FROM_POWER[key]
        stretch = self._trails[key].step_to(state[power], now, self._bridged_gap)
        counter.add(stretch.watt_hours(sign))
        counter.end_doubt_if_safe(self._rating or UNKNOWN_RATING)

    def _computed_counter(self, key: str) -> ContinuedCounter:
        """It follows no reading. Should the unit come to count this itself, that is no rise."""
        counter = self._memory.continued.setdefault(key, ContinuedCounter())
        counter.last_reading = None
        self.guard.forget(key)
        return counter

    def _sum_of_trackers(self, values: Values) -> float | None:
        """A tracker that has stopped counting keeps its last value, and so holds up no other."""
        parts = {key: values.get(key) for key in self._trackers}
        if any(parts.values()):
            for key, part in parts.items():
                if not part and key in self._memory.readings:
                    parts[key] = self._memory.readings[key].value
        return total(list(parts.values()))

    def _has_rested(self, key: str, values: Values, now: float) -> bool:
        """After a night that nobody saw, a day counter has restarted even if it is higher."""
        return key.endswith("_today") and self._gap(key, values, now).had_night

    def _gap(self, key: str, values: Values, now: float) -> Gap:
        before = self._memory.readings.get("operating_hours")
        worked = nights.worked(before.value if before else None, values.get("operating_hours"))
        return Gap(self.guard.age(key, now), worked, values.get(key) or 0, self._rating)

    def _first_gap(self, values: Values, now: float) -> Gap | None:
        """That of the day counter since the last run, until this run has read it."""
        key = "energy_today"
        is_first = key in self._memory.readings and not self.guard.was_read(key)
        return self._gap(key, values, now) if is_first else None


def _wanted_counters(identity: Identity, standard: set[str]) -> list[str]:
    """Those that the Energy dashboard needs, and that could be added up if the unit lacks them."""
    wanted = ["energy_total"] if identity.counts_only_days else []
    if identity.kind in INVERTERS and standard & BATTERY_SIGNS:
        wanted += [key for key, (power, _) in FROM_POWER.items() if power in standard]
    return wanted


def _bridge(counter: ContinuedCounter, found: Break, field: Field) -> None:
    """Lets a continued counter follow the unit's from its new level."""
    if counter.last_reading is None:
        return
    counter.last_reading = found.start
    # A day counter is meant to start again, also when it is continued. But a map may call a key
    # `..._today` and declare it a lifetime counter, which must never fall.
    if found.cause is Cause.NEW_PERIOD and field.kind is Kind.PERIOD:
        counter.go_on_from(0)


def _turned(readings: Mapping[str, SavedCounter]) -> dict[str, SavedCounter]:
    return {TURNED.get(key, key): reading for key, reading in readings.items()}


def _turn_round(memory: DeviceCounters) -> None:
    """After a change of `invert`, import and export each go on from the other's reading."""
    memory.inverted = not memory.inverted
    memory.readings = _turned(memory.readings)
    for key in memory.continued.keys() & TURNED:
        reading = memory.readings.get(key)
        memory.continued[key].last_reading = reading.value if reading else None


def _reset_event(found: Break, new: float) -> Event:
    message = f"{found.key} went from {found.old} to {new} and stayed there"
    return Event("counter_reset", message, {"key": found.key, "old": found.old, "new": new})
