"""Finding a device's models, and reading one whole."""

import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.sunspec.probing import Prober
from sunwire.protocol.modbus import MAX_READ
from sunwire.protocol.sunspec import definitions
from sunwire.protocol.sunspec.definitions import HEADER, Layout, Point
from sunwire.protocol.sunspec.points import decoder
from sunwire.schema.errors import Changed, DeviceError, NoAnswer, Unrecognised
from sunwire.schema.fields import Values
from sunwire.schema.interning import interned

COMMON = 1
MARKER = b"SunS"
ADDRESSES = 0x10000
_BASES = (40000, 50000, 0)
_END = 0xFFFF
_MAX_MODELS = 128
_MAX_LENGTH = 4000
_ATTEMPTS = 3
# This is longer than a header, so that on RTU neither reply can pass for the other.
_MARKER_READ = 4
# A chain cannot be of use before it has a common model and one more.
_FEWEST_MODELS = 2


class Model(NamedTuple):
    id: int
    address: int  # of its ID register
    length: int

    @property
    def end(self) -> int:
        return self.address + HEADER + self.length

    @property
    def span(self) -> range:
        return range(self.address, self.end)

    @property
    def header(self) -> bytes:
        return struct.pack(">HH", self.id, self.length)

    def moved(self) -> Changed:
        return Changed(f"model {self.id} is no longer at address {self.address}")


class Block(NamedTuple):
    """A model as it was read at one time."""

    model: Model
    layout: Layout
    data: bytes

    @property
    def values(self) -> Values:
        return _decoded(self.layout, self.data)

    def raw(self, name: str) -> bytes:
        point = self.layout.points[name]
        return self.data[2 * point.offset : 2 * point.end]


@lru_cache(maxsize=32)
def _decoded(layout: Layout, data: bytes) -> Values:
    """These are wanted in bursts, and are too large to keep for each device."""
    return decoder(layout)(data)


async def walk(prober: Prober, base: int | None) -> list[Model]:
    """The models of a unit, from its first common model on."""
    base = await _find_base(prober, _BASES if base is None else (base,))
    prober.rely_on(base, _MARKER_READ)
    address = base + len(MARKER) // 2
    models: list[Model] = []
    for _ in range(_MAX_MODELS):
        model = await _model_at(prober, address, is_essential=len(models) < _FEWEST_MODELS)
        if model is None:
            break
        if models or model.id == COMMON:
            models.append(interned(model))
        address = model.end
    if not models:
        raise prober.failure or DeviceError(
            "the SunSpec map has no common model; the device may be starting"
        )
    return models


async def _find_base(prober: Prober, bases: Sequence[int]) -> int:
    for base in bases:
        try:
            data = await prober.read(base, _MARKER_READ, is_essential=True)
        except NoAnswer as silence:
            # A device that was busy at its own base may ignore the others, and is not absent.
            raise prober.failure or silence from None
        if data and data.startswith(MARKER):
            prober.forget()  # whatever the other places answered
            return base
    raise prober.failure or Unrecognised(
        f"the unit answers, but has no SunSpec map at {', '.join(map(str, bases))}; check the "
        "unit id, the driver, that SunSpec is turned on in the device, and `base_address`"
    )


async def _model_at(prober: Prober, address: int, *, is_essential: bool) -> Model | None:
    if address + HEADER > ADDRESSES:
        return None
    # Some chains end in a zero or an exception. So does a glitch, hence the second look.
    for _ in range(2):
        header = await prober.read(address, HEADER, is_essential=is_essential)
        model_id, length = struct.unpack(">HH", header or bytes(4))
        if model_id:
            model = Model(model_id, address, length)
            is_real = model_id != _END and length <= _MAX_LENGTH and model.end <= ADDRESSES
            return model if is_real else None
    return None


async def read_block(client: ModbusClient, model: Model) -> Block:
    """A whole model, confirmed to be where it was found."""
    layout = definitions.layout(model.id, model.length)
    assert layout, "only models with a definition are read"
    data = await read_registers(client, model, layout, HEADER + model.length)
    if layout.count_points:
        counts = decoder(layout, layout.count_points)(data)
        layout = definitions.layout(model.id, model.length, tuple(counts.items())) or layout
    return Block(model, layout, data)


async def read_registers(client: ModbusClient, model: Model, layout: Layout, size: int) -> bytes:
    """The first `size` registers of a model, in as many requests as that takes.

    Parts with scale factors are read before and after the others, to prove that the factors held.
    """
    if size <= MAX_READ:
        return await _read_part(client, model, range(size))
    parts = list(_parts(list(layout.points.values()), size))
    factors = [point.offset for point in decoder(layout).factors if point.end <= size]
    guards = _guards(parts, factors)
    others = [part for part in parts if part not in guards]
    for _ in range(_ATTEMPTS):
        reads = await _read_parts(client, model, guards + others)
        before = _joined(parts, reads)
        reads |= await _read_parts(client, model, guards)
        after = _joined(parts, reads)
        if _agree_at(factors, before, after):
            return after
    raise DeviceError(f"the scale factors of model {model.id} kept changing while it was read")


async def _read_part(client: ModbusClient, model: Model, part: range) -> bytes:
    data = await client.read(model.address + part.start, len(part))
    if part.start == 0 and not data.startswith(model.header):
        raise model.moved()
    return data


async def _read_parts(client: ModbusClient, model: Model, parts: list[range]) -> dict[range, bytes]:
    return {part: await _read_part(client, model, part) for part in parts}


def _guards(parts: list[range], factors: list[int]) -> list[range]:
    """The parts that hold the model's header or a scale factor."""
    return [part for part in parts if part.start == 0 or any(at in part for at in factors)]


def _joined(parts: list[range], reads: dict[range, bytes]) -> bytes:
    return b"".join(reads[part] for part in parts)


def _agree_at(offsets: list[int], one: bytes, other: bytes) -> bool:
    return all(one[2 * at : 2 * at + 2] == other[2 * at : 2 * at + 2] for at in offsets)


def _parts(points: Sequence[Point], size: int) -> Iterator[range]:
    """Cuts between points: halves of one counter read at two times make a false number."""
    start = 0
    while start < size:
        stop = min(start + MAX_READ, size)
        straddling = next((each for each in points if start < each.offset < stop < each.end), None)
        if straddling:
            stop = straddling.offset
        yield range(start, stop)
        start = stop
