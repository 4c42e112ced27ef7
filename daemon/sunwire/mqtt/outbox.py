"""What is to be published, whichever connection will carry it. Nothing here does I/O.

Of a retained topic only the latest value is kept, so an outage of any length takes no more memory.
It is kept for good, since a broker may come back empty. Events and results are kept in order,
until the broker has confirmed them.
"""

import zlib
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

# So many events and results can wait for the broker. Beyond that, the oldest are dropped.
MOST_EVENTS = 1000
# A PUBLISH packet has at most this much besides its topic and payload.
_OVERHEAD = 9  # bytes


class OutgoingMessage(NamedTuple):
    topic: str
    payload: bytes
    is_retained: bool
    wants_receipt: bool

    @property
    def size(self) -> int:
        return len(self.topic.encode()) + len(self.payload) + _OVERHEAD


class Packed(NamedTuple):
    """A large payload that is seldom sent. Discovery shrinks to a tenth."""

    data: bytes

    @classmethod
    def of(cls, payload: bytes) -> "Packed | bytes":
        if not payload:
            return payload
        packer = zlib.compressobj(wbits=12, memLevel=4)  # The usual settings take 256 KiB.
        return cls(packer.compress(payload) + packer.flush())


class Outbox:
    def __init__(self) -> None:
        self.retained: dict[str, bytes | Packed] = {}
        self.events: deque[OutgoingMessage] = deque(maxlen=MOST_EVENTS)

    def payload(self, topic: str) -> bytes:
        kept = self.retained[topic]
        return zlib.decompress(kept.data) if isinstance(kept, Packed) else kept

    def put_back(self, events: Iterable[OutgoingMessage]) -> None:
        """These are older than those that wait, so they go first."""
        self.events = deque([*events, *self.events], maxlen=MOST_EVENTS)
