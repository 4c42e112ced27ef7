"""Puts a simulated bus on a loopback port, for TCP or UDP, or on a pseudo-terminal."""

import asyncio
import os
import tty
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from sunwire.simulator.loggers import GoodweBus

Send = Callable[[bytes], None]
LOOPBACK = "127.0.0.1"


class Bus(Protocol):
    def split(self, received: bytes) -> tuple[bytes | None, bytes]:
        """The first whole request, if there is one, and the bytes after it."""

    def answer(self, request: bytes) -> bytes | None: ...


class _Peer(asyncio.Protocol):
    def __init__(self, wire: "Wire") -> None:
        self._wire = wire
        self._received = b""
        self._transport: asyncio.WriteTransport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.WriteTransport)
        self._transport = transport
        self._wire.peers.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._wire.peers.discard(self)

    def data_received(self, data: bytes) -> None:
        request, self._received = self._wire.bus.split(self._received + data)
        while request:
            self._wire.serve(request, self.send)
            request, self._received = self._wire.bus.split(self._received)

    def send(self, data: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(data)

    def close(self) -> None:
        if self._transport:
            self._transport.abort()


class _Terminal(_Peer):
    def __init__(self, wire: "Wire") -> None:
        super().__init__(wire)
        # The far end stays open here too, or reading this one would fail between two users.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path = os.ttyname(self._far)
        asyncio.get_running_loop().add_reader(
            self._near, lambda: self.data_received(os.read(self._near, 4096))
        )

    def send(self, data: bytes) -> None:
        if self in self._wire.peers:
            os.write(self._near, data)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._near)
        os.close(self._near)
        os.close(self._far)


class _Datagrams(asyncio.DatagramProtocol):
    transport: asyncio.DatagramTransport

    def __init__(self, wire: "Wire") -> None:
        self._wire = wire

    def datagram_received(self, data: bytes, addr: Any) -> None:
        def send(reply: bytes) -> None:
            if not self.transport.is_closing():
                self.transport.sendto(reply, addr)

        request, _ = self._wire.bus.split(data)
        if request:
            self._wire.serve(request, send)


class Wire:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.peers: set[_Peer] = set()
        self.port = 0
        self.path = ""
        self._server: asyncio.Server | asyncio.DatagramTransport | None = None

    def serve(self, request: bytes, send: Send) -> None:
        if reply := self.bus.answer(request):
            send(reply)

    async def listen(self, port: int = 0, host: str = LOOPBACK) -> None:
        loop = asyncio.get_running_loop()
        if isinstance(self.bus, GoodweBus):
            endpoint = _Datagrams(self)
            endpoint.transport, _ = await loop.create_datagram_endpoint(
                lambda: endpoint, (host, port)
            )
            self._server = endpoint.transport
            self.port = endpoint.transport.get_extra_info("sockname")[1]
        else:
            self._server = await loop.create_server(lambda: _Peer(self), host, port)
            self.port = self._server.sockets[0].getsockname()[1]

    def plug_in(self, link: Path | None = None) -> None:
        """`link` is a stable name for the terminal, as /dev/serial/by-id has for an adapter."""
        terminal = _Terminal(self)
        self.peers.add(terminal)
        self.path = str(link or terminal.path)
        if link:
            if link.is_symlink():
                link.unlink()
            link.symlink_to(terminal.path)

    def close(self) -> None:
        if self._server:
            self._server.close()
        while self.peers:
            self.peers.pop().close()
        if self.path and Path(self.path).is_symlink():
            Path(self.path).unlink()  # the system will give the terminal's name to another
