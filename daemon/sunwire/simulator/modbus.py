"""The device side of Modbus."""

import struct
from collections import deque
from collections.abc import Mapping, Sequence

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, NO_RESPONSE = 1, 2, 3, 11
_HISTORY = 1000
_FIXED_REQUEST_SIZES = {3: 8, 4: 8, 6: 8, 8: 8, 0x2B: 7}
_WRITE_MANY = 0x10
_LONGEST_REQUEST = 256


class Refusal(Exception):
    """Becomes an exception reply."""


def _crc_table() -> list[int]:
    table = []
    for value in range(256):
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
        table.append(value)
    return table


_CRC = _crc_table()


def with_crc(frame: bytes) -> bytes:
    crc = 0xFFFF
    for byte in frame:
        crc = crc >> 8 ^ _CRC[(crc ^ byte) & 0xFF]
    return frame + crc.to_bytes(2, "little")


def words(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


class Unit:
    """Holding and input registers. Subclasses add behaviour, or other functions."""

    functions: Sequence[int] = (3, 4, 6, _WRITE_MANY)

    def __init__(self) -> None:
        self.registers: dict[int, int] = {}
        self.inputs: dict[int, int] = {}
        self.is_present = True
        self.requests: deque[bytes] = deque(maxlen=_HISTORY)
        self.writes: deque[tuple[int, list[int]]] = deque(maxlen=_HISTORY)

    def is_awake(self) -> bool:
        return self.is_present

    def put(self, address: int, values: Sequence[int]) -> None:
        self.registers.update(enumerate(values, address))

    def read(self, address: int, count: int) -> list[int]:
        return _span(self.registers, address, count)

    def write(self, address: int, values: list[int]) -> None:
        _span(self.registers, address, len(values))
        self.put(address, values)

    def answer(self, pdu: bytes) -> bytes:
        if pdu[0] not in self.functions or len(pdu) < 5:
            raise Refusal(ILLEGAL_FUNCTION)
        address, count = struct.unpack_from(">HH", pdu, 1)
        if pdu[0] in (3, 4):
            if not 1 <= count <= 125:
                raise Refusal(ILLEGAL_VALUE)
            found = self.read(address, count) if pdu[0] == 3 else _span(self.inputs, address, count)
            return struct.pack(f">BB{count}H", pdu[0], 2 * count, *found)
        values = words(pdu[6 : 6 + 2 * count]) if pdu[0] == _WRITE_MANY else [count]
        self.writes.append((address, values))
        self.write(address, values)
        return pdu[:5]


def _span(registers: Mapping[int, int], address: int, count: int) -> list[int]:
    try:
        return [registers[each] for each in range(address, address + count)]
    except KeyError:
        raise Refusal(ILLEGAL_ADDRESS) from None


def _reply(unit: Unit | None, pdu: bytes) -> bytes | None:
    if unit is None:
        return None
    unit.requests.append(pdu)
    try:
        return unit.answer(pdu) if unit.is_awake() else None
    except Refusal as refusal:
        return bytes([pdu[0] | 0x80, refusal.args[0]])


class TcpBus:
    """Like a Datamanager, it answers for a unit that is absent or asleep."""

    def __init__(self, units: Mapping[int, Unit]) -> None:
        self.units = dict(units)

    def split(self, received: bytes) -> tuple[bytes | None, bytes]:
        if any(received[2:5]) or received[5:6] in (b"\0", b"\1"):
            return None, b""
        end = 6 + int.from_bytes(received[4:6])
        return (received[:end], received[end:]) if len(received) >= end else (None, received)

    def answer(self, request: bytes) -> bytes | None:
        pdu = request[7:]
        reply = _reply(self.units.get(request[6]), pdu) or bytes([pdu[0] | 0x80, NO_RESPONSE])
        return request[:4] + (len(reply) + 1).to_bytes(2) + request[6:7] + reply


class RtuBus:
    def __init__(self, units: Mapping[int, Unit]) -> None:
        self.units = dict(units)

    def split(self, received: bytes) -> tuple[bytes | None, bytes]:
        for start in range(len(received) - 5):
            rest = received[start:]
            size = _FIXED_REQUEST_SIZES.get(rest[1], 5 + rest[2])  # SolarInvert's have a length
            if rest[1] == _WRITE_MANY:
                size = 9 + int.from_bytes(rest[6:7])
            if len(rest) >= size and with_crc(rest[: size - 2]) == rest[:size]:
                return rest[:size], rest[size:]
        return None, received[-_LONGEST_REQUEST:]

    def answer(self, request: bytes) -> bytes | None:
        reply = _reply(self.units.get(request[0]), request[1:-2])
        if not reply:
            return None
        return with_crc(request[:1] + reply)
