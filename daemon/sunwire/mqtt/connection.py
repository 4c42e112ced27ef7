"""One connection to the broker, from its first byte to its last. It is never used again.

    CONNECTING --the broker accepts--> ACCEPTED --`start_publishing`--> PUBLISHING
         |                                |                                 |
         +--------------------------------+------------> CLOSED <-----------+

paho runs on the event loop rather than in its own thread, which saves a wake-up per message. So
this tells paho when the socket can be read or written, and paho calls back from within those calls.
"""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from enum import Enum, auto
from typing import Any, Protocol

from paho.mqtt import client as paho
from paho.mqtt.reasoncodes import ReasonCode

from sunwire.mqtt.incoming import Handler, Message, call_handlers
from sunwire.mqtt.loop_socket import LoopSocket
from sunwire.mqtt.outbox import OutgoingMessage
from sunwire.mqtt.send_queue import SendQueue

_CONNACK_TIMEOUT = 10  # s
# Without a receipt for this long, the connection is taken to be half open.
_RECEIPT_TIMEOUT = 10  # s


class Owner(Protocol):
    """Whom a connection tells what happens."""

    def on_accepted(self, connection: "Connection") -> None: ...

    def on_message(self, message: Message) -> None: ...

    def on_subscription_refused(self, pattern: str) -> None: ...

    def on_closed(self) -> None: ...


class _Phase(Enum):
    CONNECTING = auto()
    ACCEPTED = auto()
    PUBLISHING = auto()
    CLOSED = auto()


class Connection:
    def __init__(self, paho_client: paho.Client, queue: SendQueue, owner: Owner) -> None:
        """`paho_client` has opened its socket, and has sent the request to connect."""
        self.queue = queue
        self.refusal: ReasonCode | None = None  # Why the broker did not accept it, if it said so.
        self._paho = paho_client
        self._owner = owner
        self._loop = asyncio.get_running_loop()
        self._phase = _Phase.CONNECTING
        self._phase_changed = asyncio.Event()
        self._inbox: list[paho.MQTTMessage] = []
        self._listeners: dict[str, Handler] = {}  # The key is a pattern.
        # What to do with the broker's answer to each request, by the request's id.
        self._on_answer: dict[int | None, Callable[[Sequence[ReasonCode]], None]] = {}
        self._task: asyncio.Task[None] | None = None
        self._socket = LoopSocket(paho_client.socket(), self._read)
        paho_client.on_connect = self._on_connack
        paho_client.on_subscribe = self._on_answer_to_request
        paho_client.on_unsubscribe = self._on_answer_to_request
        paho_client.on_message = lambda _client, _data, message: self._inbox.append(message)
        paho_client.on_socket_close = lambda *_: self.close()

    @property
    def is_closed(self) -> bool:
        return self._phase is _Phase.CLOSED

    @property
    def has_unsent(self) -> bool:
        return not self.is_closed and (self._socket.is_full or self.queue.has_unsent)

    async def wait_until_accepted(self) -> bool:
        """Returns False, and closes, if the broker refuses it or does not answer."""
        if self._phase is _Phase.CONNECTING:
            await self._wait_for_change(_CONNACK_TIMEOUT)
        if self._phase is _Phase.CONNECTING:
            self.close()
        if not self.is_closed:
            # A broker that hangs up along with its answer has not accepted anything. paho reads one
            # packet at a time, so only another read shows that.
            self._read()
        return not self.is_closed

    async def closes_within(self, seconds: float) -> bool:
        if not self.is_closed:
            await self._wait_for_change(seconds)
        return self.is_closed

    def keep_alive(self) -> None:
        """Call this every few seconds. It closes a connection whose broker has fallen silent."""
        if self.queue.longest_wait(self._loop.time()) > _RECEIPT_TIMEOUT:
            self.close()
        else:
            self._paho.loop_misc()

    def run_while_open(self, job: Coroutine[Any, Any, None]) -> None:
        self._task = self._loop.create_task(job)

    def subscribe(self, patterns: Sequence[str]) -> None:
        """The owner gets the messages."""

        def report_refusals(answers: Sequence[ReasonCode]) -> None:
            for pattern, answer in zip(patterns, answers, strict=False):
                if answer.is_failure:
                    self._owner.on_subscription_refused(pattern)

        if patterns:
            _, request_id = self._paho.subscribe([(pattern, 1) for pattern in patterns])
            self._on_answer[request_id] = report_refusals

    async def listen(self, pattern: str, handler: Handler) -> None:
        """Subscribes with a handler of its own, and returns when the broker has answered."""
        self._listeners[pattern] = handler
        _, request_id = self._paho.subscribe(pattern)
        await self._expect_answer(request_id).wait()

    def unsubscribe(self, patterns: Sequence[str]) -> asyncio.Event:
        """The event is set when the broker has answered."""
        _, request_id = self._paho.unsubscribe(list(patterns))
        return self._expect_answer(request_id)

    def start_publishing(self) -> None:
        if self._phase is _Phase.ACCEPTED:
            self._phase = _Phase.PUBLISHING

    def publish_ahead(self, topic: str) -> None:
        """Publishes one retained topic, although the rest has to wait."""
        self._paho.publish(topic, self.queue.take_out_of_turn(topic), retain=True)
        self.pump()

    def pump(self) -> None:
        """Sends what can be sent.

        paho's own queue has no bound. So it gets one message at a time, and none while the socket
        is full. What waits in our queue instead is replaced by newer values.
        """
        while self._phase in (_Phase.ACCEPTED, _Phase.PUBLISHING):
            self._flush()
            if self._phase is not _Phase.PUBLISHING or self._socket.is_full:
                return
            message = self.queue.take()
            if message is None:
                return
            self._publish(message)

    def say_goodbye(self) -> None:
        """The broker then drops the last will."""
        if not self.is_closed:
            self._paho.disconnect()

    def close(self) -> None:
        if self.is_closed:
            return
        self._phase = _Phase.CLOSED
        self._phase_changed.set()
        self._remove_callbacks()
        self._socket.close()
        if self._task:
            self._task.cancel()
            self._task = None
        self._owner.on_closed()

    def _remove_callbacks(self) -> None:
        """They refer back to this object, and would keep it until a full garbage collection."""
        self._paho.on_connect = None
        self._paho.on_subscribe = None
        self._paho.on_unsubscribe = None
        self._paho.on_message = None
        self._paho.on_publish = None
        self._paho.on_socket_close = None
        self._on_answer.clear()
        self._listeners.clear()

    async def _wait_for_change(self, seconds: float) -> None:
        """Returns when it has been accepted or closed, or after so many seconds."""
        self._phase_changed.clear()
        timer = self._loop.call_later(seconds, self._phase_changed.set)
        try:
            await self._phase_changed.wait()
        finally:
            timer.cancel()

    def _expect_answer(self, request_id: int | None) -> asyncio.Event:
        answered = asyncio.Event()
        self._on_answer[request_id] = lambda _answers: answered.set()
        self.pump()
        return answered

    def _flush(self) -> None:
        if self._paho.want_write():
            self._paho.loop_write()
        if not self.is_closed:  # A failed write closes it.
            self._socket.set_full(self._paho.want_write(), on_writable=self.pump)

    def _publish(self, message: OutgoingMessage) -> None:
        queue = self.queue
        qos = 1 if message.wants_receipt and queue.limits.confirms else 0
        # paho builds costly objects for this callback, even after a message without a receipt.
        self._paho.on_publish = self._on_puback if qos or queue.awaits_receipts else None
        retain = message.is_retained and queue.limits.retains
        sent = self._paho.publish(message.topic, message.payload, qos, retain)
        if qos:
            queue.await_receipt(sent.mid, message, self._loop.time())

    def _read(self) -> None:
        self._paho.loop_read()
        while not self.is_closed and self._socket.has_decrypted_bytes():
            self._paho.loop_read()
        # The handlers publish and subscribe, so they are not called from within paho.
        inbox, self._inbox = self._inbox, []
        for each in inbox:
            message = Message(each.topic, bytes(each.payload), each.retain)
            self._owner.on_message(message)
            call_handlers(self._listeners, message)
        self.pump()

    def _on_connack(
        self, _client: Any, _data: Any, _flags: Any, reason: ReasonCode, _: Any
    ) -> None:
        if reason.is_failure:
            self.refusal = reason  # paho closes the socket next.
        else:
            self._phase = _Phase.ACCEPTED
            self._phase_changed.set()
            self._owner.on_accepted(self)

    def _on_answer_to_request(
        self, _client: Any, _data: Any, request_id: int, answers: list[ReasonCode], _: Any
    ) -> None:
        if on_answer := self._on_answer.pop(request_id, None):
            on_answer(answers)

    def _on_puback(self, _client: Any, _data: Any, message_id: int, *_: Any) -> None:
        self.queue.take_receipt(message_id)
