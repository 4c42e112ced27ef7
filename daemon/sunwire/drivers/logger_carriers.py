"""Modbus calls through the makers' Wi-Fi loggers."""

import random
from dataclasses import dataclass, field

from sunwire.drivers.base import Link
from sunwire.drivers.carriers import Carrier, RtuCarrier
from sunwire.protocol import goodwe, solarman
from sunwire.protocol.goodwe import GoodweRequest
from sunwire.protocol.modbus import Call
from sunwire.protocol.solarman import OtherLogger, SolarmanRequest
from sunwire.schema.errors import Refused

# A Solarman mostly answers within half a second, but 7 s have been seen.
_SOLARMAN_TIMEOUT = 10.0  # s
# Over UDP, a reply that has not come by now is lost, and it is quicker to ask again.
_UDP_TIMEOUT = 1.0  # s
# After a reply over UDP, sunwire listens this long for a second one, which would show that one of
# the two was meant for another client. The dongle also needs such a rest between two requests.
_LINGER = 0.05  # s


@dataclass
class _Stick:
    """What the devices behind one Solarman know of it."""

    serial: int = solarman.UNKNOWN_SERIAL
    # Clients get each other's replies, so two of them must not start counting at the same number.
    first_number: int = field(default_factory=lambda: random.randrange(255))


class SolarmanCarrier(Carrier):
    is_lossy = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._stick: _Stick = link.line.shared.setdefault(_Stick, _Stick())

    def timeout(self, of_device: float) -> float:
        return max(of_device, _SOLARMAN_TIMEOUT)

    async def exchange(self, call: Call, timeout: float) -> bytes:
        try:
            return await self._ask(call, timeout)
        except OtherLogger:
            # This is the first request, or the stick was swapped. Nothing has reached the inverter.
            return await self._ask(call, timeout)

    async def _ask(self, call: Call, timeout: float) -> bytes:
        link, stick = self._link, self._stick
        number = stick.first_number + next(link.line.request_numbers)
        request = SolarmanRequest(call, link.unit, stick.serial, number)
        try:
            return request.decode(await link.line.exchange(request, timeout, link.pause))
        except OtherLogger as other:
            stick.serial = other.serial
            raise


class GoodweCarrier(RtuCarrier):
    is_lossy = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        # Other clients accept a reply with any unit id, so some firmware may rely on that. But once
        # the dongle has named ours, a reply with another is not for us.
        self._names_our_unit = False
        self._was_refused = False

    def timeout(self, of_device: float) -> float:
        return _UDP_TIMEOUT

    async def exchange(self, call: Call, timeout: float) -> bytes:
        """All exceptions look alike, so one may have been meant for another client.

        A refusal is therefore believed when it comes a second time, be it for the same call or for
        the next. A write that is repeated for that sets the same value.
        """
        while True:
            try:
                reply = await super().exchange(call, timeout)
            except Refused:
                if self._was_refused:
                    raise
                self._was_refused = True
            else:
                self._was_refused = False
                return reply

    async def _send(self, call: Call, timeout: float) -> bytes:
        link = self._link
        request = GoodweRequest(call, link.unit, from_any_unit=not self._names_our_unit)
        reply = await link.line.exchange(request, timeout, link.pause, linger=_LINGER)
        if goodwe.unit_of(reply) == link.unit:
            self._names_our_unit = True
        return goodwe.pdu_of(reply)
