"""One inverter under the export limit: what the regulator is told of it, and the claim on it.

The regulator's limit is an ordinary claim on `power_limit`. So the lowest claim wins, and the
commander repeats it, writes it again if it is lost, and gives the owner's value back at its end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import structlog

from sunwire.config.model import EXPORT_LIMIT
from sunwire.control.claims import POWER_LIMIT
from sunwire.control.commander import Commander
from sunwire.control.pace import Pace
from sunwire.export_limit import batteries
from sunwire.export_limit.inverter import Inverter
from sunwire.polling.device import Device
from sunwire.schema.commands import REPEATS_PER_REVERT_TIME, Command, Result, Stream
from sunwire.schema.controls import is_same
from sunwire.schema.device import INVERTERS

# On a device with a timer, a limit outlives sunwire by this long, which bridges a restart.
_REVERT_TIME = 60  # s
# A claim that limits nothing is kept this long. Each new claim writes the state file, and that
# should not happen for each cloud.
_KEEP_IDLE_CLAIM = 900  # s
# A device that answers, but does not take a limit, is left alone for this long.
_REST_AFTER_FAILURE = 20  # s
_FAILURES_FOR_ALARM = 3
_NOT_TAKEN = "it does not take its limit; the log says why"
# Finer changes would be writes without any effect on the meter.
_FINEST_STEP = 0.1  # %
# A write has at least this long for its result, before the inverter counts as silent.
_LEAST_WRITE_PATIENCE = 2  # s
# A poll is late after so many intervals, and the time that the poll itself may take.
_LATE_AFTER_INTERVALS = 1.5
_POLL_TIME = 1  # s
# An output that is this much older than the grid reading is of the last round of polls.
_SAME_ROUND = 0.5  # intervals
# The next one is waited for until its last poll is this old.
_WAIT_FOR_POLL = 1.25  # intervals

log = structlog.get_logger()


@dataclass
class _LastLimited:
    """A companion of the unit's record, so that it outlives a reload."""

    at: float | None = None


class _PendingWrite(NamedTuple):
    percent: float
    submitted_at: float


class RegulatedDevice:
    def __init__(self, commander: Commander, least_gap: float, allow_standby: bool) -> None:
        """`least_gap` is in seconds between two changes, and 0 unless they wear its memory."""
        self.device = commander.device
        self.complaint: str | None = None  # Why it cannot be regulated.
        self.is_unable = False  # It lacks what regulating takes, which no further try will change.
        self._failures = 0  # The writes in a row that it has answered, and not taken.
        self._commander = commander
        self._least_gap = least_gap
        self._allow_standby = allow_standby
        self._pending: _PendingWrite | None = None

    @property
    def ceiling(self) -> float:
        """The limit that it would have without the regulator."""
        return float(self._commander.value_without(POWER_LIMIT, EXPORT_LIMIT))

    @property
    def limit(self) -> float:
        """The limit that it has, or is about to get."""
        limit = self._pending.percent if self._pending else self._claimed
        if limit is None:
            # Without a claim, the device may still hold a temporary limit from an earlier run.
            limit = self.device.value_of(POWER_LIMIT)
        return self.ceiling if limit is None else min(float(limit), self.ceiling)

    @property
    def is_limited(self) -> bool:
        return not self._is_same(self.limit, self.ceiling)

    @property
    def is_sunless(self) -> bool:
        return batteries.is_sunless(self.device, self.limit)

    @property
    def alarm(self) -> str | None:
        """It stays through the night, when the inverter cannot be asked."""
        if self.is_unable:
            return f"the export limit cannot act on {self.device.id}: {self.complaint}"
        if self._failures >= _FAILURES_FOR_ALARM:
            return f"the export limit cannot act on {self.device.id}: {_NOT_TAKEN}"
        return None

    def is_locked(self, now: float) -> bool:
        """Whether a change has to wait for its turn."""
        return self._pace.seconds_to_turn(now) > 0

    def check_usable(self) -> bool:
        """Returns whether it can be regulated now. A lasting reason why not is logged."""
        device = self.device
        if not device.online or device.identity is None:
            return False
        was_unable = self.is_unable
        self.is_unable = POWER_LIMIT not in device.controls or not device.rating
        if POWER_LIMIT not in device.controls:
            self._complain("it offers no power_limit; remove it from [site.export_limit]")
        elif not device.rating:
            self._complain("its rating is unknown; configure `rated_power`")
        elif was_unable:
            self._complain(None)
        return not self.is_unable

    def is_about_to_answer(self, grid_read_at: float, now: float) -> bool:
        """Whether a poll is about to bring an output of the same moment as the grid reading.

        That is worth a short wait. An inverter whose poll is overdue holds nobody up.
        """
        interval = self.device.interval
        is_of_last_round = self._read_at < grid_read_at - _SAME_ROUND * interval
        return is_of_last_round and now < self._read_at + _WAIT_FOR_POLL * interval

    def as_inverter(self, output: float, now: float) -> Inverter:
        device = self.device
        assert device.rating
        control = device.controls[POWER_LIMIT]
        is_locked = self.is_locked(now)
        runs_on_battery = batteries.is_covering(device, device.rating) or self.is_sunless
        return Inverter(
            rating=device.rating,
            output=output,
            limit=self.limit,
            ceiling=min(self.ceiling, control.max),
            floor=max(control.min, 0 if self._allow_standby else control.standby_below),
            step=max(control.step, _FINEST_STEP),
            read_at=self._read_at,
            charging=max(-(device.state.get("battery_power") or 0), 0),
            is_locked=is_locked,
            is_silent=self._is_silent(now),
            # While it is locked, its limit cannot be lifted, and has to be reckoned with.
            runs_on_battery=runs_on_battery and not is_locked,
            wears=self._least_gap > 0,
        )

    def claim(self, percent: float, now: float) -> None:
        # The claim follows a lower ceiling down, so that the output does not jump if that rises.
        percent = min(percent, self.ceiling)
        is_change = not self._is_same(percent, self.limit)
        last_limited = self.device.record.unit.companion(_LastLimited)
        if not self._is_same(percent, self.ceiling):
            last_limited.at = now
        elif not is_change and (
            last_limited.at is None or now > last_limited.at + _KEEP_IDLE_CLAIM
        ):
            self.withdraw()
            return
        is_claimed = self._claimed is not None and self._is_same(percent, self._claimed)
        if self._pending is None and (is_change or not is_claimed):
            self._submit(percent, is_change, now)

    def withdraw(self) -> None:
        self._commander.withdraw(POWER_LIMIT, EXPORT_LIMIT)

    @property
    def _claimed(self) -> float | None:
        claimed: float | None = self._commander.claimed(POWER_LIMIT, EXPORT_LIMIT)
        return claimed

    @property
    def _pace(self) -> Pace:
        return Pace(self._commander, EXPORT_LIMIT, self._least_gap)

    @property
    def _read_at(self) -> float:
        assert self.device.read_at is not None  # Only a device that is online is regulated.
        return self.device.read_at

    def _is_same(self, one: float, other: float) -> bool:
        return is_same(one, other, self.device.controls[POWER_LIMIT].step)

    def _is_silent(self, now: float) -> bool:
        device, pending = self.device, self._pending
        if pending and now > pending.submitted_at + max(device.interval, _LEAST_WRITE_PATIENCE):
            return True
        is_poll_late = now > self._read_at + _LATE_AFTER_INTERVALS * device.interval + _POLL_TIME
        return is_poll_late or bool(device.error)

    def _submit(self, percent: float, is_change: bool, now: float) -> None:
        device = self.device
        # These are of the unit that the limit is meant for, even if another answers by the result.
        pace = self._pace
        is_write_only = device.controls[POWER_LIMIT].is_write_only

        def take_result(result: Result) -> None:
            self._pending = None
            is_best_possible = result.status == "unverified" and is_write_only
            # That a device is offline has been logged by its poller.
            self._complain(None if is_best_possible or not device.online else result.error)
            if is_change:
                pace.note_change(now)
            if self.complaint and not device.error:
                pace.rest_until(now + _REST_AFTER_FAILURE)
                self._failures += 1
            elif result.status == "ok":
                self._failures = 0

        self._pending = _PendingWrite(percent, now)
        # Each repeat is a write too, so the repeats must be no closer than the least gap.
        revert_time = max(_REVERT_TIME, REPEATS_PER_REVERT_TIME * self._least_gap)
        command = Command(
            POWER_LIMIT, percent, stream=Stream(revert_time), least_gap=self._least_gap
        )
        self._commander.submit(command, take_result, EXPORT_LIMIT)

    def _complain(self, complaint: str | None) -> None:
        if complaint and complaint != self.complaint:
            log.warning("cannot be regulated", device=self.device.id, reason=complaint)
        self.complaint = complaint


def output_of(device: Device, now: float) -> float | None:
    """What an inverter or a battery feeds into the house, if that is known."""
    is_inverter = device.identity is not None and device.identity.kind in INVERTERS
    if not is_inverter or not device.is_fresh(now):
        return None
    power: float | None = device.state.get("ac_power", device.state.get("battery_power"))
    return power
