"""Where a SolarEdge has each battery's values, and what they mean. The low word comes first."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from sunwire.schema.numbers import from_float32

SLOTS = (0, 256, 768)  # This is what each of the three batteries adds to the addresses below.

NAMEPLATE = range(57600, 57676)
SERIAL_NUMBER = range(57648, 57664)
RATED_ENERGY = range(57666, 57668)

MEASUREMENTS = range(57708, 57736)
TEMPERATURE = range(57708, 57710)
VOLTAGE = range(57712, 57714)
POWER = range(57716, 57718)  # Charging is positive.
DISCHARGED = range(57718, 57722)
CHARGED = range(57722, 57726)
HEALTH = range(57730, 57732)
LEVEL = range(57732, 57734)
STATUS = range(57734, 57736)
BESIDES_POWER = (TEMPERATURE, VOLTAGE, DISCHARGED, CHARGED, HEALTH, LEVEL, STATUS)

# "Not implemented" is NaN, or the largest float of either sign. No true value comes near this.
_LARGEST_FLOAT = 1e9
_LARGEST_COUNTER = 10**12  # Wh


class Sample(NamedTuple):
    """One battery at one time, in sunwire's signs. What it does not tell is None."""

    power: float | None = None
    level: float | None = None
    voltage: float | None = None
    temperature: float | None = None
    charged: int | None = None
    discharged: int | None = None
    status: int | None = None


def in_slot(span: range, slot: int) -> range:
    return range(span.start + slot, span.stop + slot)


def cut(data: bytes, whole: range, part: range) -> bytes:
    return data[2 * (part.start - whole.start) : 2 * (part.stop - whole.start)]


def number(data: bytes | None) -> float | None:
    if data is None:
        return None
    value = from_float32(struct.unpack(">f", _high_word_first(data))[0])
    return value if value is not None and abs(value) < _LARGEST_FLOAT else None


def sample(parts: Mapping[range, bytes | None]) -> Sample:
    """`parts` has the registers of each value, under its address in the first slot."""
    charging = number(parts.get(POWER))
    level = number(parts.get(LEVEL))
    voltage = number(parts.get(VOLTAGE))
    temperature = number(parts.get(TEMPERATURE))
    if not (level or voltage or number(parts.get(HEALTH))):
        # Zeros alone are a battery that the inverter does not hear, and not an empty, cold one.
        level = voltage = temperature = None
    if level is not None and not 0 <= level <= 100:
        level = None  # A battery gives this while it starts.
    return Sample(
        power=None if charging is None else 0 - charging,
        level=level,
        voltage=voltage,
        temperature=temperature,
        charged=_counter(parts.get(CHARGED)),
        discharged=_counter(parts.get(DISCHARGED)),
        status=_integer(parts.get(STATUS)),
    )


def _counter(data: bytes | None) -> int | None:
    value = _integer(data)
    return value if value is not None and value < _LARGEST_COUNTER else None


def _integer(data: bytes | None) -> int | None:
    return None if data is None else int.from_bytes(_high_word_first(data))


def _high_word_first(data: bytes) -> bytes:
    return b"".join(data[at : at + 2] for at in reversed(range(0, len(data), 2)))
