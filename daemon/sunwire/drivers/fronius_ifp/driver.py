"""The `fronius_ifp` driver."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Mapping
from typing import Annotated, Literal

import structlog
from msgspec import Meta, Struct, structs

from sunwire.drivers import fronius_states
from sunwire.drivers.base import Driver, Family, Link, Purpose
from sunwire.drivers.fronius_ifp import models, queries
from sunwire.drivers.fronius_ifp.queries import Measurement
from sunwire.drivers.fronius_ifp.ring import OBEYED, VERSION, Client, Interface, dotted
from sunwire.drivers.fronius_ifp.support import Support
from sunwire.protocol import ifp
from sunwire.protocol.ifp import Frame
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import CONTROLS
from sunwire.schema.device import Identity, Reading
from sunwire.schema.errors import Changed, DeviceError, LineDown, NoAnswer, OutcomeUnknown, Refused
from sunwire.schema.fields import Field, Values
from sunwire.schema.numbers import mean

_DEVICE_TYPE, _FINE_ENERGY, _ABILITIES, _POWER_LIMIT = 0x02, 0x36, 0xBD, 0x9F
_STATUS, _STATE_CODE, _FAILURE = 0x37, 0x38, 4
_NOT_ACTIVE = 0xFF
_CAN_REDUCE_POWER = 0b1  # in the reply to _ABILITIES
_STANDBY_BELOW = 10  # %; a lower limit forces standby
_STATISTICS_PER_POLL = 2
_STATUSES = {  # status and vendor_status
    1: ("starting", "Starting"),
    2: ("running", "Operating"),
    3: ("standby", "Manual standby"),
    _FAILURE: ("fault", "Failure"),
}
_PHASE_VOLTAGES = ("ac_voltage_l1", "ac_voltage_l2", "ac_voltage_l3")
_HIGHEST_PHASE_VOLTAGE = 340  # V; between two phases there are about 400
_ABSENT = "the ring has no such device, or it is asleep; check `unit` against its IG number"

log = structlog.get_logger()


class Options(Struct, frozen=True):
    kind: Literal["inverter", "sensor_card"] = "inverter"
    error_forwarding: bool = False
    temperature_unit: Literal["celsius", "fahrenheit"] = "celsius"
    rated_power: Annotated[float, Meta(gt=0)] | None = None


class _Forwarding(Struct, omit_defaults=True):
    """A section of the unit's record."""

    forwards_errors: bool = False  # sunwire has turned that on, and so is the one to turn it off.


class _Unit(Driver):
    device: int
    table: Mapping[int, Measurement]
    _interface: Interface

    def __init__(self, link: Link, options: Options) -> None:
        self._link = link
        self._options = options
        self._client = Client(link)
        if link.purpose is Purpose.POLL:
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
            raise DeviceError(_ABSENT)

    async def _identify_type(self) -> int:
        self._interface = await self._client.interface()
        data = await self._ask(_DEVICE_TYPE, 1)
        if data is None or data[0] == _NOT_ACTIVE:
            raise DeviceError(_ABSENT)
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
        repeats = command in self._support.proven or command == _STATE_CODE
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


class Inverter(_Unit):
    device = ifp.INVERTER
    table = queries.INVERTER

    def __init__(self, link: Link, options: Options) -> None:
        super().__init__(link, options)
        self._live = [each for each in self._live if each > queries.COARSE_ENERGY]
        self._model = ""
        self._phases: set[str] = set()
        self._limits_power = False
        self._was_awake = self._identified_awake = False
        self._has_tried_to_stop_forwarding = False
        if options.error_forwarding and link.purpose is Purpose.POLL:
            self._client.ring.forwarding_for.add(link.unit)

    def close(self) -> None:
        super().close()
        self._client.ring.forwarding_for.discard(self._link.unit)

    async def identify(self) -> Identity:
        model = models.model(await self._identify_type())
        if model != self._model:
            self._model = model
            self._limits_power = False
        firmware = await self._read_firmware()
        await self._ask_whether_it_limits_power()
        forwards = await self._set_up_forwarding()
        self._has_tried_to_stop_forwarding = False
        # A unit that is only half awake refuses what it can do, so it is asked again once it feeds.
        is_complete = forwards and (self._limits_power or self._link.access == "read")
        self._identified_awake = (
            is_complete or self._was_awake or self._link.purpose is Purpose.ONCE
        )
        limit = structs.replace(
            CONTROLS["power_limit"], standby_below=_STANDBY_BELOW, is_write_only=True
        )
        return Identity(
            "inverter",
            "Fronius",
            model,
            firmware=firmware,
            rated_power=self._options.rated_power or models.rated_power(model),
            own_fields=self._own_fields | fronius_states.FIELDS,
            controls={"power_limit": limit} if self._limits_power else {},
        )

    async def _read_firmware(self) -> str | None:
        if self._interface.is_ring and (version := await self._optional(VERSION)):
            return dotted(version[4:] or version[1:])  # The reply has 8 bytes or 4.
        return None

    async def _ask_whether_it_limits_power(self) -> None:
        """Without an answer, what was known of this model stands."""
        if self._link.access != "read" and (abilities := await self._optional(_ABILITIES)):
            self._limits_power = len(abilities) == 1 and bool(abilities[0] & _CAN_REDUCE_POWER)

    async def _set_up_forwarding(self) -> bool:
        """False if error forwarding is wanted, but was not confirmed."""
        if not self._options.error_forwarding:
            return True
        if await self._client.forward_errors(self._interface, self._link.unit):
            return True
        if self._was_awake and not self._identified_awake:
            log.warning("error forwarding was refused, or not confirmed", number=self._link.unit)
        return False

    async def _remember_or_stop_forwarding(self) -> None:
        """This is part of a poll, since the unit has its record only once it is identified."""
        memory = self._link.memory.section(_Forwarding)
        if self._options.error_forwarding:
            memory.forwards_errors = True
        elif memory.forwards_errors and not self._has_tried_to_stop_forwarding:
            self._has_tried_to_stop_forwarding = True
            is_off = await self._client.stop_forwarding(self._interface, self._link.unit)
            memory.forwards_errors = not is_off

    async def read(self) -> Reading:
        power = await self._read_power()
        if power and not self._identified_awake:
            raise Changed("the inverter is now fully awake")
        if self._link.purpose is Purpose.POLL:
            await self._remember_or_stop_forwarding()
        values: Values = {"ac_power": power, "status": _status_by_power(power)}
        due = self._due_statistics()
        self._was_slow = False
        await self._measure(self._live, values)
        await self._read_energy(values)
        await self._measure(due, values)
        if self._was_slow:  # the power is seconds old by now
            await self._measure([queries.POWER], values)
        await self._read_status(values)
        self._settle_voltage(values)
        return self._reading(values, due, "power_limit")  # which cannot be read

    async def write(self, command: Command) -> Written:
        percent = round(command.value)
        order = bytes([1, 0x7F, percent, 0, 0x7F, 0, 0, 0x7F, 0])
        frame = Frame(ifp.INTERFACE, 0, _POWER_LIMIT, order + bytes([self._link.unit]))
        self._link.memory.count_write()
        try:
            reply = await self._client.ask(frame, len(frame.data))
        except NoAnswer as error:  # also LineDown, which may have come after the first try
            raise OutcomeUnknown(f"the limit may or may not have arrived: {error}") from None
        if reply is None:
            raise Refused("the inverter did not take the limit; it may be asleep")
        if reply != order + bytes([OBEYED]):
            raise OutcomeUnknown("the reply belongs to another command; send this one again")
        return Written(True, {"power_limit": percent})

    async def _optional(self, command: int) -> bytes | None:
        try:
            return await self._ask(command, None)
        except (Refused, NoAnswer):
            return None

    async def _read_power(self) -> float | None:
        power = None
        try:
            if (data := await self._ask(queries.POWER, 3)) is None:
                raise DeviceError(_ABSENT)
            power = ifp.number(data)
        finally:
            self._was_awake = bool(power)
            self._errors.clear()
            self._support.new_poll(self._was_awake, asyncio.get_running_loop().time())
        return power

    async def _read_energy(self, values: Values) -> None:
        if energy := await self._try(_FINE_ENERGY, 10, b"\x01"):
            values["energy_total"] = ifp.number(energy[1:])
        elif _FINE_ENERGY not in self._support.proven:
            await self._measure([queries.COARSE_ENERGY], values)

    async def _read_status(self, values: Values) -> None:
        reply = await self._try(_STATUS, 1)
        if reply == bytes([_FAILURE]):
            reply = await self._try(_STATE_CODE, 3) or reply
        if not reply or reply[0] not in _STATUSES:
            return
        values["status"], values["vendor_status"] = _STATUSES[reply[0]]
        is_failure = reply[0] == _FAILURE
        code = int.from_bytes(reply[1:]) if is_failure else 0
        if is_failure and not code:
            return  # There are alarms, but the unit does not say which.
        values["alarms"] = []
        fronius_states.explain(values, code)
        if code in fronius_states.TOO_LITTLE_SUN:
            fronius_states.wait_for_sun(values)

    def _settle_voltage(self, values: Values) -> None:
        """0x15 is between two phases on a three-phase unit, and to neutral on the others."""
        phases = self._phases = self._phases | {key for key in _PHASE_VOLTAGES if values.get(key)}
        is_to_neutral = (
            not models.is_three_phase(self._model)
            and len(phases) < 2
            and "ac_line_voltage" in values
            and values["ac_line_voltage"] < _HIGHEST_PHASE_VOLTAGE
        )
        if is_to_neutral:
            values["ac_voltage"] = values.pop("ac_line_voltage")
        elif phases and phases <= values.keys():
            values["ac_voltage"] = mean([values[key] for key in phases])


def _status_by_power(power: float | None) -> str:
    """This stands where the firmware has no status query. A starting unit gives no value."""
    if power is None:
        return "starting"
    return "running" if power else "standby"


class SensorCard(_Unit):
    device = ifp.SENSOR_CARD
    table = queries.SENSOR_CARD

    async def identify(self) -> Identity:
        await self._identify_type()
        return Identity("sensor", "Fronius", "Sensor Card", own_fields=self._own_fields)

    async def read(self) -> Reading:
        values: Values = {}
        self._errors.clear()
        await self._measure(self._live, values)
        is_there = bool(values or {ifp.SENSOR_ERROR, ifp.CHANNEL_OFF} & {*self._errors.values()})
        self._support.new_poll(is_there, asyncio.get_running_loop().time())
        if not is_there:
            await self._check_presence()
        broken = [each for each in self._live if self._errors.get(each) == ifp.SENSOR_ERROR]
        self._support.proven.update(broken)  # it is connected, and may be mended
        due = self._due_statistics()
        await self._measure(due, values)
        for key, value in values.items():
            if key.startswith("temperature") and self._options.temperature_unit == "fahrenheit":
                values[key] = round((value - 32) / 1.8, 1) + 0
        values["status"] = "running"
        values["alarms"] = [f"Sensor error on {self.table[each].key}" for each in broken]
        return self._reading(values, due)


async def _discover(link: Link) -> list[tuple[int, Values]]:
    client = Client(link)
    interface = await client.interface()
    found: list[tuple[int, Values]] = []
    found += [(number, {}) for number in await client.active(interface, ifp.INVERTER)]
    with contextlib.suppress(Refused):
        cards = await client.active(interface, ifp.SENSOR_CARD)
        found += [(number, {"kind": "sensor_card"}) for number in cards]
    return found


def _create(link: Link, options: Options) -> Driver:
    return Inverter(link, options) if options.kind == "inverter" else SensorCard(link, options)


FAMILY = Family(
    _create,
    Options,
    subaddress=lambda options: options.kind,
    controls=lambda options: {} if options.kind == "sensor_card" else None,
    protocol="Fronius IFP",
    framing="rtu",
    baudrates=(19200, 9600, 4800, 2400, 14400),
    units=range(100),
    discover=_discover,
)
