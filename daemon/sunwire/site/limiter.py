"""Between the devices and the regulator: its readings, its claims, and the fallback."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass

import structlog

from sunwire.config.model import EXPORT_LIMIT, ExportLimit
from sunwire.control.commander import Commander
from sunwire.polling.device import Device
from sunwire.schema.commands import Command, Result
from sunwire.schema.device import INVERTERS, Event
from sunwire.site import batteries
from sunwire.site.grid import Grid
from sunwire.site.regulator import Inverter, Moment, Regulator
from sunwire.site.sharing import Unit

STATUSES = ("off", "idle", "limiting", "fallback")
_CONTROL = "power_limit"
_GUARD = 60  # s that a limit outlives sunwire, on a device with a timer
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
class _Member:
    commander: Commander
    least_gap: float  # between two changes
    sending: float | None = None
    sent_at: float = -math.inf
    limited_at: float = -math.inf
    locked_until: float = -math.inf
    complaint: str | None = None

    @property
    def device(self) -> Device:
        return self.commander.device

    @property
    def ceiling(self) -> float:
        return float(self.commander.without(_CONTROL, EXPORT_LIMIT))

    @property
    def limit(self) -> float:
        claimed = self.commander.claimed(_CONTROL, EXPORT_LIMIT)
        known = (self.sending, claimed, self.ceiling)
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
        sparing: frozenset[str],
        grid: Grid,
        plant: Sequence[Device],
        site: Device,
    ) -> None:
        self.status = "off"
        self._config = config
        gap = config.min_write_interval or 0
        self._members = [
            _Member(each, gap if each.device.id in sparing else 0) for each in commanders
        ]
        self._grid, self._plant, self._site = grid, plant, site
        self._regulator = Regulator(config.settle)
        self._now = asyncio.get_running_loop().time
        self._started = self._now()
        self._distrust: str | None = None
        self._alarms: list[str] = []
        self._at_floor_at = -math.inf

    def go_on_from(self, former: "Limiter") -> None:
        """After a reload. What was learned of the meter holds for as long as that is the same."""
        self._alarms, self._at_floor_at = former._alarms, former._at_floor_at
        locks = {each.device.id: each.locked_until for each in former._members}
        for member in self._members:
            member.locked_until = min(
                locks.get(member.device.id, -math.inf), self._now() + member.least_gap
            )
        if (self._grid, self._config.settle) == (former._grid, former._config.settle):
            self._regulator, self._distrust = former._regulator, former._distrust
            self._started = former._started

    def step(self, limit: float, is_enabled: bool) -> None:
        if not is_enabled:
            if self.status != "off":
                self._regulator, self._distrust = Regulator(self._config.settle), None
            self.status = "off"
            self._report([])
            for member in self._members:
                member.commander.withdraw(_CONTROL, EXPORT_LIMIT)
            return
        now = self._now()
        members = [each for each in self._members if self._is_usable(each)]
        is_silent = self._grid.is_silent(now) and now - self._started > self._grid.timeout
        limits = {} if is_silent else self._regulate(members, limit, now)
        trouble = _SILENT if is_silent else self._distrust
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
        self._report(alarms + [_AT_FLOOR] * (now < self._at_floor_at + _CALM))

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
        limits, self._distrust, is_at_floor = self._regulator.step(moment, limit)
        if is_at_floor and not self._config.allow_standby:
            self._at_floor_at = now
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
        percent, commander = min(percent, member.ceiling), member.commander
        claimed = commander.claimed(_CONTROL, EXPORT_LIMIT)
        if member.differ(percent, member.ceiling):
            member.limited_at = now
        elif not member.differ(percent, member.limit) and now > member.limited_at + _LET_GO_AFTER:
            commander.withdraw(_CONTROL, EXPORT_LIMIT)
            return
        shown = member.device.state.get(_CONTROL)  # its own timer or a restart may have lifted it
        is_change = member.differ(percent, member.limit)
        is_lost = shown is not None and member.differ(shown, percent) and now >= member.locked_until
        if member.sending is not None or not (
            is_change or is_lost or claimed is None or member.differ(percent, claimed)
        ):
            return

        control = member.device.controls[_CONTROL]

        def on_result(result: Result) -> None:
            member.sending = None
            is_write_only = control.is_write_only
            is_fine = result.status == "unverified" and is_write_only
            member.complain(None if is_fine or not member.device.online else result.error)
            rest = _REST_AFTER_FAILURE if member.complaint and not member.device.error else 0
            member.locked_until = max(
                member.locked_until, now + max(member.least_gap * (is_change or is_lost), rest)
            )

        member.sending, member.sent_at = percent, now
        guard = max(_GUARD, 3 * member.least_gap)
        commander.submit(Command(_CONTROL, percent, guard=guard), on_result, EXPORT_LIMIT)

    def _report(self, alarms: list[str]) -> None:
        for alarm in alarms:
            if alarm not in self._alarms:
                log.warning(alarm)
                self._site.report(Event("alarm", alarm, {}))
        for alarm in self._alarms:
            if alarm not in alarms:
                log.info("alarm cleared", message=alarm)
                self._site.report(Event("alarm_cleared", alarm, {}))
        self._alarms = alarms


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
