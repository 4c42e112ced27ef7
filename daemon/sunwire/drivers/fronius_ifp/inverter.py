"""An inverter on a ring."""

import asyncio

import structlog
from msgspec import Struct, structs

from sunwire.drivers import fronius_states
from sunwire.drivers.base import Link, Purpose
from sunwire.drivers.fronius_ifp import models, queries
from sunwire.drivers.fronius_ifp.ring import OBEYED, VERSION, dotted
from sunwire.drivers.fronius_ifp.unit import ABSENT, STATE_CODE, Options, Unit
from sunwire.protocol import ifp
from sunwire.protocol.ifp import Frame
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import CONTROLS
from sunwire.schema.device import Identity, Reading
from sunwire.schema.errors import Changed, DeviceError, NoAnswer, OutcomeUnknown, Refused
from sunwire.schema.fields import Values
from sunwire.schema.numbers import mean

_FINE_ENERGY, _STATUS, _ABILITIES, _POWER_LIMIT = 0x36, 0x37, 0xBD, 0x9F
_FAILURE = 4
_CAN_REDUCE_POWER = 0b1  # in the reply to _ABILITIES
_STANDBY_BELOW = 10  # %; a lower limit forces standby
_STATUSES = {  # status and vendor_status
    1: ("starting", "Starting"),
    2: ("running", "Operating"),
    3: ("standby", "Manual standby"),
    _FAILURE: ("fault", "Failure"),
}
_PHASE_VOLTAGES = ("ac_voltage_l1", "ac_voltage_l2", "ac_voltage_l3")
_HIGHEST_PHASE_VOLTAGE = 340  # V; between two phases there are about 400

log = structlog.get_logger()


class _Forwarding(Struct, omit_defaults=True):
    """A section of the unit's record."""

    forwards_errors: bool = False  # sunwire has turned that on, and so is the one to turn it off.


class Inverter(Unit):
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
                raise DeviceError(ABSENT)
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
            reply = await self._try(STATE_CODE, 3) or reply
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
