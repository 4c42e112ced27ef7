"""Modbus calls to one unit, over either framing."""

import asyncio
from collections.abc import Sequence

from sunwire.drivers.base import Link
from sunwire.protocol import modbus
from sunwire.protocol.modbus import BUSY, GATEWAY_TIMEOUT, NO_PATH, Call, RtuRequest, TcpRequest
from sunwire.protocol.serving import Read
from sunwire.schema.errors import LineDown, NoAnswer, NotNow

_REPEAT_DELAYS = (0.05, 0.1, 0.2, 0.4)  # s


class ModbusClient:
    def __init__(
        self, link: Link, timeout: float, *, may_insist: bool = True, trusts_length: bool = True
    ) -> None:
        """`may_insist`: whether a unit that its gateway did not hear may be asked again at once."""
        self.default_timeout = timeout
        self._may_insist = may_insist
        self._trusts_length = trusts_length
        self._was_there = False
        self._link = link
        # Head of the reply -> request. A unit's inverter and meter wait for the same late replies.
        shared = link.line.shared if link.framing == "rtu" else {}
        self._unanswered: dict[bytes, bytes] = shared.setdefault(("unanswered", link.unit), {})
        self._first_answered: Call | None = None

    async def read(self, address: int, count: int, *, inputs: bool = False) -> bytes:
        return (await self.call(modbus.read(address, count, inputs=inputs)))[2:]

    async def write(self, address: int, words: Sequence[int]) -> None:
        await self.call(modbus.write(address, words))

    async def call(self, call: Call) -> bytes:
        """Passing trouble is waited out briefly."""
        delays = iter(_REPEAT_DELAYS)
        while True:
            try:
                reply = await self._call(call, self._timeout)
            except NotNow as error:
                delay = next(delays, None)
                if delay is None or not self._is_worth_repeating(call, error.code):
                    self._was_there = False
                    raise
                await asyncio.sleep(delay)
            else:
                self._was_there = True
                return reply

    async def relay(self, request: Read, timeout: float) -> bytes:
        call = modbus.read(request.address, request.size, inputs=request.inputs)
        return (await self._call(call, min(timeout, self._timeout)))[2:]

    @property
    def _timeout(self) -> float:
        return self._link.timeout or self.default_timeout

    def _is_worth_repeating(self, call: Call, code: int) -> bool:
        if not call.only_reads:
            return code == BUSY  # the only one that says that nothing was done
        # An absent or sleeping unit gets these for hours, and each may take the gateway seconds.
        if code == GATEWAY_TIMEOUT:
            return self._was_there and self._may_insist
        return code != NO_PATH or self._was_there

    async def _call(self, call: Call, timeout: float) -> bytes:
        link = self._link
        if link.framing == "tcp":
            request = TcpRequest(
                call, link.unit, next(link.line.request_numbers), self._trusts_length
            )
            return request.decode(await link.line.exchange(request, timeout, link.pause))
        if self._unanswered.get(call.head, call.pdu) != call.pdu:
            await self._flush_late_reply(call, timeout)
        reply = await self._rtu(call, timeout)
        self._first_answered = self._first_answered or call
        return reply

    async def _rtu(self, call: Call, timeout: float) -> bytes:
        request = RtuRequest(call, self._link.unit)
        line = self._link.line
        try:
            frame = await line.exchange(
                request, timeout, max(self._link.pause, line.port.frame_gap)
            )
        except LineDown:
            raise
        except NoAnswer:
            self._unanswered[call.head] = call.pdu
            raise
        if self._unanswered:
            # A device answers in order, so whatever it owed from before will not come now.
            # If this was itself the late reply, though, the answer to the repeat is still due.
            is_repeat = call.head in self._unanswered
            self._unanswered.clear()
            if is_repeat:
                self._unanswered[call.head] = call.pdu
        return request.decode(frame)

    async def _flush_late_reply(self, call: Call, timeout: float) -> None:
        """An RTU reply names no address, so one that is still due could pass for this call's."""
        barrier = self._first_answered  # always a read: a driver identifies before it writes
        if barrier and barrier.head != call.head:
            await self._rtu(barrier, timeout)
        else:
            await asyncio.sleep(timeout)
            self._unanswered.clear()
