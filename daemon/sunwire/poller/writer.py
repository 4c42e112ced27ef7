"""One write: carried out, logged, published, and repeated if the device would drop it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any

import structlog

from sunwire.poller.device import Device
from sunwire.schema.commands import Command, Result, Written
from sunwire.schema.device import Event
from sunwire.schema.errors import DeviceError, Rejected, Unsettled

_REPEATS_PER_KEEP_ALIVE = 4
_RETRY = 2
_UNVERIFIED = (
    "the device took the write but does not show the value; "
    "another controller may have priority, or the point cannot be read or written"
)

log = structlog.get_logger()


@dataclass
class _Standing:
    command: Command
    serial_number: str | None  # of the unit that it was meant for
    repeat_at: float
    lapses_at: float


class Writer:
    def __init__(
        self,
        device: Device,
        write: Callable[[Command], Awaitable[Written]],
        hold: Callable[[], AbstractAsyncContextManager[Any]],
    ) -> None:
        self.hold = hold
        self.standing: dict[str, _Standing] = {}
        self._device = device
        self._write = write
        self._now = asyncio.get_running_loop().time
        self._log = log.bind(device=device.id)

    async def write(self, command: Command, *, quietly: bool = False) -> Result:
        """Call this while holding the line."""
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
        self.keep_alive(command)
        return Result("ok", value) if written.verified else Result("unverified", value, _UNVERIFIED)

    def keep_alive(self, command: Command, *, at_once: bool = False) -> None:
        control, now = self._device.controls.get(command.control), self._now()
        self.standing.pop(command.control, None)
        if control and control.keep_alive and command.value != control.release:
            wait = 0 if at_once else control.keep_alive / _REPEATS_PER_KEEP_ALIVE
            self.standing[command.control] = _Standing(
                command, self._serial_number(), now + wait, now + control.keep_alive
            )

    async def repeat_standing(self) -> None:
        for name, standing in list(self.standing.items()):
            now = self._now()
            if now >= standing.lapses_at:
                del self.standing[name]
                message = f"{name} could not be repeated in time, so the device has dropped it"
                self._log.warning(message)
                self._device.show_written({name: None})
                self._device.report(Event("command_expired", message, {"control": name}))
            elif now >= standing.repeat_at and self._device.online:
                standing.repeat_at = now + _RETRY
                with contextlib.suppress(Rejected, DeviceError):
                    async with self.hold():
                        if standing.serial_number == self._serial_number():
                            await self.write(standing.command, quietly=True)
                        else:
                            del self.standing[name]

    def _serial_number(self) -> str | None:
        return self._device.identity.serial_number if self._device.identity else None
