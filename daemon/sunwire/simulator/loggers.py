"""The makers' Wi-Fi loggers, each in front of a Modbus RTU bus."""

import itertools
import struct
import time

from sunwire.simulator.modbus import RtuBus

_V5_HEADER = struct.Struct("<BHHBBI")
_V5_OVERHEAD = 13
_V5_REQUEST, _V5_REPLY, _V5_HEARTBEAT = 0x4510, 0x1510, 0x4710
_RTU_IN_REQUEST = slice(26, -2)
_INVERTER_SILENT = b"\x05\x00"
_WRONG_SERIAL = b"\x06\x00"


class SolarmanBus:
    def __init__(self, inverters: RtuBus, serial: int = 2712345678) -> None:
        self.inverters = inverters
        self.serial = serial
        self._counter = itertools.count()

    def split(self, received: bytes) -> tuple[bytes | None, bytes]:
        """It ignores whatever is no V5 frame, such as Modbus TCP."""
        while (start := received.find(0xA5)) >= 0:
            received = received[start:]
            if len(received) < _V5_HEADER.size:
                return None, received
            _, length, control, *_ = _V5_HEADER.unpack_from(received)
            size = length + _V5_OVERHEAD
            if control == _V5_REQUEST and len(received) < size:
                return None, received
            if control == _V5_REQUEST and received[:size] == _sealed(received[: size - 2]):
                return received[:size], received[size:]
            received = received[1:]
        return None, b""

    def answer(self, request: bytes) -> bytes:
        *_, sequence, _, serial = _V5_HEADER.unpack_from(request)
        if serial != self.serial:
            return self.reply(sequence, _WRONG_SERIAL)
        rtu, _ = self.inverters.split(request[_RTU_IN_REQUEST])
        answer = self.inverters.answer(rtu) if rtu else None
        return self.reply(sequence, answer or _INVERTER_SILENT)

    def reply(self, sequence: int, body: bytes) -> bytes:
        # The three times are its working time, the time since it was switched on, and an offset.
        times = struct.pack("<III", 1000, 1000, int(time.time()) - 1000)
        return self._frame(_V5_REPLY, sequence, b"\x02\x01" + times + body)

    def heartbeat(self, sequence: int) -> bytes:
        return self._frame(_V5_HEARTBEAT, sequence, b"\x00")

    def _frame(self, control: int, sequence: int, payload: bytes) -> bytes:
        counter = next(self._counter) % 256
        header = _V5_HEADER.pack(0xA5, len(payload), control, sequence, counter, self.serial)
        return _sealed(header + payload)


class GoodweBus:
    """It has to be served over UDP."""

    def __init__(self, inverters: RtuBus) -> None:
        self.inverters = inverters

    def split(self, received: bytes) -> tuple[bytes | None, bytes]:
        return self.inverters.split(received)

    def answer(self, request: bytes) -> bytes | None:
        answer = self.inverters.answer(request)
        return b"\xaa\x55" + answer if answer else None


def _sealed(body: bytes) -> bytes:
    return body + bytes([sum(body[1:]) % 256, 0x15])
