"""What a start knows, from the state file and the broker's last states.

This is the one place that asks how the last run ended. It turns the answer into facts about the
records, such as "this counter may be behind", and the other parts go by those.

Polling does not wait for the broker, which may be away for days. Instead the counters stay
unchecked until it has been asked, and are corrected then, before anything is published.
"""

import asyncio
from collections.abc import Mapping
from typing import Protocol

from sunwire.control.ledger import Ledger
from sunwire.energy import published
from sunwire.energy.counter import Counters
from sunwire.energy.memory import DeviceCounters, PartingReadings, SiteCounters
from sunwire.energy.published import Progress, PublishedState
from sunwire.polling.poller import Poller
from sunwire.schema.fields import Values
from sunwire.schema.nameplate import Nameplate
from sunwire.service.plan import SITE
from sunwire.state.records import DeviceRecord
from sunwire.state.store import Store


class RunningSite(Protocol):
    def merge(self, published: PublishedState, of_members: Mapping[str, Progress]) -> None: ...


class Recovery:
    def __init__(self, store: Store, pollers: Mapping[str, Poller], now: float) -> None:
        self.site: RunningSite | None = None
        self._store = store
        self._pollers = pollers
        self._has_asked_broker = False
        self._expected: set[str] = set()  # the ids whose last state is yet to come
        self._states: dict[str, PublishedState] = {}
        self._nameplates: dict[str, Nameplate] = {}
        self._offline: set[str] = set()
        self._is_ready = asyncio.Event()
        self._is_ready.set()
        self._recover_from_file(now)

    def pause(self) -> None:
        """A reload takes parts down, and the last states must not miss them."""
        self._is_ready.clear()

    def resume(self) -> None:
        self._is_ready.set()

    def admit(self, record: DeviceRecord) -> None:
        """Takes each configured device, before it counts anything."""
        if not self._has_asked_broker:
            _counters(record).await_check()
            if _counters(record).continued:
                self._expected.add(record.id)

    def take_state(self, device_id: str, state: Values) -> None:
        if device_id in self._store.devices:
            poller = self._pollers.get(device_id)
            self._states[device_id] = PublishedState.of(
                state, poller.device.fields if poller else {}
            )
            self._expected.discard(device_id)

    def take_nameplate(self, device_id: str, nameplate: Nameplate) -> None:
        if device_id in self._store.devices:
            self._nameplates[device_id] = nameplate
            if device_id not in self._states:
                self._expected.add(device_id)

    def take_offline(self, device_id: str) -> None:
        self._offline.add(device_id)

    def expects_more(self) -> bool:
        return bool(self._expected)

    async def finish(self) -> None:
        """Call this once the broker has sent all that it has."""
        while not self._is_ready.is_set():
            await self._is_ready.wait()
        has_states = bool(self._states)
        self.merge()
        if has_states:
            await self._store.save()  # before the raised counters are published

    def merge(self) -> None:
        """Raises the counters to the last states. A second call with the same changes nothing."""
        if not self._is_ready.is_set():
            return
        states = {
            name: state._replace(unit=self._nameplates.get(name), is_final=name in self._offline)
            for name, state in self._states.items()
        }
        of_site = states.pop(SITE, None)
        progress = self._merge_devices(states)
        # The members come first, since the site adds what they have made since their last states.
        if of_site and self.site:
            self.site.merge(of_site, progress)
        for record in self._store.devices.values():
            _counters(record).end_check()
        self._has_asked_broker = True
        self._states.clear()
        self._nameplates.clear()
        self._offline.clear()
        self._expected.clear()

    def _recover_from_file(self, now: float) -> None:
        store = self._store
        for unit in (*store.spare_units, *(record.unit for record in store.devices.values())):
            ledger = unit.section(Ledger)
            ledger.resume(now)
            if store.was_left_running:
                ledger.allow_for_unsaved(now)
        for record in store.devices.values():
            if store.was_left_running:
                _counters(record).doubt()
            _counters(record).await_check()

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


def _counters(record: DeviceRecord) -> Counters:
    return record.section(SiteCounters) if record.id == SITE else record.section(DeviceCounters)
