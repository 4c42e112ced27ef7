"""What every unit on a ring has: a type, and measurements that it may not support."""

from collections import deque
from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from sunwire.drivers.base import Driver, Link, Purpose
from sunwire.drivers.fronius_ifp.queries import Measurement
from sunwire.drivers.fronius_ifp.ring import Client, Interface
from sunwire.drivers.fronius_ifp.support import Support
from sunwire.protocol import ifp
from sunwire.protocol.ifp import Frame
from sunwire.schema.device import Reading
from sunwire.schema.errors import DeviceError, LineDown, NoAnswer, Refused
from sunwire.schema.fields import Field, Values

_DEVICE_TYPE, STATE_CODE = 0x02, 0x38
_NOT_ACTIVE = 0xFF
_STATISTICS_PER_POLL = 2
ABSENT = "the ring has no such device, or it is asleep; check `unit` against its IG number"


class Options(Struct, frozen=True):
    kind: Literal["inverter", "sensor_card"] = "inverter"
    error_forwarding: bool = False
    temperature_unit: Literal["celsius", "fahrenheit"] = "celsius"
    rated_power: Annotated[float, Meta(gt=0)] | None = None


class Unit(Driver):
    device: int
    table: Mapping[int, Measurement]
    _interface: Interface

    def __init__(self, link: Link, options: Options) -> None:
        self._link = link
        self._options = options
        self._client = Client(link)
        if link.purpose.has_next_poll:
            self._client.ring.listeners[self.device, link.unit] = link.notify
        self._support = Support()
        self._type: int | None = None
        self._was_slow = False
        self._errors: dict[int, int] = {}  # of this poll, by command
        self._live = [command for command, each in self.table.items() if each.every_poll]
        self._statistics = deque(command for command in self.table if command not in self._live)
        self._kept = {self.table[command].key for command in self._statistics}

    def close(self) -> None:
        self._client.ring.listeners.pop((self.device, self._link.unit), None)

    async def read_all(self) -> Values:
        return await self._client.describe(self._interface)

    @property
    def _own_fields(self) -> dict[str, Field]:
        return {each.key: each.field for each in self.table.values() if each.field}

    async def _ask(
        self, command: int, size: int | None, data: bytes = b"", *, once: bool = False
    ) -> bytes | None:
        frame = Frame(self.device, self._link.unit, command, data)
        return await self._client.ask(frame, size, once=once)

    async def _check_presence(self) -> None:
        if await self._ask(_DEVICE_TYPE, 1) in (None, bytes([_NOT_ACTIVE])):
            raise DeviceError(ABSENT)

    async def _identify_type(self) -> int:
        self._interface = await self._client.interface()
        data = await self._ask(_DEVICE_TYPE, 1)
        if data is None or data[0] == _NOT_ACTIVE:
            raise DeviceError(ABSENT)
        if data[0] != self._type:
            self._type = data[0]
            self._support = Support()
        return data[0]

    async def _try(self, command: int, size: int, data: bytes = b"") -> bytes | None:
        """The answer to a query that the unit may not support."""
        if command not in self._support:
            return None
        reply = await self._reply_if_any(command, size, data)
        if reply is None or len(reply) != size or not reply.startswith(data):
            self._support.failed(command, self._errors.get(command))
            return None
        self._support.proven.add(command)
        return reply

    async def _reply_if_any(self, command: int, size: int, data: bytes) -> bytes | None:
        """None after a refusal or a silence that concerns only this query."""
        # The later firmware's layouts are not certain, so a reply of any length is heard.
        expected = size if command in self.table else None
        # Without its state code, a dusk would pass for a fault.
        repeats = command in self._support.proven or command == STATE_CODE
        try:
            return await self._ask(command, expected, data, once=not repeats)
        except Refused as error:
            if error.code == ifp.DUPLICATE_NUMBER:
                raise
            self._errors[command] = error.code
        except LineDown:
            raise
        except NoAnswer:
            # Some units ignore what they do not know. Or else this one has just gone.
            await self._check_presence()
            self._was_slow = True
        return None

    async def _measure(self, commands: list[int], values: Values) -> None:
        for command in commands:
            measurement = self.table[command]
            if data := await self._try(command, 3):
                value = ifp.number(data, signed=measurement.signed)
                if value is not None and measurement.divisor > 1:
                    value = round(value / measurement.divisor, 2)
                if value is not None:
                    values[measurement.key] = value

    def _due_statistics(self) -> list[int]:
        wanted = [command for command in self._statistics if command in self._support]
        if self._link.purpose is Purpose.ONCE or not wanted:
            return wanted
        due = wanted[:_STATISTICS_PER_POLL]
        done = self._statistics.index(due[-1]) + 1
        self._statistics.rotate(-done)  # The next poll goes on after these.
        return due

    def _reading(self, values: Values, due: list[int], *also_kept: str) -> Reading:
        kept = self._kept.difference(self.table[command].key for command in due)
        return Reading(values, kept.union(also_kept))
