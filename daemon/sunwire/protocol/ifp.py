"""The Fronius Interface Protocol: 80 80 80, length, device, number, command, data, checksum."""

from collections.abc import Iterator
from typing import NamedTuple

from sunwire.schema.errors import Refused
from sunwire.schema.numbers import scaled

INTERFACE, INVERTER, SENSOR_CARD = 0, 1, 2
PROTOCOL_ERROR, STATE = 0x0E, 0x0F
RING_TIMEOUT, MALFORMED, QUEUE_FULL = 2, 3, 4
UNKNOWN_COMMAND, SENSOR_ERROR, CHANNEL_OFF, WRONG_COMMAND, DUPLICATE_NUMBER = 1, 7, 8, 9, 10

_START = b"\x80\x80\x80"
_OVERHEAD = 8
_MAX_DATA = 127
_EXPONENTS = range(-3, 11)  # -4 marks an underflow, 11 an overflow or no value
_ERRORS = {
    UNKNOWN_COMMAND: "the device does not know this command",
    RING_TIMEOUT: "Solar Net did not answer in time; the inverter is asleep, or the ring is open",
    MALFORMED: "the device found the frame malformed",
    QUEUE_FULL: "the interface's command queue is full; raise `pause`",
    5: "the device is not in the Solar Net ring; it is asleep, or its number is another",
    6: "the device does not answer the interface; it is probably asleep",
    SENSOR_ERROR: "the device reports a sensor error",
    CHANNEL_OFF: "this sensor channel is not active",
    WRONG_COMMAND: "the device cannot carry out this command",
    DUPLICATE_NUMBER: "two devices in the ring have the same IG number; "
    "give each its own under Setup, IG-NR",
}


class Frame(NamedTuple):
    device: int
    number: int
    command: int
    data: bytes = b""

    def encode(self) -> bytes:
        body = bytes([len(self.data), self.device, self.number, self.command]) + self.data
        return _START + body + bytes([sum(body) & 0xFF])


def frames(received: bytes) -> Iterator[tuple[int, int, Frame]]:
    """Each whole frame with a right checksum, and where it starts and ends.

    Every possible start is tried: data bytes can be 0x80, and a frame can arrive short.
    """
    start = -1
    while 0 <= (start := received.find(_START, start + 1)) <= len(received) - _OVERHEAD:
        length = received[start + 3]
        end = start + _OVERHEAD + length
        if length <= _MAX_DATA and end <= len(received):
            body = received[start + 3 : end - 1]
            if sum(body) & 0xFF == received[end - 1]:
                yield start, end, Frame(body[1], body[2], body[3], body[4:])


class Query:
    may_be_replayed = True
    mirrored = True  # the ring hands back a query that nobody took

    def __init__(self, asked: Frame, size: int | None = None) -> None:
        """`size` is the length of the reply's data, where that is certain."""
        self.frame = asked.encode()
        self.reply_size = _OVERHEAD + (_MAX_DATA if size is None else size)
        self._asked = asked
        self._size = size

    def find(self, received: bytes) -> tuple[int, int] | None:
        return next(((a, b) for a, b, frame in frames(received) if self._is_reply(frame)), None)

    def decode(self, reply: bytes) -> bytes | None:
        """The reply's data, or None if the query came back unchanged."""
        data = reply[_OVERHEAD - 1 : -1]
        if reply[6] == PROTOCOL_ERROR:
            meaning = _ERRORS.get(data[1], "the device reports an error that the manual lacks")
            raise Refused(f"{meaning} (protocol error {data[1]:#04x})", data[1])
        return None if reply == self.frame else data

    def _is_reply(self, frame: Frame) -> bool:
        asked = self._asked
        if frame.device != asked.device or (frame.number != asked.number and asked.device):
            return False
        if frame.command == PROTOCOL_ERROR:
            return len(frame.data) == 2 and frame.data[0] == asked.command
        fits = self._size in (None, len(frame.data)) or frame == asked
        return frame.command == asked.command and fits


def number(data: bytes, *, signed: bool = False) -> float | None:
    """A mantissa of any length, followed by its exponent."""
    exponent = int.from_bytes(data[-1:], signed=True)
    mantissa = int.from_bytes(data[:-1], signed=signed)
    return scaled(mantissa, exponent) if exponent in _EXPONENTS else None


class State(NamedTuple):
    device: int
    number: int
    code: int
    part: int  # a fan, or a power module plus one; 0 for neither
    is_fan: bool


def _state(frame: Frame) -> State:
    code = int.from_bytes(frame.data[:2])
    extra = frame.data[2]
    return State(frame.device, frame.number, code, part=extra & 0x0F, is_fan=bool(extra & 0x80))


class StateListener:
    """Finds the state frames that devices send unasked, each exactly once."""

    def __init__(self) -> None:
        self._received = b""

    def feed(self, data: bytes) -> list[State]:
        received = self._received + data
        states = []
        used = 0
        for _, end, frame in frames(received):
            if frame.command == STATE and len(frame.data) == 3:
                states.append(_state(frame))
                used = end
        self._received = received[used:][-(_OVERHEAD + 2) :]
        return states
