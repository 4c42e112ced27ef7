"""Modbus calls through a Solarman Wi-Fi logger."""

import random
from dataclasses import dataclass, field

from sunwire.drivers.base import Link
from sunwire.drivers.carriers import Carrier
from sunwire.protocol import solarman
from sunwire.protocol.modbus import Call
from sunwire.protocol.solarman import OtherLogger, SolarmanRequest

# A Solarman mostly answers within half a second, but 7 s have been seen.
_TIMEOUT = 10.0  # s


@dataclass
class _Stick:
    """What the devices behind one Solarman know of it."""

    serial: int = solarman.UNKNOWN_SERIAL
    # Clients get each other's replies, so two of them must not start counting at the same number.
    first_number: int = field(default_factory=lambda: random.randrange(255))

    def hear(self, data: bytes) -> None:
        """A heartbeat tells the serial number too, should a stick not answer a wrong one."""
        for frame in solarman.frames(data):
            if frame.is_heartbeat:
                self.serial = frame.serial


class SolarmanCarrier(Carrier):
    is_lossy = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        if _Stick not in link.line.shared:
            link.line.shared[_Stick] = _Stick()
            link.line.taps.append(link.line.shared[_Stick].hear)
        self._stick: _Stick = link.line.shared[_Stick]

    def timeout(self, of_device: float) -> float:
        return max(of_device, _TIMEOUT)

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
