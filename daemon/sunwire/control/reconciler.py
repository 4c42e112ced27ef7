"""One control, or one group of them, kept at the value that its claims give.

A write is due for three reasons: another claim has come into force, the device would drop the
value unless it is repeated, or the device has lost it. It is tried until the device takes it.

A claim stays on record until its end has been written. Say the owner's 30 % runs out at 22:00,
while the inverter sleeps. From then on `in_force` gives the 100 % that follows it, but
`reason_to_write` gives nothing for a device that is away. At 06:00 the inverter answers, the reason
is CHANGED, and 100 is written. Only then does `advance` send `command_expired` and drop the claim.

The claim is in the state file, so it outlasts a restart during the night; see `Ledger.resume`. But
then `compare_with` comes before the write. If the inverter shows 100 already, only the event is
left to send. If it shows some third value, the claim is dropped with a warning.

A reconciler keeps nothing itself. All is in the group, which is saved, and in the delivery. New
claims come from `intake`.
"""

import asyncio
from enum import Enum, auto

import structlog
from msgspec import structs

from sunwire.control import evidence
from sunwire.control.claims import Claim, Setting, all_lasting, in_force, standing
from sunwire.control.comparison import Comparison
from sunwire.control.delivery import Delivery
from sunwire.control.expiry import Expiry
from sunwire.control.ledger import Group, Ledger
from sunwire.control.policy import Policy
from sunwire.control.writer import Writer
from sunwire.polling.device import Device
from sunwire.schema.commands import REPEATS_PER_REVERT_TIME, Command, Result
from sunwire.schema.device import Event
from sunwire.schema.errors import DeviceError, PartlyWritten, Rejected

# A device that takes a write and never shows the value must not be written to for ever.
_UNVERIFIED_TRIES = 3
# A setpoint is repeated so often within the time after which it lapses, so that some may fail.
# Where a repeat may wear the device's memory, one fewer has to do.
_REPEATS_PER_KEEP_ALIVE = 4
_WEARING_REPEATS_PER_KEEP_ALIVE = 3
_LAPSED = "could not be repeated in time, and is released as soon as the device answers"
_OVERRULED = "has been ended or changed on the device, and is no longer repeated"

log = structlog.get_logger()


class Reason(Enum):
    """Why a write is due."""

    CHANGED = auto()  # Another claim is in force than the one that was written.
    REPEAT = auto()  # The device's own timer would drop the value.
    LOST = auto()  # The device no longer has the value, as after a reboot.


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

    def compare_with(self, device: Device, now: float) -> None:
        """No write comes before this. `device` may be a copy that shows more controls."""
        Comparison(self._policy, self._ledger, self.group, self.delivery).make(device, now)

    # Claims end.

    def withdraw(self, source: str, then: Setting | None = None) -> None:
        """Lets a source's claim run out now. It stays on record until its end has been written."""
        claims = self.group.claims
        for index, claim in enumerate(claims):
            if claim.source == source and not claim.is_withdrawn:
                expiry = Expiry.of(0, self._now())
                claims[index] = structs.replace(claim, expiry=expiry, then=then, is_withdrawn=True)

    def advance(self, now: float) -> None:
        """Lets time pass. Ended claims are dropped once the device holds the value in force."""
        for claim in self.group.claims:
            if claim.expiry:
                claim.expiry.follow_wall_clock(now)
        if self._device.error:
            self.delivery.may_have_rebooted = True
        if self._has_lapsed(now):
            self._release_lapsed()
        elif self._is_overruled():
            self._stop_repeating()
            return
        is_in_place = self._is_held(in_force(self.group.claims, now))
        if self.delivery.is_compared and is_in_place:
            self._drop_ended(now)

    def _drop_ended(self, now: float) -> None:
        """The device holds the claim in force, so nothing is owed for those that have ended."""
        in_place = in_force(self.group.claims, now)
        ended = [claim for claim in self.group.claims if claim.has_ended(now)]
        for claim in ended:
            if claim.then:
                self._ledger.asked[claim.then.control] = claim.then.value
            if not claim.is_withdrawn:
                self._report_expiry(claim, in_place)
        self.delivery.result = None
        left = standing(self.group.claims, now)
        is_done = all_lasting(left) and not self._policy.keep_alive(in_place)
        self.group.claims = [] if is_done else left

    def _report_expiry(self, claim: Claim, in_place: Claim) -> None:
        control, value, _ = claim.then or in_place.setting
        result = self.delivery.result
        if result is None or value != in_place.value:
            # The end took no write, since the device had the value or a lower limit is in force.
            result = Result("ok", value)
        outcome = "is back at" if result.status == "ok" else "does not show"
        goal = "its former setting" if value is None else value
        message = f"{claim.control} ran out; {control} {outcome} {goal}"
        details = {"control": control, "value": result.value, "status": result.status}
        self._device.report(Event("command_expired", message, details))

    # A write falls due without a new command.

    def reason_to_write(self, now: float) -> Reason | None:
        delivery = self.delivery
        may_write = self._device.online and delivery.is_compared and not delivery.is_postponed(now)
        if not self.group.claims or not may_write:
            return None
        claim = in_force(self.group.claims, now)
        if not self._is_held(claim):
            return Reason.CHANGED
        if self._is_lost(claim, now):
            return Reason.LOST
        period = self._repeat_period(claim)
        if period and delivery.is_older_than(period, now):
            return Reason.REPEAT
        return None

    async def write_claim_in_force(self, reason: Reason) -> None:
        """If this fails, `reason_to_write` gives its reason again after a delay."""
        delivery, claims = self.delivery, self.group.claims
        claim = in_force(claims, self._now())
        is_routine = reason is Reason.REPEAT or claim.stream is not None
        is_worth_logging = not is_routine and delivery.attempts == 0
        command = Command(claim.control, claim.value, registers=claim.registers)
        try:
            result = await self._writer.write(command, claim, claims, quietly=not is_worth_logging)
        except (Rejected, DeviceError) as error:
            result = Result.of(error)
            if isinstance(error, PartlyWritten):
                self.group.is_partly_written = True
        delivery.attempts += 1
        if self._is_good_enough(result, reason, is_routine):
            self.note_written(claim, result)
            delivery.result = result
            if reason is Reason.LOST:
                delivery.note_rewrite(self._now())
            return
        if is_worth_logging:
            is_an_end = any(each.has_ended(self._now()) for each in claims)
            what = "undo" if is_an_end else "restore"
            self._warn(f"cannot {what} a command yet", control=claim.control, reason=result.error)
        delivery.postpone(self._now())

    def _is_good_enough(self, result: Result, reason: Reason, is_routine: bool) -> bool:
        if result.status != "unverified":
            return result.status == "ok"
        # A value that is written again and again anyway needs no further tries of its own.
        return is_routine or reason is Reason.LOST or self.delivery.attempts >= _UNVERIFIED_TRIES

    def note_written(self, claim: Claim, result: Result) -> None:
        read_back = None if result.value is None else Setting(claim.control, result.value)
        self.delivery.note_written(claim, read_back, self._now())
        self.group.is_partly_written = False
        is_as_asked = self._is_value_of(claim, result.value)
        self.group.also_ours = [read_back] if read_back and not is_as_asked else []
        if claim.stream and claim.stream.revert_time:
            self._ledger.shows_timer = claim.control in self._device.hints.reverts_to

    def _is_held(self, claim: Claim) -> bool:
        return claim == self.delivery.written and not self.group.is_partly_written

    def _is_value_of(self, claim: Claim, shown: object) -> bool:
        control = self._device.controls.get(claim.control)
        return evidence.is_same(shown, claim.value, control.step if control else 0)

    def _is_lost(self, claim: Claim, now: float) -> bool:
        """Whether the device has forgotten the claim in force, and may be written again.

        An owner's lasting claim alone is not restored, so as not to fight another controller.
        """
        running = [each for each in standing(self.group.claims, now) if not each.is_lasting]
        if not running:
            return False
        if not self.delivery.may_rewrite(max(each.least_gap for each in running), now):
            return False
        return evidence.has_forgotten(self._device, claim, running, self.delivery)

    def _repeat_period(self, claim: Claim) -> float | None:
        if keep_alive := self._policy.keep_alive(claim):
            if self._device.controls[claim.control].may_wear:
                return keep_alive / _WEARING_REPEATS_PER_KEEP_ALIVE
            return keep_alive / _REPEATS_PER_KEEP_ALIVE
        if claim.stream and claim.stream.revert_time:
            return claim.stream.revert_time / REPEATS_PER_REVERT_TIME
        return None

    # Some setpoints, such as a BatteryInvert's, lapse in the device unless they are repeated.

    def _has_lapsed(self, now: float) -> bool:
        delivery = self.delivery
        if delivery.written is None or delivery.written_at is None:
            return False
        keep_alive = self._policy.keep_alive(delivery.written)
        return keep_alive > 0 and delivery.is_older_than(keep_alive, now)

    def _release_lapsed(self) -> None:
        """Not every device drops a setpoint by itself, so it is released as well."""
        claim = self.group.claims[-1]
        name = claim.control
        self.delivery.written_at = None  # Otherwise it would be found to lapse again and again.
        self.withdraw(claim.source, self._policy.setting_after_lapse(claim))
        self._device.show_written({name: None})
        self._report_early_end(name, _LAPSED)

    def _is_overruled(self) -> bool:
        """Whether a lasting setpoint has been ended or changed, as in the maker's app."""
        claims = self.group.claims
        claim = claims[-1]
        is_repeated = all_lasting(claims) and self._policy.keep_alive(claim) > 0
        if not is_repeated or not self._device.online or not self._is_held(claim):
            return False
        is_told = not self._device.controls[claim.control].is_write_only
        return is_told and evidence.is_overruled(self._device, claim, self.delivery)

    def _stop_repeating(self) -> None:
        """The next repeat may be hours away, and would then force the battery out of the blue."""
        name = self.control
        self.group.claims = []
        self._report_early_end(name, _OVERRULED)

    def _report_early_end(self, name: str, cause: str) -> None:
        self._warn(f"{name} {cause}")
        self._device.report(Event("command_expired", f"{name} {cause}", {"control": name}))

    def _warn(self, message: str, **details: object) -> None:
        log.warning(message, device=self._device.id, **details)
