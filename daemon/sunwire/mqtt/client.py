"""The connection to the broker. Only this module knows paho.

paho runs on the event loop rather than in its own thread, which saves a wake-up per message.
"""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NamedTuple

import structlog
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from sunwire.config.model import Mqtt
from sunwire.mqtt import broker_limits
from sunwire.mqtt.outbox import Outbox, Packed
from sunwire.mqtt.tls import tls_context
from sunwire.schema.errors import SunwireError
from sunwire.threads import in_thread

_KEEPALIVE = 30
_HOUSEKEEPING = 5
_CONNACK_TIMEOUT = 10
_RETRY_DELAYS = (0.5, 1, 1, 2, 2, 5, 5, 10)
_RECEIPT_TIMEOUT = 10  # then the connection is half open
_SHORT_LIFE = 10
_REFUSED_LOGIN = ("Bad user name or password", "Not authorized")

log = structlog.get_logger()


class BrokerError(SunwireError):
    """The broker cannot be reached, refused us, or went away."""


class _Unexplained(BrokerError):
    """It turned the connection down, and did not say what it dislikes."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool  # stored earlier, and handed over because we subscribed


class Client:
    def __init__(self, config: Mqtt, client_id: str, will: tuple[str, bytes] | None = None) -> None:
        self.connected = asyncio.Event()
        self.publishing = asyncio.Event()  # connected, and `before_publishing` is done
        self._config = config
        self._client_id = client_id
        self._will = will
        self._tls = tls_context(config)
        self._loop = asyncio.get_running_loop()
        self._handlers: dict[str, Callable[[Message], None]] = {}
        self._listeners: dict[str, Callable[[Message], None]] = {}  # for this connection alone
        self._subacks: dict[int | None, asyncio.Event] = {}  # that `listen` waits for
        self._preparation: Callable[[], Coroutine[Any, Any, None]] | None = None
        self._preparing: asyncio.Task[None] | None = None
        self._outbox = Outbox()
        self._was_cut_short = False  # the last connection, or attempt at one
        self._complaints: set[str] = set()
        self._client: paho.Client | None = None
        self._inbox: list[paho.MQTTMessage] = []
        self._lost = asyncio.Event()
        self._refusal: BrokerError | None = None
        self._subscriptions: dict[int | None, list[str]] = {}  # that await their answers
        self._descriptor = -1
        self._is_backed_up = False

    def subscribe(self, handlers: Mapping[str, Callable[[Message], None]]) -> None:
        """Takes a handler for each pattern, in place of those so far. They last across outages."""
        added = [pattern for pattern in handlers if pattern not in self._handlers]
        dropped = [pattern for pattern in self._handlers if pattern not in handlers]
        self._handlers = {**handlers}
        if self._client and self.connected.is_set():
            self._send_subscription(self._client, added)
            if dropped:
                self.stop_listening(*dropped)
            self._pump()

    @property
    def broker_limits(self) -> broker_limits.BrokerLimits:
        return self._outbox.limits

    def before_publishing(self, job: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Nothing is published until `job` is done. Until then, each new connection starts it."""
        self._preparation = job

    def send_ahead(self, topic: str) -> None:
        """Publishes one retained topic although the rest has to wait."""
        if self._client:
            self._client.publish(topic, self._outbox.take_retained(topic), retain=True)
            self._pump()

    async def listen(self, pattern: str, handler: Callable[[Message], None]) -> None:
        """Subscribes on the present connection, and returns when the broker has answered."""
        if self._client:
            self._listeners[pattern] = handler
            _, number = self._client.subscribe(pattern)
            answered = self._subacks[number] = asyncio.Event()
            self._pump()
            await answered.wait()

    def stop_listening(self, *patterns: str) -> None:
        """Messages that are already on their way still reach the handlers."""
        if self._client:
            self._client.unsubscribe([*patterns])
            self._pump()

    def retain(
        self, topic: str, payload: bytes, *, only_changes: bool = False, is_bulky: bool = False
    ) -> None:
        """Keeps a topic at this payload, also on a broker that comes back empty."""
        self._outbox.retain(topic, Packed.of(payload) if is_bulky else payload, only_changes)
        self._pump()

    def send(self, topic: str, payload: bytes, *, surely: bool = True) -> None:
        """`surely`: at least once, also across a lost connection."""
        self._outbox.send(topic, payload, surely)
        self._pump()

    def restore(self, *, emptied: bool = False) -> None:
        self._outbox.restore(emptied=emptied)
        self._pump()

    async def run(self) -> None:
        """Stays connected. Each kind of trouble is logged once."""
        failures, logged = 0, None
        while True:
            try:
                await self._open_within_limits()
                log.info("connected to the broker", broker=repr(self._config))
                logged, since = None, self._loop.time()
                try:
                    await self.watch()
                finally:
                    self._was_cut_short = self._loop.time() - since < _SHORT_LIFE
                    if self._outbox.stop() or not self._was_cut_short:
                        failures = 0
            except BrokerError as error:
                if str(error) != logged:
                    log.warning(logged := str(error))
            await asyncio.sleep(_RETRY_DELAYS[min(failures, len(_RETRY_DELAYS) - 1)])
            failures += 1

    async def _open_within_limits(self) -> None:
        if self._was_cut_short or self._outbox.limits != broker_limits.BrokerLimits():
            await self._learn_limits()
        try:
            await self.open()
        except _Unexplained:
            known = self._outbox.limits
            await self._learn_limits()
            if self._outbox.limits == known:
                raise
            await self.open()

    async def _learn_limits(self) -> None:
        client = self._new_client(paho.MQTTv5)
        self._outbox.limits = await in_thread(
            lambda: broker_limits.ask(client, self._config.address)
        )
        for complaint in self._outbox.limits.complaints():
            self._complain(complaint)

    def _complain(self, complaint: str) -> None:
        if complaint not in self._complaints:
            self._complaints.add(complaint)
            log.warning(f"the broker at {self._config!r} {complaint}")

    async def open(self) -> None:
        client = self._new_client()  # a used one would resend what it had queued
        if self._will:
            known = self._outbox.limits
            client.will_set(*self._will, qos=int(known.confirms), retain=known.retains)
        client.on_connect = self._on_connack
        client.on_subscribe = self._on_suback
        client.on_message = lambda _client, _data, message: self._inbox.append(message)
        try:
            await in_thread(lambda: client.connect(*self._config.address, keepalive=_KEEPALIVE))
        except (OSError, ValueError) as error:
            self._outbox.lift_quarantine(everything=True)
            self._was_cut_short = False
            raise BrokerError(self._explain(error)) from None
        link: Any = client.socket()
        self._lost.clear()
        self._refusal = None
        if link is not None:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client, self._descriptor = client, link.fileno()
            client.on_socket_close = lambda *_: self._detach()
            self._loop.add_reader(self._descriptor, self._read)
            waits = [asyncio.ensure_future(each.wait()) for each in (self.connected, self._lost)]
            try:
                await asyncio.wait(waits, timeout=_CONNACK_TIMEOUT, return_when="FIRST_COMPLETED")
            finally:
                for wait in waits:
                    wait.cancel()
        if not self.connected.is_set():
            self._detach()
            raise self._refusal or _Unexplained(
                f"the broker at {self._config!r} did not accept the connection; "
                "check `port`, `tls`, the login, and whether it wants a client certificate"
            )

    async def watch(self) -> None:
        """Keeps the connection alive, and raises when it ends."""
        since = self._loop.time()
        while self._client:
            timer = self._loop.call_later(_HOUSEKEEPING, self._lost.set)
            await self._lost.wait()
            timer.cancel()
            self._lost.clear()
            if self._outbox.longest_wait() > _RECEIPT_TIMEOUT:
                self._detach()
            if self._client:
                self._client.loop_misc()
                if self._loop.time() - since >= _SHORT_LIFE:
                    self._outbox.lift_quarantine()
                self._pump()
        raise BrokerError(
            f"lost the broker at {self._config!r}; if this repeats, check that no second "
            "sunwire has the same `base_topic` or `client_id`"
        )

    async def unsubscribe(self, *patterns: str) -> None:
        """Returns when the broker has answered, and so has dealt with all that came before."""
        if (client := self._client) and patterns:
            answered = asyncio.Event()
            client.on_unsubscribe = lambda *_: answered.set()
            client.unsubscribe([*patterns])
            await answered.wait()

    async def close(self, patience: float = 0.5) -> None:
        """Sends what is waiting, then says goodbye, so that the broker drops the last will."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                while self._is_backed_up or (self._client and self._outbox):
                    await asyncio.sleep(0.01)
                # Closing with messages unread resets the connection, and the broker may then
                # drop our last ones. After this, none is left in either direction.
                await self.unsubscribe(*self._handlers)
                if self._client:
                    self._client.disconnect()
        self._detach()

    def _new_client(self, protocol: MQTTProtocolVersion = paho.MQTTv311) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=protocol,
            reconnect_on_failure=False,
        )
        if self._config.username:
            client.username_pw_set(self._config.username, self._config.password)
        if self._tls:
            client.tls_set_context(self._tls)
        return client

    def _explain(self, error: Exception) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return (
                f"the certificate of {self._config!r} is not trusted ({error.verify_message}); "
                "check `ca_file`, and that `host` is the name in the certificate"
            )
        reason = getattr(error, "strerror", None) or error
        return (
            f"cannot reach the broker at {self._config!r} ({reason}); "
            "check that it runs, and `host`, `port` and `tls` in [mqtt]"
        )

    def _on_connack(
        self, client: paho.Client, _data: Any, _flags: Any, reason: Any, _: Any
    ) -> None:
        if not reason.is_failure:
            self._send_subscription(client, [*self._handlers])
            self._outbox.start(carefully=self._was_cut_short)
            self.connected.set()
            if self._preparation:
                self._preparing = self._loop.create_task(self._prepare(self._preparation))
            else:
                self.publishing.set()
        elif str(reason) in _REFUSED_LOGIN:
            self._refusal = BrokerError(
                f"the broker at {self._config!r} refused the login ({reason}); "
                f"check `username` in [mqtt], and {self._config.password_place}"
            )
        else:
            self._refusal = _Unexplained(
                f"the broker at {self._config!r} refused the connection ({reason})"
            )

    def _send_subscription(self, client: paho.Client, patterns: list[str]) -> None:
        if patterns:
            _, number = client.subscribe([(pattern, 1) for pattern in patterns])
            self._subscriptions[number] = patterns

    async def _prepare(self, job: Callable[[], Coroutine[Any, Any, None]]) -> None:
        try:
            await job()
        except Exception:  # a bug in there must not silence the daemon for good
            log.exception("internal error; please report this")
        self._preparation = None
        self.publishing.set()
        self._pump()

    def _on_suback(self, _client: Any, _data: Any, number: int, reasons: list[Any], _: Any) -> None:
        if answered := self._subacks.pop(number, None):
            answered.set()
        for pattern, reason in zip(self._subscriptions.pop(number, ()), reasons, strict=False):
            if reason.is_failure:
                self._complain(
                    f"refused the subscription to {pattern}, so nothing on it will arrive; "
                    "let this login read it in the broker's ACL"
                )

    def _on_puback(self, _client: Any, _data: Any, number: int, *_: Any) -> None:
        self._outbox.confirmed(number)

    def _read(self) -> None:
        while client := self._client:
            client.loop_read()
            link = client.socket()
            # What TLS has already decrypted does not make the socket readable again.
            if not (isinstance(link, ssl.SSLSocket) and link.pending()):
                break
        inbox, self._inbox = self._inbox, []
        for each in inbox:
            message = Message(each.topic, bytes(each.payload), each.retain)
            for pattern, handler in [*self._handlers.items(), *self._listeners.items()]:
                if _matches(pattern, message.topic):
                    handler(message)
        self._pump()

    def _pump(self) -> None:
        """Hands paho one message at a time, and none while the socket is full."""
        while (client := self._client) and self.connected.is_set():
            if client.want_write():
                client.loop_write()
            if self._client is None:
                return
            if client.want_write() != self._is_backed_up:
                self._set_backed_up(not self._is_backed_up)
            if self._is_backed_up or not self.publishing.is_set():
                return
            if (message := self._outbox.take()) is None:
                return
            known = self._outbox.limits
            qos = int(message.wants_receipt and known.confirms)
            # paho builds costly objects for this callback, even after a message without receipt.
            client.on_publish = self._on_puback if qos or self._outbox.is_waiting else None
            sent = client.publish(
                message.topic, message.payload, qos, message.is_retained and known.retains
            )
            if qos:
                self._outbox.sent(message, sent.mid)

    def _set_backed_up(self, is_backed_up: bool) -> None:
        self._is_backed_up = is_backed_up
        if is_backed_up:
            self._loop.add_writer(self._descriptor, self._pump)
        else:
            self._loop.remove_writer(self._descriptor)

    def _detach(self) -> None:
        if client := self._client:
            self._client = None
            self._loop.remove_reader(self._descriptor)
            self._set_backed_up(False)
            client.on_socket_close = None
            if link := client.socket():
                link.close()
        if self._preparing:
            self._preparing.cancel()
        self._listeners.clear()
        self._subacks.clear()
        self._subscriptions.clear()
        self.connected.clear()
        self.publishing.clear()
        self._lost.set()


def _matches(pattern: str, topic: str) -> bool:
    """paho's own function builds a tree for each call."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        each in ("+", level) for each, level in zip(wanted, levels, strict=True)
    )
