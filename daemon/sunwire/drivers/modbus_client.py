"""Modbus calls to one unit, over any framing. Passing trouble is waited out briefly."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import TypeVar

from sunwire.drivers.base import Link
from sunwire.drivers.carriers import Carrier, TcpCarrier
from sunwire.drivers.patience import Patience
from sunwire.protocol import modbus
from sunwire.protocol.modbus import BUSY, DEVICE_FAILURE, GATEWAY_TIMEOUT, NO_PATH, Call, Read
from sunwire.schema.errors import ErrorReply, LineDown, NoAnswer, NotNow

T = TypeVar("T")

_RECONNECT_DELAYS = (0.3, 0.7, 1, 2)  # s
# The seconds before each repeat of a call that has got an exception which passes.
_REPEAT_DELAYS = (0.05, 0.1, 0.2, 0.4)
# A WiNet-S that three clients share turns down nearly every second read. With these further
# repeats, one in 20,000 still fails.
_DELAYS_WHEN_SHARED = (*_REPEAT_DELAYS, *[0.1] * 7)

# Through a Wi-Fi logger, a read is sent so often before it counts as unanswered. If three in ten
# get lost, one in 400 then fails. A unit that has already fallen silent is given up on sooner.
_TRIES_THROUGH_LOGGER = 5
_TRIES_WHEN_SILENT = 2
# No further try is begun after this time, since a Solarman's timeout is long.
_LONGEST_INSISTING = 12  # s


class _Busyness(Enum):
    """What has come of a unit's exceptions 4 and 6 so far."""

    UNKNOWN = auto()
    PASSES = auto()  # A repeat has got through, so other clients share it.
    STAYS = auto()  # None has, so it may give them for registers that it lacks.


class _Contact(Enum):
    NONE_YET = auto()
    ANSWERING = auto()
    SILENT = auto()


class ModbusClient:
    def __init__(
        self, link: Link, timeout: float, *, may_insist: bool = True, trusts_length: bool = True
    ) -> None:
        """Without `may_insist`, a unit that has not answered is not asked again at once."""
        self.default_timeout = timeout
        self._link = link
        self._may_insist = may_insist
        self._trusts_length = trusts_length
        self._carrier = _carrier(link, trusts_length)
        self._contact = _Contact.NONE_YET
        self._patience = Patience(link.line)

    @property
    def is_lossy(self) -> bool:
        return self._carrier.is_lossy

    @property
    def double_replies(self) -> int:
        return self._link.line.double_replies

    def for_unit(self, unit: int) -> "ModbusClient":
        """A client for another unit id of the same device."""
        link = replace(self._link, unit=unit)
        return ModbusClient(link, self.default_timeout, trusts_length=self._trusts_length)

    async def read(self, address: int, count: int, *, inputs: bool = False) -> bytes:
        return (await self.call(modbus.read(address, count, inputs=inputs)))[2:]

    async def write(self, address: int, words: Sequence[int]) -> None:
        await self.call(modbus.write(address, words))

    async def call(self, call: Call) -> bytes:
        try:
            if self._carrier.is_lossy and call.only_reads and self._may_insist:
                reply = await self._exchange_insistently(call)
            else:
                reply = await self._exchange(call)
        except NotNow as error:
            reply = await self._wait_out(call, error)
        self._contact = _Contact.ANSWERING
        return reply

    async def relay(self, request: Read, timeout: float) -> bytes:
        call = modbus.read(request.address, request.size, inputs=request.inputs)
        return (await self._carrier.exchange(call, min(timeout, self._timeout)))[2:]

    @property
    def _timeout(self) -> float:
        return self._link.timeout or self._carrier.timeout(self.default_timeout)

    async def _exchange(self, call: Call) -> bytes:
        full = timeout = self._timeout
        if not call.only_reads:
            self._link.memory.count_write()
        elif self._link.timeout is None and self._link.purpose.has_next_poll:
            timeout = self._patience.timeout(full)
        try:
            reply = await self._carrier.exchange(call, timeout)
        except NoAnswer as error:
            if not isinstance(error, LineDown):
                self._patience.note_silence(was_full_try=timeout == full)
            raise
        except ErrorReply:
            self._patience.note_reply()
            raise
        self._patience.note_reply()
        return reply

    async def _exchange_insistently(self, call: Call) -> bytes:
        now = asyncio.get_running_loop().time
        give_up_at = now() + _LONGEST_INSISTING
        tries_left = self._tries_through_logger()
        while True:
            try:
                return await self._carrier.exchange(call, self._timeout)
            except NoAnswer as error:
                tries_left -= 1
                if isinstance(error, LineDown) or tries_left == 0 or now() > give_up_at:
                    self._contact = _Contact.SILENT
                    raise

    def _tries_through_logger(self) -> int:
        if self._contact is _Contact.NONE_YET and self._link.first_tries:
            return self._link.first_tries
        if self._contact is _Contact.SILENT:
            return _TRIES_WHEN_SILENT
        return _TRIES_THROUGH_LOGGER

    async def _wait_out(self, call: Call, error: NotNow) -> bytes:
        """Repeats a call that has got an exception which may pass."""
        is_busy = error.code in (DEVICE_FAILURE, BUSY)
        for delay in self._delays_when_busy() if is_busy else _REPEAT_DELAYS:
            if not self._is_worth_repeating(call, error.code):
                break
            await asyncio.sleep(delay)
            try:
                reply = await self._exchange(call)
            except NotNow as again:
                error = again
            else:
                if is_busy:
                    self._busyness = _Busyness.PASSES
                return reply
        if is_busy and self._busyness is _Busyness.UNKNOWN:
            self._busyness = _Busyness.STAYS
        self._contact = _Contact.SILENT
        raise error

    def _delays_when_busy(self) -> Sequence[float]:
        """A poll has a next one, but `scan` and `read` get only one chance."""
        is_only_chance = not self._link.purpose.has_next_poll
        may_be_shared = self._busyness is _Busyness.UNKNOWN and is_only_chance
        if may_be_shared or self._busyness is _Busyness.PASSES:
            return _DELAYS_WHEN_SHARED
        return _REPEAT_DELAYS

    def _is_worth_repeating(self, call: Call, code: int) -> bool:
        if not call.only_reads:
            return code == BUSY  # It is the only one which says that nothing was done.
        # An absent or sleeping unit gets these for hours, and each may take the gateway seconds.
        was_there = self._contact is _Contact.ANSWERING
        if code == GATEWAY_TIMEOUT:
            return was_there and self._may_insist
        return code != NO_PATH or was_there

    @property
    def _busyness(self) -> _Busyness:
        """It is kept on the line, since a meter and each try of a scan have their own client."""
        known: _Busyness = self._link.line.shared.get(
            (_Busyness, self._link.unit), _Busyness.UNKNOWN
        )
        return known

    @_busyness.setter
    def _busyness(self, found: _Busyness) -> None:
        self._link.line.shared[_Busyness, self._link.unit] = found


def _carrier(link: Link, trusts_length: bool) -> Carrier:
    if link.framing == "tcp":
        return TcpCarrier(link, trusts_length)
    # These are imported only here, so that a plant without them saves their memory.
    if link.framing == "rtu":
        from sunwire.drivers.rtu_carrier import RtuCarrier

        return RtuCarrier(link)
    if link.framing == "solarman":
        from sunwire.drivers.solarman_carrier import SolarmanCarrier

        return SolarmanCarrier(link)
    from sunwire.drivers.goodwe_carrier import GoodweCarrier

    return GoodweCarrier(link)


async def once_reconnected(
    read: Callable[[], Awaitable[T]], delays: Sequence[float] = _RECONNECT_DELAYS
) -> T:
    """A device that has just hung up may refuse a new connection for a moment."""
    for delay in delays:
        with contextlib.suppress(LineDown):
            return await read()
        await asyncio.sleep(delay)
    return await read()
