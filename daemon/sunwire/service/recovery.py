"""What a start knows, from the state file and the broker's last states.

This is the one place that asks how the last run ended. It turns the answer into facts about the
records, such as "this counter may be behind", and the other parts go by those.

Polling does not wait for the broker, which may be away for days. Instead the counters stay
unchecked until it has been asked, and are corrected then, before anything is published.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from sunwire.control.ledger import Ledger
from sunwire.energy import published
from sunwire.energy.counter import CounterCheck, Counters
from sunwire.energy.memory import DeviceCounters, PartingReadings, SiteCounters
from sunwire.energy.published import Progress, PublishedState
from sunwire.polling.poller import Poller
from sunwire.schema.fields import Values
from sunwire.schema.nameplate import Nameplate
from sunwire.service.plan import SITE
from sunwire.state.records import DeviceRecord
from sunwire.state.store import Content, Store

# The Modbus server has to work without a broker, so the check is pending no longer than this.
_BROKER_PATIENCE = 10  # s


class RunningSite(Protocol):
    def merge(self, published: PublishedState, of_members: Mapping[str, Progress]) -> None: ...


@dataclass
class _Retained:
    """What the broker has under one id."""

    state: PublishedState | None = None
    unit: Nameplate | None = None
    invert: bool | None = None  # None where it is not told
    is_offline: bool = False

    def for_counters(self, counters: DeviceCounters) -> PublishedState | None:
        if self.state is None:
            return None
        state = self.state._replace(unit=self.unit, is_final=self.is_offline)
        return state if self.invert in (None, counters.inverted) else state.turned_round()


class Recovery:
    def __init__(self, store: Store, pollers: Mapping[str, Poller], now: float) -> None:
        self.site: RunningSite | None = None
        self._store = store
        self._pollers = pollers
        self._has_asked_broker = False
        self._overdue_at = now + _BROKER_PATIENCE
        self._expected: set[str] = set()  # the ids whose last state is yet to come
        # What has not been merged. An id that is not configured may still be added by a reload.
        self._retained: dict[str, _Retained] = {}
        self._is_ready = asyncio.Event()
        self._is_ready.set()
        self._recover_from_file(now)

    def counter_check(self) -> CounterCheck:
        if self._has_asked_broker:
            return CounterCheck.DONE
        is_overdue = asyncio.get_running_loop().time() >= self._overdue_at
        return CounterCheck.OVERDUE if is_overdue else CounterCheck.PENDING

    def pause(self) -> None:
        """A reload takes parts down, and the last states must not miss them."""
        self._is_ready.clear()

    def resume(self) -> None:
        self._is_ready.set()
        if self._has_asked_broker:
            self.merge()

    def admit(self, record: DeviceRecord) -> None:
        """Takes each configured device, before it counts anything."""
        counters = _counters(record)
        if not self._has_asked_broker or record.id in self._retained:
            counters.await_check()
        if not self._has_asked_broker and counters.continued:
            self._expected.add(record.id)

    def take_state(self, device_id: str, state: Values) -> None:
        poller = self._pollers.get(device_id)
        known_fields = poller.device.fields if poller else {}
        self._under(device_id).state = PublishedState.of(state, known_fields)
        self._expected.discard(device_id)

    def take_info(self, device_id: str, nameplate: Nameplate, invert: bool | None) -> None:
        retained = self._under(device_id)
        retained.unit = nameplate
        retained.invert = invert
        if retained.state is None and device_id in self._store.devices:
            self._expected.add(device_id)

    def take_offline(self, device_id: str) -> None:
        self._under(device_id).is_offline = True

    def expects_more(self) -> bool:
        return bool(self._expected)

    async def finish(self) -> None:
        """Call this once the broker has sent all that it has."""
        while not self._is_ready.is_set():
            await self._is_ready.wait()
        self.merge()
        self._store.save()

    def merge(self) -> None:
        """Raises the counters to the last states. A second call with the same changes nothing."""
        if not self._is_ready.is_set():
            return
        # The members come first, since the site adds what they have made since their last states.
        progress = self._merge_devices(self._take_device_states())
        if self.site and (state := self._retained.pop(SITE, _Retained()).state):
            self.site.merge(state, progress)
        for record in self._store.devices.values():
            _counters(record).end_check()
        self._has_asked_broker = True
        self._expected.clear()

    def _under(self, device_id: str) -> _Retained:
        return self._retained.setdefault(device_id, _Retained())

    def _recover_from_file(self, now: float) -> None:
        store = self._store
        for unit in (*store.spare_units, *(record.unit for record in store.devices.values())):
            for group in unit.section(Ledger).groups.values():
                group.resume(now, store.was_left_running)
        for record in store.devices.values():
            if store.was_left_running and record.tag.left_at is None:
                _counters(record).doubt()
            _counters(record).resume_check()

    def _take_device_states(self) -> dict[str, PublishedState]:
        """By the id that has the counters now, which is another one after a rename."""
        states = {}
        records = [record for record in self._store.devices.values() if record.id != SITE]
        for record in sorted(records, key=lambda each: each.tag.left_at is not None):
            counters = record.section(DeviceCounters)
            former_id = counters.unchecked.former_id if counters.unchecked else None
            for name in (record.id, former_id or record.id):
                retained = self._retained.pop(name, _Retained())
                if record.id not in states and (state := retained.for_counters(counters)):
                    states[record.id] = state
        return states

    def _merge_devices(self, states: Mapping[str, PublishedState]) -> dict[str, Progress]:
        by_serial_number: dict[str | None, PublishedState] = {
            state.unit.serial_number: state
            for state in states.values()
            if state.unit and state.unit.serial_number
        }
        for unit in self._store.spare_units:
            nameplate = unit.tag.nameplate
            if nameplate and (state := by_serial_number.get(nameplate.serial_number)):
                published.merge_parting(unit.section(PartingReadings), state)
        progress = {}
        for device_id, state in states.items():
            poller = self._pollers.get(device_id)
            counters = self._store.device(device_id).section(DeviceCounters)
            rating = poller.device.rating if poller else None
            progress[device_id] = published.merge(counters, state, rating, by_serial_number)
            if poller:
                poller.show_counters()
        return progress


def take_backup(store: Store, backup: Content) -> None:
    """Takes it like the file of a run that has crashed, unless those counters run here already.

    What has been published from here must not leap. And the site's counters only make sense
    together with its members', so it is all or nothing.
    """
    if not store.devices.keys().isdisjoint(backup.devices):
        return
    for record in store.add_devices(backup.devices):
        record.unit.section(Ledger).groups.clear()  # Its commands may be months old.
        _counters(record).doubt()
        _counters(record).resume_check()


def _counters(record: DeviceRecord) -> Counters:
    return record.section(SiteCounters) if record.id == SITE else record.section(DeviceCounters)
