"""A serial port."""

import asyncio
import os
from dataclasses import dataclass

_LEAST_FRAME_GAP = 0.00175  # Modbus fixes the gap at this above 19200 baud


@dataclass(frozen=True)
class SerialPort:
    path: str
    baudrate: int
    parity: str = "none"
    stopbits: int = 1
    has_rts: bool = False  # the kernel turns the transceiver round with RTS

    can_be_half_open = False

    def __str__(self) -> str:
        return self.path

    @property
    def key(self) -> str:
        return os.path.realpath(self.path)

    @property
    def settings(self) -> str:
        return (
            f"{self.baudrate} 8{self.parity[0].upper()}{self.stopbits}" + " with RTS" * self.has_rts
        )

    @property
    def byte_time(self) -> float:
        return (9 + (self.parity != "none") + self.stopbits) / self.baudrate

    @property
    def frame_gap(self) -> float:
        return max(3.5 * self.byte_time, _LEAST_FRAME_GAP)

    async def open(self, protocol: asyncio.BaseProtocol) -> asyncio.Transport:
        from sunwire.line.pyserial_port import open_port  # a plant on TCP does without it

        return open_port(self, protocol)

    def restore(self, transport: asyncio.Transport) -> None:
        """A getty leaves its own speed and modes behind."""
        from sunwire.line.pyserial_port import restore_settings

        restore_settings(transport)
