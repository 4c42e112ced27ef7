"""A device's registers as a capture."""

from functools import partial

from sunwire.drivers import captures
from sunwire.drivers.modbus_client import ModbusClient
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
_TELLING_LENGTH = 5  # a shorter serial number could turn up in any register by chance


async def dump(client: ModbusClient, base: int | None) -> Values:
    prober = Prober(client)
    models = await chain.walk(prober, base)
    reads = {models[0].address - HEADER: MARKER}
    serials: list[bytes] = []
    for model in models:
        # Of a model that is refused, only the header, so that a replay refuses it too.
        whole = await prober.attempt(model.address, partial(_read, client, model))
        data = bytearray(whole or model.header)
        layout = definitions.layout(model.id, model.length)
        for name, point in layout.points.items() if layout else ():
            if name.rpartition(".")[2] in _PRIVATE_POINTS and len(data) >= 2 * point.end:
                span = slice(2 * point.offset, 2 * point.end)
                serials += [bytes(data[span]).strip(b"\0 ")] if model.id == COMMON else []
                data[span] = captures.masked(data[span])
        reads[model.address] = bytes(data)
    for serial in serials:  # a vendor's own model may repeat it
        if len(serial) >= _TELLING_LENGTH:
            reads = {
                at: data.replace(serial, captures.masked(serial)) for at, data in reads.items()
            }
    others = {models[-1].end: HEADER}
    if makers.named(text(reads[models[0].address][2 * HEADER :]) or "") is makers.FRONIUS:
        others |= _DATAMANAGER_REGISTERS  # a GEN24 just refuses these
    for address, count in others.items():
        if address + count <= 0x10000 and (found := await prober.read(address, count)):
            reads[address] = found
    return {"blocks": captures.blocks(reads)}


async def _read(client: ModbusClient, model: Model) -> bytes:
    if definitions.layout(model.id, model.length):
        return (await chain.read_block(client, model)).data
    starts = range(model.address, model.end, MAX_READ)
    return b"".join([await client.read(at, min(MAX_READ, model.end - at)) for at in starts])
