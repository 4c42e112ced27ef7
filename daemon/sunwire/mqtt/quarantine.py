"""Leaving out a message that the broker does not take, so that all others get through.

Some brokers close the connection over a message that they dislike, and do not say why. Sending it
again on each new connection would silence the daemon for good. So a topic whose message has ended
two connections goes into quarantine. A bad network looks just the same, so the topic is tried again
later, ever more rarely.

Suppose that a broker takes at most 8 KiB without saying so, and a discovery message has 12. The
first lost connection starts the search in `send_queue`, and each further one is a strike. After
two, the message is left out with one warning. It is tried again after 15 s, then after 1, 4 and
16 minutes, and so on.
"""

from collections import Counter, deque
from typing import NamedTuple

import structlog

from sunwire.mqtt.broker_limits import BrokerLimits
from sunwire.mqtt.outbox import MOST_EVENTS, Outbox, OutgoingMessage

_STRIKES = 2  # One lost connection may be chance.
_FIRST_TERM = 15  # s
_GROWTH = 4
_LONGEST_TERM = 6 * 3600  # s

log = structlog.get_logger()


class _Term(NamedTuple):
    size: int  # That of the message which ended the connection.
    until: float


class Quarantine:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._strikes: Counter[str] = Counter()  # These are by topic, as are the next.
        self._terms: dict[str, _Term] = {}
        self._parked: deque[OutgoingMessage] = deque(maxlen=MOST_EVENTS)  # Their events wait here.
        self._warned_topics: set[str] = set()

    def blame(self, message: OutgoingMessage, now: float) -> None:
        """A careful connection has ended while this was its oldest unconfirmed message."""
        self._strikes[message.topic] += 1
        repeats = self._strikes[message.topic] - _STRIKES
        if repeats >= 0:
            seconds = min(_FIRST_TERM * _GROWTH**repeats, _LONGEST_TERM)
            self._terms[message.topic] = _Term(message.size, now + seconds)

    def acquit(self, topic: str) -> None:
        """The broker has confirmed a message of this topic."""
        self._strikes.pop(topic, None)

    def holds_back(self, message: OutgoingMessage, limits: BrokerLimits) -> bool:
        """Returns whether a message must not be sent. An event in quarantine is kept for later."""
        objection = self._objection(message, limits)
        if objection is None:
            return False
        if not message.is_retained and message.topic in self._terms:
            self._parked.append(message)
        if message.topic not in self._warned_topics:
            self._warned_topics.add(message.topic)
            log.warning(
                f"a message is left out: {objection}", topic=message.topic, bytes=message.size
            )
        return True

    def lift_expired(self, now: float) -> list[str]:
        """Returns the topics that may be tried again."""
        topics = [topic for topic, term in self._terms.items() if term.until <= now]
        self._lift(topics)
        return topics

    def lift_all(self) -> None:
        self._lift(list(self._terms))

    def _lift(self, topics: list[str]) -> None:
        for topic in topics:
            del self._terms[topic]
        if topics:
            self._outbox.put_back(self._parked)  # Those of other topics will be parked again.
            self._parked.clear()

    def _objection(self, message: OutgoingMessage, limits: BrokerLimits) -> str | None:
        most = limits.packet_size
        if most is not None and message.size > most:
            return f"the broker takes at most {most} bytes; raise its `max_packet_size`"
        term = self._terms.get(message.topic)
        # A state's size varies a little, and each try would cost the connection. So only a much
        # smaller message is let through.
        if term and message.size > term.size / 2:
            return (
                "the connection keeps ending over it, so it is tried again later; "
                "check the broker's size limit and ACL, and the network"
            )
        return None
