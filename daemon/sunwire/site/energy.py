"""The site's counters. Each advances by what its members make, so none can make it leap."""

import math
import time
from collections.abc import Iterator, Sequence
from datetime import date, datetime

from msgspec import Struct

from sunwire.polling.books import is_safe, watt_hours
from sunwire.polling.counters import known_power
from sunwire.polling.device import Device
from sunwire.polling.memory import Tally
from sunwire.schema.fields import Values
from sunwire.schema.keys import BATTERY_COUNTERS, OPPOSITES, SITE_COUNTERS, SITE_DAILY, continued
from sunwire.schema.numbers import as_number
from sunwire.site.grid import Grid

_HOUSE = 10_000  # W


class Accounts(Struct, omit_defaults=True):
    """The site's section of the state file."""

    sums: dict[str, Tally] = {}
    marks: dict[str, tuple[float, float]] = {}  # what each member had made, and the Unix time
    day: date | None = None
    day_starts: dict[str, float] = {}  # each sum's `made` at midnight
    floors: dict[str, float] = {}  # published before a crash, and not yet made up for by members


class SiteEnergy:
    def __init__(
        self, accounts: Accounts, members: Sequence[Device], grid: Grid, has_crashed: bool
    ) -> None:
        self._accounts, self._members, self._grid = accounts, members, grid
        self._saved = {key: tally.shown for key, tally in accounts.sums.items()}
        self._sums = {key: accounts.sums.setdefault(key, Tally()) for key in SITE_COUNTERS}
        self._unsure = {*self._saved} if has_crashed else set()
        self._grid_power: tuple[float, float] = (-math.inf, 0)
        self._advance()

    def recall(self, state: Values) -> None:
        """Takes the last state that an earlier run published."""
        for key, tally in self._sums.items():
            if (shown := continued(state, key)) is None:
                continue
            self._unsure.discard(key)
            if key not in self._saved:  # the state file was lost
                tally.origin += shown
                if key in SITE_DAILY and _day_of(state) == self._accounts.day:
                    self._accounts.day_starts[key] -= as_number(state.get(f"{key}_today")) or 0
            elif self._is_from_power(key):
                tally.add(max(shown - self._saved[key], 0))
            elif shown > tally.shown:
                self._accounts.floors[key] = shown

    def take_grid_reading(self) -> None:
        (then, earlier), now = self._grid_power, self._grid.read_at
        if now == then or (watts := self._grid.power(now)) is None:
            return
        self._grid_power = (now, watts)
        for key, sign in (("energy_import", 1), ("energy_export", -1)):
            if self._is_from_power(key) and now - then <= self._grid.bridged_gap:
                self._sums[key].add(watt_hours(sign * earlier, sign * watts, now - then))

    def values(self) -> Values:
        self._advance()
        self._unsure = {key for key in self._unsure if not self._has_caught_up(key)}
        values: Values = {}
        for key, tally in self._sums.items():
            has_source = key not in OPPOSITES or self._grid.exists
            shown = max(tally.shown, self._accounts.floors.get(key, 0))
            values[key] = shown if has_source and key not in self._unsure else None
            if key in SITE_DAILY:
                today = shown - tally.origin - self._accounts.day_starts[key]
                values[f"{key}_today"] = None if values[key] is None else max(round(today, 3), 0)
        return values

    def _sources(self) -> Iterator[tuple[str, Device, str]]:
        """Each of the site's keys, with a member and that member's key."""
        for device in self._members:
            if device.identity and device.identity.kind == "inverter":
                has = device.fields.keys() - device.identity.own_fields.keys()
                if "pv_energy" in has:
                    yield "pv_energy", device, "pv_energy"
                elif "energy_total" in has and "battery_power" not in has:
                    yield "pv_energy", device, "energy_total"
                yield from ((key, device, key) for key in BATTERY_COUNTERS if key in has)
        if meter := self._grid.meter:
            yield from ((key, meter, own) for key in OPPOSITES if (own := self._grid.counter(key)))

    def _is_from_power(self, key: str) -> bool:
        return key in OPPOSITES and self._grid.exists and not self._grid.counter(key)

    def _advance(self) -> None:
        accounts, now = self._accounts, time.time()
        today = date.fromtimestamp(now)
        # A Pi that starts without a clock may believe that it is still yesterday.
        if accounts.day is None or (accounts.day - today).days not in (0, 1):
            accounts.day = today
            accounts.day_starts = {key: self._sums[key].made for key in SITE_DAILY}
        midnight, marks = datetime.combine(today, datetime.min.time()).timestamp(), {}
        for key, device, own in self._sources():
            if (tally := device.tallies.get(own)) is None:
                continue
            name = f"{device.id} {own}"
            made, then = accounts.marks.get(name, (tally.made, now))
            rise = max(tally.made - made, 0)
            self._sums[key].add(rise)
            if key in SITE_DAILY and then < midnight:  # only its share of the time is today's
                accounts.day_starts[key] += rise * (midnight - then) / (now - then)
            marks[name] = (tally.made, now if rise or device.online else then)
        accounts.marks = marks

    def _has_caught_up(self, key: str) -> bool:
        """After a crash, and without the broker's copy of what was published before it."""
        sources = [(device, own) for each, device, own in self._sources() if each == key]
        if any(device.online is None for device, _ in sources):
            return False
        missing = [device for device, own in sources if device.state.get(own) is None]
        watts = sum(known_power(each.rating, []) for each in missing)
        if self._is_from_power(key):
            watts = _HOUSE
        return is_safe(self._saved[key], self._sums[key].shown, watts)


def _day_of(state: Values) -> date | None:
    try:
        return datetime.fromisoformat(state["time"]).astimezone().date()
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
