"""Registers to values and back."""

import ipaddress
import math
import struct
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

from sunwire.protocol.sunspec.definitions import Layout, Point
from sunwire.schema.device import text
from sunwire.schema.fields import Values
from sunwire.schema.numbers import from_float32, scaled, unscaled

_MAX_EXPONENT = 10
# For each type, its struct code and the value that means "not implemented"
_INTEGERS = {
    "int16": ("h", -0x8000),
    "sunssf": ("h", -0x8000),
    "uint16": ("H", 0xFFFF),
    "count": ("H", 0xFFFF),
    "enum16": ("H", 0xFFFF),
    "bitfield16": ("H", 0xFFFF),
    "acc16": ("H", 0),
    "int32": ("i", -0x80000000),
    "uint32": ("I", 0xFFFFFFFF),
    "enum32": ("I", 0xFFFFFFFF),
    "bitfield32": ("I", 0xFFFFFFFF),
    "acc32": ("I", 0),
    "int64": ("q", -0x8000000000000000),
    "uint64": ("Q", 0xFFFFFFFFFFFFFFFF),
    "acc64": ("Q", 0),
}


def _address(raw: bytes) -> str | None:
    return str(ipaddress.ip_address(raw)) if any(raw) else None


def _mac(raw: bytes) -> str | None:
    return raw[2:].hex(":").upper() if raw[2:].strip(b"\xff") else None


_OTHERS: dict[str, Callable[[Any], Any]] = {
    "float32": from_float32,
    "string": text,
    "ipaddr": _address,
    "ipv6addr": _address,
    "eui48": _mac,
}


def _code(point: Point) -> str:
    if point.type in _INTEGERS:
        return _INTEGERS[point.type][0]
    return "f" if point.type == "float32" else f"{2 * point.size}s"


class Decoder:
    """Decodes chosen points of a model, with their scale factors, in one unpack."""

    def __init__(self, layout: Layout, names: Iterable[str]) -> None:
        known = layout.points
        wanted = {name for name in names if name in known}
        factors = {scale for name in wanted if isinstance(scale := known[name].scale, str)}
        order = sorted(wanted | (factors & known.keys()), key=lambda name: known[name].offset)
        self.factors = [known[name] for name in order if name in factors]
        self.end = 0
        codes = ">"
        for name in order:
            codes += f"{2 * (known[name].offset - self.end)}x{_code(known[name])}"
            self.end = known[name].end
        self._unpack = struct.Struct(codes).unpack_from
        self._integers: list[tuple[str, int, int, int | None, int]] = []
        self._others: list[tuple[str, int, Callable[[Any], Any]]] = []
        places = {name: place for place, name in enumerate(order)}
        for name, place in places.items():
            kind, scale = known[name].type, known[name].scale
            if name in wanted and kind in _OTHERS:
                self._others.append((name, place, _OTHERS[kind]))
            elif name in wanted and kind in _INTEGERS and (scale in places or scale not in factors):
                factor = places[scale] if isinstance(scale, str) else None
                fixed = scale if isinstance(scale, int) else 0
                self._integers.append((name, place, _INTEGERS[kind][1], factor, fixed))

    def __call__(self, data: bytes, at: int = 0) -> Values:
        """The implemented points of the model that starts `at` bytes into the data."""
        raws = self._unpack(data, at)
        values: Values = {}
        for name, place, missing, factor, fixed in self._integers:
            raw = raws[place]
            exponent = fixed if factor is None else raws[factor]
            if raw != missing and -_MAX_EXPONENT <= exponent <= _MAX_EXPONENT:
                values[name] = scaled(raw, exponent) if exponent else raw
        for name, place, convert in self._others:
            if (value := convert(raws[place])) is not None:
                values[name] = value
        return values


@lru_cache(maxsize=128)
def decoder(layout: Layout, names: tuple[str, ...] | None = None) -> Decoder:
    return Decoder(layout, layout.points if names is None else names)


def exponent(point: Point, values: Mapping[str, Any]) -> int | None:
    """None if the device gives no usable scale factor: one is never assumed."""
    found = values.get(point.scale) if isinstance(point.scale, str) else point.scale or 0
    return found if found is not None and abs(found) <= _MAX_EXPONENT else None


def raw_range(point: Point) -> tuple[int, int] | None:
    """The raw values that an integer point can hold."""
    if point.type not in _INTEGERS:
        return None
    missing = _INTEGERS[point.type][1]
    return (missing + 1, -missing - 1) if missing < 0 else (0, 2 ** (16 * point.size) - 2)


def encode(point: Point, value: Any, scale: int) -> bytes | None:
    """None if the value does not fit."""
    if point.type == "string":
        whole_letters = value.encode()[: 2 * point.size].decode(errors="ignore")
        return struct.pack(_code(point), whole_letters.encode())
    if point.type == "float32":
        return struct.pack(">f", value)
    limits, raw = raw_range(point), unscaled(value, scale)
    if limits is None or not limits[0] <= raw <= limits[1]:
        return None
    return struct.pack(">" + _code(point), raw)


def nothing(point: Point) -> bytes:
    """What stands for "not implemented"."""
    if point.type in _INTEGERS:
        return struct.pack(">" + _code(point), _INTEGERS[point.type][1])
    return struct.pack(">f", math.nan) if point.type == "float32" else bytes(2 * point.size)


def flags(point: Point, word: int) -> list[str]:
    """The set bits of an event word, as text."""
    names = (point.symbols.get(bit, f"event bit {bit}") for bit in range(32) if word >> bit & 1)
    return [name.removeprefix("M_EVENT_").replace("_", " ").capitalize() for name in names]
