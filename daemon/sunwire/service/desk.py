"""The daemon's side of the control socket: which requests are its own, and who may make them."""

import asyncio
import contextlib
import os
import pwd
import socket
import struct
from collections.abc import Awaitable, Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import msgspec
from msgspec import Struct

from sunwire.config.model import Config
from sunwire.line.line import Port
from sunwire.line.port_access import group_of
from sunwire.line.serial import SerialPort
from sunwire.polling.inspection import inspect
from sunwire.polling.poller import Poller
from sunwire.schema.errors import ConfigError
from sunwire.service import verifying
from sunwire.service.control_socket import (
    NAME,
    PATIENCE,
    TROUBLE,
    Answer,
    AnyRequest,
    LookRequest,
    Reloaded,
    ReloadRequest,
    Status,
    StatusRequest,
    VerifyRequest,
    site_setup,
)
from sunwire.service.verifying import Refusal
from sunwire.streams import closing_stream
from sunwire.verify.plant import Plant
from sunwire.verify.running import Verifications
from sunwire.verify.session import Note, watched_ids

_LONGEST_REQUEST = 2**21  # A verification names each device.
_MOST_COMPARED = 8  # of those, to see whether they are this daemon's
_MOST_SILENT = 32  # connections


class _Peer(NamedTuple):
    process: int
    user: int
    group: int

    @classmethod
    def of(cls, writer: asyncio.StreamWriter) -> "_Peer":
        link = writer.get_extra_info("socket")
        return cls(
            *struct.unpack("iII", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        )

    @property
    def is_trusted(self) -> bool:
        """Whether it could send the daemon a signal just as well."""
        return self.user in (0, os.getuid())


class Daemon(Protocol):
    config: Config
    verifications: Verifications

    @property
    def pollers(self) -> Sequence[Poller]: ...

    def plant(self) -> Plant | None: ...


class Desk:
    def __init__(
        self,
        daemon: Daemon,
        reload: Callable[[], Awaitable[Reloaded]],
        status: Callable[[], Status],
    ) -> None:
        self._daemon = daemon
        self._reload = reload
        self._status = status
        self._one_look_at_a_time = asyncio.Lock()
        self._silent: list[asyncio.StreamWriter] = []  # They have yet to ask, the oldest first.
        self._verifying: set[asyncio.Task[Any] | None] = set()

    async def serve(self) -> None:
        with contextlib.suppress(OSError):  # the polling does not depend on this
            name = f"\0{NAME}{os.urandom(6).hex()}"
            server = await asyncio.start_unix_server(self._attend, name, limit=_LONGEST_REQUEST)
            try:
                await asyncio.Event().wait()
            finally:
                server.close()
                for task in filter(None, self._verifying):
                    task.cancel()

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(*TROUBLE, asyncio.CancelledError):
            async with closing_stream(writer):
                request = await self._hear(reader, writer)
                if self._is_for_us(request):
                    writer.write(b"+")
                    verifying.send(writer, await self._answer(request, reader, writer))

    async def _hear(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> AnyRequest:
        """Idle connections must not use up the descriptors that the devices need."""
        for oldest in self._silent[:-_MOST_SILENT]:
            oldest.transport.abort()
        self._silent.append(writer)
        try:
            line = await asyncio.wait_for(reader.readline(), PATIENCE)
        finally:
            self._silent.remove(writer)
        request: AnyRequest = msgspec.json.decode(line, type=AnyRequest)
        return request

    def _is_for_us(self, request: AnyRequest) -> bool:
        pollers = self._daemon.pollers
        if isinstance(request, LookRequest):
            return bool(_held(request, pollers))
        if isinstance(request, ReloadRequest) and request.process is not None:
            return request.process == os.getpid()
        if isinstance(request, VerifyRequest):
            ports = {each.config.port.key for each in pollers}
            on_our_ports = (each for each in request.devices.values() if each.port in ports)
            if any(_held(each, pollers) for each in islice(on_our_ports, _MOST_COMPARED)):
                return True
        path = self._daemon.config.path
        return path is not None and request.config == os.path.realpath(path)

    async def _answer(
        self, request: AnyRequest, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> Struct:
        peer = _Peer.of(writer)
        if isinstance(request, StatusRequest):
            return self._status()
        if isinstance(request, LookRequest):
            async with self._one_look_at_a_time:
                return await _look(request, _held(request, self._daemon.pollers), peer)
        if isinstance(request, VerifyRequest):
            if refusal := self._why_not_verify(request, peer):
                return Refusal(refusal)
            return await self._verify(request, reader, writer)
        if not peer.is_trusted:
            return Reloaded(
                problems=["only root and the daemon's own user may reload it; use sudo"]
            )
        return await self._reload()

    def _why_not_verify(self, asked: VerifyRequest, peer: _Peer) -> str | None:
        request, config = asked.request, self._daemon.config
        if config.problems:
            return "the running sunwire has started from a file with mistakes; run `sunwire reload`"
        if request.with_commands and not peer.is_trusted:
            return "only root and the daemon's own user may try commands; use sudo"
        if refusal := self._daemon.verifications.why_not(request):
            return refusal
        for name, device in asked.devices.items():
            own = (
                LookRequest.about(config.devices[name], "dump") if name in config.devices else None
            )
            if own is None or (own.port, own.address) != (device.port, device.address):
                return (
                    f"the running sunwire lacks this {name}; run `sunwire reload`, or name the "
                    f"file that it runs with: -c {config.path}"
                )
        for name in watched_ids(config, request.devices)[0] if request.with_report else ():
            if refusal := _why_not_open(peer, config.devices[name].port):
                return refusal
        return None

    async def _verify(
        self, asked: VerifyRequest, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> Struct:
        config = self._daemon.config
        ours = {name: LookRequest.about(config.devices[name], "dump") for name in asked.devices}
        is_outdated = (ours, site_setup(config)) != (asked.devices, asked.site)
        note = ", which has not reloaded your changes" if is_outdated else ""
        verifying.send(writer, Note(f"Watching through the running sunwire daemon{note}."))
        task, plant = asyncio.current_task(), self._daemon.plant()
        assert plant
        self._verifying.add(task)
        try:
            with self._daemon.verifications.running(asked.request):
                return await verifying.run_for_asker(plant, asked.request, reader, writer)
        finally:
            self._verifying.remove(task)


def _held(request: LookRequest, pollers: Sequence[Poller]) -> list[Poller]:
    """A serial port has no way round the daemon. A host that is set up differently has."""
    return [
        each
        for each in pollers
        if each.config.port.key == request.port
        if isinstance(each.config.port, SerialPort)
        or LookRequest.about(each.config, request.look) == request
    ]


async def _look(request: LookRequest, held: list[Poller], peer: _Peer) -> Answer:
    if not held:
        return Answer(refusal=f"{request.port} was reconfigured meanwhile; try again")
    port = held[0].config.port
    if refusal := _why_not_open(peer, port):
        return Answer(refusal=refusal)
    for poller in held:
        if (own := LookRequest.about(poller.config, request.look)).address == request.address:
            break
    else:
        return Answer(refusal=f"the running sunwire holds {port}, but lacks this device; reload it")
    answer, line, device = Answer(is_outdated=own != request), poller.bus.line, poller.device
    line.tracers.append(tracer := lambda way, data: answer.frames.append((way, data.hex(" "))))
    try:
        answer.report = await inspect(poller.config, line, request.look, device)
    except ConfigError as error:
        answer.refusal, answer.is_misuse = str(error), True
    finally:
        line.tracers.remove(tracer)
    return answer


def _why_not_open(peer: _Peer, port: Port) -> str | None:
    if isinstance(port, SerialPort) and not _may_open(peer, port):
        return f"{port} is not for this user; use sudo, or join the group {group_of(port.path)}"
    return None


def _may_open(peer: _Peer, port: SerialPort) -> bool:
    """Whether the asker could have opened the port without the daemon."""
    if peer.is_trusted:
        return True
    with contextlib.suppress(OSError, KeyError):
        node = Path(port.path).stat()
        groups = os.getgrouplist(pwd.getpwuid(peer.user).pw_name, peer.group)
        return peer.user == node.st_uid or node.st_gid in groups or node.st_mode & 0o6 == 0o6
    return False
