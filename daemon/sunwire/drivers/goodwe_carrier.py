"""Modbus calls through a GoodWe dongle, over UDP.

A reply does not say which request it answers. Datagrams come late, twice and out of order, and a
dongle may send each one to whoever has asked last. So this keeps apart what the size of a reply
does not:

- After a request went unanswered, no other one of its size is sent until its reply is overdue.
- A reply that is a copy of another request's recent one is believed only if it comes again.
- A reply counts only if no different one that fits follows it. All exceptions look alike, so for
  one of those the wait is longer.

A write is sent only once, since its read-back settles any doubt. A copy of a reply from before
the write could pass for that read-back, so it is doubted like the reply to another request.
"""

import asyncio
from dataclasses import dataclass, field
from typing import NamedTuple

from sunwire.drivers.base import Link
from sunwire.drivers.carriers import Carrier
from sunwire.protocol import goodwe
from sunwire.protocol.goodwe import GoodweRequest
from sunwire.protocol.modbus import Call
from sunwire.schema.errors import LineDown, NoAnswer, PerhapsRefused, Refused

# A reply that has not come by now is most likely lost, and it is quicker to ask again.
_TIMEOUT = 1.0  # s
# After so many timeouts, neither a reply nor a copy of it is expected any more.
_OVERDUE_AFTER = 3
# The wait for a second reply. The dongle also needs such a rest between two requests.
_LINGER = 0.05  # s
# After an exception, that wait is so many usual response times, and at least this long.
_LONG_LINGER_IN_RESPONSES = 4
_LEAST_LONG_LINGER = 0.2  # s


class _Recent(NamedTuple):
    """A call whose reply may still come, for the first time or again."""

    call: Call
    reply: bytes | None  # It is None if none has come yet.
    until: float
    is_outdated: bool = False  # Something has been written since.


@dataclass
class _Dongle:
    """What the devices behind one dongle know of it."""

    recent: list[_Recent] = field(default_factory=list)
    # Other clients accept a reply with any unit id, so some firmware may rely on that. But once
    # the dongle has named ours, a reply with another is not for us.
    named_units: set[int] = field(default_factory=set)


class GoodweCarrier(Carrier):
    is_lossy = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._dongle: _Dongle = link.line.shared.setdefault(_Dongle, _Dongle())
        self._now = asyncio.get_running_loop().time
        self._was_refused = False  # Refusals come in runs, while a map's gaps are being found.

    def timeout(self, of_device: float) -> float:
        return _TIMEOUT

    async def exchange(self, call: Call, timeout: float) -> bytes:
        if not call.only_reads:
            return await self._write(call, timeout)
        if not self._was_refused:
            try:
                return call.check(await self._ask_unmistakably(call, timeout, _LINGER))
            except Refused:
                self._was_refused = True
        reply = call.check(await self._ask_unmistakably(call, timeout, self._long_linger(timeout)))
        self._was_refused = False
        return reply

    async def _write(self, call: Call, timeout: float) -> bytes:
        dongle = self._dongle
        dongle.recent = [each._replace(is_outdated=True) for each in dongle.recent]
        try:
            return call.check(await self._ask(call, timeout, _LINGER))
        except Refused as error:
            raise PerhapsRefused(str(error), error.code) from None

    def _long_linger(self, timeout: float) -> float:
        usual = self._link.line.health.response_time or 0
        return min(max(_LONG_LINGER_IN_RESPONSES * usual, _LEAST_LONG_LINGER), timeout)

    async def _ask_unmistakably(self, call: Call, timeout: float, linger: float) -> bytes:
        while (owed_until := self._owed_until(call)) > self._now():
            await asyncio.sleep(owed_until - self._now())
        reply = await self._ask(call, timeout, linger)
        if not any(reply == each.reply for each in self._lookalikes(call)):
            return reply
        # Two registers may well have one value. But a copy would hardly come a second time.
        if await self._ask(call, timeout, linger) == reply:
            return reply
        self._note(call, None, timeout)
        raise NoAnswer(f"the dongle at {self._link.line.port} sends replies twice")

    def _owed_until(self, call: Call) -> float:
        owed = (each.until for each in self._lookalikes(call) if each.reply is None)
        return max(owed, default=self._now())

    def _lookalikes(self, call: Call) -> list[_Recent]:
        """The other recent calls whose replies would fit this one."""
        dongle = self._dongle
        dongle.recent = [each for each in dongle.recent if each.until > self._now()]
        return [
            each
            for each in dongle.recent
            if each.call.head == call.head and (each.call.pdu != call.pdu or each.is_outdated)
        ]

    async def _ask(self, call: Call, timeout: float, linger: float) -> bytes:
        """Returns the reply's PDU, which may be an exception."""
        link, dongle = self._link, self._dongle
        request = GoodweRequest(call, link.unit, from_any_unit=link.unit not in dongle.named_units)
        try:
            frame = await link.line.exchange(request, timeout, link.pause, linger=linger)
        except LineDown:
            raise
        except NoAnswer:
            self._note(call, None, timeout)
            raise
        dongle.named_units.add(goodwe.unit_of(frame))
        reply = goodwe.pdu_of(frame)
        if reply.startswith(call.head):
            self._note(call, reply, timeout)
        return reply

    def _note(self, call: Call, reply: bytes | None, timeout: float) -> None:
        self._dongle.recent.append(_Recent(call, reply, self._now() + _OVERDUE_AFTER * timeout))
