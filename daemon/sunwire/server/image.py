"""A device as a chain of SunSpec registers: reading them, and passing on what is written."""

import asyncio
import struct
from collections.abc import Mapping
from typing import NamedTuple

from sunwire.control.claims import POWER_LIMIT
from sunwire.protocol.modbus import BUSY, GATEWAY_TIMEOUT, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, Read
from sunwire.protocol.serving import Write
from sunwire.protocol.sunspec import points
from sunwire.protocol.sunspec.definitions import HEADER, Point, layout
from sunwire.schema.errors import NotNow, Refused
from sunwire.schema.fields import Values
from sunwire.server import limit_writes, model_ids
from sunwire.server.limit import ClientLimit
from sunwire.server.listener import Session
from sunwire.server.models import UNKNOWN, Models
from sunwire.server.reserve import RESERVE, ClientReserve
from sunwire.server.served import Served, Shape

BASE = 40000
_MARKER, _END = b"SunS", b"\xff\xff\0\0"
_STATIC = (model_ids.COMMON, model_ids.NAMEPLATE, model_ids.SETTINGS, model_ids.CONTROLS)
_RESERVE_OFFSET = 10  # of SoCRsvMin in its model
_FIXED_SCALES = {"Hz_SF": -2, "PF_SF": -2, "V_SF": -2, "DCV_SF": -1, "Tmp_SF": -2}
# By unit: the finest exponent, and the largest value to expect from each rated watt
_RANGES = {"A": (-3, 0.01), "Wh": (0, 60_000), "W": (-1, 1.25), "VA": (-1, 1.25), "var": (-1, 1.25)}
_USUAL_RATING = 10_000


class _Registers(NamedTuple):
    data: bytes
    models: dict[int, range]  # the addresses of each
    measured: list[range]  # the addresses that can go stale
    unknown: list[range]  # and those that have no value now

    def words(self, span: range) -> bytes:
        return self.data[2 * (span.start - BASE) : 2 * (span.stop - BASE)]


class Image:
    def __init__(
        self, served: Served, limit: ClientLimit | None = None, reserve: ClientReserve | None = None
    ) -> None:
        self._served = served
        self._limit = limit
        self._reserve = reserve
        self._models = Models(served)
        self._built: dict[Shape, _Registers] = {}
        self._built_from: tuple[object, ...] = ()
        self._now = asyncio.get_running_loop().time

    async def read(self, request: Read, session: Session) -> bytes:
        registers = self._registers(session)
        asked = range(request.address, request.address + request.size)
        if asked.start < BASE or 2 * (asked.stop - BASE) > len(registers.data):
            raise Refused("outside the chain", ILLEGAL_ADDRESS)
        is_up_to_date = self._served.has_current_values(self._now())
        for span in registers.unknown if is_up_to_date else registers.measured:
            if _overlap(asked, span):
                raise NotNow("no current value", BUSY)
        return registers.words(asked)

    async def write(self, request: Write, session: Session) -> None:
        written = range(request.address, request.address + len(request.words))
        registers = self._registers(session) if self._served.shape() else None
        controls = registers.models.get(model_ids.CONTROLS) if registers else None
        battery = registers.models.get(model_ids.BATTERY) if registers else None
        if registers and controls and _overlap(written, controls):
            limit = self._limit_or_refusal()
            wish = self._wish(written.start - controls.start, request, registers.words(controls))
            await limit.write(wish, session)
        elif battery and list(written) == [battery.start + _RESERVE_OFFSET]:
            await self._reserve_or_refusal().write(request.words[0], session)
        elif not (self._limit or self._reserve):
            raise Refused("this unit has no control", ILLEGAL_FUNCTION)
        elif registers is None:
            raise _not_yet()
        else:
            raise Refused("this cannot be written", ILLEGAL_ADDRESS)

    def _wish(self, offset: int, request: Write, model: bytes) -> limit_writes.Wish:
        try:
            return limit_writes.wish_of(offset, request.words, model)
        except Refused as error:
            self._served.report_refusal(POWER_LIMIT, str(error))
            raise

    def _limit_or_refusal(self) -> ClientLimit:
        if self._limit and POWER_LIMIT in self._served.device.controls:
            return self._limit
        raise self._refusal(POWER_LIMIT, "control", "limiting")

    def _reserve_or_refusal(self) -> ClientReserve:
        if self._reserve:
            return self._reserve
        raise self._refusal(RESERVE, "battery_control", "battery control")

    def _refusal(self, control: str, key: str, feature: str) -> Refused:
        """`key` would allow the control on the unit, and `feature` is what a client calls it."""
        device = self._served.device
        if self._served.lacks(control):
            reason = f"{device.id} has no {control}; turn off {feature} in the client"
        else:
            reason = f"add `{key} = true` to that unit in [modbus_server.units]"
            if device.access == "read":
                reason += f', and `access = "control"` to [devices.{device.id}]'
        self._served.report_refusal(control, reason)
        return Refused(reason, ILLEGAL_ADDRESS if self._limit else ILLEGAL_FUNCTION)

    def _registers(self, session: Session) -> _Registers:
        shape = self._shape(session)
        device, meter = self._served.device, self._served.grid_meter
        # A client reads back what it has written, whatever is in force.
        own = {
            model_ids.CONTROLS: self._limit.values() if self._limit else {},
            model_ids.BATTERY: self._reserve.values() if self._reserve else {},
        }
        check = self._served.counter_check()
        source = (device.state, device.identity, device.fields, meter and meter.state, own, check)
        if source != self._built_from:
            self._built = {}
            self._built_from = source
        if shape not in self._built:
            self._built[shape] = self._build(shape, own)
        return self._built[shape]

    def _shape(self, session: Session) -> Shape:
        """A connection keeps the shape that it first saw, so no address moves under it.

        That ends if a reload puts another device behind the unit id, which may need another.
        """
        served = self._served
        address = served.device.record.tag.address
        table = served.table
        key = (served.unit_id, address, table.role, table.model, served.is_served_as_meter)
        shape = session.shapes.get(key) or served.shape()
        if shape is None or served.device.identity is None:
            raise _not_yet()
        session.shapes[key] = shape
        return shape

    def _build(self, shape: Shape, own: Mapping[int, Values]) -> _Registers:
        data = _MARKER
        registers = _Registers(b"", {}, [], [])
        for model, length in shape:
            found = layout(model, length)
            assert found
            at = BASE + len(data) // 2
            registers.models[model] = range(at, at + HEADER + length)
            if model not in _STATIC:
                registers.measured.append(registers.models[model][HEADER:])
            values = self._models.values(model, found.points) | own.get(model, {})
            for name, point in found.points.items():
                if values.get(name) is UNKNOWN:
                    registers.unknown.append(range(at + point.offset, at + point.end))
                    del values[name]
            values = self._scale_factors(model, found.points, values) | values
            data += _encode(found.points, values | {"ID": model, "L": length}, HEADER + length)
        return registers._replace(data=data + _END)

    def _scale_factors(self, model: int, known: Mapping[str, Point], values: Values) -> Values:
        """Each suits the rating. It grows if a value would not fit, and never shrinks."""
        exponents = self._served.memory.exponents
        rating = self._served.device.rating or _USUAL_RATING
        factors: Values = {}
        for name, point in known.items():
            if isinstance(factor := point.scale, str):
                finest, share = _RANGES.get(point.unit or "", (_FIXED_SCALES.get(factor, 0), 0))
                if (model, name) == (model_ids.BATTERY, "WHRtg"):
                    share = 0  # It is no counter, and needs no room to grow.
                largest = max(share * rating, abs(values.get(name) or 0))
                exponent = exponents.get((model, factor), finest)
                while points.encode(point, largest, exponent) is None:
                    exponent += 1
                factors[factor] = exponents[model, factor] = exponent
        return factors


def _not_yet() -> NotNow:
    return NotNow("no inverter or meter has answered yet", GATEWAY_TIMEOUT)


def _overlap(one: range, other: range) -> bool:
    return one.start < other.stop and other.start < one.stop


def _encode(known: Mapping[str, Point], values: Values, size: int) -> bytes:
    data = bytearray(struct.pack(">H", 0x8000) * size)  # what a pad holds
    for name, point in known.items():
        value, exponent = values.get(name), points.exponent(point, values) or 0
        raw = None if value is None else points.encode(point, value, exponent)
        data[2 * point.offset : 2 * point.end] = raw or points.nothing(point)
    return bytes(data)
