"""Where each of the site's counters comes from: its members' counters, or else a power."""

import asyncio
from collections.abc import Mapping, Sequence

from sunwire.energy.daybook import Daybook
from sunwire.energy.memory import DeviceCounters, SiteCounters
from sunwire.energy.published import Progress, PublishedState
from sunwire.energy.rise import UNKNOWN_RATING
from sunwire.energy.site import Member, SiteEnergy
from sunwire.energy.trail import Trail
from sunwire.polling.device import Device
from sunwire.schema.fields import Values
from sunwire.schema.keys import BATTERY_COUNTERS, LOAD_ENERGY, OPPOSITES, SITE_COUNTERS
from sunwire.site.grid import Grid
from sunwire.site.house import House
from sunwire.site.totals import Powers
from sunwire.state.records import DeviceRecord

# This is the most that is expected at a grid connection of unknown size.
_HOUSE = 10_000  # W
# The counter guard gets this long to believe a member's rise since the last run.
_GUARD_PATIENCE = 60  # s


class CounterSources:
    def __init__(
        self, record: DeviceRecord, counted: Sequence[Device], grid: Grid, has_pv_topics: bool
    ) -> None:
        self._now = asyncio.get_running_loop().time
        self._energy = SiteEnergy(
            record.section(SiteCounters), record.companion(Daybook), self._now
        )
        self._devices = [*counted, grid.meter] if grid.meter else counted
        self._grid = grid
        self._has_pv_topics = has_pv_topics
        self._grid_trail = Trail()
        self._house = House()
        self._started_at = self._now()
        self._energy.advance(self._members())

    def take_grid_reading(self) -> None:
        """Adds up import and export from the power, unless the meter counts them itself."""
        if self._grid.is_distrusted:
            self._grid_trail.cut()
        elif new := self._grid.fresh_reading():
            stretch = self._grid_trail.step_to(new.watts, new.at, self._grid.bridged_gap)
            for key in self._from_grid_power():
                self._energy.add(key, stretch.watt_hours(1 if key == "energy_import" else -1))

    def take_load(self, sources: Sequence[Powers], now: float) -> None:
        used = self._house.step(self._grid.reading(now), sources, self._grid.bridged_gap, now)
        if used:
            self._energy.add(LOAD_ENERGY, used)

    def take_pv_energy(self, made: float) -> None:
        """Of a source that is no member, and has no counter."""
        self._energy.add("pv_energy", made)

    def note_outages(self, now: float, *, is_load_away: bool) -> None:
        is_grid_away = self._grid.is_away(now)
        if is_grid_away:
            self._grid_trail.note_outage()
        if is_grid_away or is_load_away:
            self._house.note_outage()

    def advance(self) -> Values:
        """Adds what the members have made, and returns the site's counters."""
        self._energy.advance(self._members())
        for key in SITE_COUNTERS:
            if self._energy.counter(key).doubted_value is not None:
                self._end_doubt_if_safe(key)
        values = self._energy.values()
        if not self._grid.exists:
            for key in (*OPPOSITES, LOAD_ENERGY):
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
        """The device's own key for each of the site's counters that it adds to, if known yet."""
        # An id that is used again has its old identity, and may yet be given another's counters.
        is_yet_to_count = not device.online and not device.record.section(DeviceCounters).continued
        if device.identity is None or not device.has_delivered or is_yet_to_count:
            return None
        if device is self._grid.meter:
            return {key: own for key in OPPOSITES if (own := self._grid.counter_key(key))}
        if device.identity.kind != "inverter":
            return {}
        return _inverter_keys(device.fields.keys() - device.identity.own_fields.keys())

    def _from_power(self) -> list[str]:
        """The site's counters that are added up from a power."""
        return [*self._from_grid_power(), LOAD_ENERGY] if self._grid.exists else []

    def _from_grid_power(self) -> list[str]:
        return [key for key in OPPOSITES if self._grid.exists and not self._grid.counter_key(key)]

    def _end_doubt_if_safe(self, key: str) -> None:
        """After a crash, a counter is hidden while it may be behind what was published.

        A member that has answered has made up for whatever the state file lacked of it. Of each
        other member, the file may lack as much as its rating allows.
        """
        has_topics = key == "pv_energy" and self._has_pv_topics
        unsaved_watts = _HOUSE if has_topics or key in self._from_power() else 0.0
        for device in self._devices:
            own_key = (self._keys(device) or {}).get(key)
            if own_key is None:
                continue
            if self._is_about_to_tell(device, own_key):
                return
            if device.state.get(own_key) is None:
                unsaved_watts += device.rating or UNKNOWN_RATING
        self._energy.counter(key).end_doubt_if_safe(unsaved_watts)

    def _is_about_to_tell(self, device: Device, own_key: str) -> bool:
        if device.awaits_first_poll:
            return True
        is_early = self._now() < self._started_at + _GUARD_PATIENCE
        return is_early and device.online and device.state.get(own_key) is None


def _inverter_keys(standard_keys: set[str]) -> dict[str, str]:
    keys = {key: key for key in ("pv_energy", *BATTERY_COUNTERS) if key in standard_keys}
    # Without a battery, all that an inverter puts out is from the sun.
    if "energy_total" in standard_keys and "battery_power" not in standard_keys:
        keys.setdefault("pv_energy", "energy_total")
    return keys
