"""What can be wrong with one entry of a map."""

import re

from sunwire.drivers.register_map import conditions
from sunwire.drivers.register_map.header import Header
from sunwire.drivers.register_map.meaning import IDENTITY_KEYS, form_of, is_standard
from sunwire.drivers.register_map.register import Register
from sunwire.schema import fields
from sunwire.schema.controls import CONTROLS, Form
from sunwire.schema.fields import Kind
from sunwire.tomlfile.checking import suggestion

_KEY = re.compile(r"_?[a-z][a-z0-9_]*")
_FORMS = (Form.NUMBER, Form.SWITCH, Form.SELECT)


def problems(key: str, register: Register, header: Header) -> list[str]:
    found = [*_shape_problems(key, register, header), *_meaning_problems(key, register)]
    return found or _write_problems(key, register, header)


def _shape_problems(key: str, register: Register, header: Header) -> list[str]:
    is_text = register.type == "string"
    is_whole = not (is_text or register.is_float)
    sources = [register.address is not None, register.sum, register.product, register.mean]
    rules = {
        "`address` is missing; add it, or one of `sum`, `product` and `mean`": not any(sources),
        "has more than one of `address`, `sum`, `product` and `mean`; keep one": sum(
            map(bool, sources)
        )
        > 1,
        "`high_word` goes with a 32-bit number": register.high_word is not None
        and (is_text or register.size != 2),
        "`mask` and `version` go with an integer type": bool(
            (register.mask or register.version) and not is_whole
        ),
        "a `sum`, `product` or `mean` is a number, without `enum`, `bits` or `version`": bool(
            any(sources[1:])
            and (is_text or register.enum or register.bits or register.version or key == "alarms")
        ),
        f"`missing` must be {conditions.FORMS}": not (
            register.missing is None or conditions.is_well_formed(register.missing)
        ),
        "a key has small letters, digits and _, starts with a letter, and is not `time`": (
            not _KEY.fullmatch(key) or key == "time"
        ),
        "a string needs `length`, in registers, and other types have none": (
            is_text != (register.length is not None)
        ),
        "runs past address 65535; check `address`": any(
            each.end > 0x10000 for each in register.places
        ),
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
    field, control = fields.lookup(key) if is_standard(key, register) else None, CONTROLS.get(key)
    is_number = register.type != "string" and not (register.enum or register.version)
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
    if key == "alarms" and (
        register.type[0] in "sf" or not (register.enum or register.bits or register.name)
    ):
        return ["needs an integer type, and an `enum` of codes, `bits`, or a `name` for its bits"]
    must_be_number = key == "rated_power" or register.counter or register.unit or control
    if not is_number and (must_be_number or (field and field.kind not in (Kind.TEXT, Kind.LIST))):
        return ["is a number; give it a numeric `type`, and no `enum`"]
    return []


def _write_problems(key: str, register: Register, header: Header) -> list[str]:
    if register.access == "read":
        return []
    form = form_of(key, register)
    if register.table == "input" or register.type == "string" or form not in _FORMS:
        return ["cannot be written; only numbers and enums in holding registers can"]
    if (
        len(register.places) != 1
        or register.needs
        or register.mask
        or register.optional
        or key[0] == "_"
    ):
        return ["cannot be written, since it is no plain register"]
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
