"""Where `read` and `dump` ask the daemon that holds a device's line.

It is a socket in Linux's abstract namespace, so it needs no folder that both sides may use.
"""

import asyncio
import contextlib
import os
import pwd
import re
import socket
import struct
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec
from msgspec import Struct

from sunwire import drivers
from sunwire.config.model import DeviceConfig
from sunwire.line.serial import SerialPort
from sunwire.polling.inspection import Look, Report, inspect
from sunwire.polling.poller import Poller
from sunwire.schema.errors import ConfigError, SunwireError

_NAME = "sunwire-desk-"
_SOCKETS = Path("/proc/net/unix")
_PATIENCE = 2  # for a question, and for a daemon to say that it takes it
_LONGEST_LOOK = 600
_LONGEST_ANSWER = 2**24
_TROUBLE = (OSError, ValueError, EOFError, RecursionError, msgspec.DecodeError)


class _Question(Struct):
    look: Look
    port: str
    address: str
    setup: int

    @classmethod
    def about(cls, config: DeviceConfig, look: Look) -> "_Question":
        table, options = config.table, config.options
        address = (table.driver, table.unit, drivers.family(table.driver).subaddress(options))
        return cls(
            look, config.port.key, repr(address), zlib.crc32(repr((table, options)).encode())
        )


class Answer(Struct):
    report: Report | None = None
    refusal: str = ""
    is_misuse: bool = False
    is_outdated: bool = False  # the daemon's configuration of the device is not the asker's
    frames: list[tuple[str, str]] = []


async def ask(config: DeviceConfig, look: Look) -> Answer | None:
    """None if no daemon holds the device."""
    names: list[str] = []
    with contextlib.suppress(OSError):
        names = re.findall(rf"@({_NAME}\w+)$", _SOCKETS.read_text(errors="replace"), re.M)
    for name in dict.fromkeys(names):
        with contextlib.suppress(*_TROUBLE):
            answer = await _ask_at(name, _Question.about(config, look))
            if answer.report is None:
                raise (ConfigError if answer.is_misuse else SunwireError)(answer.refusal)
            return answer
    return None


async def _ask_at(name: str, question: _Question) -> Answer:
    async with asyncio.timeout(_PATIENCE) as deadline:
        reader, writer = await asyncio.open_unix_connection(f"\0{name}", limit=_LONGEST_ANSWER)
        with contextlib.closing(writer):
            writer.write(msgspec.json.encode(question) + b"\n")
            await reader.readexactly(1)
            deadline.reschedule(asyncio.get_running_loop().time() + _LONGEST_LOOK)
            return msgspec.json.decode(await reader.readline(), type=Answer)


async def serve(pollers: Callable[[], Sequence[Poller]]) -> None:
    one_at_a_time = asyncio.Lock()

    async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(*_TROUBLE, asyncio.CancelledError), contextlib.closing(writer):
            line = await asyncio.wait_for(reader.readline(), _PATIENCE)
            question = msgspec.json.decode(line, type=_Question)
            if held := _held(question, pollers()):
                writer.write(b"+")
                async with one_at_a_time:
                    answer = await _answer(question, held, writer.get_extra_info("socket"))
                writer.write(msgspec.json.encode(answer) + b"\n")

    with contextlib.suppress(OSError):  # the polling does not depend on this
        name = f"\0{_NAME}{os.urandom(6).hex()}"
        with contextlib.closing(await asyncio.start_unix_server(attend, name)):
            await asyncio.Event().wait()


def _held(question: _Question, pollers: Sequence[Poller]) -> list[Poller]:
    """A serial port has no way round the daemon. A host that is set up differently has."""
    return [
        each
        for each in pollers
        if each.config.port.key == question.port
        if isinstance(each.config.port, SerialPort)
        or _Question.about(each.config, question.look) == question
    ]


async def _answer(question: _Question, held: list[Poller], link: socket.socket) -> Answer:
    port = held[0].config.port
    if isinstance(port, SerialPort) and not _may_open(link, port):
        return Answer(refusal=f"{port} is not for this user; use sudo, or join the group dialout")
    for poller in held:
        if (own := _Question.about(poller.config, question.look)).address == question.address:
            break
    else:
        return Answer(refusal=f"the running sunwire holds {port}, but lacks this device; reload it")
    answer, line, device = Answer(is_outdated=own != question), poller.bus.line, poller.device
    line.tracers.append(tracer := lambda way, data: answer.frames.append((way, data.hex(" "))))
    try:
        silence = None if device.online else device.error
        answer.report = await inspect(poller.config, line, question.look, silence)
    except ConfigError as error:
        answer.refusal, answer.is_misuse = str(error), True
    finally:
        line.tracers.remove(tracer)
    return answer


def _may_open(link: socket.socket, port: SerialPort) -> bool:
    """Whether the asker could have opened the port without the daemon."""
    _, user, group = struct.unpack(
        "iII", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    )
    if user in (0, os.getuid()):
        return True
    with contextlib.suppress(OSError, KeyError):
        node = Path(port.path).stat()
        groups = os.getgrouplist(pwd.getpwuid(user).pw_name, group)
        return user == node.st_uid or node.st_gid in groups or node.st_mode & 0o6 == 0o6
    return False
