"""Asking for registers that may not be there.

Exceptions 1 to 3 say so for good. Exception 4 mostly passes, but some devices give it for registers
that they lack. So it is a doubt: believed only once it has lasted, and checked again from then on.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import TypeVar

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.protocol.modbus import DEVICE_FAILURE
from sunwire.schema.errors import Changed, ErrorReply, NotNow, Refused

T = TypeVar("T")

_LASTING = 20  # s


class Prober:
    """Of one walk."""

    def __init__(self, client: ModbusClient) -> None:
        self.doubts: dict[int, Callable[[], Awaitable[object]]] = {}  # by address
        self.failure: NotNow | None = None
        self._client = client

    async def read(self, address: int, count: int) -> bytes | None:
        return await self.attempt(address, lambda: self._client.read(address, count))

    async def attempt(self, address: int, read: Callable[[], Awaitable[T]]) -> T | None:
        self.doubts.pop(address, None)
        try:
            return await read()
        except Refused:
            return None
        except NotNow as error:
            if error.code != DEVICE_FAILURE:
                raise
            self.doubts[address] = read
            self.failure = error
            return None

    def forget(self) -> None:
        self.doubts = {}
        self.failure = None


class Doubts:
    """Of one device, across its walks."""

    def __init__(self) -> None:
        self._doubts: dict[int, Callable[[], Awaitable[object]]] = {}
        self._since = self._checked = 0.0

    def weigh(self, prober: Prober) -> None:
        """Raises while what a walk missed may only be missing for the moment."""
        now = self._checked = asyncio.get_running_loop().time()
        if prober.doubts.keys() - self._doubts.keys():
            self._since = now
        self._doubts = prober.doubts
        if self._doubts and prober.failure and now < self._since + _LASTING:
            raise prober.failure

    async def check_again(self) -> None:
        if self._doubts and (now := asyncio.get_running_loop().time()) > self._checked + _LASTING:
            self._checked = now
            for read in self._doubts.values():
                with contextlib.suppress(ErrorReply):
                    await read()
                    raise Changed("registers that failed can now be read")
