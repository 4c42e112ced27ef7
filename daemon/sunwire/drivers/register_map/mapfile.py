"""Loading and checking a register map."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any

from msgspec import structs

from sunwire.drivers.register_map import conditions
from sunwire.drivers.register_map.conditions import Condition
from sunwire.drivers.register_map.header import Connection, Header, MeterHeader
from sunwire.drivers.register_map.meaning import IDENTITY_KEYS, control_of, field_of, is_standard
from sunwire.drivers.register_map.problems import problems
from sunwire.drivers.register_map.register import Place, Register
from sunwire.schema.controls import Control
from sunwire.schema.fields import Field
from sunwire.schema.numbers import as_number
from sunwire.tomlfile.checking import Checker, suggestion
from sunwire.tomlfile.reading import read_table

Registers = dict[str, tuple[Register, ...]]  # of a key's entries, the first with a value counts


@dataclass(frozen=True)
class Map:
    header: Header
    connection: Connection
    registers: Registers
    shown: tuple[str, ...]  # the keys of its state and settings
    when: Condition  # must hold at each poll
    meter: "Map | None" = None  # whose `registers` include the inverter's helpers

    @cached_property
    def own_fields(self) -> dict[str, Field]:
        first = {key: self.registers[key][0] for key in self.shown}
        return {
            k: field_of(k, r)
            for k, r in first.items()
            if r.access == "read" and not is_standard(k, r)
        }

    @cached_property
    def controls(self) -> dict[str, Control]:
        first = {key: self.registers[key][0] for key in self.shown}
        return {key: control_of(key, each) for key, each in first.items() if each.access != "read"}

    def with_needs(self, keys: Iterable[str]) -> list[str]:
        found = [*dict.fromkeys(keys)]
        for key in found:  # grows meanwhile
            needs = (need for entry in self.registers[key] for need in entry.needs)
            found += [need for need in dict.fromkeys(needs) if need not in found]
        return found

    def places(self, keys: Iterable[str]) -> frozenset[Place]:
        return frozenset(
            place for key in keys for entry in self.registers[key] for place in entry.places
        )


def load(path: Path) -> Map:
    checker = Checker(path)
    tables = checker.lowered("", read_table(path))
    header = (
        checker.convert("", tables, Header, beside=["registers", "connection", "meter"]) or Header()
    )
    ways = header.recognise if isinstance(header.recognise, list) else [header.recognise]
    header = structs.replace(
        header, recognise=[_condition(checker, "recognise", each) for each in ways]
    )
    connection = (
        checker.convert("connection", tables.get("connection", {}), Connection) or Connection()
    )
    registers = _registers(checker, "registers", tables.get("registers", {}), header)
    _check_needs(checker, "registers", registers, [key for way in header.recognise for key in way])
    found = Map(header, connection, registers, _shown(registers), {})
    if not checker.problems and not found.shown:
        checker.note("", "describes no value; add a table such as [registers.ac_power]")
    if "meter" in tables:
        found = replace(found, meter=_meter(checker, tables["meter"], found))
    checker.finish()
    return found


def _meter(checker: Checker, table: Any, inverter: Map) -> Map:
    given = checker.lowered("meter", table)
    about = checker.convert("meter", given, MeterHeader, beside=["registers"]) or MeterHeader()
    own = _registers(checker, "meter.registers", given.get("registers", {}), inverter.header)
    lent = {k: v for k, v in inverter.registers.items() if k[0] == "_" or k == "serial_number"}
    when = _condition(checker, "meter.when", about.when)
    _check_needs(checker, "meter.registers", lent | own, when)
    header = structs.replace(inverter.header, kind="meter", model=about.model, rated_power=None)
    return Map(header, inverter.connection, lent | own, _shown(own), when)


def _shown(registers: Registers) -> tuple[str, ...]:
    return tuple(key for key in registers if key not in IDENTITY_KEYS and not key.startswith("_"))


def _registers(checker: Checker, table_name: str, table: Any, header: Header) -> Registers:
    registers: Registers = {}
    for key, given in checker.lowered(table_name, table).items():
        where = f"{table_name}.{key if key.isprintable() else repr(key)}"
        tables = given if isinstance(given, list) and given else [given]
        entries = [entry for each in tables if (entry := _entry(checker, where, each, header))]
        for problem in [problem for entry in entries for problem in problems(key, entry, header)]:
            checker.note(where, problem)
        if len(entries) > 1 and any(entry.access != "read" for entry in entries):
            checker.note(where, "is writable, so it can have only one entry")
        if entries and key:
            registers[key] = tuple(entries)
    placed = (
        (place, key)
        for key, entries in registers.items()
        for each in entries
        for place in each.places
    )
    for (one, key), (other, other_key) in pairwise(
        sorted(each for each in placed if not each[0].is_alone)
    ):
        if one.table == other.table and other.address < one.end and one != other:
            checker.note(
                f"{table_name}.{other_key}", f"overlaps `{key}`; check `address` and `type`"
            )
    return registers


def _entry(checker: Checker, where: str, table: Any, header: Header) -> Register | None:
    if (entry := checker.convert(where, table, Register)) is None:
        return None
    names = ("when", "unless", "negate_if")
    return structs.replace(
        entry,
        table=entry.table or header.table,
        word_order=entry.word_order or header.word_order,
        unavailable=entry.unavailable or header.unavailable,
        missing=_number(checker, f"{where}.missing", entry.missing),
        enum=_by_number(checker, f"{where}.enum", entry.enum),
        bits=_by_number(checker, f"{where}.bits", entry.bits),
        **{name: _condition(checker, f"{where}.{name}", getattr(entry, name)) for name in names},
    )


def _number(checker: Checker, where: str, given: Any) -> Any:
    """A number may be quoted, like any other."""
    if not isinstance(given, str):
        return given
    try:
        return int(given, 0)
    except ValueError:
        if (number := as_number(given)) is None:
            checker.note(where, "must be a number, a list of numbers, or { min = 1, max = 9 }")
        return number


def _condition(checker: Checker, where: str, given: Any) -> Condition:
    """A bare key means that it has a value."""
    condition = {given.lower(): True} if isinstance(given, str) else checker.lowered(where, given)
    for key, allowed in condition.items():
        if not conditions.is_well_formed(allowed):
            checker.note(where, f"{key!r} must be {conditions.FORMS}")
    return condition


def _check_needs(checker: Checker, where: str, registers: Registers, others: Iterable[str]) -> None:
    needs = {
        key: [need for each in entries for need in each.needs] for key, entries in registers.items()
    }
    for key in {*others, *(need for each in needs.values() for need in each)} - registers.keys():
        checker.note(
            where, f"has no {key!r}, which the map refers to; {suggestion(key, registers)}"
        )
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        checker.note(where, f"{error.args[1][0]!r} depends on itself; give the condition a helper")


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
