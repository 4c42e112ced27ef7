"""From the registers that were read to the values of a map's keys. Pure."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from sunwire.drivers.register_map.conditions import holds
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.register import Place, Register
from sunwire.schema import fields
from sunwire.schema.controls import Form
from sunwire.schema.fields import Values
from sunwire.schema.numbers import mean, tidy

_ABSENT: Any = object()  # the device has no such thing, which is more than having no value now


class Evaluation:
    def __init__(self, register_map: Map, held: Mapping[Place, bytes]) -> None:
        self._map, self._held = register_map, held
        self._known: Values = {}

    def value(self, key: str) -> Any:
        return None if (found := self._find(key)) is _ABSENT else found

    def values(self, keys: Iterable[str]) -> Values:
        return {key: found for key in keys if (found := self._find(key)) is not _ABSENT}

    def _find(self, key: str) -> Any:
        if key not in self._known:
            found = [self._of_entry(key, entry) for entry in self._map.registers[key]]
            told = [each for each in found if each is not None and each is not _ABSENT]
            if not told:
                self._known[key] = None if None in found else _ABSENT
            else:
                self._known[key] = (
                    [text for each in told for text in each] if key == "alarms" else told[0]
                )
        return self._known[key]

    def _of_entry(self, key: str, entry: Register) -> Any:
        if not holds(entry.when, self.value) or (entry.unless and holds(entry.unless, self.value)):
            return _ABSENT
        if entry.address is None:
            value = self._computed(entry)
        elif all(place in self._held for place in entry.places):
            value = self._decoded(
                key, entry, entry.raw(b"".join(self._held[each] for each in entry.places))
            )
        else:
            value = None
        if entry.negate_if and isinstance(value, int | float):
            if any(self.value(each) is None for each in entry.negate_if):
                return None
            value = 0 - abs(value) if holds(entry.negate_if, self.value) else abs(value)
        return _ABSENT if value is None and entry.optional else value

    def _computed(self, entry: Register) -> Any:
        """A sum or mean leaves out what is not fitted."""
        parts = [*self.values(entry.sum or entry.product or entry.mean).values()]
        if not parts or len(parts) < len(entry.product):
            return _ABSENT
        if not all(isinstance(part, int | float) for part in parts):
            return None
        if entry.mean:
            return entry.scaled(mean(parts))
        return entry.scaled(tidy(sum(parts) if entry.sum else math.prod(parts)))

    def _decoded(self, key: str, entry: Register, raw: Any) -> Any:
        control = self._map.controls.get(key)
        if raw is None:
            return None
        if key == "alarms":
            return _alarms(entry, raw)
        if control and control.form is Form.SWITCH:
            return bool(raw)
        if entry.version:
            shifts = (sum(entry.version[place + 1 :]) for place in range(len(entry.version)))
            return ".".join(
                str(raw >> by & (1 << bits) - 1)
                for by, bits in zip(shifts, entry.version, strict=True)
            )
        if not entry.enum:
            return entry.scaled(raw)
        if control or (key in fields.FIELDS and fields.FIELDS[key].options):
            return entry.enum[raw].lower() if raw in entry.enum else None
        return entry.enum.get(raw, None if entry.optional else str(raw))


def _alarms(entry: Register, raw: int) -> list[str]:
    if entry.enum and not entry.bits:
        return [entry.enum.get(raw, f"Code {raw}")] if raw else []
    bits = (bit for bit in range(16 * entry.size) if raw >> bit & 1)
    return [entry.bits.get(bit, f"{entry.name or 'Bit '}{bit + entry.bits_from}") for bit in bits]
