"""Doing without registers at which a device hangs up or stays silent.

One such read looks like a lost frame, or like the start of an outage. So the registers are given up
only after several misses in a row, between which the device has answered something else. Each ask
costs a timeout or the connection, so from then on they are asked for ever more rarely.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from sunwire.drivers.modbus_client import ModbusClient, once_reconnected
from sunwire.protocol.modbus import GATEWAY_TIMEOUT
from sunwire.schema.errors import DeviceError, LineDown, NoAnswer, NotNow
from sunwire.schema.interning import interned

T = TypeVar("T")

_MOST_MISSES = 2
_MOST_MISSES_ONCE_ANSWERED = 3
_RESTS = (10 * 60, 4 * 3600, 24 * 3600)  # s; the last one repeats


@dataclass
class _Misses:
    count: int = 0
    rests_until: float | None = None


class Silences:
    """Of one device, across its walks."""

    def __init__(self, client: ModbusClient) -> None:
        self.known: range | None = None  # The device is sure to answer for these registers.
        self._client = client
        self._common_model: bytes | None = None
        self._answered: frozenset[range] = frozenset()
        self._misses: dict[range, _Misses] = {}

    def meet(self, common_model: bytes) -> bool:
        """Forgets the misses of another unit or firmware. Returns whether there were any."""
        is_other = self._common_model not in (None, common_model)
        self._common_model = common_model
        if not is_other:
            return False
        had_misses = bool(self._misses)
        self._misses = {}
        self._answered = frozenset()
        return had_misses

    def has_given_up(self, span: range) -> bool:
        misses = self._misses.get(span)
        if misses is None or misses.rests_until is None:
            return False
        return asyncio.get_running_loop().time() < misses.rests_until

    async def ask(self, span: range, read: Callable[[], Awaitable[T]]) -> T | None:
        """`read` asks for the registers of `span`. The result is None if they are given up."""
        while not self.has_given_up(span):
            try:
                result = await read()
            except DeviceError as error:
                if not _is_silence(error):
                    self._misses.pop(span, None)
                    raise
                self._note_miss(span)
                if span in self._answered and not self.has_given_up(span):
                    raise  # This is most likely the line's trouble, as with any other request.
                await self.check_device()
            else:
                self._note_answer(span)
                return result
        return None

    async def check_device(self) -> None:
        """Raises if the trouble is with the whole device."""
        assert self.known, "the map is found before anything optional is read"
        await once_reconnected(partial(self._client.read, self.known.start, len(self.known)))

    def _note_answer(self, span: range) -> None:
        self._misses.pop(span, None)
        if span not in self._answered:
            self._answered = interned(self._answered | {span})

    def _note_miss(self, span: range) -> None:
        """It counts even if the device is then away, since some need time after hanging up."""
        misses = self._misses.setdefault(span, _Misses())
        misses.count += 1
        most = _MOST_MISSES_ONCE_ANSWERED if span in self._answered else _MOST_MISSES
        if misses.count >= most:
            rest = _RESTS[min(misses.count - most, len(_RESTS) - 1)]
            misses.rests_until = asyncio.get_running_loop().time() + rest


def _is_silence(error: DeviceError) -> bool:
    """Behind a gateway, a device's silence arrives as exception 11."""
    if isinstance(error, NotNow):
        return error.code == GATEWAY_TIMEOUT
    return isinstance(error, NoAnswer) and not isinstance(error, LineDown)
