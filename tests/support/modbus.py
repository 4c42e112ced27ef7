"""A Modbus TCP client that shares no code with sunwire or pymodbus."""

import asyncio
import struct

from sunspec2.device import Model

from tests.support.broker import free_port, is_listening, until


class Refusal(Exception):
    """Its argument is the exception code."""


class Client:
    @classmethod
    async def connect(cls, port, unit=126, source=None, host="127.0.0.1"):
        client = cls()
        client.unit = unit
        client.reader, client.writer = await asyncio.open_connection(
            host, port, local_addr=source and (source, 0)
        )
        return client

    async def call(self, pdu, unit=None):
        self.writer.write(struct.pack(">HHHB", 7, 0, len(pdu) + 1, unit or self.unit) + pdu)
        number, _, length, _ = struct.unpack(">HHHB", await self.reader.readexactly(7))
        reply = await self.reader.readexactly(length - 1)
        assert (number, reply[0] & 0x7F) == (7, pdu[0])
        if reply[0] & 0x80:
            raise Refusal(reply[1])
        return reply

    async def read(self, address, count, unit=None, function=3):
        reply = await self.call(struct.pack(">BHH", function, address, count), unit)
        return list(struct.unpack(f">{count}H", reply[2:]))

    async def floats(self, address, count=1, unit=None):
        words = await self.read(address, 2 * count, unit)
        return list(struct.unpack(f">{count}f", struct.pack(f">{2 * count}H", *words)))

    async def write(self, address, *words, unit=None):
        count = len(words)
        await self.call(struct.pack(f">BHHB{count}H", 16, address, count, 2 * count, *words), unit)

    async def chain(self, unit=None):
        """Each model's address, by its id."""
        assert await self.read(40000, 2, unit) == [0x5375, 0x6E53]
        found, at = {}, 40002
        while (header := await self.read(at, 2, unit)) != [0xFFFF, 0]:
            found[header[0]] = at
            at += 2 + header[1]
        return found

    async def model(self, number, unit=None):
        """The whole model, decoded by pysunspec2."""
        address = (await self.chain(unit))[number]
        [length] = await self.read(address + 1, 1, unit)
        words = await self.read(address, 2, unit) + await self.read(address + 2, length, unit)
        return Model(number, address, length, data=struct.pack(f">{len(words)}H", *words))

    async def is_closed(self):
        try:
            return await asyncio.wait_for(self.reader.read(), 30) == b""
        except ConnectionError:
            return True

    def close(self):
        self.writer.close()


async def code(request):
    """The exception code of a request; 0 if it has none."""
    try:
        await request
    except Refusal as error:
        return error.args[0]
    return 0


def serve(rig, units, **keys):
    port = free_port()
    rig.tables["modbus_server"] = {"listen": f"127.0.0.1:{port}", "allow": ["127.0.0.1"]} | keys
    rig.tables |= {f"modbus_server.units.{number}": unit for number, unit in units.items()}
    return port


async def connect(rig, port, unit=126, source=None):
    await until(lambda: is_listening(port))
    client = await Client.connect(port, unit, source)
    rig.defer(client.close)
    return client
