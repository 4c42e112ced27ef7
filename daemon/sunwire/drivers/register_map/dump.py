"""The registers that were read of a map, as a capture."""

from sunwire.drivers import captures
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.register import Place
from sunwire.schema.fields import Values


def blocks(register_map: Map, held: dict[Place, bytes]) -> Values:
    """A capture's `blocks` and `input_blocks`, with the serial number masked."""
    words: dict[str, dict[int, bytes]] = {"holding": {}, "input": {}}
    masked = _with_masked_serial_number(register_map, held)
    for place in sorted(masked, key=lambda place: place.is_alone):
        for index in range(place.size):
            words[place.table][place.address + index] = masked[place][2 * index : 2 * index + 2]
    capture = {"blocks": captures.blocks(words["holding"])}
    if words["input"]:
        capture["input_blocks"] = captures.blocks(words["input"])
    return capture


def _with_masked_serial_number(register_map: Map, held: dict[Place, bytes]) -> dict[Place, bytes]:
    masked = dict(held)
    if "serial_number" in register_map.registers:
        for place in register_map.places(["serial_number"]) & held.keys():
            # The place moves to the end, so that it wins over a whole block that contains it.
            serial = masked.pop(place)
            masked[place] = _mask(register_map, serial)
    return masked


def _mask(register_map: Map, serial: bytes) -> bytes:
    if not register_map.registers["serial_number"][0].is_string:
        return bytes(len(serial))
    is_recognised_by_it = any("serial_number" in way for way in register_map.header.recognise)
    return captures.without_digits(serial) if is_recognised_by_it else captures.masked(serial)
