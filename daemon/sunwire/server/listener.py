"""Connections: who gets one, and for how long.

pymodbus's own server has no place for these limits.
"""

import asyncio
import contextlib
import errno
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any, Protocol

import structlog

from sunwire.config.model import ServerConfig
from sunwire.protocol import serving
from sunwire.protocol.modbus import DEVICE_FAILURE, GATEWAY_TIMEOUT
from sunwire.protocol.serving import Malformed, Read, Write
from sunwire.schema.errors import ErrorReply, Refused

MOST_CONNECTIONS = 64
IDLE_TIME = 300  # s
FRAME_TIME = 3  # s from a frame's first byte to its last, and for the client to take the reply
_BUFFER = 1024  # bytes
_RETRY = 10  # s between two attempts to listen
_CURES = {
    errno.EADDRINUSE: "another program has this port; stop it, or change `listen`",
    errno.EACCES: "only root and the systemd service may use a port below 1024; change `listen`",
}

log = structlog.get_logger()

Session = dict[object, Any]  # what units keep for as long as one connection lasts


class Unit(Protocol):
    """Each raises ErrorReply, with the exception code for the client."""

    async def read(self, request: Read, session: Session) -> bytes: ...

    async def write(self, request: Write) -> None: ...


class Listener:
    def __init__(self, config: ServerConfig, units: Mapping[int, Unit]) -> None:
        self._config = config
        self._units = units
        self._clients: dict[asyncio.StreamWriter, bool] = {}  # whether each has asked anything
        self._warnings: set[str] = set()

    async def run(self) -> None:
        server = await self._listen()
        try:
            await asyncio.Event().wait()
        finally:
            server.close()
            for writer in self._clients:
                writer.transport.abort()

    async def _listen(self) -> asyncio.Server:
        address = "{}:{}".format(*self._config.address)
        has_failed = False
        while True:
            try:
                server = await asyncio.start_server(
                    self._accept, *self._config.address, limit=_BUFFER
                )
            except OSError as error:
                if not has_failed:
                    cure = _CURES.get(error.errno or 0, "check the address in `listen`")
                    log.error(f"the Modbus server cannot listen yet: {cure}", address=address)
                has_failed = True
                await asyncio.sleep(_RETRY)
            else:
                log.info("Modbus server is up", address=address)
                return server

    async def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # asyncio reports a cancelled handler as an error, and a stop cancels them.
        endings = (OSError, EOFError, Malformed, asyncio.CancelledError)
        try:
            if self._admit(writer):
                with contextlib.suppress(*endings):
                    await self._serve(reader, writer)
        finally:
            self._clients.pop(writer, None)
            writer.transport.abort()

    def _admit(self, writer: asyncio.StreamWriter) -> bool:
        if (peer := _peer_address(writer)) is None:
            return False
        allow = self._config.allow
        if allow and not any(peer in network for network in allow):
            self._warn_once(
                "a Modbus client was turned away; if it is yours, add it to `allow`", peer
            )
            return False
        if len(self._clients) >= MOST_CONNECTIONS and not self._drop_a_silent_client():
            self._warn_once(f"the Modbus server is full, with {MOST_CONNECTIONS} clients", peer)
            return False
        self._clients[writer] = False
        writer.transport.set_write_buffer_limits(_BUFFER)
        return True

    def _drop_a_silent_client(self) -> bool:
        """Closes the oldest connection that has asked nothing. False if there is none."""
        for writer, has_asked in self._clients.items():
            if not has_asked:
                del self._clients[writer]
                writer.transport.abort()
                return True
        return False

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        session: Session = {}
        now = asyncio.get_running_loop().time
        while True:
            async with asyncio.timeout(IDLE_TIME) as deadline:
                header = await reader.readexactly(1)
                deadline.reschedule(now() + FRAME_TIME)
                header += await reader.readexactly(serving.HEADER_SIZE - 1)
                pdu = await reader.readexactly(serving.pdu_size(header))
            self._clients[writer] = True
            writer.write(await self._answer(header, pdu, session))
            async with asyncio.timeout(FRAME_TIME):
                await writer.drain()
            await asyncio.sleep(0)  # a flood of requests must not hold up the polls

    async def _answer(self, header: bytes, pdu: bytes, session: Session) -> bytes:
        try:
            if (unit := self._units.get(serving.unit_id(header))) is None:
                raise Refused("no such unit", GATEWAY_TIMEOUT)
            if isinstance(request := serving.parse(pdu), Read):
                return serving.reply(header, pdu, await unit.read(request, session))
            await unit.write(request)
            return serving.reply(header, pdu, None)
        except ErrorReply as error:
            return serving.refusal(header, pdu, error.code or DEVICE_FAILURE)

    def _warn_once(self, warning: str, peer: object) -> None:
        if warning not in self._warnings:
            self._warnings.add(warning)
            log.warning(warning, peer=str(peer))


def _peer_address(writer: asyncio.StreamWriter) -> IPv4Address | IPv6Address | None:
    """An IPv4 client of an IPv6 socket gets its IPv4 address, so that `allow` matches it."""
    if not (name := writer.get_extra_info("peername")):
        return None
    host, *_ = name
    address = ip_address(host)
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address
