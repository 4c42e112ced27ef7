"""Which registers a unit cannot have, by what it has told about itself. Nothing here does I/O.

A GoodWe's second battery exists only from a rating of 25 kW on. For a smaller one, its registers
would cost a request in each poll, and never give a value.
"""

from sunwire.drivers.register_map.conditions import matches
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.register import Place, Register
from sunwire.schema.fields import Values


def possible_places(register_map: Map, identity: Values) -> frozenset[Place]:
    """The places of the other keys' entries whose `when` may hold. `identity` never changes."""
    known = dict(identity)
    possible = dict(register_map.registers)
    while True:
        possible = {key: _possible(entries, known) for key, entries in possible.items()}
        # A key without a possible entry never has a value, which may rule out further ones.
        absent = [key for key, entries in possible.items() if not entries and key not in known]
        if not absent:
            break
        known |= dict.fromkeys(absent)
    entries = (entry for key in possible.keys() - identity.keys() for entry in possible[key])
    return frozenset(place for entry in entries for place in entry.places)


def _possible(entries: tuple[Register, ...], known: Values) -> tuple[Register, ...]:
    return tuple(
        entry
        for entry in entries
        if all(matches(known[key], entry.when[key]) for key in entry.when.keys() & known.keys())
    )
