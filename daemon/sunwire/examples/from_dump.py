"""Making an example of a real unit's dump."""

import json
import re

from sunwire.drivers.register_map.mapfile import Map
from sunwire.examples import trial
from sunwire.examples.example import Example, Image, Words
from sunwire.schema.fields import Values
from sunwire.simulator.capture import Capture

_WORDS_IN_A_LINE = 10
_HEAD = """
# The registers are from a unit's dump. The values are only what the map made of them, so compare
# them with the unit's display, and correct those that differ.
"""


def name_for(*about: str | None) -> str:
    return re.sub(r"[^a-z0-9]+", "_", " ".join(filter(None, about)).lower())[:60].strip("_")


async def example_text(register_map: Map, name: str, capture: Capture) -> str:
    """It can be appended to an `examples.toml`. Raises DeviceError if the map cannot read it."""
    holding, inputs = capture.tables()
    example = Example(
        name, Image(holding, inputs), {}, {}, {}, [], capture.variant, True, is_complete=True
    )
    values, meter = await trial.values_of(register_map, example)
    own: Values = {"variant": capture.variant} if capture.variant else {}
    if register_map.meter and meter is None:
        own["meter"] = False
    tables = {
        name: own,
        f"{name}.holding": _lines(holding),
        f"{name}.input": _lines(inputs),
        f"{name}.values": values,
        f"{name}.meter": meter or {},
    }
    return _HEAD + "\n".join(_table(title, table) for title, table in tables.items() if table)


def _lines(registers: Words) -> Values:
    lines: dict[int, list[int]] = {}
    first = -1
    for address, word in sorted(registers.items()):
        line = lines.get(first, [])
        if address != first + len(line) or len(line) == _WORDS_IN_A_LINE:
            first = address
        lines.setdefault(first, []).append(word)
    return {str(address): line for address, line in lines.items()}


def _table(title: str, table: Values) -> str:
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    return "\n".join([f"[{title}]", *lines, ""])
