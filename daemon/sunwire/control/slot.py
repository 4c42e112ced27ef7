"""One control, or one group of them, kept at the value that its claims give.

It is written when that differs from what was last written, or when the device would drop it, and
again until the device takes it. What another controller did meanwhile is never looked at.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Any

import structlog
from msgspec import structs

from sunwire.control.claims import Claim, explaining, in_force, is_final, live
from sunwire.control.policy import Policy
from sunwire.control.terms import Term
from sunwire.schema.commands import Command, Result, Written
from sunwire.schema.device import Event
from sunwire.schema.errors import DeviceError, Rejected, Unsettled

Write = Callable[[Command], Awaitable[Written]]

_RETRY_DELAYS = (1, 2, 5, 10, 20)
_UNVERIFIED_TRIES = 3  # a device that never shows the value must not be written to for ever
_UNVERIFIED = (
    "the device took the write but does not show the value; "
    "another controller may have priority, or the point cannot be read or written"
)
_LAPSED = "could not be repeated in time, and is released as soon as the device answers"

log = structlog.get_logger()


class Slot:
    def __init__(
        self, policy: Policy, write: Write, claims: list[Claim], has_crashed: bool = False
    ) -> None:
        """`claims` is the list in the state file."""
        self.claims, self._has_crashed = claims, has_crashed
        self.alive_at = math.inf  # when the device last took a value, for those that it drops
        self._policy, self._device, self._write = policy, policy.device, write
        self._now = asyncio.get_running_loop().time
        self._log = log.bind(device=policy.device.id)
        self._written = in_force(claims, -math.inf) if claims else None
        self._written_at = self._retry_at = -math.inf
        self._attempts = 0
        self._is_outdated = any(claim.guard for claim in claims)

    async def take(self, command: Command, claims: list[Claim], save: Callable[[], Any]) -> Result:
        """Makes a command's claim, which is the last of `claims`."""
        before, claim = [*self.claims], claims[-1]
        self._written = self._written if before else claims[0]
        if not is_final(claims):  # on disk before the write, so that no crash can lose its end
            self.claims[:] = claims
            await save()
        if in_force(claims, self._now()) is not claim:
            if not claim.guard:
                self._log.info("a lower limit stays in force", asked=command.value)
            return Result("ok", command.value)
        try:
            result = await self._put(command, claims, claim, quietly=bool(claim.guard))
        except (Rejected, DeviceError) as error:
            if not isinstance(error, Unsettled) or is_final([claim]):
                self.claims[:] = before
                raise
            # It may have landed, so it has to end; and no later than the one that it replaces.
            for earlier in before:
                if earlier.source == claim.source and earlier.term and claim.term:
                    claim.term.due = min(claim.term.due, earlier.term.due)
            self._confirm(claim)
            raise
        is_ignored = result.status != "ok" and any(
            c.term and c.value == result.value for c in before
        )
        if not (is_ignored and is_final(claims)):  # else the earlier command still has to end
            self.claims[:] = claims
            self._confirm(claim)
        return result

    def end(self, source: str, then: tuple[str, Any] | None = None) -> None:
        for index, claim in enumerate(self.claims):
            if claim.source == source and not claim.is_quiet:
                term = Term.of(0, self._now())
                self.claims[index] = structs.replace(claim, term=term, then=then, is_quiet=True)

    def refresh(self) -> None:
        """Lets time pass. After a restart, the device knows a guarded claim's value better."""
        for claim in self.claims:
            if claim.term:
                claim.term.follow_wall_clock(self._now())
        if self._is_outdated and self._device.online:
            self._is_outdated, guarded = False, next(each for each in self.claims if each.guard)
            control = self._device.controls.get(guarded.control)
            if control is None or (value := self._device.present(guarded.control)) is None:
                self._written, self._written_at = guarded, math.inf
            else:
                self.claims[:] = explaining(self.claims, value, control.step, self._has_crashed)
                winner = in_force(self.claims, -math.inf)
                # A guard that ran out meanwhile has lifted the other claims' limits too.
                self._written = None if value > winner.value + control.step else winner
        keep_alive = self._written and self._keep_alive(self._written)
        if keep_alive and self.claims and self.alive_at <= self._now() - keep_alive:
            self._lapse(self.claims[-1])

    def is_due(self) -> bool:
        if not (self.claims and self._device.online) or (now := self._now()) < self._retry_at:
            return False
        claim = in_force(self.claims, now)
        period = self._keep_alive(claim) / 4 or claim.guard / 3
        return claim != self._written or bool(period and now >= self._written_at + period)

    async def catch_up(self) -> Result:
        claim = in_force(self.claims, self._now())
        is_repeat = claim == self._written or bool(claim.guard)
        try:
            command = self._policy.check_value(Command(claim.control, claim.value))
            result = await self._put(command, self.claims, claim, is_repeat or self._attempts > 0)
        except (Rejected, DeviceError) as error:
            result = Result.of(error)
        self._attempts += 1
        is_enough = is_repeat or self._attempts >= _UNVERIFIED_TRIES
        if result.status == "ok" or (result.status == "unverified" and is_enough):
            self._confirm(claim)
        else:
            if self._attempts == 1 and not is_repeat:
                self._log.warning(
                    "cannot undo a command yet", control=claim.control, reason=result.error
                )
            self._retry_at = self._now() + _RETRY_DELAYS[: self._attempts][-1]
        return result

    def close(self, result: Result | None) -> None:
        """Drops the claims whose end has been written, and all of them once nothing is due."""
        now = self._now()
        if (
            not self.claims
            or self._is_outdated
            or self._written != (winner := in_force(self.claims, now))
        ):
            return
        for claim in self.claims:
            if claim.has_ended(now) and claim.then:
                self._policy.asked[claim.then[0]] = claim.then[1]
            if claim.has_ended(now) and not claim.is_quiet:
                control, value = claim.then or (winner.control, winner.value)
                status, shown, _ = (
                    result if result and value == winner.value else ("ok", value, None)
                )
                outcome = "is back at" if status == "ok" else "does not show"
                message = f"{claim.control} ran out; {control} {outcome} {value}"
                details = {"control": control, "value": shown, "status": status}
                self._device.report(Event("command_expired", message, details))
        left = live(self.claims, now)
        self.claims[:] = [] if is_final(left) and not self._keep_alive(winner) else left

    def _keep_alive(self, claim: Claim) -> float:
        control = self._device.controls.get(claim.control)
        return control.keep_alive if control and claim.value != control.release else 0

    def _lapse(self, claim: Claim) -> None:
        """Not every device drops a setpoint by itself, so it is released as well."""
        name, self._written_at, self.alive_at = claim.control, -math.inf, math.inf
        is_fallback = claim.term and name in self._policy.fallback
        self.end(
            claim.source, claim.then if is_fallback else (name, self._device.controls[name].release)
        )
        self._log.warning(f"{name} {_LAPSED}")
        self._device.show_written({name: None})
        self._device.report(Event("command_expired", f"{name} {_LAPSED}", {"control": name}))

    def _confirm(self, claim: Claim) -> None:
        self._written = claim
        self._written_at = self.alive_at = self._now()
        self._attempts, self._retry_at = 0, -math.inf

    async def _put(
        self, command: Command, claims: list[Claim], claim: Claim, quietly: bool
    ) -> Result:
        """A device with a timer of its own is told when to return, and to what."""
        left = claim.term and max(claim.term.due - self._now(), 1)
        if lifetime := claim.guard or command.lifetime or left:
            after = in_force([each for each in claims if not each.guard], math.inf)
            then = after.value if after.control == claim.control else None
            command = command._replace(lifetime=lifetime, then=then)
        note = self._log.debug if quietly else self._log.info
        asked = {"control": command.control, "asked": command.value, "lifetime": command.lifetime}
        try:
            written = await self._write(command)
        except (Rejected, DeviceError) as error:
            note("write failed", **asked, reason=str(error))
            raise
        except Exception as error:  # noqa: BLE001 - one driver's bug must not stop the others
            self._log.exception("internal error; please report this", **asked)
            raise Unsettled(f"internal error: {error!r}") from None
        value = written.values.get(command.control)
        note("written", **asked, read_back=value, verified=written.verified)
        self._device.show_written(written.values)
        return Result("ok", value) if written.verified else Result("unverified", value, _UNVERIFIED)
