"""Loading and checking a register map."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError
from itertools import pairwise
from pathlib import Path
from typing import Any

from msgspec import structs

from sunwire.drivers.register_map import controls_table, limits
from sunwire.drivers.register_map.actions import SAVED, Declared, Write
from sunwire.drivers.register_map.conditions import Condition, MapChecker
from sunwire.drivers.register_map.header import Connection, Header, MeterHeader
from sunwire.drivers.register_map.meaning import IDENTITY_KEYS, control_of, field_of, is_standard
from sunwire.drivers.register_map.problems import problems
from sunwire.drivers.register_map.register import Place, Register
from sunwire.schema.controls import Control
from sunwire.schema.errors import ConfigError, Rejected
from sunwire.schema.fields import Field
from sunwire.schema.numbers import as_number
from sunwire.tomlfile.checking import suggestion
from sunwire.tomlfile.reading import read_table

Registers = dict[str, tuple[Register, ...]]  # of a key's entries, the first with a value counts
_MOST_UNKNOWN_KEYS = 10  # to report, since each suggestion searches the whole map
_ONLY_HELPERS = "of the inverter's keys, it can use only helpers that depend on nothing but helpers"


@dataclass(frozen=True)
class Map:
    header: Header
    connection: Connection
    registers: Registers
    shown: tuple[str, ...]  # the keys of its state and settings
    when: Condition  # must hold at each poll
    meter: "Map | None" = None  # whose `registers` include the inverter's helpers
    declared: dict[str, Declared] = field(default_factory=dict)  # its `[controls]`
    variant: str | None = None  # the one that the owner has chosen
    # This lets a reload tell `true` from `1`, which are equal in Python but not in a map. It is a
    # hash that differs between processes, so it stays out of the `repr` that they compare.
    fingerprint: int = field(default=0, repr=False)

    @property
    def variants(self) -> list[str]:
        named = (entry.variant for entries in self.registers.values() for entry in entries)
        return [each for each in dict.fromkeys(named) if each]

    @cached_property
    def own_fields(self) -> dict[str, Field]:
        return {
            key: field_of(key, entry)
            for key, entry in self._first_entries().items()
            if entry.access == "read" and not is_standard(key, entry)
        }

    @cached_property
    def controls(self) -> dict[str, Control]:
        """Those that are a writable entry, and so are the same on every unit."""
        return {
            key: control_of(key, entry)
            for key, entry in self._first_entries().items()
            if entry.access != "read"
        }

    def _first_entries(self) -> dict[str, Register]:
        return {key: self.registers[key][0] for key in self.shown}

    def with_needs(self, keys: Iterable[str]) -> list[str]:
        """The keys, followed by all that they depend on."""
        found = [*dict.fromkeys(keys)]
        seen = set(found)
        for key in found:  # The list grows meanwhile, so the needs of a need are found too.
            needs = dict.fromkeys(need for entry in self.registers[key] for need in entry.needs)
            found += [need for need in needs if need not in seen]
            seen.update(needs)
        return found

    def places(self, keys: Iterable[str]) -> frozenset[Place]:
        return frozenset(
            place for key in keys for entry in self.registers[key] for place in entry.places
        )

    def is_sent(self, key: str) -> bool:
        return self.registers[key][0].is_sent

    def has_address(self, key: str) -> bool:
        return self.registers[key][0].address is not None

    def encode(self, key: str, value: float, held: Mapping[Place, bytes] | None = None) -> bytes:
        """`held` has the bits that a masked key leaves as they are."""
        register = self.registers[key][0]
        present = held.get(register.places[0], b"") if held and register.mask else b""
        if (data := register.encode(value, present)) is None:
            raise Rejected(f"{value:g} does not fit the register of {key}")
        return data

    def rounded(self, key: str, value: float) -> float:
        """As it reads once it has been written."""
        register = self.registers[key][0]
        if register.is_sent:
            return value
        shown = register.scaled(register.raw(self.encode(key, value)))
        return value if shown is None else float(shown)

    def overwriting_values(self, key: str) -> list[float]:
        """What its controls write to a key in place of the owner's setting."""
        writes = (write for write in self.writes if write.save and write.key == key)
        return [self.rounded(key, write.to) for write in writes]

    @cached_property
    def writes(self) -> list[Write]:
        return [write for declared in self.declared.values() for write in declared.writes]

    @cached_property
    def borrowed_keys(self) -> frozenset[str]:
        """The settings that a command overwrites with a value which the owner might choose too."""
        put_back = (write.key for write in self.writes if write.to == SAVED)
        return frozenset(key for key in put_back if not self.overwriting_values(key))

    def is_blind(self, name: str) -> bool:
        """Whether a declared control writes to no register that can be read."""
        return all(map(self.is_sent, self.declared[name].keys_written))


def load(path: Path) -> Map:
    checker = MapChecker(path)
    tables = checker.lowered("", read_table(path))
    limits.check_size(checker, tables)
    checker.finish()
    header = _header(checker, tables)
    connection = (
        checker.convert("connection", tables.get("connection", {}), Connection) or Connection()
    )
    registers = _registers(checker, "registers", tables.get("registers", {}), header)
    _check_needs(checker, "registers", registers, [key for way in header.recognise for key in way])
    found = Map(header, connection, registers, _shown(registers), {})
    if not (checker.problems or found.shown or "controls" in tables):
        checker.note("", "describes no value; add a table such as [registers.ac_power]")
    if "controls" in tables and not checker.problems:
        found = replace(found, declared=controls_table.load(checker, tables["controls"], registers))
    if "meter" in tables:
        found = replace(found, meter=_meter(checker, tables["meter"], found))
    checker.finish()
    try:
        return replace(found, fingerprint=hash(repr(found)))
    except ValueError:  # A hexadecimal number in quotes or in a key has only now become one.
        raise ConfigError(f"{path}: holds a number that is too long to read") from None


def _where(table_name: str, key: str) -> str:
    return f"{table_name}.{key if key.isprintable() else repr(key)}"


def _header(checker: MapChecker, tables: dict[str, Any]) -> Header:
    beside = ["registers", "connection", "meter", "controls"]
    header = checker.convert("", tables, Header, beside=beside) or Header()
    ways = header.recognise if isinstance(header.recognise, list) else [header.recognise]
    recognise = [checker.condition("recognise", way) for way in ways]
    return structs.replace(header, recognise=recognise)


def _meter(checker: MapChecker, table: Any, inverter: Map) -> Map:
    given = checker.lowered("meter", table)
    about = checker.convert("meter", given, MeterHeader, beside=["registers"]) or MeterHeader()
    own = _registers(checker, "meter.registers", given.get("registers", {}), inverter.header)
    lent = _lent(inverter.registers, own)
    when = checker.condition("meter.when", about.when)
    _check_needs(checker, "meter.registers", lent | own, when, inverter.registers)
    header = structs.replace(inverter.header, kind="meter", model=about.model, rated_power=None)
    return Map(header, inverter.connection, lent | own, _shown(own), when)


def _lent(inverters: Registers, own: Registers) -> Registers:
    """The inverter's helpers, but for those that depend on a key which the meter lacks."""
    lent = {key: each for key, each in inverters.items() if key[0] == "_" or key == "serial_number"}
    while True:
        known = lent.keys() | own.keys()
        usable = {
            key: entries
            for key, entries in lent.items()
            if all(known.issuperset(entry.needs) for entry in entries)
        }
        if len(usable) == len(lent):
            return lent
        lent = usable


def _shown(registers: Registers) -> tuple[str, ...]:
    return tuple(key for key in registers if key not in IDENTITY_KEYS and not key.startswith("_"))


def _registers(checker: MapChecker, table_name: str, table: Any, header: Header) -> Registers:
    registers: Registers = {}
    for key, given in checker.lowered(table_name, table).items():
        where = _where(table_name, key)
        entries = _entries(checker, where, given, header)
        _check_entries(checker, where, key, entries, header)
        if entries and key:
            registers[key] = entries
    _check_overlaps(checker, table_name, registers)
    return registers


def _entries(checker: MapChecker, where: str, given: Any, header: Header) -> tuple[Register, ...]:
    """A key has one table, or a list of them."""
    tables = given if isinstance(given, list) and given else [given]
    converted = [_entry(checker, where, table, header) for table in tables]
    return tuple(entry for entry in converted if entry is not None)


def _check_entries(
    checker: MapChecker, where: str, key: str, entries: tuple[Register, ...], header: Header
) -> None:
    for entry in entries:
        for problem in problems(key, entry, header):
            checker.note(where, problem)
    if len({entry.is_flag for entry in entries}) > 1:
        checker.note(where, "is true or false, so each of its entries needs such an `enum`")
    if len(entries) > 1 and any(entry.access != "read" for entry in entries):
        checker.note(where, "is writable, so it can have only one entry")


def _check_overlaps(checker: MapChecker, table_name: str, registers: Registers) -> None:
    """Two keys may have the very same place, but not share a part of one."""
    placed: list[tuple[Place, str]] = []
    for key, entries in registers.items():
        for entry in entries:
            placed += [(place, key) for place in entry.places if not place.is_alone]
    placed.sort(key=lambda each: (each[0].unit_id, each))
    for (place, key), (following, following_key) in pairwise(placed):
        if place != following and place.is_beside(following) and following.address < place.end:
            checker.note(
                f"{table_name}.{following_key}", f"overlaps `{key}`; check `address` and `type`"
            )


def _entry(checker: MapChecker, where: str, table: Any, header: Header) -> Register | None:
    if (entry := checker.convert(where, table, Register)) is None:
        return None
    names = ("when", "unless", "negate_if")
    return structs.replace(
        entry,
        table=entry.table or header.table,
        variant=entry.variant and entry.variant.lower(),
        word_order=entry.word_order or header.word_order,
        unavailable=entry.unavailable or header.unavailable,
        missing=_number(checker, f"{where}.missing", entry.missing),
        enum=_by_number(checker, f"{where}.enum", entry.enum),
        bits=_by_number(checker, f"{where}.bits", entry.bits),
        **{name: checker.condition(f"{where}.{name}", getattr(entry, name)) for name in names},
    )


def _number(checker: MapChecker, where: str, given: Any) -> Any:
    """A number may be quoted, like any other."""
    if not isinstance(given, str):
        return given
    try:
        return int(given, 0)
    except ValueError:
        if (number := as_number(given)) is None:
            checker.note(where, "must be a number, a list of numbers, or { min = 1, max = 9 }")
        return number


def _check_needs(
    checker: MapChecker,
    where: str,
    registers: Registers,
    others: Iterable[str],
    of_inverter: Container[str] = (),
) -> None:
    needs = {
        key: [need for each in entries for need in each.needs] for key, entries in registers.items()
    }
    named = {*others, *(need for each in needs.values() for need in each)}
    for key in sorted(named - registers.keys())[:_MOST_UNKNOWN_KEYS]:
        cure = _ONLY_HELPERS if key in of_inverter else suggestion(key, registers)
        checker.note(where, f"has no {key!r}, which the map refers to; {cure}")
    try:
        limits.check_chains(checker, where, needs)
    except CycleError as error:
        checker.note(where, f"{error.args[1][0]!r} depends on itself; give the condition a helper")


def _by_number(checker: MapChecker, where: str, table: dict[str, Any]) -> dict[int, str | bool]:
    texts: dict[int, str | bool] = {}
    is_flag = all(isinstance(each, bool) for each in table.values())
    for key, text in table.items():
        try:
            number = int(key, 16 if key.lower().startswith("0x") else 10)
        except ValueError:
            number = None
        if number is not None and is_flag:
            texts[number] = text
        elif number is None or not isinstance(text, str) or text.strip().lower() in ("", "none"):
            checker.note(where, f'{key!r} must be a number with a text other than "none": 1 = "on"')
        else:
            texts[number] = text.strip()
    return texts
