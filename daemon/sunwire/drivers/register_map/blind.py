"""A look at controls whose keys are all `sent`, so that they are written blindly.

An SMA, a Kostal and a SolaX take a command for a while, and then return to their own settings. So
there is nothing to save. Each action is written whole, and is remembered in place of a read-back.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from sunwire.drivers.register_map.actions import Action
from sunwire.drivers.register_map.amounts import number_for, timer_of
from sunwire.drivers.register_map.conditions import holds
from sunwire.drivers.register_map.sender import Sender
from sunwire.drivers.register_map.sent import Sent
from sunwire.drivers.register_map.snapshot import Snapshot
from sunwire.drivers.register_map.write_memory import WriteMemory
from sunwire.drivers.writing import after_a_write
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import SETPOINT
from sunwire.schema.errors import OutcomeUnknown, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.look import release_of
from sunwire.schema.overwritten import Doubt, Overwritten, Setting
from sunwire.schema.value_look import ValueLook


class _Request(NamedTuple):
    address: int
    data: bytes

    @property
    def end(self) -> int:
        return self.address + len(self.data) // 2


class BlindLook(ValueLook):
    def __init__(
        self,
        shown: Snapshot,
        read_again: Callable[[], Awaitable[Snapshot]],
        sender: Sender,
        memory: WriteMemory,
        sent: Sent,
    ) -> None:
        super().__init__(shown.controls, shown.values, self._carry_out)
        self._shown = shown
        self._map = shown.map
        self._read_again = read_again
        self._sender = sender
        self._memory = memory
        self._sent = sent

    @property
    def registers(self) -> Values:
        return {}  # What it shows is only what was sent.

    async def write(self, command: Command) -> Written:
        try:
            return await super().write(command)
        except OutcomeUnknown:
            # No reading will tell, so even an untimed command is taken back.
            if not self.is_owed:
                self.record = Overwritten(self._found(), (command.setting,), {}, Doubt.UNANSWERED)
            raise

    def note_on(self, setting: Setting) -> str | None:
        action = self._shown.action_for(setting)
        return "; ".join(action.notes_that_hold(self._shown.evaluation.value)) or None

    def _found(self) -> Setting | None:
        """Whatever else it shows is a command of sunwire's own, which needs its claim to go on."""
        return release_of(self.controls) or super()._found()

    def _is_explained_by(self, record: Overwritten) -> bool:
        """What is remembered is nobody else's doing. Only a SolaX can show a mode of another's."""
        is_remembered = not self._shown.is_custom or self.values.get(SETPOINT) is not None
        return is_remembered or super()._is_explained_by(record)

    def _checked(self, command: Command) -> Command:
        command = super()._checked(command)
        return command._replace(value=self.controls[command.control].rounded(command.value))

    async def _carry_out(self, command: Command) -> Written:
        sent = self._sent
        action = self._shown.action_for(command.setting)
        values = self._values_for(action, command)
        requests = self._requests(values)
        notes = [self.note_on(command.setting)]
        is_for_battery = self.controls[command.control].group is not None
        self._memory.note_commanded(self.controls)
        ceased = (self._shown.registers.keys() & sent.values.keys()) - values.keys()
        wait = sent.wait_before(values) if requests else 0
        if wait:
            notes.append(
                f"this is written in about {wait:.0f} s, since any write before then would keep "
                "the last command alive in the device"
            )
        elif requests:
            await self._send_all(requests, values)
            sent.note_written()
        sent.cease(ceased)
        # A battery's command shows once it acts. A limit has to stay known through a restart.
        if not (wait and is_for_battery):
            sent.remember(values, is_for_battery=is_for_battery)
        with after_a_write():
            after = await self._read_again()
        return Written(
            not wait and after.values[command.control] == command.value,
            after.values,
            note="; ".join(filter(None, notes)) or None,
            timer=timer_of(action, command, self._map),
            is_postponed=bool(wait),
        )

    def _values_for(self, action: Action, command: Command) -> dict[str, float]:
        """A write may take a key that depends on the earlier ones."""
        values: dict[str, float] = {}
        for write in action.writes:
            known = self._shown.with_registers(values).evaluation
            values[write.key] = number_for(write, command, self._map, known)
        return values

    def _requests(self, values: dict[str, float]) -> list[_Request]:
        may_join = self._map.header.write_function == 16
        requests: list[_Request] = []
        for key in filter(self._map.has_address, values):
            request = self._request(key, values[key])
            if may_join and requests and requests[-1].end == request.address:
                last = requests.pop()
                request = _Request(last.address, last.data + request.data)
            requests.append(request)
        return requests

    def _request(self, key: str, value: float) -> _Request:
        """A key has several entries where a setting of the device decides its word order."""
        for entry in self._map.registers[key]:
            data = entry.encode(value)
            is_right = holds(entry.when, self._shown.evaluation.value)
            if is_right and data and entry.address is not None:
                return _Request(entry.address, data)
        raise Rejected(f"{value:g} does not fit the register of {key}")

    async def _send_all(self, requests: list[_Request], values: dict[str, float]) -> None:
        try:
            for index, request in enumerate(requests):
                with after_a_write(has_written=index > 0):
                    await self._sender.send_blindly(*request)
        except (OutcomeUnknown, asyncio.CancelledError):
            # Nobody will repeat what may have landed, so it must not be kept alive either.
            self._sent.cease(values.keys() - self._sent.values.keys())
            raise
