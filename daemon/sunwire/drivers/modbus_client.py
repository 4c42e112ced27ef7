"""Modbus calls to one unit, over either framing."""

import asyncio
from collections.abc import Sequence

from sunwire.drivers.base import Link
from sunwire.protocol import modbus
from sunwire.protocol.modbus import Call, RtuRequest, TcpRequest
from sunwire.schema.errors import LineDown, NoAnswer


class ModbusClient:
    def __init__(self, link: Link, timeout: float) -> None:
        self.default_timeout = timeout
        self._link = link
        self._unanswered: dict[bytes, bytes] = {}  # head of the reply -> request
        self._first_answered: Call | None = None

    async def read(self, address: int, count: int, *, inputs: bool = False) -> bytes:
        return (await self.call(modbus.read(address, count, inputs=inputs)))[2:]

    async def write(self, address: int, words: Sequence[int]) -> None:
        await self.call(modbus.write(address, words))

    async def call(self, call: Call) -> bytes:
        link = self._link
        timeout = link.timeout or self.default_timeout
        if link.framing == "tcp":
            request = TcpRequest(call, link.unit, next(link.line.serial_numbers))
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
            self._unanswered = {call.head: call.pdu} if call.head in self._unanswered else {}
        return request.decode(frame)

    async def _flush_late_reply(self, call: Call, timeout: float) -> None:
        """An RTU reply names no address, so one that is still due could pass for this call's."""
        barrier = self._first_answered  # always a read: a driver identifies before it writes
        if barrier and barrier.head != call.head:
            await self._rtu(barrier, timeout)
        else:
            await asyncio.sleep(timeout)
            self._unanswered.clear()
