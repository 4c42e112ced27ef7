"""Finding the values that come from a block which the device has filled with zeros.

A Deye now and then answers one request of a poll with zeros only. A power of 0 may be true, but
the same block then has no mains voltage either, or an inverter that has never made anything.
"""

from collections.abc import Iterable, Mapping

from sunwire.drivers.register_map.blocks import Block
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.register import Place
from sunwire.schema.device import AT_REST, IDLE_WATTS, INVERTERS
from sunwire.schema.fields import Values
from sunwire.schema.keys import BATTERY_COUNTERS

# None of these is 0 on a device that works.
_OF_THE_MAINS = ("ac_voltage", "ac_frequency")
_OF_AN_INVERTER = (*_OF_THE_MAINS, "energy_total", "pv_energy", *BATTERY_COUNTERS)
# Either of these may be unused, but not both while there is sun.
_OF_THE_SUN = ("pv1_voltage", "pv2_voltage")
_POWERS = ("ac_power", "pv_power", "battery_power")


class Blanks:
    __slots__ = ("_map", "_was_working", "_whole")

    def __init__(self, register_map: Map, whole: Map) -> None:
        """`whole` is the map that this is the meter of, or else this map itself."""
        self._map = register_map
        self._whole = whole
        self._was_working = False

    def screen(self, values: Values, blocks: Iterable[Block], held: Mapping[Place, bytes]) -> None:
        """Makes null whatever depends on such a block."""
        if blanks := [block.places for block in blocks if _is_blank(block, held)]:
            telling = self._telling_places(values)
            for places in blanks:
                if not telling.isdisjoint(places):
                    values.update(dict.fromkeys(self._depending_on(places, values)))
        if (output := values.get("ac_power")) is not None:
            self._was_working = abs(output) >= IDLE_WATTS

    def _depending_on(self, places: Iterable[Place], keys: Iterable[str]) -> list[str]:
        of, block = self._map, frozenset(places)
        return [key for key in keys if block & of.places(of.with_needs([key]))]

    def _telling_places(self, values: Values) -> frozenset[Place]:
        kind = self._map.header.kind
        if kind == "meter":
            # A hybrid's meter may have no voltage, and share its block with the inverter's.
            return _places(self._map, _OF_THE_MAINS) | _places(self._whole, _OF_THE_MAINS)
        if kind not in INVERTERS or not self._may_be_working(values):
            return frozenset()
        has_sun = (values.get("pv_power") or 0) >= IDLE_WATTS
        lacks_panels = has_sun and not any(map(values.get, _OF_THE_SUN))
        keys = (*_OF_AN_INVERTER, *_OF_THE_SUN) if lacks_panels else _OF_AN_INVERTER
        # A key may have entries in blocks that this unit does not use, so its value has to be 0.
        return _places(self._map, [key for key in keys if values.get(key) == 0])

    def _may_be_working(self, values: Values) -> bool:
        """The status may itself be one of the zeros, so a power counts for more."""
        has_power = self._was_working or any(map(values.get, _POWERS))
        return has_power or values.get("status", "off") not in (*AT_REST, "fault")


def _is_blank(block: Block, held: Mapping[Place, bytes]) -> bool:
    return all(place in held and not any(held[place]) for place in block.places)


def _places(register_map: Map, keys: Iterable[str]) -> frozenset[Place]:
    known = [key for key in keys if key in register_map.registers]
    parts = [part for key in known for entry in register_map.registers[key] for part in entry.mean]
    return register_map.places([*known, *parts])
