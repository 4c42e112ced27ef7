"""A SunSpec register map, built from the official model definitions."""

import json
import math
import struct
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from importlib import resources
from typing import Any, NamedTuple

from sunwire.simulator.modbus import Unit, words

_BASE = 40000
_FINEST_EXPONENT = -2


class Slot(NamedTuple):
    address: int
    size: int
    type: str
    factor: str | int | None

    @property
    def is_signed(self) -> bool:
        return self.type.startswith("int") or self.type in ("sunssf", "pad")

    @property
    def largest(self) -> int:
        bits = 16 * self.size - 1 if self.is_signed else 16 * self.size
        return (1 << bits) - 2

    @property
    def not_implemented(self) -> int:
        """The raw value of an integer point that the device lacks."""
        if self.type.startswith("acc"):
            return 0
        values = 1 << 16 * self.size
        return values // 2 if self.is_signed else values - 1


@cache
def _definition(model_id: int) -> Any:
    file = resources.files("sunspec2") / "models" / "json" / f"model_{model_id}.json"
    return json.loads(file.read_bytes())["group"]


def _points(model_id: int, repeats: int) -> Iterator[tuple[str, Any]]:
    group = _definition(model_id)
    for point in group["points"]:
        if (model_id, point["name"]) != (1, "Pad"):  # Fronius's common model has length 65
            yield point["name"], point
    for number in range(1, repeats + 1):
        yield from ((f"{number}.{each['name']}", each) for each in group["groups"][0]["points"])


@lru_cache(maxsize=4096)
def _encode(slot: Slot, raw: Any) -> list[int]:
    """None gives the type's "not implemented"."""
    size = 2 * slot.size
    if slot.type == "string":
        return words((raw or "").encode().ljust(size, b"\0")[:size])
    if slot.type == "float32":
        return words(struct.pack(">f", math.nan if raw is None else raw))
    if raw is None:
        raw = slot.not_implemented
    return words((round(raw) % (1 << 8 * size)).to_bytes(size))


def _finest_exponents(slots: Mapping[str, Slot], values: Mapping[str, Any]) -> dict[str, int]:
    """For each scale factor, the finest exponent at which all of its values fit."""
    exponents: dict[str, int] = {}
    for name, value in values.items():
        factor = slots[name].factor
        if isinstance(factor, str) and value is not None:
            exponent = exponents.get(factor, _FINEST_EXPONENT)
            while abs(value) / 10.0**exponent > slots[name].largest:
                exponent += 1
            exponents[factor] = exponent
    return exponents


class SunSpecUnit(Unit):
    functions = (3, 6, 16)

    def __init__(self) -> None:
        super().__init__()
        self.slots: dict[int, dict[str, Slot]] = {}

    def lay_out(self, models: Mapping[int, int]) -> None:
        """Takes each model's id and number of repeats. Every point starts as not implemented."""
        self.registers = dict(enumerate(words(b"SunS"), _BASE))
        self.slots = {}
        address = _BASE + 2
        for model_id, repeats in models.items():
            start = address
            slots = self.slots.setdefault(model_id, {})
            for name, point in _points(model_id, repeats):
                slots[name] = Slot(address, point["size"], point["type"], point.get("sf"))
                self.put(address, _encode(slots[name], None))
                address += point["size"]
            self.put(start, [model_id, address - start - 2])
        self.put(address, [0xFFFF, 0])

    def set(self, model_id: int, values: Mapping[str, Any]) -> None:
        """Takes real units. A scale factor that is not given follows the size of its values."""
        slots = self.slots[model_id]
        given = {name: value for name, value in values.items() if name in slots}
        given = _finest_exponents(slots, given) | given
        for name, value in given.items():
            factor = slots[name].factor
            if factor is not None and value is not None:
                value = value / 10.0 ** (given[factor] if isinstance(factor, str) else factor)
            self.put(slots[name].address, _encode(slots[name], value))

    def raw(self, model_id: int, name: str) -> int:
        slot = self.slots[model_id][name]
        return int.from_bytes(self.registers[slot.address].to_bytes(2), signed=slot.is_signed)
