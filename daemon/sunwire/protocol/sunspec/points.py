"""Registers to values and back."""

import ipaddress
import math
import struct
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from sunwire.protocol.sunspec.definitions import Layout, Point
from sunwire.schema.device import text
from sunwire.schema.fields import Values
from sunwire.schema.numbers import from_float32, scaled, unscaled


class _Integer(NamedTuple):
    code: str  # for `struct`
    missing: int  # the value that means "not implemented"


_MAX_EXPONENT = 10
_INTEGERS = {
    "int16": _Integer("h", -0x8000),
    "sunssf": _Integer("h", -0x8000),
    "uint16": _Integer("H", 0xFFFF),
    "count": _Integer("H", 0xFFFF),
    "enum16": _Integer("H", 0xFFFF),
    "bitfield16": _Integer("H", 0xFFFF),
    "acc16": _Integer("H", 0),
    "int32": _Integer("i", -0x80000000),
    "uint32": _Integer("I", 0xFFFFFFFF),
    "enum32": _Integer("I", 0xFFFFFFFF),
    "bitfield32": _Integer("I", 0xFFFFFFFF),
    "acc32": _Integer("I", 0),
    "int64": _Integer("q", -0x8000000000000000),
    "uint64": _Integer("Q", 0xFFFFFFFFFFFFFFFF),
    "acc64": _Integer("Q", 0),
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
        return _INTEGERS[point.type].code
    return "f" if point.type == "float32" else f"{2 * point.size}s"


def _struct(points: Iterable[Point]) -> struct.Struct:
    """Takes points in the order of their offsets, and skips the registers between them."""
    codes = ">"
    end = 0
    for point in points:
        codes += f"{2 * (point.offset - end)}x{_code(point)}"
        end = point.end
    return struct.Struct(codes)


def _factor_names(points: Iterable[Point]) -> set[str]:
    return {point.scale for point in points if isinstance(point.scale, str)}


class Decoder:
    """Decodes chosen points of a model, with their scale factors, in one unpack."""

    def __init__(self, layout: Layout, names: Iterable[str]) -> None:
        known = layout.points
        wanted = known.keys() & names
        factors = known.keys() & _factor_names(known[name] for name in wanted)
        order = sorted(wanted | factors, key=lambda name: known[name].offset)
        self.factors = [known[name] for name in order if name in factors]
        self.end = known[order[-1]].end if order else 0
        self._unpack = _struct(known[name] for name in order).unpack_from
        # These rows are unpacked at each poll, which is fastest with plain tuples.
        self._integers: list[tuple[str, int, int, int | None, int]] = []
        self._others: list[tuple[str, int, Callable[[Any], Any]]] = []
        places = {name: place for place, name in enumerate(order)}
        for name in order:
            if name in wanted:
                self._add(name, known[name], places)

    def _add(self, name: str, point: Point, places: Mapping[str, int]) -> None:
        """`places` has the position of each point among the unpacked values."""
        if point.type in _OTHERS:
            self._others.append((name, places[name], _OTHERS[point.type]))
        elif point.type in _INTEGERS:
            factor = None
            if isinstance(point.scale, str):
                if point.scale not in places:
                    return  # The model lacks the point's scale factor, and one is never assumed.
                factor = places[point.scale]
            fixed = point.scale if isinstance(point.scale, int) else 0
            missing = _INTEGERS[point.type].missing
            self._integers.append((name, places[name], missing, factor, fixed))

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
    missing = _INTEGERS[point.type].missing
    return (missing + 1, -missing - 1) if missing < 0 else (0, 2 ** (16 * point.size) - 2)


def encode(point: Point, value: Any, scale: int) -> bytes | None:
    """None if the value does not fit."""
    if point.type == "string":
        whole_letters = value.encode()[: 2 * point.size].decode(errors="ignore")
        return struct.pack(_code(point), whole_letters.encode())
    if point.type == "float32":
        return struct.pack(">f", value)
    raw = unscaled(value, scale)
    if (limits := raw_range(point)) is None:
        return None
    lowest, highest = limits
    return struct.pack(">" + _code(point), raw) if lowest <= raw <= highest else None


def nothing(point: Point) -> bytes:
    """What stands for "not implemented"."""
    if point.type in _INTEGERS:
        return struct.pack(">" + _code(point), _INTEGERS[point.type].missing)
    return struct.pack(">f", math.nan) if point.type == "float32" else bytes(2 * point.size)


def flags(point: Point, word: int) -> list[str]:
    """The set bits of an event word, as text."""
    names = (point.symbols.get(bit, f"event bit {bit}") for bit in range(32) if word >> bit & 1)
    return [name.removeprefix("M_EVENT_").replace("_", " ").capitalize() for name in names]
