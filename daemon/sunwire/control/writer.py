"""One look and one write, with the device's own timer set and the outcome logged."""

import asyncio
import contextlib
from collections.abc import Awaitable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

import structlog

from sunwire.control.claims import OWNER, POWER_LIMIT, Claim
from sunwire.control.ledger import Group
from sunwire.control.wear import Wear
from sunwire.polling.device import Device
from sunwire.schema.commands import Command, Result, Written
from sunwire.schema.errors import DeviceError, OutcomeUnknown, Rejected
from sunwire.schema.look import Look, release_of

_UNVERIFIED = (
    "the device took the write but does not show the value; "
    "another controller may have priority, or the point cannot be read or written"
)
_MAY_BE_OLD = (
    "the device took the write but does not show the value; a dongle's read-back can be minutes "
    "old, so watch the state, or else another controller may have priority"
)

log = structlog.get_logger()


class Actuator(Protocol):
    """The way to a device."""

    def hold(self) -> AbstractAsyncContextManager[None]:
        """Keeps everyone else off the device's line."""

    async def look(self, control: str) -> Look:
        """Makes sure of the unit, and reads the control, even if `access` no longer allows it."""

    def note_write(self, written: Written) -> None: ...


class Writer:
    def __init__(self, device: Device, actuator: Actuator, wear: Wear) -> None:
        self.hold = actuator.hold
        self._wear = wear
        self._device = device
        self._actuator = actuator
        self._now = asyncio.get_running_loop().time

    @contextlib.contextmanager
    def supervised(self) -> Iterator[None]:
        """One driver's bug must not stop the others."""
        try:
            yield
        except (Rejected, DeviceError):
            raise
        except Exception as error:
            log.exception("internal error; please report this", device=self._device.id)
            raise OutcomeUnknown(f"internal error: {error!r}") from None

    async def look(self, control: str) -> Look:
        return await self._actuator.look(control)

    def command_for(
        self, look: Look, claim: Claim, group: Group, claims: Sequence[Claim], asked: Command | None
    ) -> Command:
        """The write for `claim`, which is in force among `claims`. `asked` is a new command.

        A device with a timer of its own is told when to return, and to what.
        """
        # A timed release of what no claim has set overwrites a setting like any other command.
        is_end = claim.setting == release_of(look.controls) and (claim.is_lasting or group.is_owed)
        is_protective = claim.control == POWER_LIMIT and claim.source != OWNER
        command = (asked or Command(claim.control, claim.value))._replace(
            stream=claim.stream,
            must_end=not claim.is_lasting,
            is_never_refused=is_end or is_protective,
        )
        if claim.stream:
            lifetime = claim.stream.revert_time
        elif claim.expiry:
            # A revert time of 0 would mean for ever, so at least a second is left.
            lifetime = command.lifetime or max(claim.expiry.due - self._now(), 1)
        else:
            return command
        at_last = [each for each in claims if not (each.expiry or each.stream)]
        after = group.setting_among(at_last) or look.unwritten().former
        then = after.value if after and after.control == claim.control else None
        return command._replace(lifetime=lifetime, then=then)

    async def write(self, look: Look, command: Command, claim: Claim, *, quietly: bool) -> Written:
        """Raises OutcomeUnknown if the write may have landed, and any other error if it has not."""
        asked = {"asked": command.value, "lifetime": command.lifetime}
        with self._wear.counting(command.control, claim):
            return await self._logged(look.write(command), command.control, asked, quietly)

    async def put_back(self, look: Look, control: str, *, quietly: bool) -> Written:
        former = look.record.former if look.record else None
        asked = {"asked": former.value if former else None, "lifetime": None}
        with self._wear.counting(control, None):
            return await self._logged(look.put_back(), control, asked, quietly)

    async def _logged(
        self, write: Awaitable[Written], control: str, asked: dict[str, object], quietly: bool
    ) -> Written:
        device_log = log.bind(device=self._device.id)
        note = device_log.debug if quietly else device_log.info
        try:
            written = await write
        except (Rejected, DeviceError) as error:
            note("write failed", control=control, **asked, reason=str(error))
            raise
        value = written.values.get(control)
        note("written", control=control, **asked, read_back=value, verified=written.verified)
        self._actuator.note_write(written)
        self._device.hints = written.update_hints(self._device.hints)
        self._device.show_written(written.values)
        return written


def result_of(written: Written, control: str) -> Result:
    value = written.values.get(control)
    if written.verified:
        return Result("ok", value, note=written.note)
    may_be_old = control in written.hints.believed
    return Result("unverified", value, _MAY_BE_OLD if may_be_old else _UNVERIFIED, written.note)
