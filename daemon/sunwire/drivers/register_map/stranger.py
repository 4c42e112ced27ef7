"""The dump of a unit that answers Modbus, and that no driver recognises.

It has what each built-in map's rule of recognition reads, and all registers of the maps that come
closest. With those, a map can be mended without the device.

Nobody knows where such a unit keeps its serial number. So whatever looks like one is masked.
"""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from sunwire.drivers import captures
from sunwire.drivers.base import Link, Purpose
from sunwire.drivers.modbus_client import ModbusClient, once_reconnected
from sunwire.drivers.register_map import library
from sunwire.drivers.register_map.choice import Chosen
from sunwire.drivers.register_map.driver import RegisterMap
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.recognition import recognise
from sunwire.drivers.register_map.register import OWN_UNIT, Place
from sunwire.drivers.register_map.values import Evaluation
from sunwire.schema.errors import DeviceError, ErrorReply, LineDown, NoAnswer, Unrecognised
from sunwire.schema.fields import Values

_TIMEOUT = 2  # s
_PAUSE = 0.05  # s; the makers' own would add up to minutes
_MOST_RELATIVES = 3
_TABLES = {"holding": "blocks", "input": "input_blocks"}
_SUNSPEC_MARKERS = [Place("holding", base, 4) for base in (40000, 50000)]
_TEXT, _WORD = re.compile(rb"[ -~]{6,}"), re.compile(rb"[0-9A-Za-z]{6,}")
_SERIAL_DIGITS = 6  # A model's name has fewer.
# A long serial number names its family with its first letters, and a short one with the very first.
_LONG_SERIAL, _KEPT_OF_LONG, _KEPT_OF_SHORT = 14, 8, 1

_Words = dict[tuple[str, int], bytes]  # By table and address.


async def dump(link: Link, chosen: Chosen | None = None) -> Values:
    """`chosen` is the map that the owner has configured, if any."""
    link = replace(link, purpose=Purpose.SCAN, pause=max(link.pause, _PAUSE))
    maps = {name: library.load(name) for name in library.in_scan_order()}
    if chosen:
        maps[chosen.name or "your own"] = chosen.map
    held = await _read_rules(ModbusClient(link, _TIMEOUT), maps)
    relatives = [Chosen(maps[name], name=name) for name in await _relatives(maps, held)]
    dumps = []
    guesses = [*filter(None, [chosen]), *relatives[:_MOST_RELATIVES]]
    for guess in guesses:
        with contextlib.suppress(DeviceError):
            dumps.append(await RegisterMap(replace(link, purpose=Purpose.ONCE), guess).dump())
    of_dumps = {at: word for each in reversed(dumps) for at, word in _words_of(each).items()}
    of_serials = _places_of_serial_numbers(maps.values())
    words = _masked(_merged(of_dumps, held, of_serials), of_serials, [each.map for each in guesses])
    capture = dumps[0] if dumps else {}
    capture |= _blocks_of(words)
    masked = {place: _cut(words, place) for place in held}
    told = {name: _told(each, masked) for name, each in maps.items()}
    capture["relatives"] = [each.name for each in relatives]
    return capture | {"recognition": {name: each for name, each in told.items() if each}}


def _rule_keys(of: Map) -> list[str]:
    return [*dict.fromkeys(key for way in of.header.recognise for key in way)]


async def _read_rules(client: ModbusClient, maps: dict[str, Map]) -> dict[Place, bytes]:
    """Each place by itself, since one that is missing would spoil a longer request."""
    held: dict[Place, bytes] = {}
    asked: set[Place] = set()
    groups = [sorted(each.places(each.with_needs(_rule_keys(each)))) for each in maps.values()]
    for places in (*groups, *([each] for each in _SUNSPEC_MARKERS)):
        for place in [each for each in places if each not in asked and each.unit_id == OWN_UNIT]:
            asked.add(place)
            try:
                held[place] = await _read(client, place)
            except ErrorReply:
                continue
            except LineDown:
                raise
            except NoAnswer:
                break  # It is silent at what it lacks, and would be at the rest of this map.
    return held


async def _read(client: ModbusClient, place: Place) -> bytes:
    """Some devices hang up at registers that they lack."""
    inputs = place.table == "input"
    return await once_reconnected(lambda: client.read(place.address, place.size, inputs=inputs))


async def _relatives(maps: dict[str, Map], held: dict[Place, bytes]) -> list[str]:
    """The built-in maps that it is a near miss for. Those with the fewest misfits come first."""
    misfits = {}
    for name in library.in_scan_order():
        each = maps[name]

        async def ask(key: str, of: Map = each) -> Any:
            return Evaluation(of, held).value(key)

        try:
            await recognise(each.header, ask)
        except Unrecognised as error:
            if error.near_miss:
                misfits[name] = error.near_miss.count(" = ")
        else:
            misfits[name] = 0
    return sorted(misfits, key=lambda name: misfits[name])


def _told(of: Map, held: dict[Place, bytes]) -> Values:
    values = Evaluation(of, held).values(_rule_keys(of))
    return {key.lstrip("_"): value for key, value in values.items() if value is not None}


def _words_of(capture: Values) -> _Words:
    return {
        (table, int(address) + index // 4): bytes.fromhex(digits[index : index + 4])
        for table, key in _TABLES.items()
        for address, digits in capture.get(key, {}).items()
        for index in range(0, len(digits), 4)
    }


def _cut(words: _Words, place: Place) -> bytes:
    return b"".join(words[at] for at in _addresses(place))


def _blocks_of(words: _Words) -> dict[str, dict[str, str]]:
    return {
        key: captures.blocks({at: word for (of, at), word in words.items() if of == table})
        for table, key in _TABLES.items()
    }


def _split(place: Place, data: bytes) -> _Words:
    return {
        (place.table, place.address + at): data[2 * at : 2 * at + 2] for at in range(place.size)
    }


def _places_of_serial_numbers(maps: Iterable[Map]) -> set[Place]:
    with_one = (each for each in maps if "serial_number" in each.registers)
    return {place for each in with_one for place in each.places(["serial_number"])}


def _places_to_mend(of: Map) -> frozenset[Place]:
    """The model's name, and all that the rule reads but for the serial number."""
    keys = of.with_needs([*_rule_keys(of), *(of.registers.keys() & {"model"})])
    return of.places(key for key in keys if key != "serial_number")


def _merged(of_dumps: _Words, held: dict[Place, bytes], of_serials: set[Place]) -> _Words:
    """The dumps, with what the rules have read on top."""
    words = dict(of_dumps)
    # What is no text may be a serial number in another form, and no rule would take it anyway.
    for place in of_serials & held.keys():
        words = _split(place, bytes(2 * place.size)) | words
    for place in sorted(held, key=lambda each: each.is_alone):
        if place not in of_serials or _is_text(held[place]):
            words |= _split(place, held[place])
    return words


def _masked(words: _Words, of_serials: set[Place], guesses: list[Map]) -> _Words:
    """What it takes to mend a guessed map is spared, unless it looks like a serial number."""
    likely = _places_of_serial_numbers(guesses)
    needed = {at for each in guesses for place in _places_to_mend(each) for at in _addresses(place)}
    serials: _Words = {}
    for place in sorted(each for each in of_serials if words.keys() >= {*_addresses(each)}):
        data = _cut(words | serials, place)
        if _is_text(data) or (place in likely and _TEXT.search(data)):
            masked = _split(place, _TEXT.sub(_mask, data))
            serials |= {at: word for at, word in masked.items() if at not in needed}
    # A serial number may run on past its place. But so does a model's name that follows it.
    apart = _searched({at: word for at, word in words.items() if at not in serials})
    return _searched(words) | {at: apart[at] for at in needed & apart.keys()} | serials


def _searched(words: _Words) -> _Words:
    blocks = _blocks_of(words)
    for table in blocks.values():
        for address, digits in table.items():
            table[address] = _WORD.sub(_mask_if_serial, bytes.fromhex(digits)).hex()
    return _words_of(blocks)


def _is_text(data: bytes) -> bool:
    """A few numbers in a row may look like letters, but seldom all of a place."""
    return _TEXT.fullmatch(data.partition(b"\0")[0].strip(b" \xff")) is not None


def _addresses(place: Place) -> list[tuple[str, int]]:
    return [(place.table, at) for at in range(place.address, place.end)]


def _mask_if_serial(word: re.Match[bytes]) -> bytes:
    digits = sum(chr(each).isdigit() for each in word[0])
    return _mask(word) if digits >= _SERIAL_DIGITS else word[0]


def _mask(text: re.Match[bytes]) -> bytes:
    """It keeps its shape, which the rules look at."""
    serial = captures.without_digits(text[0])
    kept = _KEPT_OF_LONG if len(serial.strip()) >= _LONG_SERIAL else _KEPT_OF_SHORT
    return serial[:kept] + re.sub(rb"[A-Za-z]", b"X", serial[kept:])
