"""A device's counters, from its samples to its state."""

import re

from sunwire.polling.books import Books
from sunwire.polling.counters import Break, CounterGuard, known_power
from sunwire.polling.device import Device
from sunwire.polling.memory import Memory, Tally
from sunwire.schema.device import INVERTERS, Event, Identity
from sunwire.schema.fields import Field, Values
from sunwire.schema.keys import BATTERY_SIGNS, FROM_POWER, TURNED
from sunwire.schema.numbers import total
from sunwire.schema.sharing import shared_table
from sunwire.state.boot import boot_id

_TRACKER = re.compile(r"pv\d+_energy")
_NIGHT, _RESTED = 8 * 3600, 4 * 3600
_LONGEST_GAP = 60  # s, or three polls; across a longer one the power is unknown


class Energy:
    def __init__(
        self, device: Device, memory: Memory, now: float, has_crashed: bool | None
    ) -> None:
        """`has_crashed` is None where nothing is kept, and so nothing can be added up."""
        self._device, self._memory, self._adds_up = device, memory, has_crashed is not None
        for key, saved in memory.counters.items():
            memory.tallies.setdefault(key, Tally(origin=saved.value, mark=saved.value))
        self.guard = CounterGuard(memory.counters, now, memory.boot != boot_id())
        memory.boot, device.tallies = boot_id(), memory.tallies
        self._books = Books(memory, bool(has_crashed))
        self._counters: dict[str, Field] = {}  # that the device keeps
        self._every_counter: dict[str, Field] = {}
        self._trackers: list[str] = []
        self._computed: list[str] = []
        self._watts: list[str] = []

    @staticmethod
    def turn_round(memory: Memory) -> None:
        """Each of a meter's two tallies goes on from the other's reading."""
        for key, saved in memory.counters.items():
            memory.tallies.setdefault(key, Tally(origin=saved.value))
        memory.counters = {TURNED.get(key, key): each for key, each in memory.counters.items()}
        for key in memory.tallies.keys() & TURNED:
            memory.tallies[key].mark = (
                memory.counters[key].value if key in memory.counters else None
            )

    def further_keys(self, identity: Identity) -> list[str]:
        """Those that sunwire works out from the ones that the device has delivered."""
        keys = {*self._memory.keys} - identity.own_fields.keys()
        taken = {*self._memory.keys, *identity.own_fields}
        self._trackers = [] if "pv_energy" in taken else [*filter(_TRACKER.fullmatch, keys)]
        wanted = ["energy_total"] * identity.counts_only_days
        if identity.kind in INVERTERS and keys & BATTERY_SIGNS:
            wanted += [key for key, (power, _) in FROM_POWER.items() if power in keys]
        summed = ["pv_energy"] * bool(self._trackers)
        self._computed = [key for key in wanted if key not in (*taken, *summed) and self._adds_up]
        return summed + self._computed

    def describe(self) -> None:
        fields = self._device.fields
        self._every_counter = shared_table({k: f for k, f in fields.items() if f.is_counter})
        self._counters = shared_table(
            {k: f for k, f in self._every_counter.items() if k not in self._computed}
        )
        # Every power that tells how fast a counter may rise: a Datamanager counts its whole site.
        self._watts = [key for key, each in fields.items() if each.unit == "W"]

    def swapped(self) -> None:
        self.guard.forget(*self._memory.counters)
        self._books.start_anew()

    def recall(self, state: Values) -> None:
        self._books.recall(state, self._computed)

    def take(self, values: Values, state: Values, now: float) -> list[Event]:
        self._books.keep_recalled(self._every_counter)
        if self._trackers:
            values["pv_energy"] = self._sum_of_trackers(values)
        has_rested = "energy_total" in self._computed and self._has_rested(values, now)
        day = self._memory.tallies.get("energy_today")
        before = day.made if day else None
        power = known_power(self._device.rating, [state[key] for key in self._watts])
        breaks = {each.key: each for each in self.guard.check(self._counters, values, power, now)}
        if has_rested and self.guard.age("energy_today", now) == 0:
            breaks["energy_today"] = Break("energy_today", 0, 0, is_reset=False)
        for key, field in self._counters.items():
            if (value := self.guard.value(key)) is not None and value == values.get(key):
                self._books.take(key, value, field, breaks.get(key))
        if "energy_total" in self._computed and "energy_today" in self._memory.tallies:
            self._books.add_up_days(before)
        if from_power := [key for key in self._computed if key in FROM_POWER]:
            self._books.integrate(
                from_power, state, now, max(_LONGEST_GAP, 3 * self._device.interval)
            )
        return [_reset_event(each, values[each.key]) for each in breaks.values() if each.is_reset]

    def fill(self, state: Values) -> Values:
        for key in self._counters:
            state[key] = self.guard.value(key)
        self._books.fill(state, self._every_counter, self._computed, self._device.rating)
        return state

    def _sum_of_trackers(self, values: Values) -> float | None:
        """One that has stopped counting keeps its last value, and so holds up no other."""
        parts, saved = [values.get(key) for key in self._trackers], self._memory.counters
        if any(parts):
            parts = [
                saved[key].value if key in saved and not part else part
                for key, part in zip(self._trackers, parts, strict=True)
            ]
        return total(parts)

    def _has_rested(self, values: Values, now: float) -> bool:
        """After a night that nobody saw, a day counter has restarted even if it is higher."""
        gap, hours = (
            self.guard.age("energy_today", now),
            self._memory.counters.get("operating_hours"),
        )
        worked = (
            3600 * (values["operating_hours"] - hours.value)
            if hours and values.get("operating_hours")
            else 0
        )
        return gap > _NIGHT and gap - worked > _RESTED


def _reset_event(found: Break, new: float) -> Event:
    message = f"{found.key} went from {found.old} to {new} and stayed there"
    return Event("counter_reset", message, {"key": found.key, "old": found.old, "new": new})
