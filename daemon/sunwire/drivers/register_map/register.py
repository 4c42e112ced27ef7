"""One entry of a register map, and its conversion between registers and a value."""

import math
import struct
from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from sunwire.schema.device import text
from sunwire.schema.numbers import from_float32, tidy

WordOrder = Literal["big", "little"]
_CODES = {
    "uint16": "H",
    "int16": "h",
    "uint32": "I",
    "int32": "i",
    "uint64": "Q",
    "int64": "q",
    "float32": "f",
    "float64": "d",
}
Type = Literal[
    "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64", "string"
]


class Register(Struct, frozen=True):
    address: Annotated[int, Meta(ge=0, le=0xFFFF)]
    type: Type = "uint16"
    table: Literal["holding", "input"] = "holding"
    length: Annotated[int, Meta(ge=1, le=125)] | None = None
    word_order: WordOrder | None = None
    scale: Annotated[float, Meta(ge=1e-12, le=1e12)] = 1
    negate: bool = False
    missing: int | None = None
    enum: dict[Any, Any] = {}  # the loader makes it number -> text
    bits: dict[Any, Any] = {}
    name: Annotated[str, Meta(min_length=1)] | None = None
    unit: Annotated[str, Meta(min_length=1)] | None = None
    counter: bool = False
    slow: bool = False
    access: Literal["read", "control", "installer"] = "read"
    min: float | None = None
    max: float | None = None
    min_magnitude: Annotated[float, Meta(ge=0)] = 0

    @property
    def size(self) -> int:
        return (
            self.length or 1 if self.type == "string" else struct.calcsize(_CODES[self.type]) // 2
        )

    @property
    def end(self) -> int:
        return self.address + self.size

    @property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    def raw(self, data: bytes) -> Any:
        """The number or text in the registers, before any scale; None if it is missing."""
        if self.type == "string":
            return text(data)
        ordered = self._ordered(data)
        raw = struct.unpack(">" + _CODES[self.type], ordered)[0]
        if self.missing is not None and self.missing in (raw, int.from_bytes(ordered)):
            return None
        if self.type == "float64":
            return None if from_float32(raw) is None else float(f"{raw:.15g}")
        return from_float32(raw) if self.is_float else raw

    def scaled(self, raw: Any) -> Any:
        if raw is None or self.type == "string":
            return raw
        raw = 0 - raw if self.negate else raw
        if self.scale >= 1 and self.scale % 1 == 0 and not self.is_float:
            return raw * int(self.scale)
        value = float(Decimal(str(raw)) * Decimal(str(self.scale))) + 0  # exact, so without noise
        return value if math.isfinite(value) else None

    def encode(self, value: float) -> bytes | None:
        """None if the value does not fit."""
        raw = (-value if self.negate else value) / self.scale
        try:
            packed = struct.pack(
                ">" + _CODES[self.type], raw if self.is_float else round(tidy(raw))
            )
        except (struct.error, OverflowError):
            return None
        return self._ordered(packed)

    def _ordered(self, data: bytes) -> bytes:
        if self.word_order != "little":
            return data
        return b"".join(data[at : at + 2] for at in reversed(range(0, len(data), 2)))
