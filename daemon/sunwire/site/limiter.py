"""When the regulator runs, and how its limits reach the devices and fail safe."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass

import structlog

from sunwire.config.model import ExportLimit
from sunwire.poller.commander import Commander
from sunwire.poller.device import Device
from sunwire.schema.commands import Command, Result
from sunwire.site.grid import Grid
from sunwire.site.regulator import Memory, Storage, Unit, regulate
from sunwire.site.totals import is_fresh

STATUSES = ("off", "idle", "limiting", "fallback")
_CONTROL = "power_limit"
_RENEW_EVERY = 20
_RENEWALS_PER_LIFETIME = 3
_IDLE_LIFETIME = 900  # keeps the lease through a cloud, so the state file is not written for each
_REST_AFTER_FAILURE = 20
_FINEST_STEP = 0.1
_FULL = 99  # % of charge

log = structlog.get_logger()


@dataclass
class _Member:
    commander: Commander
    least_gap: float  # between two changes
    sent: float | None = None  # for a device whose limit cannot be read
    output: float | None = None  # at the regulator's last step
    sent_at: float = -math.inf
    locked_until: float = -math.inf
    is_pending: bool = False
    complaint: str | None = None

    @property
    def device(self) -> Device:
        return self.commander.device

    @property
    def ceiling(self) -> float:
        return float(self.commander.policy.user_value(_CONTROL))

    @property
    def limit(self) -> float:
        sent = None if self.sent is None else min(self.sent, self.ceiling)
        known = (self.device.state.get(_CONTROL), sent, self.ceiling)
        return float(next(each for each in known if each is not None))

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
    ) -> None:
        self.status = "off"
        self._config = config
        gap = config.min_write_interval or 0
        self._members = [
            _Member(each, gap if each.device.id in sparing else 0) for each in commanders
        ]
        self._grid = grid
        self._plant = plant
        self._memory = Memory()
        self._now = asyncio.get_running_loop().time
        self._started = self._now()
        self._written_at = self._used_reading = -math.inf

    def step(self, limit: float, is_enabled: bool) -> None:
        if not is_enabled:
            self.status = "off"
            for member in self._members:
                member.commander.give_back(_CONTROL)
                member.sent = None
            return
        now = self._now()
        members = [each for each in self._members if self._is_usable(each)]
        if self._grid.is_silent(now) and now - self._started > self._grid.timeout:
            self._fall_back(members, now)
            return
        if self.status == "fallback":
            log.info("the grid reading is back")
        if (grid := self._grid.power(now)) is not None:
            self._regulate(
                [each for each in members if _tells_output(each.device, now)], -grid, limit, now
            )
        for member in members:
            self._send(member, min(member.limit, member.ceiling), now)
        self.status = (
            "limiting" if any(each.differ(each.limit, each.ceiling) for each in members) else "idle"
        )

    def _is_usable(self, member: _Member) -> bool:
        device = member.device
        if not device.online or device.identity is None:
            member.sent = None
            return False
        if _CONTROL not in device.controls:
            member.complain("it offers no power limit")
        elif not device.identity.rated_power:
            member.complain("its rating is unknown; configure `rated_power`")
        else:
            return True
        return False

    def _fall_back(self, members: list[_Member], now: float) -> None:
        if self.status != "fallback":
            log.warning("no grid reading; going to the fallback", limit=self._config.fallback)
        self.status = "fallback"
        for member in members:
            if not (member.complaint and now < member.locked_until):
                self._send(member, min(self._config.fallback, member.ceiling), now)

    def _regulate(self, members: list[_Member], export: float, limit: float, now: float) -> None:
        read_at = self._grid.read_at
        if not members or read_at <= max(
            self._used_reading, self._written_at + self._config.settle
        ):
            return
        for member in members:
            # Output and export must be of one moment, or a change is counted twice or not at all.
            device = member.device
            skew = max(device.interval, self._grid.interval) / 2
            is_behind = device.read_at < max(read_at - skew, self._written_at)
            if member.is_pending or (is_behind and not device.error):
                return
        self._used_reading = read_at
        units = [self._unit(member, now) for member in members]
        storage = _storage(self._plant, now)
        limits, self._memory = regulate(units, export, limit, storage, self._memory, now)
        for member, unit, percent in zip(members, units, limits, strict=True):
            member.output = unit.output
            self._send(member, percent, now)

    def _unit(self, member: _Member, now: float) -> Unit:
        device = member.device
        assert device.identity and device.identity.rated_power
        control = device.controls[_CONTROL]
        return Unit(
            device.identity.rated_power,
            device.state["ac_power"],
            member.limit,
            min(member.ceiling, control.max),
            max(control.min, 0 if self._config.allow_standby else control.standby_below),
            max(control.step, _FINEST_STEP),
            now < member.locked_until or bool(device.error),
            max(device.state["battery_power"], 0) if _follows_meter(device) else 0,
            member.output,
        )

    def _send(self, member: _Member, percent: float, now: float) -> None:
        """Sends a new limit, or renews a standing one when that is due."""
        is_change = member.differ(percent, member.limit)
        is_limiting = member.differ(percent, member.ceiling)
        period = max(_RENEW_EVERY, member.least_gap)
        if member.is_pending or not (is_change or (is_limiting and now >= member.sent_at + period)):
            return

        def on_result(result: Result) -> None:
            member.is_pending = False
            is_write_only = result.status == "unverified" and result.value is None
            member.complain(None if is_write_only else result.error)
            if result.status in ("ok", "unverified"):
                member.sent = percent
            if is_change:
                self._written_at = self._now()
                member.locked_until = now + max(
                    member.least_gap, _REST_AFTER_FAILURE if member.complaint else 0
                )

        member.is_pending, member.sent_at = True, now
        lifetime = max(_RENEWALS_PER_LIFETIME * period, 0 if is_limiting else _IDLE_LIFETIME)
        member.commander.submit(Command(_CONTROL, percent, lifetime), on_result, regulated=True)


def _tells_output(device: Device, now: float) -> bool:
    return is_fresh(device, now) and device.state.get("ac_power") is not None


def _follows_meter(device: Device) -> bool:
    """Whether it has a battery that was not told to run at a power of its own."""
    state = device.state
    is_forced = (
        state.get("battery_power_setpoint") is not None or state.get("battery_mode") == "custom"
    )
    return state.get("battery_power") is not None and not is_forced


def _storage(plant: Sequence[Device], now: float) -> Storage | None:
    states = [each.state for each in plant if is_fresh(each, now) and _follows_meter(each)]
    can_charge = any(
        state.get("battery_soc") is not None
        and state["battery_soc"] < _FULL
        and state.get("battery_status") != "full"
        and state.get("battery_mode") != "discharge_only"
        for state in states
    )
    return (
        Storage(sum(max(state["battery_power"], 0) for state in states), can_charge)
        if states
        else None
    )
