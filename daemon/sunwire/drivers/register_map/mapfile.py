"""Loading and checking a register map."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, structs

from sunwire.drivers.register_map.register import Register, WordOrder
from sunwire.schema import fields
from sunwire.schema.controls import CONTROLS, Control, Form
from sunwire.schema.fields import Field, Kind, Rank
from sunwire.tomlfile.checking import Checker, suggestion
from sunwire.tomlfile.reading import read_table

IDENTITY_KEYS = ("manufacturer", "model", "serial_number", "firmware", "rated_power")
_KEY = re.compile(r"[a-z][a-z0-9_]*")
_FORMS = (Form.NUMBER, Form.SWITCH, Form.SELECT)
_FLOAT_STEP = 0.001
_YOUNGER_THAN_THE_FORMAT = (
    "grid_connected",
    "isolation_resistance",
    "pv_energy",
    "pv_energy_today",
    "energy_import_today",
    "energy_export_today",
)


class Header(Struct, frozen=True):
    kind: Literal["inverter", "wind_inverter", "meter", "string_combiner", "sensor"] = "sensor"
    manufacturer: str | None = None
    model: str | None = None
    rated_power: Annotated[float, Meta(gt=0)] | None = None
    word_order: WordOrder = "big"
    max_gap: Annotated[int, Meta(ge=0, le=124)] = 0
    max_registers: Annotated[int, Meta(ge=1, le=125)] = 125
    write_function: Literal[6, 16] = 16
    skip_unchanged: bool = False


@dataclass(frozen=True)
class Map:
    header: Header
    registers: dict[str, Register]
    own_fields: dict[str, Field]
    controls: dict[str, Control]


def load(path: Path) -> Map:
    checker = Checker(path)
    tables = checker.lowered("", read_table(path))
    header = checker.convert("", tables, Header, beside=["registers"]) or Header()
    registers = {}
    for key, table in checker.lowered("registers", tables.get("registers", {})).items():
        where = f"registers.{key if key.isprintable() else repr(key)}"
        if register := checker.convert(where, table, Register):
            register = structs.replace(
                register,
                word_order=register.word_order or header.word_order,
                enum=_by_number(checker, f"{where}.enum", register.enum),
                bits=_by_number(checker, f"{where}.bits", register.bits),
            )
            problems = [*_shape_problems(key, register, header), *_meaning_problems(key, register)]
            for problem in problems or _write_problems(key, register, header):
                checker.note(where, problem)
            registers[key] = register
    if not checker.problems and not registers.keys() - {*IDENTITY_KEYS}:
        checker.note("", "describes no value; add a table such as [registers.ac_power]")
    _check_overlaps(checker, registers)
    checker.finish()
    values = {key: each for key, each in registers.items() if key not in IDENTITY_KEYS}
    own = {
        k: _field(k, r) for k, r in values.items() if r.access == "read" and not _is_standard(k, r)
    }
    controls = {key: _control(key, each) for key, each in values.items() if each.access != "read"}
    return Map(header, registers, own, controls)


def _by_number(checker: Checker, where: str, table: dict[str, Any]) -> dict[int, str]:
    texts = {}
    for key, text in table.items():
        try:
            number = int(key, 16 if key.lower().startswith("0x") else 10)
        except ValueError:
            number = None
        if number is None or not isinstance(text, str) or text.strip().lower() in ("", "none"):
            checker.note(where, f'{key!r} must be a number with a text other than "none": 1 = "on"')
        else:
            texts[number] = text.strip()
    return texts


def _is_standard(key: str, register: Register) -> bool:
    """A map may be older than a key of the schema, and then goes on meaning its own by it."""
    field = fields.lookup(key)
    if field is None or key not in _YOUNGER_THAN_THE_FORMAT:
        return field is not None
    is_plain = register.access == "read" and register.type != "string" and not register.enum
    return is_plain and field.kind is not Kind.FLAG and register.unit in (None, field.unit)


def _shape_problems(key: str, register: Register, header: Header) -> list[str]:
    is_text = register.type == "string"
    rules = {
        "a key has small letters, digits and _, starts with a letter, and is not `time`": (
            not _KEY.fullmatch(key) or key == "time"
        ),
        "a string needs `length`, in registers, and other types have none": (
            is_text != (register.length is not None)
        ),
        "runs past address 65535; check `address`": register.end > 0x10000,
        "is longer than `max_registers`; raise that": register.size > header.max_registers,
        "`enum` and `bits` go with an integer type and no `scale`, `negate` or `counter`": bool(
            (register.enum or register.bits)
            and (
                is_text
                or register.is_float
                or register.scale != 1
                or register.negate
                or register.counter
            )
        ),
        "`bits` goes with the key `alarms`, and counts from 0 to 63": bool(
            register.bits and (key != "alarms" or not all(0 <= bit < 64 for bit in register.bits))
        ),
        'has `min` or `max` but is read-only; add `access = "control"`': (
            register.access == "read" and (register.min, register.max) != (None, None)
        ),
    }
    return [problem for problem, applies in rules.items() if applies]


def _meaning_problems(key: str, register: Register) -> list[str]:
    """A key of the schema means the same here as on every other device."""
    field, control = fields.lookup(key) if _is_standard(key, register) else None, CONTROLS.get(key)
    is_number = register.type != "string" and not register.enum
    standard = field or control
    if standard and register.unit not in (None, standard.unit):
        return [
            f"is always in {standard.unit or 'no unit'}; remove `unit`, and convert with `scale`"
        ]
    if control and register.access == "read":
        return [f'is a control; add `access = "{control.access}"`, or choose another key']
    if (field or key in IDENTITY_KEYS) and register.access != "read":
        return ["is a measurement, which cannot be written; choose another key"]
    if standard and standard.options:
        allowed = [each for each in standard.options if each != "offline"]
        wrong = [text for text in register.enum.values() if text.lower() not in allowed]
        problems = [f"{text!r} is no {key}; {suggestion(text, allowed)}" for text in wrong]
        return problems if register.enum else [f"needs an `enum` onto {', '.join(allowed)}"]
    if key == "alarms" and not (register.enum or register.bits):
        return ["needs an `enum` of codes, or `bits`"]
    must_be_number = key == "rated_power" or register.counter or register.unit or control
    if not is_number and (must_be_number or (field and field.kind not in (Kind.TEXT, Kind.LIST))):
        return ["is a number; give it a numeric `type`, and no `enum`"]
    return []


def _write_problems(key: str, register: Register, header: Header) -> list[str]:
    if register.access == "read":
        return []
    form = _form(key, register)
    if register.table == "input" or register.type == "string" or form not in _FORMS:
        return ["cannot be written; only numbers and enums in holding registers can"]
    if header.write_function == 6 and register.size > 1:
        return ["needs `write_function = 16`, since it spans registers"]
    if form is Form.SELECT:
        texts = [text.lower() for text in register.enum.values()]
        is_sound = len({*texts}) == len(texts) and all(map(register.encode, register.enum))
        return (
            []
            if is_sound
            else [f"its `enum` needs distinct texts, and numbers that fit {register.type}"]
        )
    if form is Form.SWITCH:
        return []
    if register.min is None or register.max is None or register.min >= register.max:
        return ["is writable, so it needs `min` and a higher `max`"]
    if not (register.encode(register.min) and register.encode(register.max)):
        return [f"`min` and `max` do not fit {register.type} at this `scale`"]
    return []


def _check_overlaps(checker: Checker, registers: dict[str, Register]) -> None:
    ordered = sorted(registers.items(), key=lambda item: (item[1].table, item[1].address))
    for (key, one), (other_key, other) in pairwise(ordered):
        is_same = (one.address, one.end) == (other.address, other.end)
        if one.table == other.table and other.address < one.end and not is_same:
            checker.note(f"registers.{other_key}", f"overlaps `{key}`; check `address` and `type`")


def _label(key: str, register: Register) -> str:
    return register.name or key.replace("_", " ").capitalize()


def _field(key: str, register: Register) -> Field:
    kind = Kind.LIFETIME if register.counter else Kind.RECORD if register.slow else Kind.MEASUREMENT
    if register.enum or register.type == "string":
        kind = Kind.TEXT
    return Field(
        _label(key, register), register.unit, kind, Rank.HIDDEN if register.slow else Rank.DETAIL
    )


def _form(key: str, register: Register) -> Form:
    return CONTROLS[key].form if key in CONTROLS else Form.SELECT if register.enum else Form.NUMBER


def _control(key: str, register: Register) -> Control:
    form = _form(key, register)
    own = Control(
        _label(key, register), form, unit=register.unit, is_setting=register.access == "installer"
    )
    options = tuple(text.lower() for text in register.enum.values())
    control = structs.replace(
        CONTROLS.get(key, own), access=register.access, options=options, other=None, group=None
    )
    if form is not Form.NUMBER:
        return control
    step = _FLOAT_STEP if register.is_float else register.scale
    span = {"min": register.min, "max": register.max, "least": register.min_magnitude, "step": step}
    return structs.replace(control, **span)
