"""A device's registers as a capture."""

from sunwire.drivers import captures
from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.sunspec import chain, definitions
from sunwire.drivers.sunspec.chain import COMMON, MARKER, Model, read_if_there
from sunwire.drivers.sunspec.definitions import HEADER
from sunwire.protocol.modbus import MAX_READ
from sunwire.schema.errors import Refused
from sunwire.schema.fields import Values

_DATAMANAGER_REGISTERS = {211: 5, 499: 14}
_PRIVATE_POINTS = ("SN", "MAC")
_TELLING_LENGTH = 5  # a shorter serial number could turn up in any register by chance


async def dump(client: ModbusClient) -> Values:
    models = [model for device in await chain.walk(client) for model in device]
    reads = {models[0].address - HEADER: MARKER}
    serials: list[bytes] = []
    for model in models:
        data = bytearray(await _read(client, model))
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
    is_fronius = b"Fronius" in reads[models[0].address]  # a GEN24 just refuses these
    others = {models[-1].end: HEADER} | (_DATAMANAGER_REGISTERS if is_fronius else {})
    for address, count in others.items():
        if address + count <= 0x10000 and (found := await read_if_there(client, address, count)):
            reads[address] = found
    return {"blocks": captures.blocks(reads)}


async def _read(client: ModbusClient, model: Model) -> bytes:
    """Of a model that is refused, only the header, so that a replay refuses it too."""
    try:
        if definitions.layout(model.id, model.length):
            return (await chain.read_block(client, model)).data
        starts = range(model.address, model.end, MAX_READ)
        return b"".join([await client.read(at, min(MAX_READ, model.end - at)) for at in starts])
    except Refused:
        return model.header
