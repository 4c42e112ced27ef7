"""Opening a port, opening it again, and one exchange at a time.

An exchange waits for its turn and for the line to fall quiet. It opens the port if that is closed,
sends the request, and picks the reply out of whatever arrives.

A gateway loses power, and its TCP connection stays half open. Two requests time out without a byte,
so the line closes it. The next request opens a new one, and nobody above has to know.

A late reply is dropped if it comes before the next request. If it comes after, only the protocol
can tell it from the right one: Modbus TCP by its transaction id, and Modbus RTU with the help of
`RtuCarrier`.
"""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import structlog

from sunwire.line.channel import Ambiguous, Channel, Unanswered
from sunwire.line.network import NetworkPort
from sunwire.line.port_conflicts import ConflictFinder
from sunwire.line.reception import Request
from sunwire.line.serial import SerialPort
from sunwire.line.tcp import TcpPort
from sunwire.line.turns import Turns
from sunwire.line.udp import UdpPort
from sunwire.schema.errors import LineDown, NoAnswer

Port = TcpPort | UdpPort | SerialPort

# A late frame has ended after this much silence. USB adapters deliver the pieces of one frame over
# 30 ms apart.
_END_OF_LATE_FRAME = 0.1  # s
# A shorter wait than this is a rounding error of the clock.
_CLOCK_NOISE = 1e-5  # s
# The weight of each new response time in their moving mean.
_RESPONSE_WEIGHT = 1 / 10

log = structlog.get_logger()


@dataclass
class Health:
    requests: int = 0
    errors: int = 0
    response_time: float | None = None  # A moving mean, in seconds.
    last_error: str | None = None
    last_error_at: float | None = None  # In Unix time.

    def add_response_time(self, seconds: float) -> None:
        if self.response_time is None:
            self.response_time = seconds
        else:
            self.response_time += _RESPONSE_WEIGHT * (seconds - self.response_time)


class _Refusal(NamedTuple):
    """Why the port is not even tried."""

    message: str
    until: float | None  # None means until further notice.


class _Quiet:
    """Since when nothing has arrived, and whether the rest of a late frame may still come."""

    def __init__(self) -> None:
        self.since = 0.0
        self.expects_late_frame = False

    async def wait(self, gap: float, patience: float) -> None:
        """Waits out the gap between frames. On a line that never falls quiet, it gives up."""
        now = asyncio.get_running_loop().time
        give_up_at = now() + gap + patience
        while True:
            needed = max(gap, _END_OF_LATE_FRAME) if self.expects_late_frame else gap
            remaining = min(self.since + needed, give_up_at) - now()
            if remaining < _CLOCK_NOISE:
                self.expects_late_frame = False
                return
            await asyncio.sleep(remaining)


class Line:
    def __init__(self, port: Port, *, trace: bool = False) -> None:
        self.port = port
        self._loop = asyncio.get_running_loop()

        # These are for the drivers on this line.
        self.taps: list[Callable[[bytes], None]] = []  # They hear all bytes, also stray ones.
        self.request_numbers = itertools.count(1)  # Some protocols number their requests.
        self.shared: dict[object, Any] = {}  # It holds what their devices have in common.
        self.connect_wait = 0.0  # Some devices ignore a new connection for so many seconds.
        self.keeps_connection = False  # Silence is expected, and says nothing of the connection.

        # These tell what has happened on it.
        self.health = Health()
        self.openings = 0
        self.double_replies = 0  # The requests that turned out to have two replies.
        self.active_at = self._loop.time()  # When the last exchange ended.
        self.answered_at = self.active_at  # When the last reply came.
        self.last_response_time = 0.0
        self.unclaimed_bytes = 0  # These were no part of a reply that came in time.
        self.tracers: list[Callable[[str, bytes], None]] = [self.log_frame] if trace else []

        self._turns = Turns()
        self._quiet = _Quiet()
        self._channel: Channel | None = None
        self._refusal: _Refusal | None = None
        self._conflicts = ConflictFinder()

    def hold(self) -> AbstractAsyncContextManager[None]:
        """Keeps the line for this task's exchanges, from the end of the one in flight."""
        return self._turns.hold()

    @property
    def is_held_by_this_task(self) -> bool:
        return self._turns.is_held_by_this_task

    async def exchange(
        self, request: Request, timeout: float, pause: float = 0, *, linger: float = 0
    ) -> bytes:
        """Sends a request after `pause` seconds of quiet, and returns the frame that answers it.

        It counts as unanswered if another reply that fits it follows within `linger` seconds.
        """
        if self.is_held_by_this_task:
            return await self._exchange(request, timeout, pause, linger)
        async with self._turns.door, self._turns.line:
            return await self._exchange(request, timeout, pause, linger)

    def check_double_replies(self, since: int) -> None:
        """Raises if `double_replies` has risen, since a reply may then have been false."""
        if self.double_replies != since:
            raise NoAnswer(f"a request on {self.port} had two replies; a gateway may be replaying")

    def log_frame(self, way: str, data: bytes) -> None:
        log.info(way, line=str(self.port), hex=data.hex(" "))

    def close(self) -> None:
        """The next exchange opens it again."""
        if self._channel:
            self._channel.close()

    async def retire(self) -> None:
        """Closes it for good, also for a `sunwire read` that is still under way."""
        async with self.hold():
            self._refusal = _Refusal(f"{self.port} was reconfigured meanwhile; try again", None)
            self.close()

    @asynccontextmanager
    async def lent(self, reason: str) -> AsyncIterator[None]:
        """Leaves the port to another user. Meanwhile each exchange fails, with this reason."""
        refusal = _Refusal(reason, None)
        async with self.hold():
            self._refusal = refusal
            self.close()
        try:
            yield
        finally:
            if self._refusal is refusal:  # Otherwise it has been retired.
                self._refusal = None

    def hear(self, data: bytes, is_stray: bool) -> None:
        """The channel calls this."""
        for tracer in self.tracers:
            tracer("received", data)
        self.unclaimed_bytes += len(data)
        self._quiet.since = self._loop.time()
        if is_stray:
            self._quiet.expects_late_frame = True
        for tap in self.taps:
            tap(data)

    def note_double_reply(self) -> None:
        """The channel calls this."""
        self.double_replies += 1

    async def _exchange(
        self, request: Request, timeout: float, pause: float, linger: float
    ) -> bytes:
        self.health.requests += 1
        try:
            await self._quiet.wait(pause, timeout)
            channel = self._channel
            if channel is None or channel.is_closed:
                channel = await self._open()
            reply = await self._ask(channel, request, timeout)
            if linger:
                await self._linger(channel, linger)
            return reply
        except NoAnswer as error:
            self.health.errors += 1
            self.health.last_error = str(error)
            self.health.last_error_at = time.time()
            raise
        finally:
            self.active_at = self._loop.time()

    async def _open(self) -> Channel:
        started = self._loop.time()
        refusal = self._refusal
        if refusal and (refusal.until is None or started < refusal.until):
            raise LineDown(refusal.message)
        channel = Channel(self)
        try:
            channel.transport = await self.port.open(channel)
        except LineDown as error:
            # The other devices on this line need not each sit through the same slow failure. So
            # they get the same answer, for half as long as it took.
            now = self._loop.time()
            self._refusal = _Refusal(str(error), until=now + (now - started) / 2)
            raise
        self._channel = channel
        self.openings += 1
        if self.connect_wait and isinstance(self.port, TcpPort):
            await asyncio.sleep(self.connect_wait)
            if channel.is_closed:
                raise LineDown(f"{self.port} closed the connection; another program may hold it")
        return channel

    async def _ask(self, channel: Channel, request: Request, timeout: float) -> bytes:
        for tracer in self.tracers:
            tracer("sent", request.frame)
        # The timeout is the device's time, so that of the bytes on a slow line is added.
        on_the_wire = self.port.byte_time * (len(request.frame) + request.reply_size)
        sent_at = self._loop.time()
        try:
            reply = await channel.ask(request, timeout + on_the_wire)
        except Unanswered as unanswered:
            if channel.is_closed:
                raise NoAnswer(self._conflict() or self._explain_loss(channel.loss)) from None
            self._recover_from_timeout(channel)
            cause = self._conflict() or self._explain(request, unanswered.received, timeout)
            raise NoAnswer(cause) from None
        self.unclaimed_bytes -= len(reply)
        self.answered_at = self._loop.time()
        self.last_response_time = self.answered_at - sent_at
        self.health.add_response_time(self.last_response_time)
        return reply

    async def _linger(self, channel: Channel, seconds: float) -> None:
        try:
            await channel.listen_for_second_reply(seconds)
        except Ambiguous:
            raise NoAnswer(
                f"a request on {self.port} had two replies; stop other programs that poll it, "
                "and turn off a gateway's cache"
            ) from None

    def _recover_from_timeout(self, channel: Channel) -> None:
        self._quiet.since = self._loop.time()
        self._quiet.expects_late_frame = True
        if isinstance(self.port, SerialPort):
            self.port.restore(channel.transport)
        if (
            isinstance(self.port, NetworkPort)
            and not self.keeps_connection
            and channel.silences >= self.port.silences_before_reopening
        ):
            channel.close()

    def _conflict(self) -> str | None:
        if not isinstance(self.port, SerialPort):
            return None
        return self._conflicts.find(self.port, self._loop.time())

    def _explain_loss(self, error: Exception | None) -> str:
        if isinstance(self.port, UdpPort) and isinstance(error, OSError):
            return f"nobody is at {self.port} ({error.strerror}); check the address and port"
        return f"{self.port} was closed or unplugged"

    def _explain(self, request: Request, received: bytes, timeout: float) -> str:
        if isinstance(self.port, UdpPort):
            return (
                f"no answer from {self.port} within {timeout:g} s; check the unit id, and that "
                f"the inverter is awake. `sunwire scan {self.port.host}` tells if its dongle is "
                "an encrypted one"
            )
        is_at_most_an_echo = received in request.frame
        if not is_at_most_an_echo:
            return (
                f"only damaged or foreign frames on {self.port} within {timeout:g} s; "
                "check the baud rate, framing, wiring and termination"
            )
        getty = ", that no getty uses the port" if isinstance(self.port, SerialPort) else ""
        return (
            f"no answer on {self.port} within {timeout:g} s; "
            f"check the unit id, the wiring{getty}, and that the device is awake"
        )
