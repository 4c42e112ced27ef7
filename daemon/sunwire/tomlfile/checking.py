"""From a table to a typed structure, with every mistake collected rather than the first raised."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import inspect

from sunwire.schema.errors import ConfigError

S = TypeVar("S", bound=msgspec.Struct)

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# What other programs call our keys. These are too unlike ours for a search by spelling. A word
# that stands for two keys is taken for the first that the table lacks.
_OTHER_NAMES = {
    "host": ("ip", "ip_address", "ipaddress", "address", "hostname", "server", "broker", "url"),
    "unit": ("id", "unit_id", "device_id", "modbus_id", "slave", "slave_id", "address"),
    "serial": ("device", "tty", "serial_port"),
    "interval": ("scan_interval", "poll_interval", "update_interval"),
    "username": ("login",),
    "driver": ("type", "template"),
    "framing": ("type", "protocol"),
    "from": ("start", "begin"),
    "to": ("until", "end", "stop"),
    "grid_key": ("grid_import_key",),
}


def suggestion(word: str, known: Iterable[str]) -> str:
    import difflib  # only for mistakes

    names = list(known)
    if len(longer := [each for each in names if word and each.startswith(word.lower())]) > 1:
        return f"choose from {', '.join(longer)}"  # "float" may be either size
    if close := difflib.get_close_matches(word.lower(), names, n=1):
        return f"did you mean `{close[0]}`?"
    return f"choose from {', '.join(names)}"


def _key_suggestion(key: str, known: list[str], given: dict[str, Any]) -> str:
    lacking = set(known).difference(given)
    if "serial" in given:
        lacking.discard("host")  # A device has only one of the two.
    for ours, others in _OTHER_NAMES.items():
        if key in others and ours in lacking:
            return f"did you mean `{ours}`?"
    return suggestion(key, known)


def keys_of(kind: type[msgspec.Struct]) -> tuple[str, ...]:
    return kind.__struct_encode_fields__


class Mistake(NamedTuple):
    where: str  # A key with its tables, such as `devices.roof.unit`. It is empty for the file.
    text: str

    def __str__(self) -> str:
        return f"{self.where}: {self.text}" if self.where else self.text


class Mistakes(ConfigError):
    """It keeps the place of each, so that a form can show it at its field."""

    def __init__(self, path: Path, *mistakes: Mistake) -> None:
        self.mistakes = tuple(dict.fromkeys(mistakes))
        super().__init__(*(f"{path}: {each}" for each in self.mistakes))


class Checker:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems: list[Mistake] = []

    def note(self, where: str, problem: str) -> None:
        self.problems.append(Mistake(where, problem))

    def finish(self) -> None:
        if self.problems:
            raise Mistakes(self.path, *self.problems)

    def resolve(self, name: str) -> Path:
        """A path that the file names, which is relative to the file."""
        return self.path.absolute().parent / os.path.expanduser(name)  # noqa: PTH111 - never raises

    def lowered(self, where: str, table: Any) -> dict[str, Any]:
        """A table with its keys in lower case."""
        if not isinstance(table, dict):
            self.note(where, f"must be a table; write [{where}] with its keys below")
            return {}
        lowered: dict[str, Any] = {}
        for key, value in table.items():
            name = key.strip().lower()
            other = lowered.get(name)
            if isinstance(value, dict) and isinstance(other, dict) and not value.keys() & other:
                value = other | value  # [Devices.a] and [devices.b]
            elif name in lowered:
                self.note(_join(where, name), "is given twice, in different letter case")
            lowered[name] = value
        return lowered

    def convert(
        self, where: str, table: Any, kind: type[S], beside: Iterable[str] = ()
    ) -> S | None:
        """A structure, in which a wrong key has its default; None if a required key is wrong.

        Keys in `beside` belong to another structure in the same table, and are passed over.
        """
        given = self.lowered(where, table)
        known = [*keys_of(kind), *beside]
        for key in given:
            if key not in known:
                self.note(_join(where, key), f"unknown key; {_key_suggestion(key, known, given)}")
        values = {}
        has_all_required = True
        for field in msgspec.structs.fields(kind):
            key = field.encode_name
            if key in given:
                shape = _without_none(inspect.type_info(field.type))
                try:
                    values[field.name] = _convert(given[key], shape, field.type)
                except ValueError:
                    self.note(_join(where, key), _complaint(given[key], shape))
            elif field.required and isinstance(table, dict):
                shape = inspect.type_info(field.type)
                self.note(where, f"`{key}` is missing; add it, as {_expectation(shape)}")
            if field.required and field.name not in values:
                has_all_required = False
        return kind(**values) if has_all_required else None


def _join(where: str, key: str) -> str:
    shown = key if key.isprintable() else repr(key)
    return f"{where}.{shown}" if where else shown


def _without_none(shape: inspect.Type) -> inspect.Type:
    if isinstance(shape, inspect.UnionType):
        return next(each for each in shape.types if not isinstance(each, inspect.NoneType))
    return shape


def _convert(value: Any, shape: inspect.Type, kind: Any) -> Any:
    if isinstance(value, str):
        value = _from_text(value, shape)
    elif isinstance(shape, inspect.StrType) and type(value) is int:
        value = str(value)  # name = 1
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(value)
    if isinstance(value, float) and value.is_integer() and not isinstance(shape, inspect.FloatType):
        value = int(value)
    return msgspec.convert(value, kind)


def _from_text(value: str, shape: inspect.Type) -> Any:
    if "\0" in value:
        raise ValueError(value)
    word = value.strip().lower()
    if isinstance(shape, inspect.LiteralType):
        choices = [choice for choice in shape.values if word in (str(choice), str(choice)[0])]
        return choices[0] if len(choices) == 1 else value
    if isinstance(shape, inspect.BoolType):
        return _BOOLEANS.get(word, value)
    if isinstance(shape, inspect.IntType | inspect.FloatType):
        return int(word, 16) if word.startswith("0x") else float(word)
    return value


def _complaint(value: Any, shape: inspect.Type) -> str:
    if isinstance(shape, inspect.LiteralType):
        return f"{value!r:.40} is not known; {suggestion(str(value), map(str, shape.values))}"
    return f"must be {_expectation(shape)}"  # the value is not shown: it may be a password


def _expectation(shape: inspect.Type) -> str:
    if isinstance(shape, inspect.LiteralType):
        return f"one of {', '.join(map(str, shape.values))}"
    if isinstance(shape, inspect.IntType | inspect.FloatType):
        noun = "a whole number" if isinstance(shape, inspect.IntType) else "a number"
        bounds = {"at least": shape.ge, "more than": shape.gt, "at most": shape.le}
        limits = [f"{words} {bound:.10g}" for words, bound in bounds.items() if bound is not None]
        return f"{noun} without a unit, {' and '.join(limits)}" if limits else noun
    nouns = {
        inspect.BoolType: "true or false",
        inspect.StrType: "text in quotes, not empty",
        inspect.DictType: "a table",
    }
    return nouns.get(type(shape), 'a list such as ["a", "b"]')
