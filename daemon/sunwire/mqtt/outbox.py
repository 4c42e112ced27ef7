"""What waits for the broker, and in which order it goes. No I/O.

Of a retained topic only the latest value goes, unconfirmed, and all go again on a new connection.
Events and results are kept until the broker confirms them.

Some brokers close the connection over a message that they dislike. So after a connection that ended
early, the backlog goes one confirmed message at a time, and one that ends two of them is left out.
A bad link looks the same, so it is tried again once a connection lasts, ever more rarely.
"""

import asyncio
import math
import zlib
from collections import Counter, deque
from collections.abc import Iterable
from typing import NamedTuple

import structlog

from sunwire.mqtt.broker_limits import BrokerLimits

_EVENTS = 1000  # that wait for the broker; beyond that the oldest are dropped
_WINDOW = 20
_STRIKES = 2
_FIRST_BAR, _GROWTH, _LONGEST_BAR = 15, 4, 6 * 3600  # s
_OVERHEAD = 9  # of a PUBLISH packet, at most

log = structlog.get_logger()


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
        packer = zlib.compressobj(wbits=12, memLevel=4)  # the usual settings take 256 KiB
        return payload and cls(packer.compress(payload) + packer.flush())


class Outbox:
    def __init__(self) -> None:
        self.limits = BrokerLimits()
        self._now = asyncio.get_running_loop().time
        self._retained: dict[str, bytes | Packed] = {}
        self._unsent: dict[str, None] = {}  # retained topics, in order
        self._suspects: dict[str, None] = {}  # the same, but to go one at a time
        self._events: deque[OutgoingMessage] = deque(maxlen=_EVENTS)
        self._unconfirmed: dict[
            int, tuple[OutgoingMessage, float]
        ] = {}  # by message id, with its time
        self._is_careful = self._has_receipt = False
        self._strikes: Counter[str] = Counter()
        self._barred: dict[str, tuple[int, float]] = {}  # by topic: from which size, until when
        self._parked: deque[OutgoingMessage] = deque(maxlen=_EVENTS)  # events of those topics
        self._reported: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._unsent or self._suspects or self._events)

    @property
    def is_waiting(self) -> bool:
        """For a receipt."""
        return bool(self._unconfirmed)

    def retain(self, topic: str, payload: bytes | Packed, only_changes: bool) -> None:
        if not (only_changes and self._retained.get(topic) == payload):
            self._retained[topic] = payload
            if topic not in self._suspects:
                self._unsent[topic] = None

    def send(self, topic: str, payload: bytes, wants_receipt: bool) -> None:
        self._events.append(OutgoingMessage(topic, payload, False, wants_receipt))

    def restore(self, *, emptied: bool = False) -> None:
        for topic, payload in self._retained.items():
            self.retain(topic, b"" if emptied else payload, only_changes=False)

    def start(self, *, carefully: bool) -> None:
        """On a new connection."""
        self._is_careful, self._has_receipt = carefully and self.limits.confirms, False
        self._unsent, self._suspects = dict.fromkeys(self._retained), {}
        if self._is_careful:  # the smallest first, so that the states get through
            by_size = sorted(self._retained, key=lambda topic: len(self._payload(topic)))
            self._unsent, self._suspects = {}, dict.fromkeys(by_size)

    def stop(self) -> bool:
        """When a connection has ended. Returns whether a message may be to blame."""
        messages = [message for message, _ in self._unconfirmed.values()]
        self._unconfirmed.clear()
        self._put_back(message for message in messages if not message.is_retained)
        if not (self._is_careful and self._has_receipt and messages):
            return False
        self._strikes[topic := messages[0].topic] += 1
        if (repeats := self._strikes[topic] - _STRIKES) >= 0:
            seconds = min(_FIRST_BAR * _GROWTH**repeats, _LONGEST_BAR)
            self._barred[topic] = (messages[0].size, self._now() + seconds)
        return True

    def lift_quarantine(self, *, everything: bool = False) -> None:
        """Lifts the bars that have run out. A broker that was away may have other rules now."""
        now = math.inf if everything else self._now()
        for topic in [topic for topic, (_, until) in self._barred.items() if until <= now]:
            del self._barred[topic]
            self._is_careful = self._has_receipt = True
            if topic in self._retained:
                self._unsent.pop(topic, None)
                self._suspects[topic] = None
            self._put_back(self._parked)
            self._parked.clear()

    def take(self) -> OutgoingMessage | None:
        while (message := self._next()) and (self._barred or self.limits.packet_size < math.inf):
            if not (objection := self._objection(message)):
                break
            if not message.is_retained and message.topic in self._barred:
                self._parked.append(message)
            if message.topic not in self._reported:
                self._reported.add(message.topic)
                log.warning(
                    f"a message is left out: {objection}", topic=message.topic, bytes=message.size
                )
        return message

    def take_retained(self, topic: str) -> bytes:
        """The payload of one topic, out of its turn."""
        self._unsent.pop(topic, None)
        return self._payload(topic)

    def sent(self, message: OutgoingMessage, message_id: int) -> None:
        self._unconfirmed[message_id] = (message, self._now())

    def confirmed(self, message_id: int) -> None:
        if found := self._unconfirmed.pop(message_id, None):
            self._has_receipt = True
            self._strikes.pop(found[0].topic, None)

    def longest_wait(self) -> float:
        return next((self._now() - since for _, since in self._unconfirmed.values()), 0)

    def _put_back(self, events: Iterable[OutgoingMessage]) -> None:
        self._events = deque([*events, *self._events], maxlen=_EVENTS)

    def _payload(self, topic: str) -> bytes:
        kept = self._retained[topic]
        return zlib.decompress(kept.data) if isinstance(kept, Packed) else kept

    def _next(self) -> OutgoingMessage | None:
        if self._unsent:
            del self._unsent[topic := next(iter(self._unsent))]
            return OutgoingMessage(topic, self._payload(topic), True, False)
        if len(self._unconfirmed) >= (1 if self._is_careful else _WINDOW):
            return None
        if self._suspects:
            del self._suspects[topic := next(iter(self._suspects))]
            return OutgoingMessage(topic, self._payload(topic), True, True)
        if self._events:
            return self._events.popleft()
        self._is_careful = False
        return None

    def _objection(self, message: OutgoingMessage) -> str | None:
        if message.size > self.limits.packet_size:
            most = self.limits.packet_size
            return f"the broker takes at most {most} bytes; raise its `max_packet_size`"
        size, _ = self._barred.get(message.topic, (math.inf, 0))
        # A state's size varies a little, and each try would cost the connection.
        if message.size > size / 2:
            return (
                "the connection keeps ending over it, so it is tried again later; "
                "check the broker's size limit and ACL, and the network"
            )
        return None
