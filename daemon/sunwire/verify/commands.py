"""Trying a device's controls, and judging each by what the measured power does.

Each trial is an ordinary timed claim, of a source of its own. So it is saved before it is written,
and it ends by itself if whoever asked for it is gone.
"""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sunwire.config.model import VERIFY
from sunwire.control.commander import Commander
from sunwire.control.ledger import ledger_of
from sunwire.polling.device import Device, Observer
from sunwire.schema.commands import Command, Result
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values
from sunwire.verify.checks import Check, Verdict, amount
from sunwire.verify.obstacles import LIFETIME, export_obstacle, first_obstacle, obstacle
from sunwire.verify.plant import Plant
from sunwire.verify.put_back import Comparison, End, judge_put_back, shown
from sunwire.verify.trials import Attempt, Band, Trial, trials_of

_IN_A_ROW = 3  # So many polls have to show an effect, since one may be chance.
_QUICK_END = 3  # s; the owner is told if putting back takes longer
# Some makes are released only by minutes of silence. They are those that tell no registers.
_TIME_TO_RESUME, _LONGEST_RELEASE = 30, 210  # s
_DAEMONS_PATIENCE = 30  # s to put back after a stop, since a daemon goes on by itself
_LONGEST_PATIENCE = 900  # s where nobody else would
_TIME_FOR_RETRIES = 20  # s
_TICK = 0.2  # s


class _Powers(Observer):
    """One device's readings of one key."""

    def __init__(self, device_id: str, key: str) -> None:
        self.values: list[float] = []
        self.changes = 0  # So often anything in its readings has changed.
        self._device_id = device_id
        self._key = key
        self._last: Values | None = None

    def measured(self, device: Device, values: Values, now: float) -> None:
        if device.id == self._device_id and values.get(self._key) is not None:
            self.values.append(values[self._key])
            numbers = {key: value for key, value in values.items() if key in device.fields}
            self.changes += self._last not in (None, numbers)
            self._last = numbers


@dataclass
class _Course:
    """How a trial has gone."""

    before: float  # W
    result: Result
    during: list[float]
    was_live: bool  # The device has not merely repeated its last readings.
    was_undisturbed: bool = True
    has_resumed: bool = False  # The power has gone back towards where it was.


def _has_settled(powers: Sequence[float], band: Band) -> bool:
    return len(powers) >= _IN_A_ROW and all(map(band.has, powers[-_IN_A_ROW:]))


class Trials:
    """One device's trials. They go only to the unit that it had when they were planned.

    `stop` ends them early, and what was written is still put back.
    """

    def __init__(
        self, plant: Plant, device: Device, stop: asyncio.Event, tell: Callable[[str], None]
    ) -> None:
        self.planned = [*trials_of(device)]
        self._plant = plant
        self._id = device.id
        self._unit_and_address = (device.record.unit, device.record.tag.address)
        self._stop = stop
        self._tell = tell
        self._now = asyncio.get_running_loop().time
        self._comparisons: list[Comparison] = []

    @property
    def _commander(self) -> Commander:
        commander = self._plant.commanders.get(self._id)
        if commander is None:
            raise DeviceError("it was reconfigured meanwhile")
        return commander

    def _is_planned_unit(self) -> bool:
        record = self._commander.device.record
        return (record.expected_unit, record.tag.address) == self._unit_and_address

    async def run(self, doubted: set[str]) -> list[Check]:
        """`doubted` are the keys that the other checks have found wrong."""
        device = self._plant.device(self._id)
        if device and (reason := first_obstacle(self._plant, device)):
            return [self._not_tried(trial, reason) for trial in self.planned]
        decisions = dict(ledger_of(device).decided_at) if device else {}
        checks = []
        for trial in self.planned:
            if trial.measured in doubted:
                reason = f"{trial.measured} has to show the effect. Try again once that is mended"
                checks.append(self._not_tried(trial, reason))
            elif not self._stop.is_set():
                checks.append(await self._try(trial))
        if self._comparisons:
            comparisons = [
                await self._brought_up_to_date(it, decisions) for it in self._comparisons
            ]
            checks.append(judge_put_back(self._id, comparisons, is_daemon=self._plant.is_daemon))
        return checks

    async def _brought_up_to_date(
        self, comparison: Comparison, decisions: dict[str, float]
    ) -> Comparison:
        """An end that was open may have been settled during the later trials."""
        end = self._end(comparison.control)
        if comparison.end is End.DONE or end is comparison.end:
            return comparison
        if not self._is_alone(decisions):
            comparison = comparison._replace(was_disturbed=True)
        with contextlib.suppress(DeviceError, Rejected):
            after = await self._commander.read_registers(comparison.control)
            return comparison._replace(after=after, end=end)
        return comparison._replace(after=None, end=end)

    async def _try(self, trial: Trial) -> Check:
        powers = _Powers(self._id, trial.measured)
        self._plant.observers.append(powers)
        try:
            if not self._obstacle(trial):
                await self._until(lambda: len(powers.values) >= 2, LIFETIME)
            attempt = self._choose(trial, powers.values)
            if isinstance(attempt, str):
                return self._not_tried(trial, attempt)
            return self._judge(trial, attempt, await self._carry_out(trial, attempt, powers))
        except (DeviceError, Rejected) as error:
            return self._not_tried(trial, "it could not be read. Try again later", str(error))
        finally:
            self._plant.observers.remove(powers)

    def _obstacle(self, trial: Trial) -> str | None:
        if not self._is_planned_unit():
            return "the device has been moved or replaced since the plan. Try again"
        return obstacle(self._plant, self._commander.device, trial, self._now())

    def _choose(self, trial: Trial, powers: list[float]) -> Attempt | str:
        """Or the reason why not."""
        if reason := self._obstacle(trial):
            return reason
        attempt = trial.choose(self._commander.device, powers[-1]) if len(powers) >= 2 else None
        if attempt is None or attempt.expected.has(powers[-2]) or self._stop.is_set():
            return f"it would not show now. Try again {trial.when}"
        return export_obstacle(self._plant, attempt, powers[-1]) or attempt

    async def _carry_out(self, trial: Trial, attempt: Attempt, powers: _Powers) -> _Course:
        """From the command until all is put back."""
        control = trial.control
        registers = await self._commander.read_registers(control)
        decisions = dict(ledger_of(self._commander.device).decided_at)
        self._tell(f"{self._id}: setting {control} to {shown(attempt.value)}")
        is_alone = False
        try:
            course = await self._command(control, attempt, powers)
            is_alone = self._is_alone(decisions)
        finally:
            with contextlib.suppress(DeviceError):
                self._commander.withdraw(control, VERIFY)
        await self._wait_until_put_back(control)
        after = None
        with contextlib.suppress(DeviceError, Rejected):
            is_alone &= self._is_alone(decisions)
            after = await self._commander.read_registers(control)
        comparison = Comparison(control, registers, after, self._end(control), not is_alone)
        self._comparisons.append(comparison)
        course.was_undisturbed = is_alone and not self._stop.is_set()
        if _has_settled(course.during, attempt.expected):
            # A cloud or a kettle may have done the same. That would not end with the command.
            patience = _TIME_TO_RESUME if registers else _LONGEST_RELEASE
            await self._until(lambda: _has_resumed(course, attempt, powers.values[-1]), patience)
            course.has_resumed = _has_resumed(course, attempt, powers.values[-1])
        return course

    async def _command(self, control: str, attempt: Attempt, powers: _Powers) -> _Course:
        before = powers.values[-1]
        results: list[Result] = []
        if self._is_planned_unit() and not self._stop.is_set():
            self._commander.submit(
                Command(control, attempt.value, LIFETIME), results.append, VERIFY
            )
            await self._until(lambda: bool(results), 2 * LIFETIME)
        result = results[0] if results else Result("superseded")
        first, changes = len(powers.values), powers.changes

        def is_over() -> bool:
            has_settled = _has_settled(powers.values[first:], attempt.expected)
            return has_settled or not self._is_in_force(control)

        if result.status in ("ok", "unverified"):
            await self._until(is_over, LIFETIME)
        return _Course(before, result, powers.values[first:], powers.changes > changes)

    async def _wait_until_put_back(self, control: str) -> None:
        def is_done() -> bool:
            return self._end(control) is End.DONE

        def is_written() -> bool:
            return self._end(control) is not End.OWED

        await self._until(is_done, _QUICK_END, is_stoppable=False)
        if is_done():
            return
        self._tell(f"{self._id}: putting {control} back")
        if self._plant.is_daemon:
            await self._until(is_written, _LONGEST_RELEASE)
        patience = _DAEMONS_PATIENCE if self._plant.is_daemon else _LONGEST_PATIENCE
        await self._until(is_written, patience, is_stoppable=False)
        # The device may have dropped that write, which is then tried again.
        await self._until(is_done, _TIME_FOR_RETRIES, is_stoppable=False)

    def _is_in_force(self, control: str) -> bool:
        device = self._plant.device(self._id)
        group = ledger_of(device).groups.get(device.group_of(control)) if device else None
        claim = group.in_force(self._now()) if group else None
        return claim is not None and claim.source == VERIFY

    def _is_alone(self, decisions: dict[str, float]) -> bool:
        """The owner's command without a lifetime leaves no claim, but only the time of it."""
        device = self._plant.device(self._id)
        if device is None:
            return False
        ledger = ledger_of(device)
        sources = {claim.source for group in ledger.groups.values() for claim in group.claims}
        return sources <= {VERIFY} and ledger.decided_at == decisions

    def _end(self, control: str) -> End:
        device = self._plant.device(self._id)
        if device is None:
            return End.OWED
        group = ledger_of(device).groups.get(device.group_of(control))
        if group is None or group.is_unconfirmed:
            return End.UNCONFIRMED if group else End.DONE
        # What another source has claimed since is no longer the trial's to put back.
        sources = {claim.source for claim in group.claims}
        return End.DONE if sources and VERIFY not in sources else End.OWED

    async def _until(
        self, condition: Callable[[], bool], seconds: float, *, is_stoppable: bool = True
    ) -> None:
        give_up_at = self._now() + seconds
        while not condition() and self._now() < give_up_at:
            if is_stoppable and self._stop.is_set():
                return
            await asyncio.sleep(_TICK)

    # Verdicts.

    def _judge(self, trial: Trial, attempt: Attempt, course: _Course) -> Check:
        result, during = course.result, course.during
        if result.status in ("rejected", "failed") or not during:
            text = f"{trial.control} was not taken, or was cut short. Mend that, and try again."
            return self._check(trial, Verdict.UNDECIDED, text, result.error)
        effect = (
            f"With {trial.control} at {shown(attempt.value)}, {trial.measured} went from "
            f"{amount(course.before)} to {amount(during[-1])}"
        )
        if course.has_resumed:
            return self._check(trial, Verdict.RIGHT, f"{effect}, and back afterwards.")
        is_ignored = not any(map(attempt.allowed.has, during[len(during) // 2 :]))
        is_fair = course.was_undisturbed and course.was_live and len(during) >= _IN_A_ROW
        # A note says why a command does less than it seems to.
        if is_ignored and is_fair and not result.note:
            text = f"{effect}, so it does not obey. Usually, {self._usual_cause(trial)}."
            return self._check(trial, Verdict.WRONG, text)
        note = f" Mind that {result.note}." if result.note else ""
        text = f"{effect}, which may have had another cause.{note} Try again {trial.when}."
        return self._check(trial, Verdict.UNDECIDED, text)

    def _usual_cause(self, trial: Trial) -> str:
        device = self._plant.device(self._id)
        control = device.controls.get(trial.control) if device else None
        return (control and control.if_ignored) or (
            "a setting in the maker's app or another controller has priority; "
            "see the traps on your make's page"
        )

    def _not_tried(self, trial: Trial, reason: str, error: str | None = None) -> Check:
        text = f"sunwire did not {trial.plan}: {reason}."
        return self._check(trial, Verdict.UNDECIDED, text, error)

    def _check(self, trial: Trial, verdict: Verdict, text: str, error: str | None = None) -> Check:
        return Check(self._id, "command", [trial.control, trial.measured], verdict, text, error)


def _has_resumed(course: _Course, attempt: Attempt, power: float) -> bool:
    least, most = attempt.expected
    return power > most if course.before > most else power < least
