"""A device as a chain of SunSpec models."""

import asyncio
import struct
from collections.abc import Mapping
from typing import NamedTuple

from sunwire.polling.device import Device
from sunwire.protocol.modbus import BUSY, GATEWAY_TIMEOUT, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION
from sunwire.protocol.serving import Read, Write
from sunwire.protocol.sunspec import points
from sunwire.protocol.sunspec.definitions import HEADER, Point, layout
from sunwire.schema.errors import NotNow, Refused
from sunwire.schema.fields import Values
from sunwire.server import models
from sunwire.server.limit import ClientLimit
from sunwire.server.listener import Session
from sunwire.server.models import UNKNOWN, Models, Shape

BASE = 40000
_MARKER, _END = b"SunS", b"\xff\xff\0\0"
_LIMIT_AT = 40155  # WMaxLimPct. Every model before it has a fixed length.
_STATIC = (models.COMMON, models.NAMEPLATE, models.CONTROLS)
_FIXED_SCALES = {"Hz_SF": -2, "PF_SF": -2, "V_SF": -2, "DCV_SF": -1, "Tmp_SF": -2}
# By unit: the finest exponent, and the largest value to expect from each rated watt
_RANGES = {"A": (-3, 0.01), "Wh": (0, 60_000), "W": (-1, 1.25), "VA": (-1, 1.25), "var": (-1, 1.25)}
_USUAL_RATING = 10_000


class _Registers(NamedTuple):
    data: bytes
    measured: list[range]  # the addresses that can go stale
    unknown: list[range]  # and those that have no value now


class Image:
    def __init__(self, device: Device, unit_id: int, as_meter: bool, limit: ClientLimit | None):
        self._device, self._as_meter, self._limit = device, as_meter, limit
        self._models = Models(device, unit_id, as_meter)
        self._scales: dict[tuple[int, str], int] = {}
        self._built: dict[Shape, _Registers] = {}
        self._built_from: tuple[object, ...] = ()
        self._now = asyncio.get_running_loop().time

    async def read(self, request: Read, session: Session) -> bytes:
        # A connection keeps the shape that it first saw, so no address moves under it.
        shape = session[self] = session.get(self) or self._shape()
        registers, start, end = (
            self._registers(shape),
            request.address,
            request.address + request.size,
        )
        if start < BASE or 2 * (end - BASE) > len(registers.data):
            raise Refused("outside the chain", ILLEGAL_ADDRESS)
        device = self._device
        is_asleep = not device.online and device.state.get("status") == "sleeping"
        is_current = is_asleep or device.is_fresh(self._now())
        for span in registers.unknown if is_current else registers.measured:
            if start < span.stop and span.start < end:
                raise NotNow("no current value", BUSY)
        return registers.data[2 * (start - BASE) : 2 * (end - BASE)]

    async def write(self, request: Write) -> None:
        if self._limit is None:
            raise Refused("this unit has no control", ILLEGAL_FUNCTION)
        if models.CONTROLS not in dict(self._shape()):
            raise Refused("this is no inverter", ILLEGAL_ADDRESS)
        await self._limit.write(request.address - _LIMIT_AT, request.words)

    def _shape(self) -> Shape:
        if shape := models.shape(self._device, self._as_meter):
            return shape
        raise NotNow("no inverter or meter has answered yet", GATEWAY_TIMEOUT)

    def _registers(self, shape: Shape) -> _Registers:
        device = self._device
        limit = self._limit.values() if self._limit else {}
        if (source := (device.state, device.identity, device.fields, limit)) != self._built_from:
            self._built, self._built_from = {}, source
        if shape not in self._built:
            self._built[shape] = self._build(shape, limit)
        return self._built[shape]

    def _build(self, shape: Shape, limit: Values) -> _Registers:
        data, measured, unknown = _MARKER, [], []
        for model, length in shape:
            found, at = layout(model, length), BASE + len(data) // 2
            assert found
            values = self._models.values(model, found.points)
            if model == models.CONTROLS:
                values |= limit | {"WMaxLimPct_SF": ClientLimit.SCALE}
            if model not in _STATIC:
                measured.append(range(at + HEADER, at + HEADER + length))
            for name, point in found.points.items():
                if values.get(name) is UNKNOWN:
                    unknown.append(range(at + point.offset, at + point.end))
                    del values[name]
            values = self._scale_factors(model, found.points, values) | values
            data += _encode(found.points, values | {"ID": model, "L": length}, HEADER + length)
        return _Registers(data + _END, measured, unknown)

    def _scale_factors(self, model: int, known: Mapping[str, Point], values: Values) -> Values:
        """Each suits the rating. It grows if a value would not fit, and never shrinks."""
        factors: Values = {}
        for name, point in known.items():
            if isinstance(factor := point.scale, str):
                finest, share = _RANGES.get(point.unit or "", (_FIXED_SCALES.get(factor, 0), 0))
                largest = max(
                    share * (self._device.rating or _USUAL_RATING), abs(values.get(name) or 0)
                )
                exponent = self._scales.get((model, factor), finest)
                while points.encode(point, largest, exponent) is None:
                    exponent += 1
                factors[factor] = self._scales[model, factor] = exponent
        return factors


def _encode(known: Mapping[str, Point], values: Values, size: int) -> bytes:
    data = bytearray(struct.pack(">H", 0x8000) * size)  # what a pad holds
    for name, point in known.items():
        value, exponent = values.get(name), points.exponent(point, values) or 0
        raw = None if value is None else points.encode(point, value, exponent)
        data[2 * point.offset : 2 * point.end] = raw or points.nothing(point)
    return bytes(data)
