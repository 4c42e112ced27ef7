"""Modbus TCP from the server's side: a client's frames, and the frames that answer them."""

from collections.abc import Sequence
from typing import NamedTuple

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu import register_message as registers

from sunwire.protocol import modbus
from sunwire.schema.errors import Refused, SunwireError

HEADER_SIZE = 7
_READ_INPUTS, _WRITE_ONE, _WRITE_MANY = 4, 6, 16
_KINDS: dict[int, type[ModbusPDU]] = {
    3: registers.ReadHoldingRegistersRequest,
    _READ_INPUTS: registers.ReadInputRegistersRequest,
    _WRITE_ONE: registers.WriteSingleRegisterRequest,
    _WRITE_MANY: registers.WriteMultipleRegistersRequest,
}
_LONGEST_PDU = 253
_FRAMER = FramerSocket(DecodePDU(is_server=True))


class Malformed(SunwireError):
    """Nothing that follows such a frame can be trusted."""


class Read(NamedTuple):
    address: int
    size: int  # in registers
    inputs: bool = False


class Write(NamedTuple):
    address: int
    words: Sequence[int]


def pdu_size(header: bytes) -> int:
    size = int.from_bytes(header[4:6]) - 1
    if any(header[2:4]) or not 1 <= size <= _LONGEST_PDU:
        raise Malformed("this is not Modbus TCP")
    return size


def unit_id(header: bytes) -> int:
    return header[6]


def parse(pdu: bytes) -> Read | Write:
    """Raises Refused for a request that is well formed, but cannot be met by any unit."""
    if (function := pdu[0]) not in _KINDS:
        raise Refused("no such function", modbus.ILLEGAL_FUNCTION)
    if len(pdu) != (6 + int.from_bytes(pdu[5:6]) if function == _WRITE_MANY else 5):
        raise Malformed("the length does not fit the function")
    request = _KINDS[function]()
    request.x_decode(pdu[1:])
    if function == _WRITE_ONE:
        return Write(request.address, request.registers)
    is_write = function == _WRITE_MANY
    if not 1 <= request.count <= modbus.MAX_READ or (is_write and pdu[5] != 2 * request.count):
        raise Refused("a wrong number of registers", modbus.ILLEGAL_VALUE)
    if request.address + request.count > 0x10000:
        raise Refused("beyond the last register", modbus.ILLEGAL_ADDRESS)
    if is_write:
        return Write(request.address, request.registers)
    return Read(request.address, request.count, function == _READ_INPUTS)


def reply(header: bytes, pdu: bytes, data: bytes | None) -> bytes:
    """`data` is what a read gave, and None after a write."""
    return _frame(header, pdu[:5] if data is None else bytes([pdu[0], len(data)]) + data)


def refusal(header: bytes, pdu: bytes, code: int) -> bytes:
    return _frame(header, modbus.encode(ExceptionResponse(pdu[0], code)))


def _frame(header: bytes, pdu: bytes) -> bytes:
    return _FRAMER.encode(pdu, unit_id(header), int.from_bytes(header[:2]))
