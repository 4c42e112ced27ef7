"""One control, or one group of them, kept at the value that its claims give.

A write is due for three reasons: another claim has come into force, the device would drop the
value unless it is repeated, or the device has lost it. It is tried until the device takes it.

A claim stays on record until its end has been written. So when a timed limit runs out while its
inverter is away, nothing happens at first. Once the inverter answers, the value that is then in
force is written, and only after that does `advance` report the end and drop the claim.
"""

import asyncio
from collections.abc import Awaitable, Callable
from enum import Enum, auto

import structlog
from msgspec import structs

from sunwire.control import evidence
from sunwire.control.claims import POWER_LIMIT, Claim, Setting, in_force, is_final, live, winner
from sunwire.control.delivery import Delivery
from sunwire.control.evidence import Finding
from sunwire.control.expiry import Expiry
from sunwire.control.ledger import Group, Ledger
from sunwire.control.policy import Policy
from sunwire.control.writer import Writer
from sunwire.polling.device import Device
from sunwire.schema.commands import Command, Result
from sunwire.schema.device import Event
from sunwire.schema.errors import DeviceError, OutcomeUnknown, Rejected

Save = Callable[[], Awaitable[None]]

_UNVERIFIED_TRIES = 3  # a device that never shows the value must not be written to for ever
# Repeats within the time after which the device drops a value, so that some may fail.
_REPEATS_PER_KEEP_ALIVE = 4
_REPEATS_PER_REVERT_TIME = 3
_LAPSED = "could not be repeated in time, and is released as soon as the device answers"

log = structlog.get_logger()


class Reason(Enum):
    """Why a write is due."""

    CHANGED = auto()
    REPEAT = auto()
    LOST = auto()


class Reconciler:
    def __init__(
        self, policy: Policy, writer: Writer, ledger: Ledger, group: Group, delivery: Delivery
    ) -> None:
        self.group = group
        self.delivery = delivery
        self._policy = policy
        self._device = policy.device
        self._writer = writer
        self._ledger = ledger
        self._now = asyncio.get_running_loop().time

    @property
    def control(self) -> str:
        return self.group.claims[-1].control

    def check(self, device: Device, now: float) -> None:
        """Compares the record with what `device` shows. No write comes before this."""
        group, delivery = self.group, self.delivery
        finding = evidence.reconcile_with_device(group, device, self._ledger.shows_timer, now)
        if finding is Finding.FOREIGN:
            self._drop_overruled(device)
        elif finding is Finding.UNTOLD:
            self._trust_record()
        else:
            claim = in_force(group.claims, now)
            has_leftover_timer = claim.is_lasting and claim.control in device.reverts_to
            is_held = evidence.shows(device, claim.setting) and not has_leftover_timer
            delivery.written = claim if is_held else None
            delivery.read_back = claim.setting if is_held else None
        group.is_behind = False
        delivery.is_checked = True

    async def take(
        self, command: Command, claims: list[Claim], save: Save, save_now: Save
    ) -> Result:
        """Makes a command's claim, which is the last of `claims`.

        `save` writes the state file if a claim has changed, and `save_now` does so in any case.
        """
        before, claim = self.group.claims, claims[-1]
        if not before:
            self._begin(claims)
        if not is_final(claims):
            # On disk before the write, so that no crash can lose its end.
            self._note_replaced(before)
            self.group.claims = claims
            await save()
        if in_force(claims, self._now()) is not claim:
            if not claim.stream:
                log.info("a lower limit stays in force", device=self._device.id, asked=claim.value)
            return Result("ok", command.value)
        result = await self._write_new_claim(command, claims, before)
        if is_final(claims):
            if _leaves_timed_value(result, before):
                return result  # the device has ignored it, so the earlier command still has to end
            self.group.claims = claims
        self._confirm(claim, result)
        if self.group.also_ours and not is_final(claims) and not claim.stream:
            await save_now()  # or a restart would take what the device made of it for another's
        return result

    def end(self, source: str, then: Setting | None = None) -> None:
        """Lets a source's claim run out now, without an event."""
        claims = self.group.claims
        for index, claim in enumerate(claims):
            if claim.source == source and not claim.is_quiet:
                expiry = Expiry.of(0, self._now())
                claims[index] = structs.replace(claim, expiry=expiry, then=then, is_quiet=True)

    def advance(self, now: float) -> None:
        """Lets time pass. This alone drops claims that have ended, and reports them."""
        for claim in self.group.claims:
            if claim.expiry:
                claim.expiry.follow_wall_clock(now)
        if self._device.error:
            self.delivery.was_away = True
        if self._has_lapsed(now):
            self._release_lapsed()
        if self.delivery.is_checked and self.delivery.written == in_force(self.group.claims, now):
            self._drop_ended(now)

    def reason_to_write(self, now: float) -> Reason | None:
        delivery = self.delivery
        if not (self.group.claims and self._device.online and delivery.is_checked):
            return None
        if delivery.is_postponed(now):
            return None
        claim = in_force(self.group.claims, now)
        if claim != delivery.written:
            return Reason.CHANGED
        if self._is_lost(claim, now):
            return Reason.LOST
        period = self._repeat_period(claim)
        return Reason.REPEAT if period and delivery.is_older_than(period, now) else None

    async def catch_up(self, reason: Reason) -> None:
        """Writes the claim that is in force."""
        delivery = self.delivery
        claim = in_force(self.group.claims, self._now())
        is_routine = reason is Reason.REPEAT or claim.stream is not None
        is_first_try = delivery.attempts == 0
        try:
            result = await self._writer.write(
                Command(*claim.setting),
                claim,
                self.group.claims,
                quietly=is_routine or not is_first_try,
            )
        except (Rejected, DeviceError) as error:
            result = Result.of(error)
        delivery.attempts += 1
        is_second_time = is_routine or reason is Reason.LOST
        has_tried_enough = is_second_time or delivery.attempts >= _UNVERIFIED_TRIES
        if result.status == "ok" or (result.status == "unverified" and has_tried_enough):
            self._confirm(claim, result)
            delivery.result = result
            if reason is Reason.LOST:
                delivery.note_rewrite(self._now())
            return
        if is_first_try and not is_routine:
            what = "restore" if reason is Reason.LOST else "undo"
            self._warn(f"cannot {what} a command yet", control=claim.control, reason=result.error)
        delivery.postpone(self._now())

    def _trust_record(self) -> None:
        """For a device that does not tell the control's value. A reload leaves no doubt."""
        delivery, claims = self.delivery, self.group.claims
        if delivery.written:
            if delivery.read_back and not delivery.was_away:
                self._device.show_written(dict([delivery.read_back]))
            return
        for index, claim in enumerate(claims):
            # The setpoint that a timed one was to return to has lapsed during the stop.
            if (successor := claim.successor()) and self._keep_alive(successor):
                claims[index] = structs.replace(claim, then=self._after_lapse(claim))
        # A stream is the likeliest to have been written last.
        delivery.written = next((claim for claim in claims if claim.stream), winner(claims))
        delivery.was_away = True

    def _after_lapse(self, claim: Claim) -> Setting | None:
        if claim.expiry and claim.control in self._policy.fallback:
            return claim.then
        return Setting(claim.control, self._device.controls[claim.control].release)

    def _begin(self, claims: list[Claim]) -> None:
        """The first of several claims is the owner's value as it was found."""
        is_temporary = claims[0].control in self._device.reverts_to
        is_held = len(claims) > 1 and not is_temporary
        self.delivery.written = claims[0] if is_held else None
        self.delivery.read_back = claims[0].setting if is_held else None
        self.delivery.is_checked = True

    async def _write_new_claim(
        self, command: Command, claims: list[Claim], before: list[Claim]
    ) -> Result:
        claim = claims[-1]
        try:
            return await self._writer.write(command, claim, claims, quietly=bool(claim.stream))
        except (Rejected, DeviceError) as error:
            if isinstance(error, OutcomeUnknown) and not claim.is_lasting:
                self._keep_unsettled(claim, before)
            else:
                self._take_back(claims, before)
            raise

    def _note_replaced(self, before: list[Claim]) -> None:
        """After a crash between the save and the write, the device still shows the last claim."""
        written = self.delivery.written
        if before and written and written.setting not in self.group.also_ours:
            self.group.also_ours.append(written.setting)

    def _keep_unsettled(self, claim: Claim, before: list[Claim]) -> None:
        """It may have landed, so it has to end; and no later than the one that it replaces."""
        for earlier in before:
            if earlier.source == claim.source and earlier.expiry and claim.expiry:
                claim.expiry.due = min(claim.expiry.due, earlier.expiry.due)
        self.delivery.confirm(claim, None, self._now())

    def _take_back(self, claims: list[Claim], before: list[Claim]) -> None:
        """Nothing was written. A claim that was withdrawn during the attempt stays so."""
        withdrawn = [claim.source for claim in claims if claim.is_quiet and claim not in before]
        self.group.claims = before
        for source in withdrawn:
            self.end(source)

    def _confirm(self, claim: Claim, result: Result) -> None:
        read_back = None if result.value is None else Setting(claim.control, result.value)
        self.delivery.confirm(claim, read_back, self._now())
        control = self._device.controls.get(claim.control)
        is_as_asked = evidence.is_same(result.value, claim.value, control.step if control else 0)
        self.group.also_ours = [read_back] if read_back and not is_as_asked else []
        if claim.stream and claim.stream.revert_time:
            self._ledger.shows_timer = claim.control in self._device.reverts_to

    def _drop_overruled(self, device: Device) -> None:
        control = self.control
        if not is_final(self.group.claims):
            self._warn(
                "a command is not undone, since someone has set the control since",
                control=control,
                value=device.present(control),
            )
        self.group.claims = []

    def _drop_ended(self, now: float) -> None:
        in_place = in_force(self.group.claims, now)
        for claim in self.group.claims:
            if claim.has_ended(now):
                if claim.then:
                    self._ledger.asked[claim.then.control] = claim.then.value
                if not claim.is_quiet:
                    self._report_end(claim, in_place)
        self.delivery.result = None
        left = live(self.group.claims, now)
        is_done = is_final(left) and not self._keep_alive(in_place)
        self.group.claims = [] if is_done else left

    def _report_end(self, claim: Claim, in_place: Claim) -> None:
        control, value = claim.then or in_place.setting
        result = self.delivery.result
        if result is None or value != in_place.value:  # it took no write
            result = Result("ok", value)
        outcome = "is back at" if result.status == "ok" else "does not show"
        message = f"{claim.control} ran out; {control} {outcome} {value}"
        details = {"control": control, "value": result.value, "status": result.status}
        self._device.report(Event("command_expired", message, details))

    def _is_lost(self, claim: Claim, now: float) -> bool:
        """Whether the device has forgotten a claim that still runs, and may be written again."""
        running = [each for each in live(self.group.claims, now) if not each.is_lasting]
        if not running:
            return False
        least_gap = max(each.least_gap for each in running)
        return self.delivery.may_rewrite(least_gap, now) and self._has_forgotten(claim, running)

    def _has_forgotten(self, claim: Claim, running: list[Claim]) -> bool:
        device, read_back = self._device, self.delivery.read_back
        control = device.controls.get(claim.control)
        if control and control.is_write_only and self.delivery.was_away:
            return not device.error  # it may have rebooted, and nothing would show that
        if not evidence.tells(device, claim.control):
            return False
        if read_back is None:
            return False  # it was never seen to hold it
        if evidence.shows(device, read_back) or evidence.shows(device, claim.setting):
            return False
        if claim.control == POWER_LIMIT:  # someone else's lower limit keeps ours too
            return bool(device.present(POWER_LIMIT) > winner(running).value)
        return True

    def _repeat_period(self, claim: Claim) -> float | None:
        if keep_alive := self._keep_alive(claim):
            return keep_alive / _REPEATS_PER_KEEP_ALIVE
        if claim.stream and claim.stream.revert_time:
            return claim.stream.revert_time / _REPEATS_PER_REVERT_TIME
        return None

    def _keep_alive(self, claim: Claim) -> float:
        control = self._device.controls.get(claim.control)
        return control.keep_alive if control and claim.value != control.release else 0

    def _has_lapsed(self, now: float) -> bool:
        delivery = self.delivery
        if delivery.written is None or delivery.written_at is None:
            return False
        keep_alive = self._keep_alive(delivery.written)
        return bool(keep_alive) and delivery.is_older_than(keep_alive, now)

    def _release_lapsed(self) -> None:
        """Not every device drops a setpoint by itself, so it is released as well."""
        claim = self.group.claims[-1]
        name = claim.control
        self.delivery.written_at = None
        self.end(claim.source, self._after_lapse(claim))
        self._warn(f"{name} {_LAPSED}")
        self._device.show_written({name: None})
        self._device.report(Event("command_expired", f"{name} {_LAPSED}", {"control": name}))

    def _warn(self, message: str, **details: object) -> None:
        log.warning(message, device=self._device.id, **details)


def _leaves_timed_value(result: Result, before: list[Claim]) -> bool:
    is_timed_value = any(claim.expiry and claim.value == result.value for claim in before)
    return result.status != "ok" and is_timed_value
