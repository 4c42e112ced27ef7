"""Between the devices and the regulator: its readings, its claims, and the fallback.

The site calls `step` after each round of readings, and at least once a second. As long as the
meter can be used, each inverter gets the regulator's limit. Otherwise the status is `fallback`,
there is an alarm, and each inverter gets the configured fallback. That has two causes:

- No reading comes for `grid_timeout`, or the meter turns out to be an inverter.
- Readings come, but they are frozen or reversed. The regulator finds that out; see `meter_check`.

Both end by themselves. In the second case the regulator still gets each reading, so that it can
lift its verdict.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from sunwire.config.model import ExportLimit
from sunwire.control.commander import Commander
from sunwire.export_limit import batteries
from sunwire.export_limit.fleet import Limits
from sunwire.export_limit.meter_check import Verdict
from sunwire.export_limit.regulated_device import RegulatedDevice, output_of
from sunwire.export_limit.regulator import Moment, Regulator
from sunwire.polling.device import Device
from sunwire.schema.fields import Field, Kind, Rank, Values
from sunwire.site.grid import Grid
from sunwire.site.site import Outcome

# The alarm for the floor stays on for this long, or it would come and go with each change of load.
_FLOOR_ALARM_TIME = 600  # s
_NO_READING = "there is no grid reading"
_AT_FLOOR = (
    "the export limit cannot be met, since the inverters are at their lowest limit; "
    "set `allow_standby = true` to let them go lower, and perhaps to standby"
)


class Status(StrEnum):
    OFF = "off"
    IDLE = "idle"
    LIMITING = "limiting"
    FALLBACK = "fallback"


_STATUS_FIELD = Field(
    "Export limit status", None, Kind.TEXT, Rank.DETAIL, tuple(each.value for each in Status)
)


@dataclass
class Regulation:
    """What the regulator has learned. It outlives a reload that keeps the grid reading."""

    basis: object = None  # The part of the configuration for which all this holds.
    regulator: Regulator = field(default_factory=Regulator)
    verdict: Verdict | None = None
    started_at: float = 0
    stuck_at_floor_at: float | None = None

    def forget(self, least_delay: float | None) -> None:
        self.regulator = Regulator(least_delay)
        self.verdict = None


class Limiter:
    """It is the site's `Controller`."""

    def __init__(
        self,
        config: ExportLimit,
        commanders: Sequence[Commander],
        wearing: frozenset[str],
        grid: Grid,
        plant: Sequence[Device],
        memory: Regulation,
    ) -> None:
        """`commanders` are those to limit, and `wearing` has the ids whose memory that wears.

        `plant` has all devices that feed in behind the meter, whether they are limited or not.
        """
        self.fields = {"export_limit_status": _STATUS_FIELD}
        self.configured: Values = {
            "export_limit": config.limit,
            "export_limit_enabled": config.enabled,
        }
        self._config = config
        self._grid = grid
        self._plant = plant
        self._memory = memory
        self._now = asyncio.get_running_loop().time
        self._status = Status.OFF
        self._regulated: list[RegulatedDevice] = []
        for commander in commanders:
            least_gap = config.min_write_interval if commander.device.id in wearing else 0
            self._regulated.append(RegulatedDevice(commander, least_gap or 0, config.allow_standby))
        basis = (grid.source, config.settle)
        if memory.basis != basis:
            memory.basis = basis
            memory.started_at = self._now()
            memory.forget(config.settle)

    def step(self, controls: Values) -> Outcome:
        alarms = []
        if controls["export_limit_enabled"]:
            alarms = self._limit_export(controls["export_limit"], self._now())
        else:
            self._turn_off()
        values = {"export_limit_status": self._status.value}
        return Outcome(values, alarms, distrusts_grid=self._memory.verdict is not None)

    def _turn_off(self) -> None:
        if self._status is not Status.OFF:
            self._memory.forget(self._config.settle)  # It gets no readings until it is on again.
        self._status = Status.OFF
        for each in self._regulated:
            each.withdraw()

    def _limit_export(self, export_limit: float, now: float) -> list[str]:
        """Returns the alarms that are active."""
        usable = [each for each in self._regulated if each.check_usable()]
        limits: Limits = {}
        trouble: str | None = _NO_READING
        if not self._lacks_readings(now):
            limits = self._ask_regulator(usable, export_limit, now)
            trouble = self._memory.verdict
        if all(each.is_unable for each in self._regulated):
            self._status = Status.OFF
        elif trouble:
            for each in usable:
                self._claim_fallback(each, now)
            self._status = Status.FALLBACK
        else:
            for each in usable:
                self._claim_in_turn(each, limits.get(each.device.id, each.limit), now)
            is_limiting = any(each.is_limited for each in usable)
            self._status = Status.LIMITING if is_limiting else Status.IDLE
        return self._alarms(trouble, now)

    def _lacks_readings(self, now: float) -> bool:
        grid = self._grid
        has_had_time = now - self._memory.started_at > grid.timeout
        return (grid.is_silent(now) and has_had_time) or grid.misplacement is not None

    def _ask_regulator(
        self, usable: Sequence[RegulatedDevice], export_limit: float, now: float
    ) -> Limits:
        """An inverter for which no limit is returned keeps the one that it has."""
        moment = self._moment(usable, now)
        if moment is None:
            return {}
        decision = self._memory.regulator.step(moment, export_limit)
        self._memory.verdict = decision.verdict
        if decision.is_stuck_at_floor and not self._config.allow_standby:
            self._memory.stuck_at_floor_at = now
        return decision.limits

    def _moment(self, usable: Sequence[RegulatedDevice], now: float) -> Moment | None:
        """Returns None unless there is a grid reading, and outputs of the same time."""
        outputs = self._outputs(now)
        known = [each for each in usable if each.device.id in outputs]
        reading = self._grid.reading(now)
        if reading is None or not known:
            return None
        if any(each.is_about_to_answer(reading.at, now) for each in known):
            return None
        inverters = {
            each.device.id: each.as_inverter(outputs[each.device.id], now) for each in known
        }
        storage = batteries.storage(self._plant, now)
        return Moment(now, reading.watts, reading.at, inverters, outputs, storage)

    def _outputs(self, now: float) -> dict[str, float]:
        outputs = {device.id: output_of(device, now) for device in self._plant}
        return {name: watts for name, watts in outputs.items() if watts is not None}

    def _claim_fallback(self, regulated: RegulatedDevice, now: float) -> None:
        """The fallback does not wait for its turn, unless the device has refused the last write."""
        if regulated.complaint and regulated.is_locked(now):
            self._claim_in_turn(regulated, regulated.limit, now)
        elif regulated.is_sunless:
            # It cannot export, and a limit would only keep its battery from the house.
            regulated.claim(regulated.ceiling, now)
        else:
            regulated.claim(self._config.fallback, now)

    def _claim_in_turn(self, regulated: RegulatedDevice, percent: float, now: float) -> None:
        if not regulated.is_locked(now):
            regulated.claim(percent, now)
        elif regulated.limit == regulated.ceiling:
            # The claim still follows the ceiling down, which takes no write.
            regulated.claim(regulated.ceiling, now)

    def _alarms(self, trouble: str | None, now: float) -> list[str]:
        alarms = [each.alarm for each in self._regulated if each.alarm]
        if self._status is Status.FALLBACK:
            alarms.append(f"the export limit is in fallback: {trouble}")
        stuck_at = self._memory.stuck_at_floor_at
        if stuck_at is not None and now < stuck_at + _FLOOR_ALARM_TIME:
            alarms.append(_AT_FLOOR)
        return alarms
