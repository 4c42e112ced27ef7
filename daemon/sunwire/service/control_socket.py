"""Where the command line asks the running daemon: for a status, a look, a reload or a verification.

It is a socket in Linux's abstract namespace, so it needs no folder that both sides may use. The
asker tries each daemon on the machine with one line of JSON. The one that the request concerns
sends a `+` at once, and its answer as a line when it is done. The others hang up. A verification
has further lines in between, which `verifying` describes.
"""

import asyncio
import contextlib
import os
import re
import zlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct

from sunwire import drivers
from sunwire.config.model import Config, DeviceConfig
from sunwire.polling.inspection import Look, Report
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.schema.fields import Values
from sunwire.service import verifying
from sunwire.streams import closing_stream
from sunwire.verify.session import Face, Outcome, Request, watched_ids

A = TypeVar("A", bound=Struct)

# A newer command line has to find an older daemon that still runs, so this name never changes.
NAME = "sunwire-desk-"
_SOCKETS = Path("/proc/net/unix")
PATIENCE = 10  # for a request, and for a daemon to say that it takes it
_LONGEST_WORK = 600
_LONGEST_ANSWER = 2**26
TROUBLE = (OSError, ValueError, EOFError, RecursionError, msgspec.DecodeError)


class LookRequest(Struct, tag="look"):
    look: Look
    port: str
    address: str
    setup: int

    @classmethod
    def about(cls, config: DeviceConfig, look: Look) -> "LookRequest":
        table, options = config.table, config.options
        address = (table.driver, table.unit, drivers.family(table.driver).subaddress(options))
        return cls(
            look, config.port.key, repr(address), zlib.crc32(repr((table, options)).encode())
        )


class ReloadRequest(Struct, tag="reload"):
    config: str  # the file that the daemon was started with
    process: int | None = None  # or its process id, where systemd tells that


class StatusRequest(Struct, tag="status"):
    config: str


class VerifyRequest(Struct, tag="verify"):
    config: str
    request: Request
    # A daemon that holds one of these has to do it, whichever file it runs with.
    devices: dict[str, LookRequest]
    site: int


AnyRequest = LookRequest | ReloadRequest | StatusRequest | VerifyRequest
_Conversation = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[A | None]]


class Status(Struct):
    overview: Values
    problems: list[str] = []  # It has started from a file with these, and so polls nothing.


class Answer(Struct):
    report: Report | None = None
    refusal: str = ""
    is_misuse: bool = False
    is_outdated: bool = False  # the daemon's configuration of the device is not the asker's
    frames: list[tuple[str, str]] = []


class Reloaded(Struct):
    changed: list[str] = []  # the parts that were rebuilt
    problems: list[str] = []  # why nothing was
    has_broker: bool = False


async def ask(config: DeviceConfig, look: Look) -> Answer | None:
    """None if no daemon holds the device."""
    answer = await _ask_each(LookRequest.about(config, look), Answer)
    if answer and answer.report is None:
        raise (ConfigError if answer.is_misuse else SunwireError)(answer.refusal)
    return answer


async def ask_to_reload(config_path: Path, process: int | None) -> Reloaded | None:
    """None if no daemon runs with this file."""
    return await _ask_each(ReloadRequest(os.path.realpath(config_path), process), Reloaded)


async def ask_for_status(config_path: Path) -> Status | None:
    """None if no daemon runs with this file."""
    return await _ask_each(StatusRequest(os.path.realpath(config_path)), Status)


async def ask_to_verify(config: Config, request: Request, face: Face) -> Outcome | None:
    """None if no daemon runs with this file, or holds one of the devices."""
    assert config.path
    ids, _ = watched_ids(config, request.devices)
    devices = {name: LookRequest.about(config.devices[name], "dump") for name in ids}
    asked = VerifyRequest(os.path.realpath(config.path), request, devices, site_setup(config))
    takers: list[asyncio.StreamWriter] = []

    async def follow(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Outcome | None:
        takers.append(writer)
        # Two daemons may read the same devices, and only one of them is to try commands.
        return await verifying.follow(reader, writer, face) if writer is takers[0] else None

    return await _offer_to_each(asked, follow)


def site_setup(config: Config) -> int:
    return zlib.crc32(repr(config.site.table if config.site else None).encode())


async def _ask_each(request: Struct, kind: type[A]) -> A | None:
    async def read_answer(reader: asyncio.StreamReader, _: asyncio.StreamWriter) -> A | None:
        with contextlib.suppress(*TROUBLE):
            line = await asyncio.wait_for(reader.readline(), _LONGEST_WORK)
            return msgspec.json.decode(line, type=kind)
        return None

    return await _offer_to_each(request, read_answer)


async def _offer_to_each(request: Struct, go_on: _Conversation[A]) -> A | None:
    """`go_on` is called for the daemon that takes the request."""
    names: list[str] = []
    with contextlib.suppress(OSError):
        names = re.findall(rf"@({NAME}\w+)$", _SOCKETS.read_text(errors="replace"), re.M)
    # All at once, so that a daemon that hangs holds up no other.
    asking = [asyncio.create_task(_offer_at(name, request, go_on)) for name in dict.fromkeys(names)]
    try:
        for attempt in asyncio.as_completed(asking):
            if answer := await attempt:
                return answer
        return None
    finally:
        for task in asking:
            task.cancel()


async def _offer_at(name: str, request: Struct, go_on: _Conversation[A]) -> A | None:
    with contextlib.suppress(*TROUBLE):
        async with asyncio.timeout(PATIENCE) as deadline:
            reader, writer = await asyncio.open_unix_connection(f"\0{name}", limit=_LONGEST_ANSWER)
            async with closing_stream(writer):
                verifying.send(writer, request)
                await reader.readexactly(1)
                deadline.reschedule(None)
                return await go_on(reader, writer)
    return None
