"""Reads for other programs, in the time that the polls leave."""

import asyncio
import math

from sunwire.polling.poller import Poller
from sunwire.protocol.modbus import BUSY
from sunwire.protocol.serving import Read
from sunwire.schema.errors import LineDown, NoAnswer, NotNow

_LEAST_TIMEOUT = 0.5
_SLOWER_THAN_USUAL = 4  # before a read counts as unanswered; the driver's timeout may be 10 s
_REST_AFTER_SILENCE = 9  # times what it cost


class Relay:
    def __init__(self, poller: Poller) -> None:
        self._poller = poller
        self._now = asyncio.get_running_loop().time
        self._resume_at = -math.inf

    async def read(self, request: Read) -> bytes:
        """A poll waits for at most one of these, and they take at most half of the bus's time."""
        bus, device = self._poller.bus, self._poller.device
        async with bus.relaying:
            await asyncio.sleep(bus.relay_at - self._now())
            async with bus.turn:
                if not device.online or device.error:
                    raise LineDown("the device is left to the polls")
                if self._now() < self._resume_at:
                    raise NotNow("the last read went unanswered", BUSY)
                started, usual = self._now(), bus.line.health.response_time or 0
                timeout = max(_LEAST_TIMEOUT, _SLOWER_THAN_USUAL * usual)
                try:
                    return await self._poller.driver.relay(request, timeout)
                except NoAnswer:
                    self._resume_at = self._now() + _REST_AFTER_SILENCE * (self._now() - started)
                    raise
                finally:
                    bus.relay_at = self._now() + (self._now() - started)
