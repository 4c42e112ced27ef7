"""Where each of the site's counters comes from: its members' counters, or else the grid's power."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sunwire.energy.counter import watt_hours
from sunwire.energy.memory import DeviceCounters, SiteCounters
from sunwire.energy.published import Progress, PublishedState
from sunwire.energy.rise import UNKNOWN_RATING
from sunwire.energy.site import Member, SiteEnergy
from sunwire.polling.device import Device
from sunwire.schema.fields import Values
from sunwire.schema.keys import BATTERY_COUNTERS, OPPOSITES, SITE_COUNTERS
from sunwire.site.grid import Grid

_HOUSE = 10_000  # W; the most that is expected at a grid connection of unknown size
_GUARD_PATIENCE = 60  # s for the counter guard to believe a member's rise since the last run


class _GridReading(NamedTuple):
    at: float
    watts: float


class Counters:
    def __init__(self, memory: SiteCounters, counted: Sequence[Device], grid: Grid) -> None:
        self._energy = SiteEnergy(memory)
        self._devices = [*counted, grid.meter] if grid.meter else counted
        self._grid = grid
        self._last_reading: _GridReading | None = None
        self._now = asyncio.get_running_loop().time
        self._started_at = self._now()
        self._energy.advance(self._members())

    def take_grid_reading(self) -> None:
        last, now = self._last_reading, self._grid.read_at
        if (watts := self._grid.power(now)) is None or (last and last.at == now):
            return
        self._last_reading = _GridReading(now, watts)
        if last is None or now - last.at > self._grid.bridged_gap:
            return
        for key in self._from_power():
            sign = 1 if key == "energy_import" else -1
            made = watt_hours(sign * last.watts, sign * watts, now - last.at)
            self._energy.counter(key).add(made)

    def advance(self) -> Values:
        """Adds what the members have made, and returns the site's counters."""
        self._energy.advance(self._members())
        for key in SITE_COUNTERS:
            if self._energy.counter(key).doubted_value is not None:
                self._end_doubt_if_safe(key)
        values = self._energy.values()
        if not self._grid.exists:
            for key in OPPOSITES:
                values[key] = values[f"{key}_today"] = None
        return values

    def merge(self, published: PublishedState, of_members: Mapping[str, Progress]) -> None:
        self._energy.merge(published, self._members(), of_members, self._from_power())

    def _members(self) -> list[Member]:
        return [
            Member(
                device.id,
                device.record.section(DeviceCounters),
                device.online,
                self._keys(device),
                device.withheld_counters,
            )
            for device in self._devices
        ]

    def _keys(self, device: Device) -> dict[str, str] | None:
        """The device's own key for each of the site's counters that it adds to."""
        # An id that is used again has its old identity, and may yet be given another's counters.
        is_yet_to_count = not device.online and not device.record.section(DeviceCounters).continued
        if device.identity is None or is_yet_to_count:
            return None
        if device is self._grid.meter:
            return {key: own for key in OPPOSITES if (own := self._grid.counter(key))}
        if device.identity.kind != "inverter":
            return {}
        standard = device.fields.keys() - device.identity.own_fields.keys()
        keys = {key: key for key in ("pv_energy", *BATTERY_COUNTERS) if key in standard}
        if "energy_total" in standard and "battery_power" not in standard:
            keys.setdefault("pv_energy", "energy_total")
        return keys

    def _from_power(self) -> list[str]:
        return [key for key in OPPOSITES if self._grid.exists and not self._grid.counter(key)]

    def _end_doubt_if_safe(self, key: str) -> None:
        """A member that has answered has made up for whatever the state file lacked of it."""
        is_early = self._now() < self._started_at + _GUARD_PATIENCE
        unsaved_watts = _HOUSE if key in self._from_power() else 0.0
        for device in self._devices:
            if own_key := (self._keys(device) or {}).get(key):
                is_missing = device.state.get(own_key) is None
                if device.awaits_first_poll or (device.online and is_missing and is_early):
                    return
                if is_missing:
                    unsaved_watts += device.rating or UNKNOWN_RATING
        self._energy.counter(key).end_doubt_if_safe(unsaved_watts)
