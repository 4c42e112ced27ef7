"""A link to the broker that changes or loses MQTT packets."""

import asyncio


class Relay:
    """Between sunwire and the broker. `change(packet)` returns what is passed on; None hangs up."""

    async def start(self, rig, change):
        """Takes a rig or a world whose broker is running."""
        self.change, self._port = change, rig.broker.port
        server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        rig.tables["mqtt"]["port"] = server.sockets[0].getsockname()[1]
        rig.defer(server.close)
        return self

    async def _serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer))

    async def _pass(self, reader, writer):
        try:
            while True:
                packet, size = await reader.readexactly(1), 0
                for shift in (0, 7, 14, 21):
                    packet += await reader.readexactly(1)
                    size |= (packet[-1] & 0x7F) << shift
                    if packet[-1] < 0x80:
                        break
                packet += await reader.readexactly(size)
                if b"MQTT\5" in packet[:10] or (packet := self.change(packet)) is None:
                    break
                writer.write(packet)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        writer.close()
