"""Open, reopen, and one exchange at a time."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Any

import structlog

from sunwire.line.port_conflicts import find_conflict
from sunwire.line.reception import Echo, Request
from sunwire.line.serial import SerialPort
from sunwire.line.tcp import TcpPort
from sunwire.schema.errors import LineDown, NoAnswer

Port = TcpPort | SerialPort

_QUIET = 0.1  # USB adapters deliver the pieces of one frame over 30 ms apart
_CLOCK_NOISE = 1e-5
_MAX_RECEIVED = 4096
_SILENCES_BEFORE_REOPENING = 2
_LOOK_FOR_RIVALS_EVERY = 60

log = structlog.get_logger()


@dataclass
class Health:
    requests: int = 0
    errors: int = 0
    response_time: float | None = None  # a moving mean, in seconds
    last_error: str | None = None


class _Connection(asyncio.BufferedProtocol):
    """Buffered, because asyncio otherwise allocates 256 KiB for each read from a socket."""

    def __init__(self, received: Callable[[bytes], None], lost: Callable[[], None]) -> None:
        self.data_received = received  # the serial transport calls this itself
        self._lost = lost
        self._buffer = memoryview(bytearray(512))
        self.abandoned = False

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(bytes(self._buffer[:nbytes]))

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.abandoned:
            self._lost()


class Line:
    def __init__(self, port: Port, *, trace: bool = False) -> None:
        self.port = port
        self.health = Health()
        self.taps: list[Callable[[bytes], None]] = []  # hear all bytes, also between exchanges
        self.request_numbers = itertools.count(1)  # for protocols that number their requests
        self.shared: dict[object, Any] = {}  # by the drivers on this line
        self.connect_wait = 0.0  # some devices ignore a new connection at first
        self.openings = 0
        self.double_replies = 0  # rises when a request turns out to have had two different replies
        self._loop = asyncio.get_running_loop()
        self.active_at = self._loop.time()
        self.tracers: list[Callable[[str, bytes], None]] = [self.log_frame] if trace else []
        self._lock = asyncio.Lock()
        self._queue = asyncio.Lock()  # polls wait here, so that `hold` gets ahead of them
        self._holder: asyncio.Task[Any] | None = None
        self._open: tuple[asyncio.Transport, _Connection] | None = None
        self._open_failure = ("", 0.0)
        self._echo = Echo()
        self._received = b""
        self._waiting: tuple[Request, asyncio.Future[tuple[int, int] | None]] | None = None
        self._answered: tuple[Request, bytes] | None = None
        self._quiet_since = 0.0
        self._unsettled = False
        self._silences = 0
        self._rival: tuple[str | None, float] = (None, -math.inf)  # and when it was looked for

    @contextlib.asynccontextmanager
    async def hold(self) -> AsyncIterator[None]:
        """Keeps the line for this task's exchanges, from the end of the one in flight."""
        async with self._lock:
            self._holder = asyncio.current_task()
            try:
                yield
            finally:
                self._holder = None

    async def exchange(self, request: Request, timeout: float, pause: float = 0) -> bytes:
        """Sends a request and returns the frame that answers it."""
        if self._holder is not None and self._holder is asyncio.current_task():
            return await self._exchange(request, timeout, pause)
        async with self._queue, self._lock:
            return await self._exchange(request, timeout, pause)

    def log_frame(self, way: str, data: bytes) -> None:
        log.info(way, line=str(self.port), hex=data.hex(" "))

    def check_double_replies(self, since: int) -> None:
        """Raises if `double_replies` has risen, since a reply may then have been false."""
        if self.double_replies != since:
            raise NoAnswer(f"a request on {self.port} had two replies; a gateway may be replaying")

    async def retire(self) -> None:
        """Closes it for good, also for a `read` that is still under way."""
        async with self.hold():
            self._open_failure = (f"{self.port} was reconfigured meanwhile; try again", math.inf)
            self.close()

    def close(self) -> None:
        if self._open:
            transport, connection = self._open
            connection.abandoned = True
            transport.abort()
        self._open = self._answered = None
        self._received = b""
        self._echo = Echo()
        self._silences = 0
        self._end_wait()

    async def _exchange(self, request: Request, timeout: float, pause: float) -> bytes:
        self.health.requests += 1
        try:
            await self._fall_quiet(pause, timeout)
            transport = self._open[0] if self._open else await self._reopen()
            return await self._ask(transport, request, timeout)
        except NoAnswer as error:
            self.health.errors += 1
            self.health.last_error = str(error)
            raise
        finally:
            self.active_at = self._loop.time()

    async def _fall_quiet(self, gap: float, patience: float) -> None:
        """Waits out the gap, and the rest of any late reply."""
        give_up = self._loop.time() + gap + patience
        while True:
            needed = max(gap, _QUIET) if self._unsettled else gap
            remaining = min(self._quiet_since + needed, give_up) - self._loop.time()
            if remaining < _CLOCK_NOISE:
                self._unsettled = False
                return
            await asyncio.sleep(remaining)

    async def _reopen(self) -> asyncio.Transport:
        message, valid_until = self._open_failure
        started = self._loop.time()
        if started < valid_until:
            raise LineDown(message)
        connection = _Connection(self._on_bytes, self.close)
        try:
            transport = await self.port.open(connection)
        except LineDown as error:
            # The other devices on this line need not each sit through the same slow failure.
            now = self._loop.time()
            self._open_failure = (str(error), now + (now - started) / 2)
            raise
        self._open = (transport, connection)
        self.openings += 1
        if self.connect_wait and self.port.can_be_half_open:
            await asyncio.sleep(self.connect_wait)
            if self._open is None:
                raise LineDown(f"{self.port} closed the connection; another program may hold it")
        return transport

    async def _ask(self, transport: asyncio.Transport, request: Request, timeout: float) -> bytes:
        stale, self._received = self._received, b""
        for tracer in self.tracers:
            tracer("sent", request.frame)
        future: asyncio.Future[tuple[int, int] | None] = self._loop.create_future()
        self._waiting = (request, future)
        sent_at = self._loop.time()
        on_the_wire = self.port.byte_time * (len(request.frame) + request.reply_size)
        timer = self._loop.call_later(timeout + on_the_wire, self._end_wait)
        if len(stale) > len(request.frame) // 2 and self._answered_by_mirror():
            self._echo.doubt()
        transport.write(request.frame)
        try:
            span = await future
        finally:
            timer.cancel()
            self._waiting = None
        received = self._received
        start, end = span or (len(received), len(received))
        if stale or start:
            self._check_for_second_reply(stale + received[:start])
        self._received = received[end:]
        if span is None or not received:  # nothing is left of a line that was closed meanwhile
            raise self._silence(request, received, timeout)
        self._silences = 0
        self._answered = (request, received[start:end])
        took, mean = self._loop.time() - sent_at, self.health.response_time
        self.health.response_time = took if mean is None else mean + (took - mean) / 10
        return self._answered[1]

    def _answered_by_mirror(self) -> bool:
        return self._answered is not None and self._answered[0].frame == self._answered[1]

    def _check_for_second_reply(self, stray: bytes) -> None:
        """A gateway that replays an old reply gives itself away when the true one follows."""
        if self._answered:
            request, reply = self._answered
            span = request.find(stray)
            if span and stray[span[0] : span[1]] not in (reply, request.frame):
                self.double_replies += 1

    def _silence(self, request: Request, received: bytes, timeout: float) -> NoAnswer:
        self._answered = None
        if self._open is None:
            return NoAnswer(self._find_rival() or f"{self.port} was closed or unplugged")
        self._unsettled = True
        self._quiet_since = self._loop.time()
        self._silences = 0 if received else self._silences + 1
        if isinstance(self.port, SerialPort):
            self.port.restore(self._open[0])
        if self.port.can_be_half_open and self._silences >= _SILENCES_BEFORE_REOPENING:
            self.close()
        if cause := self._find_rival():
            return NoAnswer(cause)
        if received not in request.frame:
            return NoAnswer(
                f"only damaged or foreign frames on {self.port} within {timeout:g} s; "
                "check the baud rate, framing, wiring and termination"
            )
        getty = ", that no getty uses the port" if isinstance(self.port, SerialPort) else ""
        return NoAnswer(
            f"no answer on {self.port} within {timeout:g} s; "
            f"check the unit id, the wiring{getty}, and that the device is awake"
        )

    def _find_rival(self) -> str | None:
        now = self._loop.time()
        if isinstance(self.port, SerialPort) and now > self._rival[1] + _LOOK_FOR_RIVALS_EVERY:
            self._rival = (find_conflict(self.port.key), now)
        return self._rival[0]

    def _on_bytes(self, data: bytes) -> None:
        for tracer in self.tracers:
            tracer("received", data)
        self._quiet_since = self._loop.time()
        for tap in self.taps:
            tap(data)
        if self._waiting is None or self._waiting[1].done():
            self._received = (self._received + data)[:_MAX_RECEIVED]
            self._unsettled = True
            return
        request, future = self._waiting
        self._received = (self._received + data)[-_MAX_RECEIVED:]
        if span := self._echo.find_reply(request, self._received):
            future.set_result(span)

    def _end_wait(self) -> None:
        if self._waiting and not self._waiting[1].done():
            self._waiting[1].set_result(None)
