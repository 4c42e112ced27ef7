"""What one connection has yet to send from the outbox, and in which order. Nothing here does I/O.

A new connection sends all retained topics, and then the events. Normally the retained ones go
without a receipt, and many events can await theirs at once.

After a connection that ended early, some message may have been the cause. So the next connection is
careful: it sends its backlog one message at a time, each with a receipt. If it ends too, the
message that awaited its receipt is blamed; see `quarantine`. Once a topic has had its turn, its new
values go ahead as usual. A broker without QoS 1 gives no receipts, so there nothing is blamed.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from sunwire.mqtt.broker_limits import BrokerLimits
from sunwire.mqtt.outbox import Outbox, OutgoingMessage
from sunwire.mqtt.quarantine import Quarantine

# So many messages may await their receipts at once, which is also paho's own limit.
_WINDOW = 20


class _Mode(Enum):
    NORMAL = auto()
    # No receipt has come yet. If the connection ends now, the broker may not take any message.
    CAREFUL_BEFORE_FIRST_RECEIPT = auto()
    CAREFUL = auto()


class _Unconfirmed(NamedTuple):
    message: OutgoingMessage
    sent_at: float


class SendQueue:
    def __init__(self, outbox: Outbox, quarantine: Quarantine, limits: BrokerLimits) -> None:
        self.limits = limits
        self._outbox = outbox
        self._quarantine = quarantine
        self._mode = _Mode.NORMAL
        # Both are retained topics. They are dicts for want of an ordered set.
        self._unsent: dict[str, None] = {}
        self._suspects: dict[str, None] = {}  # These go one at a time.
        self._unconfirmed: dict[int, _Unconfirmed] = {}  # The key is the message's id.

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent or self._suspects or self._outbox.events)

    @property
    def awaits_receipts(self) -> bool:
        return bool(self._unconfirmed)

    def start(self, *, carefully: bool) -> None:
        outbox = self._outbox
        if carefully and self.limits.confirms:
            self._mode = _Mode.CAREFUL_BEFORE_FIRST_RECEIPT
            # The smallest go first, so that the states get through before any trouble.
            by_size = sorted(outbox.retained, key=lambda topic: len(outbox.payload(topic)))
            self._unsent = {}
            self._suspects = dict.fromkeys(by_size)
        else:
            self._unsent = dict.fromkeys(outbox.retained)

    def add(self, topic: str) -> None:
        """A retained topic has a new value."""
        if topic not in self._suspects:
            self._unsent[topic] = None

    def try_again(self, topics: Iterable[str]) -> None:
        """These have come out of quarantine."""
        for topic in topics:
            self._mode = _Mode.CAREFUL
            if topic in self._outbox.retained:
                self._unsent.pop(topic, None)
                self._suspects[topic] = None

    def take(self) -> OutgoingMessage | None:
        """The next message, if one may go now."""
        while message := self._next():
            if not self._quarantine.holds_back(message, self.limits):
                return message
        return None

    def take_out_of_turn(self, topic: str) -> bytes:
        """Returns the payload of a retained topic."""
        self._unsent.pop(topic, None)
        return self._outbox.payload(topic)

    def await_receipt(self, message_id: int, message: OutgoingMessage, now: float) -> None:
        self._unconfirmed[message_id] = _Unconfirmed(message, now)

    def take_receipt(self, message_id: int) -> None:
        if confirmed := self._unconfirmed.pop(message_id, None):
            self._quarantine.acquit(confirmed.message.topic)
            if self._mode is _Mode.CAREFUL_BEFORE_FIRST_RECEIPT:
                self._mode = _Mode.CAREFUL

    def longest_wait(self, now: float) -> float:
        """For how many seconds the oldest unconfirmed message has waited."""
        return max((now - each.sent_at for each in self._unconfirmed.values()), default=0)

    def close(self) -> OutgoingMessage | None:
        """Keeps unconfirmed events for the next connection, and returns any message to blame."""
        messages = [each.message for each in self._unconfirmed.values()]
        self._unconfirmed.clear()
        self._outbox.put_back(each for each in messages if not each.is_retained)
        return messages[0] if messages and self._mode is _Mode.CAREFUL else None

    def _next(self) -> OutgoingMessage | None:
        if self._unsent:
            return self._take_retained(self._unsent, wants_receipt=False)
        window = _WINDOW if self._mode is _Mode.NORMAL else 1
        if len(self._unconfirmed) >= window:
            return None
        if self._suspects:
            return self._take_retained(self._suspects, wants_receipt=True)
        if self._outbox.events:
            return self._outbox.events.popleft()
        self._mode = _Mode.NORMAL  # The whole backlog has got through.
        return None

    def _take_retained(self, topics: dict[str, None], *, wants_receipt: bool) -> OutgoingMessage:
        topic = next(iter(topics))
        del topics[topic]
        return OutgoingMessage(topic, self._outbox.payload(topic), True, wants_receipt)
