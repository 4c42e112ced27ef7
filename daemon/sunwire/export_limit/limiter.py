"""Between the devices and the regulator: its readings, its claims, and the fallback."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import structlog

from sunwire.config.model import EXPORT_LIMIT, ExportLimit
from sunwire.control.commander import Commander
from sunwire.export_limit import batteries
from sunwire.export_limit.allocation import Unit
from sunwire.export_limit.regulator import Inverter, Moment, Regulator
from sunwire.polling.device import Device
from sunwire.schema.commands import Command, Result, Stream
from sunwire.schema.device import INVERTERS
from sunwire.schema.fields import Field, Kind, Rank, Values
from sunwire.site.grid import Grid
from sunwire.site.site import Outcome

_STATUSES = ("off", "idle", "limiting", "fallback")
_STATUS_FIELD = Field("Export limit status", None, Kind.TEXT, Rank.DETAIL, _STATUSES)
_CONTROL = "power_limit"
_REVERT_TIME = 60  # s that a limit outlives sunwire, on a device with a timer
_LET_GO_AFTER = (
    900  # idle; a claim is kept through a cloud, so the state file is not written for each
)
_REST_AFTER_FAILURE = 20
_FINEST_STEP = 0.1
_CALM = 600  # s after which the floor is worth a new warning
_SILENT = "there is no grid reading"
_AT_FLOOR = (
    "the export limit cannot be met, since the inverters are at their lowest limit; "
    "set `allow_standby = true` to let them go lower, and perhaps to standby"
)

log = structlog.get_logger()


@dataclass
class Regulation:
    """What the regulator has learned. It outlives a reload that keeps the grid reading."""

    basis: object = None
    regulator: Regulator = field(default_factory=Regulator)
    distrust: str | None = None  # why the meter cannot be used
    started_at: float = 0
    at_floor_at: float = -math.inf

    def restart(self, basis: object, settle: float | None, now: float) -> None:
        self.basis = basis
        self.regulator = Regulator(settle)
        self.distrust = None
        self.started_at = now


@dataclass
class _Pace:
    """A companion of the unit's record, so that no reload or rename lets a write come early."""

    changed_at: float = -math.inf
    rests_until: float = -math.inf  # after a failure
    limited_at: float = -math.inf


@dataclass
class _Member:
    commander: Commander
    least_gap: float  # between two changes
    sending: float | None = None
    sent_at: float = -math.inf
    complaint: str | None = None

    @property
    def device(self) -> Device:
        return self.commander.device

    @property
    def pace(self) -> _Pace:
        return self.device.record.unit.companion(_Pace)

    @property
    def locked_until(self) -> float:
        rewritten_at = self.commander.rewritten_at(_CONTROL) or -math.inf
        last_write = max(self.pace.changed_at, rewritten_at)
        return max(last_write + self.least_gap, self.pace.rests_until)

    @property
    def ceiling(self) -> float:
        return float(self.commander.value_without(_CONTROL, EXPORT_LIMIT))

    @property
    def limit(self) -> float:
        claimed = self.commander.claimed(_CONTROL, EXPORT_LIMIT)
        # Without a claim, the device may still hold a temporary limit from an earlier run.
        known = (self.sending, claimed, self.device.value_of(_CONTROL), self.ceiling)
        return min(float(next(each for each in known if each is not None)), self.ceiling)

    def differ(self, one: float, other: float) -> bool:
        """By more than the device's rounding."""
        return abs(one - other) > 0.501 * self.device.controls[_CONTROL].step

    def complain(self, complaint: str | None) -> None:
        if complaint and complaint != self.complaint:
            log.warning("cannot be regulated", device=self.device.id, reason=complaint)
        self.complaint = complaint


class Limiter:
    def __init__(
        self,
        config: ExportLimit,
        commanders: Sequence[Commander],
        wearing: frozenset[str],
        grid: Grid,
        plant: Sequence[Device],
        memory: Regulation,
    ) -> None:
        self.fields = {"export_limit_status": _STATUS_FIELD}
        self.configured: Values = {
            "export_limit": config.limit,
            "export_limit_enabled": config.enabled,
        }
        self.status = "off"
        self._config = config
        gap = config.min_write_interval or 0
        self._members = [
            _Member(each, gap if each.device.id in wearing else 0) for each in commanders
        ]
        self._grid = grid
        self._plant = plant
        self._memory = memory
        self._now = asyncio.get_running_loop().time
        if memory.basis != (basis := (grid.source, config.settle)):
            memory.restart(basis, config.settle, self._now())

    def step(self, controls: Values) -> Outcome:
        alarms = self._step(controls["export_limit"], controls["export_limit_enabled"])
        return Outcome({"export_limit_status": self.status}, alarms)

    def _step(self, limit: float, is_enabled: bool) -> list[str]:
        """Returns the alarms that are active."""
        memory = self._memory
        if not is_enabled:
            if self.status != "off":
                memory.restart(memory.basis, self._config.settle, memory.started_at)
            self.status = "off"
            for member in self._members:
                member.commander.withdraw(_CONTROL, EXPORT_LIMIT)
            return []
        now = self._now()
        members = [each for each in self._members if self._is_usable(each)]
        is_overdue = self._grid.is_silent(now) and now - memory.started_at > self._grid.timeout
        is_silent = is_overdue or self._grid.misplacement is not None
        limits = {} if is_silent else self._regulate(members, limit, now)
        trouble = _SILENT if is_silent else memory.distrust
        for member in members:
            if trouble and not (member.complaint and now < member.locked_until):
                fallback = (
                    member.ceiling
                    if batteries.is_sunless(member.device, member.limit)
                    else self._config.fallback
                )
                self._claim(member, fallback, now)
            elif now >= member.locked_until:
                self._claim(member, limits.get(member.device.id, member.limit), now)
            elif member.limit == member.ceiling:  # which takes no write
                self._claim(member, member.ceiling, now)
        is_limiting = any(each.differ(each.limit, each.ceiling) for each in members)
        self.status = "fallback" if trouble else "limiting" if is_limiting else "idle"
        alarms = [f"the export limit is in fallback: {trouble}"] if trouble else []
        if now < memory.at_floor_at + _CALM:
            alarms.append(_AT_FLOOR)
        return alarms

    def _is_usable(self, member: _Member) -> bool:
        device = member.device
        if not device.online or device.identity is None:
            return False
        if _CONTROL not in device.controls:
            member.complain("it offers no power limit")
        elif not device.rating:
            member.complain("its rating is unknown; configure `rated_power`")
        else:
            return True
        return False

    def _regulate(self, members: list[_Member], limit: float, now: float) -> dict[str, float]:
        outputs = {
            each.id: power for each in self._plant if (power := _output(each, now)) is not None
        }
        members = [each for each in members if each.device.id in outputs]
        grid, read_at = self._grid.power(now), self._grid.read_at
        if (
            grid is None
            or not members
            or any(_is_about_to_answer(each.device, read_at, now) for each in members)
        ):
            return {}
        inverters = {each.device.id: self._inverter(each, now) for each in members}
        moment = Moment(now, grid, read_at, inverters, outputs, batteries.storage(self._plant, now))
        limits, self._memory.distrust, is_at_floor = self._memory.regulator.step(moment, limit)
        if is_at_floor and not self._config.allow_standby:
            self._memory.at_floor_at = now
        return limits

    def _inverter(self, member: _Member, now: float) -> Inverter:
        device = member.device
        assert device.rating
        control, rating = device.controls[_CONTROL], device.rating
        unit = Unit(
            rating,
            _output(device, now) or 0,
            member.limit,
            min(member.ceiling, control.max),
            max(control.min, 0 if self._config.allow_standby else control.standby_below),
            max(control.step, _FINEST_STEP),
            now < member.locked_until,
        )
        is_stuck = member.sending is not None and now > member.sent_at + max(device.interval, 2)
        is_late = now > device.read_at + 1.5 * device.interval + 1
        is_covering = batteries.is_covering(device, rating)
        is_free = (
            is_covering or batteries.is_sunless(member.device, member.limit)
        ) and not unit.is_locked
        return Inverter(
            unit,
            device.read_at,
            bool(device.error) or is_stuck or is_late,
            is_free,
            member.least_gap > 0,
        )

    def _claim(self, member: _Member, percent: float, now: float) -> None:
        """The claim follows a lower ceiling down, so that a higher one is no jump."""
        percent, commander, pace = min(percent, member.ceiling), member.commander, member.pace
        is_change = member.differ(percent, member.limit)
        if member.differ(percent, member.ceiling):
            pace.limited_at = now
        elif not is_change and now > pace.limited_at + _LET_GO_AFTER:
            commander.withdraw(_CONTROL, EXPORT_LIMIT)
            return
        claimed = commander.claimed(_CONTROL, EXPORT_LIMIT)
        is_claimed = claimed is not None and not member.differ(percent, claimed)
        if member.sending is not None or (is_claimed and not is_change):
            return

        is_write_only = member.device.controls[_CONTROL].is_write_only

        def on_result(result: Result) -> None:
            member.sending = None
            is_fine = result.status == "unverified" and is_write_only
            member.complain(None if is_fine or not member.device.online else result.error)
            if is_change:
                pace.changed_at = now
            if member.complaint and not member.device.error:
                pace.rests_until = now + _REST_AFTER_FAILURE

        member.sending = percent
        member.sent_at = now
        # The limit is repeated after a third of its revert time, which must not be too soon.
        stream = Stream(max(_REVERT_TIME, 3 * member.least_gap))
        command = Command(_CONTROL, percent, stream=stream, least_gap=member.least_gap)
        commander.submit(command, on_result, EXPORT_LIMIT)


def _output(device: Device, now: float) -> float | None:
    if not (device.identity and device.identity.kind in INVERTERS and device.is_fresh(now)):
        return None
    power: float | None = device.state.get("ac_power", device.state.get("battery_power"))
    return power


def _is_about_to_answer(device: Device, grid_read_at: float, now: float) -> bool:
    """Output and export should be of one moment, but a late inverter holds nobody up."""
    skew = device.interval / 2
    return (
        device.read_at < grid_read_at - skew and now < device.read_at + device.interval + skew / 2
    )
