"""SolarInvert's own Modbus functions. Requests and replies alike are a length byte and data."""

from pymodbus.pdu import ModbusPDU

from sunwire.protocol.modbus import Call, encode

_NO_DATA = b"\x01"  # also the data of an acknowledgement
_LONGEST = 48


class CountedPdu(ModbusPDU):
    def __init__(self, function_code: int = 0, data: bytes = b"") -> None:
        super().__init__()
        self.function_code = function_code
        self.data = data

    def x_encode(self) -> bytes:
        return bytes([len(self.data)]) + self.data

    def x_decode(self, data: bytes) -> None:
        self.data = data[1 : 1 + data[0]]

    @classmethod
    def x_calculateRtuFrameSize(cls, data: bytes) -> int:
        # Firmware differs in its reply lengths, so the length byte is all there is to go by.
        return 5 + int.from_bytes(data[2:3])


def _call(function: int, data: bytes, *, only_reads: bool) -> Call:
    return Call(
        encode(CountedPdu(function, data)),
        bytes([function]),
        lambda reply: CountedPdu.x_calculateRtuFrameSize(b"\0" + reply) - 3,
        _LONGEST,
        mirrored=data == _NO_DATA and not only_reads,
        only_reads=only_reads,
        counted_exceptions=True,
    )


def question(function: int) -> Call:
    return _call(function, _NO_DATA, only_reads=True)


def order(function: int, data: bytes = _NO_DATA) -> Call:
    return _call(function, data, only_reads=False)


def data_of(reply: bytes) -> bytes:
    pdu = CountedPdu(reply[0])
    pdu.x_decode(reply[1:])
    return pdu.data


def is_acknowledgement(data: bytes) -> bool:
    return data == _NO_DATA
