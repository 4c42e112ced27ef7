"""From readings and silences to states that are true: keys, counters, sleep and alarms.

Each state of a device has the same keys: all that it has ever delivered. What a poll does not
bring is null, and so is what cannot be true.

An inverter reads 12 W at dusk, and then stops answering. Since it was idle, it is `sleeping`, and
its powers are 0. Had it read 3 kW, it would be `offline`, and its powers null. Either way its
counters keep their last values.
"""

import sys

import structlog
from msgspec import structs

from sunwire.energy.device import DeviceEnergy
from sunwire.energy.memory import DeviceCounters, PartingReadings
from sunwire.polling import sleep
from sunwire.polling.device import Device
from sunwire.polling.memory import DeviceMemory
from sunwire.polling.screening import Bounds, inverted
from sunwire.schema.commands import Written
from sunwire.schema.device import INVERTERS, Event, Identity, Reading, timestamp
from sunwire.schema.fields import Kind, Values
from sunwire.schema.hints import Hints
from sunwire.schema.interning import interned, interned_table
from sunwire.schema.nameplate import Nameplate
from sunwire.state.records import DeviceRecord

log = structlog.get_logger()


class StateBuilder:
    _bounds: Bounds

    def __init__(self, device: Device, now: float, *, invert: bool, adds_up: bool = True) -> None:
        self._device = device
        self._memory = device.record.section(DeviceMemory)
        self._invert = invert
        counters = device.record.section(DeviceCounters)
        self._energy = DeviceEnergy(counters, now, device.interval, invert=invert, adds_up=adds_up)
        self._must_save = False
        self._is_last_state_foreign = False  # It is of a unit that has left since.
        self._is_idle = self._memory.asleep
        self._alarms: list[str] = []
        self._known_keys: frozenset[str] = frozenset()
        # The driver tells these, but `access` does not allow them.
        self._hidden_keys: list[str] = []
        self._writes: list[Written] = []  # These were made since the poll in progress began.
        self._describe()

    def take_need_to_save(self) -> bool:
        """Whether the state file has to be written now, since a crash would lose too much.

        The caller has to do that, since this says so only once.
        """
        needed = self._must_save or self._energy.guard.must_save
        self._must_save = False
        self._energy.guard.must_save = False
        return needed

    def identified(self, identity: Identity, now: float) -> None:
        memory, unit = self._memory, self._device.record.unit
        if self._invert and identity.kind in INVERTERS:
            self._invert = False
            log.warning("`invert` is for meters, and is ignored here", device=self._device.id)
        nameplate = unit.tag.nameplate or Nameplate.of(identity)
        if swap := self._energy.meet(nameplate, unit.section(PartingReadings), now):
            self._must_save = True
            self._report(swap)
        if identity == memory.identity:
            return
        if memory.identity and Nameplate.of(memory.identity).difference(Nameplate.of(identity)):
            memory.keys.clear()  # Another unit may lack what the last one delivered.
        memory.identity = identity
        self._must_save = True
        self._describe()

    def unit_leaves(self) -> None:
        """Call this before the device gives up the record of its unit."""
        self._energy.part(self._device.record.unit.section(PartingReadings))
        self._is_last_state_foreign = True
        self._must_save = True
        self._writes = []

    def renamed_from(self, former: DeviceRecord, now: float) -> None:
        """Its unit last answered for `former`, which is no longer configured, or is itself."""
        if former is not self._device.record:
            self._energy.take_over(former.section(DeviceCounters), former.id, now)

    def begin_poll(self) -> None:
        self._writes = []

    def note_write(self, written: Written) -> None:
        self._writes.append(written)

    def with_writes(self, values: Values) -> Values:
        """A command that ran during this poll knows better than the poll's earlier requests."""
        for written in self._writes:
            values = values | {key: new for key, new in written.values.items() if key in values}
        return values

    def hints(self, reading: Reading) -> Hints:
        """The reading's hints, with those of this poll's writes on top."""
        hints = reading.hints
        for written in self._writes:
            hints = written.update_hints(hints)
        return hints

    def answered(self, reading: Reading, now: float) -> Values:
        """The state for a good poll."""
        values = inverted(reading.values) if self._invert else reading.values
        self._learn_keys(values)
        self._device.tell_measured(values, now)
        self._bounds.screen(values)
        state = self._state_of(values, reading)
        for event in self._energy.take(values, state, now):
            self._report(event)
        self._device.withheld_counters = self._energy.guard.withheld()
        self._is_idle = sleep.is_idle(self._device, state, self._is_idle)
        if self._memory.asleep:
            self._memory.asleep = False
            self._must_save = True
        alarms = state.get("alarms")
        if alarms is not None and alarms != self._alarms:
            self._report_alarms(alarms)
        return self._energy.fill(state)

    def silent(self) -> Values:
        """The one state that is published when a device stops answering."""
        self._energy.interrupt()
        state: Values = dict.fromkeys(self._device.keys)
        for key, field in self._device.fields.items():
            if field.kind is Kind.POWER and self._is_idle:
                state[key] = 0
        state.update(time=timestamp(), status="sleeping" if self._is_idle else "offline")
        return self._energy.fill(state)

    def disbelieve_sleep(self) -> None:
        self._is_idle = self._memory.asleep = False

    def with_counters(self, state: Values) -> Values:
        """A copy of a state, with the counters as they stand now."""
        return self._energy.fill(dict(state))

    def prepare_for_restart(self) -> None:
        """Readies the memory for a restart, when no reading is expected soon."""
        self._energy.guard.mark_exact()
        self._memory.asleep = self._is_idle

    def _learn_keys(self, values: Values) -> None:
        memory = self._memory
        if memory.keys_to_confirm:
            invented = set(memory.keys_to_confirm) - values.keys()
            memory.keys = [key for key in memory.keys if key not in invented]
            memory.keys_to_confirm = []
            self._describe()
        if not values.keys() <= self._known_keys:
            memory.keys += [key for key in values if key not in self._known_keys]
            self._must_save = True
            self._describe()

    def _state_of(self, values: Values, reading: Reading) -> Values:
        state: Values = dict.fromkeys(self._device.keys)
        for key in reading.kept:
            if key in state and not self._is_last_state_foreign:
                state[key] = self._device.state.get(key)
        self._is_last_state_foreign = False
        state.update(values, time=timestamp())
        for key in self._hidden_keys:
            state.pop(key, None)
        return state

    def _describe(self) -> None:
        device, memory = self._device, self._memory
        if memory.identity is None:
            return
        # A large plant has thousands of identical devices, which then hold one copy of all this.
        memory.keys = [sys.intern(key) for key in memory.keys]
        identity = structs.replace(
            memory.identity,
            own_fields=interned_table(memory.identity.own_fields),
            controls=interned_table(memory.identity.controls),
        )
        memory.identity = identity
        further = self._energy.further_keys(identity, memory.keys)
        device.describe(identity, ["status", *memory.keys, *further])
        self._energy.describe(device.fields, device.rating)
        self._bounds = Bounds(device)
        self._forget_impossible_readings()
        self._known_keys = interned(frozenset((*memory.keys, *identity.controls)))
        self._hidden_keys = [key for key in self._known_keys if key not in device.keys]

    def _forget_impossible_readings(self) -> None:
        """An impossible reading in the state file would make each true one look like a drop."""
        for key, reading in list(self._device.record.section(DeviceCounters).readings.items()):
            if not self._bounds.allow(key, reading.value):
                self._energy.forget(key)

    def _report_alarms(self, alarms: list[str]) -> None:
        for alarm in alarms:
            if alarm not in self._alarms:
                self._report(Event("alarm", alarm, {}))
        for alarm in self._alarms:
            if alarm not in alarms:
                self._report(Event("alarm_cleared", alarm, {}))
        self._alarms = alarms

    def _report(self, event: Event) -> None:
        log.info(event.type.replace("_", " "), device=self._device.id, message=event.message)
        self._device.report(event)


def use_driver(record: DeviceRecord, driver: str) -> None:
    """With another driver, an id names something else. Only its continued counters go on."""
    memory = record.section(DeviceMemory)
    if memory.driver not in ("", driver):
        memory.identity = None
        memory.keys = []
        memory.asleep = False
        counters = record.section(DeviceCounters)
        counters.forget_readings()
        counters.counted_unit = None
    memory.driver = driver
