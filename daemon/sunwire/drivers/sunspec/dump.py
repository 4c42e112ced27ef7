"""A device's registers as a capture."""

from functools import partial

from sunwire.drivers import captures
from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.silences import Silences
from sunwire.drivers.sunspec import chain, makers
from sunwire.drivers.sunspec.chain import COMMON, MARKER, Model
from sunwire.drivers.sunspec.probing import Prober
from sunwire.protocol.modbus import MAX_READ
from sunwire.protocol.sunspec import definitions
from sunwire.protocol.sunspec.definitions import HEADER
from sunwire.schema.device import text
from sunwire.schema.fields import Values

_DATAMANAGER_REGISTERS = {211: 5, 499: 14}
_PRIVATE_POINTS = ("SN", "MAC")
_NETWORK_MODELS = range(10, 20)  # They have IP settings and logins, and no driver reads them.
_TELLING_LENGTH = 5  # a shorter serial number could turn up in any register by chance


async def dump(client: ModbusClient, base: int | None) -> Values:
    prober = Prober(client, Silences(), insists=True)
    models = await chain.walk(prober, base)
    reads = {models[0].address - HEADER: MARKER}
    for model in models:
        read = partial(_read, client, model)
        whole = await prober.attempt(model.span, read, is_essential=model == models[0])
        # Of a model that is refused only the header is kept, so that a replay refuses it too.
        reads[model.address] = whole or model.header
    maker = makers.named(text(reads[models[0].address][2 * HEADER :]) or "")
    if maker.has_solaredge_batteries:
        from sunwire.drivers.sunspec.solaredge.dump import read_masked

        reads |= await read_masked(Prober(client, prober.silences, insists=True))
    reads = _masked(models, reads)
    for address, count in _outside_the_models(models, maker).items():
        if address + count <= chain.ADDRESSES and (found := await prober.read(address, count)):
            reads[address] = found
    return {"blocks": captures.blocks(reads)}


def _masked(models: list[Model], reads: dict[int, bytes]) -> dict[int, bytes]:
    """The reads without serial numbers, addresses and passwords."""
    masked = dict(reads)
    serials = []
    for model in models:
        data = bytearray(reads[model.address])
        if model.id in _NETWORK_MODELS:
            data[2 * HEADER :] = bytes(len(data) - 2 * HEADER)
        for span in _private_spans(model, len(data)):
            if model.id == COMMON:
                serials.append(bytes(data[span]).strip(b"\0 "))
            data[span] = captures.masked(data[span])
        masked[model.address] = bytes(data)
    for serial in serials:  # A vendor's own model may repeat it.
        if len(serial) >= _TELLING_LENGTH:
            for address, held in masked.items():
                masked[address] = held.replace(serial, captures.masked(serial))
    return masked


def _private_spans(model: Model, bytes_read: int) -> list[slice]:
    layout = definitions.layout(model.id, model.length)
    if layout is None:
        return []
    return [
        slice(2 * point.offset, 2 * point.end)
        for name, point in layout.points.items()
        if name.rpartition(".")[2] in _PRIVATE_POINTS and 2 * point.end <= bytes_read
    ]


def _outside_the_models(models: list[Model], maker: makers.Maker) -> dict[int, int]:
    """The end of the chain, and a Datamanager's own registers: how many at each address."""
    counts = {models[-1].end: HEADER}
    if maker is makers.FRONIUS:
        counts |= _DATAMANAGER_REGISTERS  # A GEN24 just refuses these.
    return counts


async def _read(client: ModbusClient, model: Model) -> bytes:
    if definitions.layout(model.id, model.length):
        return (await chain.read_block(client, model)).data
    starts = range(model.address, model.end, MAX_READ)
    return b"".join([await client.read(at, min(MAX_READ, model.end - at)) for at in starts])
