"""A verification that the daemon runs for the command line, as both sides of the socket see it.

The daemon sends its progress, perhaps a plan, and at last the outcome. The asker answers the plan.
If it says stop, or is gone, the daemon ends early and puts back what it has written.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine

import msgspec
import structlog
from msgspec import Struct

from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.verify.plant import Plant
from sunwire.verify.session import Face, Note, Outcome, Progress, Request, verify

_MOST_UNSENT = 2**16  # bytes; an asker that does not read gets no more progress

log = structlog.get_logger()


class _Plan(Struct, tag="plan"):
    lines: list[str]


class Refusal(Struct, tag="refusal"):
    reason: str
    is_misuse: bool = False


class _Reply(Struct, tag="reply"):
    agrees: bool


class _Stop(Struct, tag="stop"):
    pass


def send(writer: asyncio.StreamWriter, message: Struct) -> None:
    if not writer.is_closing():
        writer.write(msgspec.json.encode(message) + b"\n")


class _Asker:
    """The face that the daemon sees."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.stop = asyncio.Event()
        self._reader = reader
        self._writer = writer
        self._replies = asyncio.Queue[bool](maxsize=2)

    def tell(self, news: Progress | Note) -> None:
        if self._writer.transport.get_write_buffer_size() < _MOST_UNSENT:
            send(self._writer, news)

    async def agrees_to(self, plan: list[str]) -> bool:
        send(self._writer, _Plan(plan))
        return not self.stop.is_set() and await self._replies.get()

    async def listen(self) -> None:
        """Anything but one reply is a stop."""
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            message = msgspec.json.decode(await self._reader.readline(), type=_Reply)
            self._replies.put_nowait(message.agrees)
            await self._reader.readline()
        self.stop.set()
        self._replies.put_nowait(False)


async def run_for_asker(
    plant: Plant, request: Request, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> Outcome | Refusal:
    asker = _Asker(reader, writer)
    async with _in_background(asker.listen()):
        try:
            return await verify(plant, request, asker)
        except ConfigError as error:
            return Refusal(f"in the running sunwire, {error}", is_misuse=True)
        except Exception as error:  # The daemon goes on, and the asker is told.
            log.exception("internal error; please report this")
            return Refusal(f"internal error: {error!r}; please report this")


async def follow(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, face: Face) -> Outcome:
    """The asker's side."""

    async def pass_on_stop() -> None:
        await face.stop.wait()
        send(writer, _Stop())

    kinds = Progress | Note | _Plan | Outcome | Refusal
    async with _in_background(pass_on_stop()):
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            while True:
                match msgspec.json.decode(await reader.readline(), type=kinds):
                    case Outcome() as outcome:
                        return outcome
                    case Refusal(reason, is_misuse):
                        raise (ConfigError if is_misuse else SunwireError)(reason)
                    case _Plan(lines):
                        send(writer, _Reply(await face.agrees_to(lines)))
                    case news:
                        face.tell(news)
    raise SunwireError(
        "the running sunwire has stopped meanwhile; start it, and try again. "
        "If a trial was under way, it then puts back whatever is left of that"
    )


@contextlib.asynccontextmanager
async def _in_background(job: Coroutine[None, None, None]) -> AsyncIterator[None]:
    task = asyncio.create_task(job)
    try:
        yield
    finally:
        task.cancel()
