"""Trying a device's controls, and judging each by what the measured power does.

Each trial is an ordinary timed claim, of a source of its own. So it is saved before it is written,
any later command of the owner's wins, and it ends by itself if whoever asked for it is gone.
"""

import asyncio
import contextlib
import json
import re
from collections.abc import Callable, Sequence
from typing import Any

from msgspec import structs

from sunwire.config.model import VERIFY
from sunwire.control.commander import Commander
from sunwire.control.ledger import ledger_of
from sunwire.polling.device import Device, Observer
from sunwire.schema import commands
from sunwire.schema.commands import Result
from sunwire.schema.controls import BATTERY_MODE, forced_power
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values
from sunwire.verify.checks import Check, Verdict, amount, listed
from sunwire.verify.plant import Plant
from sunwire.verify.trials import Command, Trial

LIFETIME = 60  # s
_SLOWEST_INTERVAL = LIFETIME / 4
_IN_A_ROW = 3  # So many polls have to show an effect, since one may be chance.
_TIME_TO_PUT_BACK = 30  # s after a stop
_LONGEST_RELEASE = 210  # s; some makes are released only by minutes of silence
_TIME_TO_RESUME = 30  # s for the power to leave the trial's band again
_TICK = 0.2  # s


class _Powers(Observer):
    """One device's readings of one key, from now on."""

    def __init__(self, device_id: str, key: str) -> None:
        self.values: list[float] = []
        self.has_news = False  # Something in its readings has changed.
        self._device_id = device_id
        self._key = key
        self._last: Values | None = None

    def measured(self, device: Device, values: Values, now: float) -> None:
        if device.id == self._device_id and values.get(self._key) is not None:
            self.values.append(values[self._key])
            numbers = {key: value for key, value in values.items() if key in device.fields}
            self.has_news |= self._last not in (None, numbers)
            self._last = numbers

    def have_settled_within(self, least: float, most: float) -> bool:
        latest = self.values[-_IN_A_ROW:]
        return len(latest) == _IN_A_ROW and all(least <= each <= most for each in latest)


class Trials:
    """Those of one device. `stop` ends them early, and what was written is still put back."""

    def __init__(self, plant: Plant, device_id: str, stop: asyncio.Event) -> None:
        self._plant = plant
        self._id = device_id
        self._stop = stop
        self._now = asyncio.get_running_loop().time
        self._before: dict[str, Values] = {}  # The registers of each control that was tried.
        self._was_disturbed = False  # Another source has sent a command meanwhile.

    @property
    def _commander(self) -> Commander:
        commander = self._plant.commanders.get(self._id)
        if commander is None:
            raise DeviceError("it was reconfigured meanwhile")
        return commander

    async def run(
        self, trials: Sequence[Trial], doubted: set[str], tell: Callable[[str], None]
    ) -> list[Check]:
        """`doubted` are the keys that the other checks have found wrong."""
        checks = []
        for trial in trials:
            if self._stop.is_set():
                break
            try:
                if obstacle := self._obstacle(trial, doubted):
                    checks.append(self._not_tried(trial, obstacle))
                else:
                    checks.append(await self._try(trial, tell))
            except (DeviceError, Rejected) as error:
                check = self._not_tried(trial, "it could not be read. Try again when it answers")
                checks.append(structs.replace(check, error=str(error)))
        return [*checks, await self._compare_registers()] if self._before else checks

    def _obstacle(self, trial: Trial, doubted: set[str]) -> str | None:
        device = self._commander.device
        if not device.is_fresh(self._now()) or trial.control not in device.controls:
            return "it does not answer. Try again when it does"
        if trial.measured in doubted:
            return f"{trial.measured} would have to show the effect. Try again once that is mended"
        if device.interval > _SLOWEST_INTERVAL:
            return (
                f"it is read too seldom. Try again with `interval = {_SLOWEST_INTERVAL:g}` or less"
            )
        if self._plant.store.trouble:
            return f"the state file {self._plant.store.trouble}. Try again once that is mended"
        if ledger_of(device).groups:
            return "a command is running, or has yet to be put back. Try again when that is over"
        # A forced charge that is merely found would not be returned to.
        is_auto = device.value_of(BATTERY_MODE) in (None, "auto") and not forced_power(device.state)
        if trial.measured == "battery_power" and not is_auto:
            return "the battery is not in its automatic mode. Try again when it is"
        return None

    async def _try(self, trial: Trial, tell: Callable[[str], None]) -> Check:
        powers = _Powers(self._id, trial.measured)
        self._plant.observers.append(powers)
        try:
            await self._until(lambda: len(powers.values) >= 2, LIFETIME)
            command = self._choose(trial, powers.values)
            if command is None or self._stop.is_set():
                return self._not_tried(trial, f"it would not show now. Try again {trial.when}")
            before = powers.values[-1]
            if trial.control not in self._before:
                self._before[trial.control] = await self._commander.read_registers(trial.control)
            tell(f"{self._id}: setting {trial.control} to {_shown(command.value)}")
            return await self._carry_out(trial, command, before, powers)
        finally:
            self._plant.observers.remove(powers)

    def _choose(self, trial: Trial, powers: list[float]) -> Command | None:
        """Both of the last two readings have to be unlike what the command should bring."""
        device = self._commander.device
        if len(powers) < 2 or self._obstacle(trial, set()):
            return None
        command = trial.choose(device, powers[-1])
        return None if command is None or command.least <= powers[-2] <= command.most else command

    async def _carry_out(
        self, trial: Trial, command: Command, before: float, powers: _Powers
    ) -> Check:
        try:
            result = await self._submit(trial.control, command.value)
            powers.values.clear()
            powers.has_news = False
            if result.status in ("ok", "unverified"):
                await self._until(
                    lambda: (
                        powers.have_settled_within(command.least, command.most)
                        or not self._is_in_force(trial.control)
                    ),
                    LIFETIME,
                )
            check = self._judge(trial, command, before, result, powers)
        finally:
            with contextlib.suppress(DeviceError):
                self._was_disturbed |= not self._is_alone()
                self._commander.withdraw(trial.control, VERIFY)
        await self._until(self._is_put_back, _LONGEST_RELEASE)
        await self._until(self._is_put_back, _TIME_TO_PUT_BACK, is_stoppable=False)
        # The next trial must not take the end of this one for its own effect.
        if check.verdict is Verdict.RIGHT:
            await self._until(
                lambda: not command.least <= powers.values[-1] <= command.most,
                _TIME_TO_RESUME if self._before[trial.control] else _LONGEST_RELEASE,
            )
        return check

    async def _submit(self, control: str, value: Any) -> Result:
        results: list[Result] = []
        self._commander.submit(commands.Command(control, value, LIFETIME), results.append, VERIFY)
        await self._until(lambda: bool(results), 2 * LIFETIME)
        return results[0] if results else Result("superseded")

    def _is_in_force(self, control: str) -> bool:
        device = self._commander.device
        group = ledger_of(device).groups.get(device.group_of(control))
        claim = group.in_force(self._now()) if group else None
        return claim is not None and claim.source == VERIFY

    def _is_put_back(self) -> bool:
        """Whatever another source has claimed meanwhile is no longer the trial's affair."""
        device = self._plant.device(self._id)
        groups = ledger_of(device).groups.values() if device else None
        return groups is not None and all(
            group.claims and all(claim.source != VERIFY for claim in group.claims)
            for group in groups
        )

    async def _until(
        self, condition: Callable[[], bool], seconds: float, *, is_stoppable: bool = True
    ) -> None:
        give_up_at = self._now() + seconds
        while not condition() and self._now() < give_up_at:
            if is_stoppable and self._stop.is_set():
                return
            await asyncio.sleep(_TICK)

    # Verdicts.

    def _judge(
        self, trial: Trial, command: Command, before: float, result: Result, powers: _Powers
    ) -> Check:
        asked = f"With {trial.control} at {_shown(command.value)}"
        if result.status in ("rejected", "failed") or not powers.values:
            text = f"{trial.control} was not taken, or was cut short. Mend that, and try again."
            check = self._check(trial, Verdict.UNDECIDED, text)
            return structs.replace(check, error=result.error)
        effect = f"{trial.measured} went from {amount(before)} to {amount(powers.values[-1])}"
        if powers.have_settled_within(command.least, command.most):
            return self._check(trial, Verdict.RIGHT, f"{asked}, {effect}.")
        least, most = command.allowed
        later = powers.values[len(powers.values) // 2 :]
        has_had_its_time = len(powers.values) * self._commander.device.interval >= LIFETIME / 3
        is_undisturbed = has_had_its_time and not self._stop.is_set() and self._is_alone()
        is_ignored = powers.has_news and not any(least <= it <= most for it in later)
        if is_undisturbed and is_ignored and not result.note:
            text = f"{asked}, {effect}, so it does not obey. Usually, {self._usual_cause(trial)}."
            return self._check(trial, Verdict.WRONG, text)
        note = f" Mind that {result.note}." if result.note else ""
        text = f"{asked}, {effect}, which shows no clear effect.{note} Try again {trial.when}."
        return self._check(trial, Verdict.UNDECIDED, text)

    def _is_alone(self) -> bool:
        groups = ledger_of(self._commander.device).groups.values()
        return all(claim.source == VERIFY for group in groups for claim in group.claims)

    def _usual_cause(self, trial: Trial) -> str:
        control = self._commander.device.controls.get(trial.control)
        return (control and control.if_ignored) or (
            "a setting in the maker's app or another controller has priority; "
            "see the traps on your make's page"
        )

    def _not_tried(self, trial: Trial, reason: str) -> Check:
        return self._check(trial, Verdict.UNDECIDED, f"sunwire did not {trial.plan}: {reason}.")

    def _check(self, trial: Trial, verdict: Verdict, text: str) -> Check:
        return Check(self._id, "command", [trial.control, trial.measured], verdict, text)

    async def _compare_registers(self) -> Check:
        before: Values = {}
        for registers in reversed(self._before.values()):  # The earliest reading of each counts.
            before |= registers
        after: Values = {}
        error = None
        try:
            for control in self._before:
                after |= await self._commander.read_registers(control)
        except (DeviceError, Rejected) as failure:
            error = str(failure)
            verdict, text = Verdict.UNDECIDED, "The registers could not be read again."
        else:
            verdict, text = self._judge_registers(before, after)
        if not self._is_put_back():
            verdict = Verdict.UNDECIDED if verdict is Verdict.RIGHT else verdict
            text += (
                " The trial's end is not confirmed. A running sunwire goes on putting it back; "
                "without one, run `sunwire put-back`."
            )
        return Check(self._id, "put_back", [*self._before], verdict, text, error)

    def _judge_registers(self, before: Values, after: Values) -> tuple[Verdict, str]:
        known = {key: value for key, value in before.items() if value is not None}
        if not known:
            return Verdict.UNDECIDED, (
                "This device tells none of the registers that were written. sunwire has ended its "
                "commands, which may take a few minutes to show."
            )
        changed = [
            f"{key} was {_shown(value)} and is {_shown(after.get(key))}"
            for key, value in known.items()
            if after.get(key) != value
        ]
        if changed and self._was_disturbed:
            return Verdict.UNDECIDED, f"{listed(changed)}, but another command came meanwhile."
        if changed:
            return Verdict.WRONG, f"{listed(changed)}. Check the settings in the maker's app."
        values = ", ".join(f"{key} {_shown(value)}" for key, value in known.items())
        text = f"Every register is as it was: {values}."
        if filled := [key for key in before if key not in known and after.get(key) is not None]:
            text += f" Only {listed(filled)} had no value to return to, and now has a neutral one."
        return Verdict.RIGHT, text


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else re.sub(r"\.0\b", "", json.dumps(value))
