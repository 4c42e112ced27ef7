"""A device that is asked in datagrams.

Each request goes out from a new socket. A late or doubled reply to an earlier request then goes to
a port that is closed by now, and cannot pass for this one's. GoodWe's LAN boxes are also reported
to cut fewer replies short that way.
"""

import asyncio
import socket

from sunwire.line.channel import Channel
from sunwire.line.network import NetworkPort

_LONGEST_DATAGRAM = 2048  # bytes


class UdpPort(NetworkPort):
    # Single datagrams get lost all the time. Opening it again only looks up the host's name anew.
    silences_before_reopening = 5

    def __str__(self) -> str:
        """The TCP port of the same number is another bus."""
        return f"{self.address}/udp"

    async def open(self, protocol: Channel) -> asyncio.Transport:
        addresses = await self.addresses()
        # No connection shows which address works, and these dongles know only IPv4.
        address = next((each for each in addresses if ":" not in each), addresses[0])
        return _Datagrams(address, self.port, protocol)


class _Datagrams(asyncio.Transport):
    """It passes the datagrams on as one stream, which also joins a reply that comes in two."""

    def __init__(self, address: str, port: int, protocol: Channel) -> None:
        super().__init__()
        self._family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self._destination = (address, port)
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None

    def write(self, data: bytes | bytearray | memoryview) -> None:
        try:
            self._replace_socket().send(data)
        except OSError as error:
            self._fail(error)

    def abort(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def _replace_socket(self) -> socket.socket:
        # The last one is closed only after this one has its port, so the two cannot be the same.
        new = socket.socket(self._family, socket.SOCK_DGRAM)
        try:
            new.setblocking(False)
            new.connect(self._destination)  # The kernel then drops what any other host sends.
        except OSError:
            new.close()
            raise
        self.abort()
        self._socket = new
        self._loop.add_reader(new, self._receive, new)
        return new

    def _receive(self, source: socket.socket) -> None:
        try:
            datagram = source.recv(_LONGEST_DATAGRAM)
        except BlockingIOError:
            return
        except OSError as error:  # The host or a router has said that nobody is there.
            self._fail(error)
        else:
            self._protocol.data_received(datagram)

    def _fail(self, error: OSError) -> None:
        self.abort()
        self._protocol.connection_lost(error)
