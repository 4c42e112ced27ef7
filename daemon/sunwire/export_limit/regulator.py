"""The export regulator: from readings to a power limit for each inverter.

It has no clock and does no I/O. Its rules, in the order of `step`:

- Test the meter. One that does not follow the inverters is worse than none.
- Leave a battery to the house. A hybrid that runs on it follows the load faster than any limit.
- Act on what is certain. A reading may be some seconds old, so it is paired with every output of
  that time, and only an error that is there in each pairing is corrected. None is corrected twice.
- Sun before battery. What a battery gives counts as room for curtailed sun.
- Give a battery time. Export that it is about to take is not cut, nor the little that it aims at.
- Offer a battery more, since it only charges from export that it sees.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from sunwire.export_limit.allocation import Unit, share
from sunwire.export_limit.battery_probe import REACTION, BatteryProbe, Storage
from sunwire.export_limit.meter_check import MeterCheck
from sunwire.export_limit.meter_history import MeterHistory
from sunwire.export_limit.ramp import Ramp

# Shares of the plant's rating
_BAND = 0.015  # export that is up to this far below the limit is left alone
_SLACK = 0.004  # a battery holds the grid near 0 by itself; its noise is not ours to cut
_LARGE = 0.06
_LEAST_SLACK = 25  # W
_GIVING_WAY = 0.8
# Seconds
_LASTING = 15
_DISTRUST = 300


@dataclass(frozen=True)
class Inverter:
    unit: Unit
    read_at: float
    is_silent: bool = False
    runs_on_battery: bool = False
    wears: bool = False  # its memory, with each limit


@dataclass(frozen=True)
class Moment:
    now: float
    grid: float  # positive is import
    read_at: float
    inverters: Mapping[str, Inverter]  # those to limit
    outputs: Mapping[str, float]  # of every inverter and battery that is polled
    storage: Storage | None = None


class Decision(NamedTuple):
    limits: dict[str, float]
    distrust: str | None = None  # why the meter cannot be used
    is_at_floor: bool = False  # and exports more than it may


class _Band(NamedTuple):
    """In W. Export between `bottom` and `top` is left alone, and other export is moved to `aim`."""

    plant: float
    slack: float
    bottom: float
    aim: float
    top: float

    @classmethod
    def of(cls, limit: float, plant: float, has_storage: bool, balance: float) -> "_Band":
        slack = max(_SLACK * plant, _LEAST_SLACK)
        bottom = limit - max(_BAND * plant, 2 * slack)
        aim = limit if has_storage and limit < slack else (limit + bottom) / 2
        return cls(plant, slack, bottom, aim, max(limit, slack - balance))


class Regulator:
    def __init__(self, least_delay: float | None = None) -> None:
        self._trace = MeterHistory(least_delay)
        self._check = MeterCheck()
        self._offers = BatteryProbe()
        self._motions: dict[str, Ramp] = {}
        self._before_test: dict[str, float] = {}
        self._exporting_since = math.inf
        self._stubborn = (0.0, math.inf)  # a discharge beside export, and since when
        self._discharge_counts_from = -math.inf

    def step(self, moment: Moment, limit: float) -> Decision:
        """`limit` is the export that is allowed, in W."""
        trace, now = self._trace, moment.now
        plant = sum(each.unit.rating for each in moment.inverters.values())
        trace.add_outputs(moment.outputs, now)
        trace.add_reading(moment.grid, moment.read_at, _LARGE * plant)
        if self._check.verdict:
            self._check.reconsider(trace, sum(moment.outputs.values()), plant, now)
        units = {
            name: self._in_motion(name, each, now)
            for name, each in moment.inverters.items()
            if not each.runs_on_battery
        }
        band = _Band.of(limit, plant, moment.storage is not None, self._offers.balance.point)
        limits = self._limits(units, moment, band) if units and not self._check.verdict else {}
        if self._check.verdict:
            self._offers = BatteryProbe()  # what it learned came from that meter
            return Decision({}, self._check.verdict)
        for name, unit in units.items():
            if abs(limits[name] - unit.limit) > unit.step / 2:
                self._motions[name].start(unit, limits[name], now)
        lifted = {name: each.unit.ceiling for name, each in moment.inverters.items()}
        is_at_floor = (
            now > self._exporting_since + _LASTING
            and any(unit.floor for unit in units.values())
            and all(
                unit.limit <= unit.floor + unit.step / 2 and not unit.is_moving
                for unit in units.values()
            )
        )
        return Decision(
            lifted | limits,
            None,
            is_at_floor and (trace.is_proven or -trace.grid - limit < _LARGE * plant),
        )

    def _in_motion(self, name: str, inverter: Inverter, now: float) -> Unit:
        unit = inverter.unit
        is_moving = self._motions.setdefault(name, Ramp()).follow(unit, inverter.read_at, now)
        if inverter.is_silent:
            return replace(unit, is_locked=True)
        return replace(unit, limit=min(unit.limit, unit.ceiling), is_moving=is_moving)

    def _limits(self, units: dict[str, Unit], moment: Moment, band: _Band) -> dict[str, float]:
        trace, check, now = self._trace, self._check, moment.now
        limits, fleet = {name: unit.limit for name, unit in units.items()}, [*units.values()]
        is_exporting = -trace.grid > band.top
        self._exporting_since = (
            min(self._exporting_since, trace.read_at) if is_exporting else math.inf
        )
        wears = all(moment.inverters[name].wears for name in units)
        nimble = fleet  # one that wears its memory is nudged only where there is no other
        if not wears:
            nimble = [
                replace(u, is_locked=True) if moment.inverters[n].wears else u
                for n, u in units.items()
            ]
        if check.is_testing:
            nudge = check.judge(trace, band.plant, now)
            if not check.is_testing:
                return {
                    name: min(self._before_test.get(name, u.limit), u.ceiling)
                    for name, u in units.items()
                }
        else:
            is_moving = any(unit.is_moving for unit in fleet)
            leeway, error = ((0, 0), 0) if is_moving else (_leeway(nimble), -trace.grid - band.aim)
            nudge = check.nudge(trace, band.plant, leeway, error, wears, now)
            self._before_test = limits
        if check.is_testing:
            self._offers.drop()
            fleet = nimble
        change = nudge if check.is_testing else self._change(fleet, moment, band, wears)
        return dict(zip(units, share(fleet, change), strict=True)) if change else limits

    def _change(self, units: list[Unit], moment: Moment, band: _Band, wears: bool) -> float:
        """By how many W the inverters' output should change."""
        trace, offers, storage, now = self._trace, self._offers, moment.storage, moment.now
        is_at_rest = not any(unit.is_moving for unit in units)
        is_curtailing = any(unit.is_curtailed for unit in units)
        output = sum(unit.output for unit in units)
        discharge = self._discharge(storage, is_at_rest, band.slack, now)
        least, most = (each - discharge for each in self._export_to_come(units))

        calm, off = trace.calm - offers.balance.point, trace.grid - offers.balance.point
        is_at_zero = abs(calm) <= 0.75 * band.slack and abs(off) <= 1.5 * band.slack
        offers.watch(is_at_zero and is_at_rest, not is_curtailing and output > band.slack, now)
        if is_at_rest and offers.judge(trace, storage, output, wears, now):
            self._exporting_since = trace.read_at  # the battery gets its time for what is left
        if offers.pending and least <= band.top + 1.5 * offers.pending:
            return 0
        if least > band.top:
            if trace.taken_at < self._exporting_since + REACTION and offers.may_absorb(storage):
                return 0
            offers.drop()
            is_kept = _leeway(units)[0] > band.slack and offers.keeps(trace.grid, band.slack)
            return 0 if is_kept else band.aim - least
        if most < band.bottom:
            offers.balance.raised()
            return band.aim - most
        is_draining = storage and storage.discharge > 2 * (band.top - band.bottom)
        if is_curtailing and is_at_rest and not is_draining:
            return offers.make(trace, storage, output, band.plant, now)
        return 0

    def _export_to_come(self, units: list[Unit]) -> tuple[float, float]:
        """The least and the most that will be exported once the inverters have obeyed."""
        trace = self._trace
        expected = trace.supply + sum(unit.expected - unit.output for unit in units)
        supplies = [*trace.supplies_since(trace.shows_from), expected]
        return expected - max(supplies) - trace.grid, expected - min(supplies) - trace.grid

    def _discharge(
        self, storage: Storage | None, is_at_rest: bool, slack: float, now: float
    ) -> float:
        if storage is None or storage.discharge <= slack or now < self._discharge_counts_from:
            return 0
        if (
            not is_at_rest
            or self._exporting_since > now
            or storage.discharge < _GIVING_WAY * self._stubborn[0]
        ):
            self._stubborn = (storage.discharge, now)
        elif now > self._stubborn[1] + _LASTING:  # it discharges into the grid, and is no room
            self._discharge_counts_from = now + _DISTRUST
        return storage.discharge


def _leeway(units: list[Unit]) -> tuple[float, float]:
    free = [unit for unit in units if not unit.is_locked]
    down = sum(max(unit.expected - unit.rating * unit.floor / 100, 0) for unit in free)
    up = sum(unit.rating * (unit.ceiling - unit.limit) / 100 for unit in free if unit.is_curtailed)
    return down, up
