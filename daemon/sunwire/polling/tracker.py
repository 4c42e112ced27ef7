"""From readings and silences to states that are true: keys, sleep and alarms."""

import sys

import structlog
from msgspec import structs

from sunwire.polling.device import Device
from sunwire.polling.energy import Energy
from sunwire.polling.memory import Memory
from sunwire.polling.screening import Bounds, inverted
from sunwire.schema.device import INVERTERS, Event, Identity, Reading, timestamp
from sunwire.schema.fields import Kind, Values
from sunwire.schema.sharing import shared, shared_table

_SLEEP_SHARE = 0.02
_SLEEP_WATTS = 50
_OUTPUTS = ("ac_power", "battery_power")

log = structlog.get_logger()


class Tracker:
    _bounds: Bounds

    def __init__(
        self,
        device: Device,
        memory: Memory,
        now: float,
        invert: bool,
        has_crashed: bool | None = None,
    ) -> None:
        self._device = device
        self._memory = memory
        self._invert = invert
        if memory.inverted != invert:
            Energy.turn_round(memory)
            memory.inverted = invert
        self._energy = Energy(device, memory, now, has_crashed)
        self._guard = self._energy.guard
        device.generation, device.recall = memory.generation, self._recall
        self._must_save = False
        self._is_swapped = False  # the last state is that of another unit
        self._is_idle = memory.asleep
        self._alarms: list[str] = []
        self._seen: frozenset[str] = frozenset()
        self._hidden: list[str] = []
        self._describe()

    def must_save(self) -> bool:
        """Whether the state file has to be written before the next state is published."""
        needed = self._must_save or self._guard.must_save
        self._must_save = self._guard.must_save = False
        return needed

    def identified(self, identity: Identity) -> None:
        memory = self._memory
        if self._invert and identity.kind in INVERTERS:
            self._invert = False
            log.warning("`invert` is for meters, and is ignored here", device=self._device.id)
        if identity == memory.identity:
            return
        if change := memory.identity and _swap(memory.identity, identity):
            self._energy.swapped()
            self._is_swapped = True
            memory.keys.clear()
            memory.generation = self._device.generation = memory.generation + 1
            self._report(change)
        memory.identity = identity
        self._must_save = True
        self._describe()

    def answered(self, reading: Reading, now: float) -> Values:
        device = self._device
        values = inverted(reading.values) if self._invert else reading.values
        if self._memory.doubted:
            self._drop_doubted(values)
        if not values.keys() <= self._seen:
            self._memory.keys += [key for key in values if key not in self._seen]
            self._must_save = True
            self._describe()
        self._bounds.screen(values)
        state: Values = dict.fromkeys(device.keys)
        for key in reading.kept:
            if key in state and not self._is_swapped:
                state[key] = device.state.get(key)
        self._is_swapped = False
        state.update(values, time=timestamp())
        for key in self._hidden:
            state.pop(key, None)
        for event in self._energy.take(values, state, now):
            self._report(event)
        self._is_idle = self._idles(state)
        if self._memory.asleep:
            self._memory.asleep, self._must_save = False, True
        if state.get("alarms") not in (None, self._alarms):
            self._report_alarms(state["alarms"])
        return self._energy.fill(state)

    def silent(self) -> Values:
        """The one state that is published when a device stops answering."""
        self._guard.interrupt()
        state: Values = dict.fromkeys(self._device.keys)
        for key, field in self._device.fields.items():
            if field.kind is Kind.POWER and self._is_idle:
                state[key] = 0
        state.update(time=timestamp(), status="sleeping" if self._is_idle else "offline")
        return self._energy.fill(state)

    def settle(self) -> None:
        """Readies the memory for a restart, when no reading is expected soon."""
        self._guard.settle()
        self._memory.asleep = self._is_idle

    def _drop_doubted(self, values: Values) -> None:
        memory = self._memory
        memory.keys = [key for key in memory.keys if key in values or key not in memory.doubted]
        memory.doubted = []
        self._describe()

    def _recall(self, last: Values) -> None:
        self._energy.recall(last)
        if self._device.state:
            self._device.publish(self._energy.fill(dict(self._device.state)))

    def _describe(self) -> None:
        device, memory = self._device, self._memory
        if memory.identity is None:
            return
        memory.keys = [*map(sys.intern, memory.keys)]
        memory.identity = identity = structs.replace(
            memory.identity,
            own_fields=shared_table(memory.identity.own_fields),
            controls=shared_table(memory.identity.controls),
        )
        further = self._energy.further_keys(identity)
        device.describe(identity, ["status", *self._memory.keys, *further])
        self._energy.describe()
        self._bounds = Bounds(device)
        saved = self._memory.counters
        for key in [key for key in saved if not self._bounds.allow(key, saved[key].value)]:
            self._guard.forget(key)
            self._memory.tallies.pop(key, None)
        self._seen = shared(frozenset((*self._memory.keys, *identity.controls)))
        self._hidden = [key for key in self._seen if key not in device.keys]

    def _idles(self, state: Values) -> bool:
        identity = self._device.identity
        if identity is None or identity.kind not in INVERTERS:
            return False
        if state.get("ac_power") is None:
            return state["status"] in ("sleeping", "off") or self._is_idle
        # A hybrid that charges its battery has no output either, but is wide awake.
        threshold = _SLEEP_SHARE * identity.rated_power if identity.rated_power else _SLEEP_WATTS
        return all(abs(state.get(key) or 0) < threshold for key in _OUTPUTS)

    def _report_alarms(self, alarms: list[str]) -> None:
        for kind, these, those in (
            ("alarm", alarms, self._alarms),
            ("alarm_cleared", self._alarms, alarms),
        ):
            for alarm in these:
                if alarm not in those:
                    self._report(Event(kind, alarm, {}))
        self._alarms = alarms

    def _report(self, event: Event) -> None:
        log.info(event.type.replace("_", " "), device=self._device.id, message=event.message)
        self._device.report(event)


def _swap(old: Identity, new: Identity) -> Event | None:
    """Without serial numbers, only another model tells."""
    pairs = {"serial number": (old.serial_number, new.serial_number), "kind": (old.kind, new.kind)}
    if not (old.serial_number or new.serial_number):
        pairs["model"] = (old.model, new.model)
    for name, (before, after) in pairs.items():
        if before and after and before != after:
            message = f"the {name} changed from {before} to {after}"
            return Event("counter_reset", message, {"old": before, "new": after})
    return None
