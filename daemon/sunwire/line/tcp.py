"""A TCP connection to a device or a gateway."""

import asyncio
import os
import socket
from dataclasses import dataclass

from sunwire.schema.errors import LineDown
from sunwire.threads import in_thread

_CONNECT_TIMEOUT = 5.0  # s


@dataclass(frozen=True)
class TcpPort:
    host: str
    port: int

    byte_time = 0.0
    frame_gap = 0.0
    can_be_half_open = True  # The other end may be gone without a word, and only silence shows it.

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def key(self) -> str:
        return str(self).lower()

    async def open(self, protocol: asyncio.BaseProtocol) -> asyncio.Transport:
        failure: OSError | None = None
        loop = asyncio.get_running_loop()
        for address in await self._addresses():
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
                f"{self} refused the connection; check the port, that Modbus TCP is turned on, "
                "and that no other program holds the device's only connection"
            )
        reason = os.strerror(failure.errno) if failure and failure.errno else "timed out"
        raise LineDown(f"cannot reach {self} ({reason}); check the address and the network")

    async def _addresses(self) -> list[str]:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                found = await in_thread(
                    lambda: socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
                )
        except (OSError, UnicodeError):
            raise LineDown(
                f"cannot find the host {self.host!r}; check its spelling, or use its IP address"
            ) from None
        return [str(address) for *_, (address, *_) in found]
