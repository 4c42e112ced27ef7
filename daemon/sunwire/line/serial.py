"""A serial port."""

import asyncio
import os
from dataclasses import dataclass

# Modbus frames are set apart by so many byte times. Above 19200 baud, the gap is fixed instead.
_FRAME_GAP_BYTES = 3.5
_LEAST_FRAME_GAP = 0.00175  # s
_START_AND_DATA_BITS = 9


@dataclass(frozen=True)
class SerialPort:
    path: str
    baudrate: int
    parity: str = "none"
    stopbits: int = 1
    has_rts: bool = False  # The kernel turns the transceiver round with RTS.

    def __str__(self) -> str:
        return self.path

    @property
    def key(self) -> str:
        """It is the same for all names of one port."""
        return os.path.realpath(self.path)

    @property
    def settings(self) -> str:
        framing = f"{self.baudrate} 8{self._parity_letter}{self.stopbits}"
        return f"{framing} with RTS" if self.has_rts else framing

    @property
    def byte_time(self) -> float:
        parity_bits = 0 if self.parity == "none" else 1
        return (_START_AND_DATA_BITS + parity_bits + self.stopbits) / self.baudrate

    @property
    def frame_gap(self) -> float:
        return max(_FRAME_GAP_BYTES * self.byte_time, _LEAST_FRAME_GAP)

    async def open(self, protocol: asyncio.BaseProtocol) -> asyncio.Transport:
        from sunwire.line.pyserial_port import open_port  # A plant on TCP saves its memory.

        return open_port(
            protocol,
            self.path,
            baudrate=self.baudrate,
            parity=self._parity_letter,
            stopbits=self.stopbits,
            has_rts=self.has_rts,
            settings=self.settings,
        )

    def restore(self, transport: asyncio.Transport) -> None:
        """A getty leaves its own speed and modes behind."""
        from sunwire.line.pyserial_port import restore_settings

        restore_settings(transport)

    @property
    def _parity_letter(self) -> str:
        return self.parity[0].upper()
