"""A TCP connection to a device or a gateway."""

import asyncio
import os

from sunwire.line.network import NetworkPort
from sunwire.schema.errors import LineDown

_CONNECT_TIMEOUT = 5.0  # s


class TcpPort(NetworkPort):
    # The other end may be gone without a word, and only silence shows that.
    silences_before_reopening = 2

    async def open(self, protocol: asyncio.BaseProtocol) -> asyncio.Transport:
        failure: OSError | None = None
        loop = asyncio.get_running_loop()
        for address in await self.addresses():
            try:
                async with asyncio.timeout(_CONNECT_TIMEOUT):
                    transport, _ = await loop.create_connection(
                        lambda: protocol, address, self.port
                    )
                    return transport
            except OSError as error:
                failure = error
        if isinstance(failure, ConnectionRefusedError):
            raise LineDown(
                f"{self} refused the connection; check the port, that the device is awake and has "
                "Modbus TCP turned on or a Wi-Fi logger, and that no other program holds its only "
                "connection"
            )
        reason = os.strerror(failure.errno) if failure and failure.errno else "timed out"
        raise LineDown(f"cannot reach {self} ({reason}); check the address and the network")
