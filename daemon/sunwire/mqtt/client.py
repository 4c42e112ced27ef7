"""Staying connected to the broker, through one `connection` after another.

Callers publish and subscribe whether or not there is a connection. The broker restarts with an
empty memory, say. The client connects again, subscribes to all its patterns, and sends the latest
value of each retained topic, and then the events that the broker had not confirmed.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

import structlog
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from sunwire.config.model import Mqtt
from sunwire.mqtt import broker_limits
from sunwire.mqtt.broker_limits import BrokerLimits
from sunwire.mqtt.connection import Connection
from sunwire.mqtt.incoming import Handler, Message, call_handlers
from sunwire.mqtt.outbox import Outbox, OutgoingMessage, Packed
from sunwire.mqtt.quarantine import Quarantine
from sunwire.mqtt.send_queue import SendQueue
from sunwire.mqtt.tls import tls_context
from sunwire.schema.errors import SunwireError
from sunwire.threads import in_thread

Job = Callable[[], Coroutine[Any, Any, None]]

_KEEPALIVE = 30  # s
_HOUSEKEEPING_EVERY = 5  # s
# The seconds before the next try, by the number of failures in a row. The last goes on for ever.
_RETRY_DELAYS = (0.5, 1, 1, 2, 2, 5, 5, 10)
# A connection that ends sooner than this may have been ended over something that we sent.
_SHORT_LIFE = 10  # s
_REFUSED_LOGIN = ("Bad user name or password", "Not authorized")

log = structlog.get_logger()


class BrokerError(SunwireError):
    """The broker cannot be reached, refused us, or went away."""

    def __init__(self, message: str, brief: str = "has not accepted the connection") -> None:
        super().__init__(message)
        self.brief = brief  # It follows "the broker", and names no address and no file.


class RefusedLogin(BrokerError):
    """The user or the password is wrong."""


class _Unexplained(BrokerError):
    """It turned the connection down, and did not say what it dislikes."""


class Client:
    def __init__(self, config: Mqtt, client_id: str, will: tuple[str, bytes] | None = None) -> None:
        """`will` is the topic and payload that the broker publishes if the connection is lost."""
        self.connected = asyncio.Event()
        self.publishing = asyncio.Event()  # It is connected, and `before_publishing` is done.
        self.trouble: BrokerError | None = None  # Why `run` has no connection, if it has tried.
        self.broker_limits = BrokerLimits()
        self._config = config
        self._client_id = client_id
        self._will = will
        self._tls = tls_context(config)
        self._now = asyncio.get_running_loop().time
        self._handlers: dict[str, Handler] = {}
        self._preparation: Job | None = None
        self._outbox = Outbox()
        self._quarantine = Quarantine(self._outbox)
        self._connection: Connection | None = None  # It is dropped when it closes.
        self._was_cut_short = (
            False  # The broker can be reached, but the last connection died young.
        )
        self._logged_complaints: set[str] = set()

    # Subscribing.

    def subscribe(self, handlers: Mapping[str, Handler]) -> None:
        """Takes a handler for each pattern, in place of those so far. They last across outages."""
        added = [pattern for pattern in handlers if pattern not in self._handlers]
        dropped = [pattern for pattern in self._handlers if pattern not in handlers]
        self._handlers = dict(handlers)
        connection = self._connection
        if connection and self.connected.is_set():
            connection.subscribe(added)
            if dropped:
                connection.unsubscribe(dropped)
            connection.pump()

    async def unsubscribe(self, *patterns: str) -> None:
        """Returns when the broker has answered, and so has dealt with all that came before."""
        if self._connection and patterns:
            await self._connection.unsubscribe(patterns).wait()

    async def listen(self, pattern: str, handler: Handler) -> None:
        """Subscribes on the present connection alone, and returns when the broker has answered."""
        if self._connection:
            await self._connection.listen(pattern, handler)

    def stop_listening(self, *patterns: str) -> None:
        """Messages that are already on their way still reach the handlers."""
        if self._connection:
            self._connection.unsubscribe(patterns)

    # Publishing.

    def retain(
        self, topic: str, payload: bytes, *, only_changes: bool = False, is_bulky: bool = False
    ) -> None:
        """Keeps a topic at this payload, also on a broker that comes back empty."""
        kept = Packed.of(payload) if is_bulky else payload
        if only_changes and self._outbox.retained.get(topic) == kept:
            return
        self._outbox.retained[topic] = kept
        if connection := self._connection:
            connection.queue.add(topic)
            connection.pump()

    def send(self, topic: str, payload: bytes, *, surely: bool = True) -> None:
        """A message that is sent `surely` stays in the outbox until it has a receipt."""
        message = OutgoingMessage(topic, payload, is_retained=False, wants_receipt=surely)
        self._outbox.events.append(message)
        if self._connection:
            self._connection.pump()

    def resend_retained(self) -> None:
        if connection := self._connection:
            for topic in self._outbox.retained:
                connection.queue.add(topic)
            connection.pump()

    def clear_retained(self) -> None:
        """Removes from the broker all that was retained through this client."""
        self._outbox.retained = dict.fromkeys(self._outbox.retained, b"")
        self.resend_retained()

    def before_publishing(self, job: Job) -> None:
        """Nothing is published until `job` is done. Until then, each new connection starts it."""
        self._preparation = job

    def send_ahead(self, topic: str) -> None:
        """Publishes one retained topic although the rest has to wait."""
        if self._connection:
            self._connection.publish_ahead(topic)

    # Connecting. The daemon calls `run`, and a command that is soon over `open` and `watch`.

    async def run(self) -> None:
        """Stays connected. Trouble is logged when it begins, and not at each try."""
        failures = 0
        while True:
            try:
                connection = await self._open_within_limits()
            except BrokerError as error:
                if str(error) != str(self.trouble):
                    log.warning(str(error))
                self.trouble = error
            else:
                self.trouble = None
                log.info("connected to the broker", broker=repr(self._config))
                if await self._use_until_lost(connection):
                    failures = 0
                self.trouble = self._lost()
                log.warning(str(self.trouble))
            await asyncio.sleep(_RETRY_DELAYS[min(failures, len(_RETRY_DELAYS) - 1)])
            failures += 1

    async def open(self) -> Connection:
        """Makes one try, and raises BrokerError if that fails."""
        paho_client = await self._dial()
        if paho_client.socket() is None:  # The broker has hung up at the first bytes.
            raise self._refusal(None)
        queue = SendQueue(self._outbox, self._quarantine, self.broker_limits)
        connection = self._connection = Connection(paho_client, queue, self)
        if not await connection.wait_until_accepted():
            queue.close()
            raise self._refusal(connection.refusal)
        return connection

    async def watch(self) -> None:
        """Keeps the present connection alive, and raises when it ends."""
        if self._connection:
            await self._keep_alive(self._connection)
        raise self._lost()

    async def close(self, patience: float = 0.5) -> None:
        """Sends what is waiting, then says goodbye, so that the broker drops the last will."""
        connection = self._connection
        if connection is None:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                while connection.has_unsent:
                    await asyncio.sleep(0.01)
                # Closing with messages unread resets the connection, and the broker may then
                # drop our last ones. After this, none is left in either direction.
                await self.unsubscribe(*self._handlers)
                connection.say_goodbye()
        connection.close()

    async def _use_until_lost(self, connection: Connection) -> bool:
        """Returns whether the next connection has good prospects, and may be tried soon."""
        opened_at = self._now()
        await self._keep_alive(connection)
        self._was_cut_short = self._now() - opened_at < _SHORT_LIFE
        if suspect := connection.queue.close():
            self._quarantine.blame(suspect, self._now())
            return True
        return not self._was_cut_short

    async def _keep_alive(self, connection: Connection) -> None:
        """Returns when it has closed."""
        opened_at = self._now()
        while not await connection.closes_within(_HOUSEKEEPING_EVERY):
            connection.keep_alive()
            if not connection.is_closed and self._now() - opened_at >= _SHORT_LIFE:
                self._lift_quarantine(connection)
            connection.pump()

    def _lift_quarantine(self, connection: Connection) -> None:
        """The connection has lasted, so the network is good enough to try those topics again."""
        connection.queue.try_again(self._quarantine.lift_expired(self._now()))

    async def _open_within_limits(self) -> Connection:
        """Asking for the limits takes a connection of its own, so it is done only for a reason."""
        if self._was_cut_short or self.broker_limits != BrokerLimits():
            await self._learn_limits()
        try:
            return await self.open()
        except _Unexplained:
            known = self.broker_limits
            await self._learn_limits()
            if self.broker_limits == known:
                raise
            return await self.open()

    async def _learn_limits(self) -> None:
        paho_client = self._new_paho_client(paho.MQTTv5)
        address = self._config.address
        self.broker_limits = await in_thread(lambda: broker_limits.ask(paho_client, address))
        for complaint in self.broker_limits.complaints():
            self._complain(complaint)

    async def _dial(self) -> paho.Client:
        """Each connection gets a new paho client, since a used one would resend its own queue."""
        paho_client = self._new_paho_client(paho.MQTTv311)
        if self._will:
            limits = self.broker_limits
            paho_client.will_set(*self._will, qos=int(limits.confirms), retain=limits.retains)
        try:
            await in_thread(lambda: paho_client.connect(*self._config.address, _KEEPALIVE))
        except (OSError, ValueError) as error:
            # The broker is away, and may have other rules when it is back.
            self._quarantine.lift_all()
            self._was_cut_short = False
            raise self._unreachable(error) from None
        return paho_client

    def _new_paho_client(self, protocol: MQTTProtocolVersion) -> paho.Client:
        paho_client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=protocol,
            reconnect_on_failure=False,
        )
        if self._config.username:
            paho_client.username_pw_set(self._config.username, self._config.password)
        if self._tls:
            paho_client.tls_set_context(self._tls)
        return paho_client

    # What the connection calls.

    def on_accepted(self, connection: Connection) -> None:
        connection.subscribe(list(self._handlers))
        connection.queue.start(carefully=self._was_cut_short)
        self.connected.set()
        if self._preparation:
            connection.run_while_open(self._prepare(self._preparation, connection))
        else:
            self._start_publishing(connection)

    def on_message(self, message: Message) -> None:
        call_handlers(self._handlers, message)

    def on_subscription_refused(self, pattern: str) -> None:
        self._complain(
            f"refused the subscription to {pattern}, so nothing on it will arrive; "
            "let this login read it in the broker's ACL"
        )

    def on_closed(self) -> None:
        self._connection = None
        self.connected.clear()
        self.publishing.clear()

    async def _prepare(self, job: Job, connection: Connection) -> None:
        try:
            await job()
        except Exception:  # A bug in there must not silence the daemon for good.
            log.exception("internal error; please report this")
        self._preparation = None
        self._start_publishing(connection)
        connection.pump()

    def _start_publishing(self, connection: Connection) -> None:
        if not connection.is_closed:
            connection.start_publishing()
            self.publishing.set()

    # Trouble, in words.

    def _complain(self, complaint: str) -> None:
        if complaint not in self._logged_complaints:
            self._logged_complaints.add(complaint)
            log.warning(f"the broker at {self._config!r} {complaint}")

    def _unreachable(self, error: Exception) -> BrokerError:
        if isinstance(error, ssl.SSLCertVerificationError):
            return BrokerError(
                f"the certificate of {self._config!r} is not trusted ({error.verify_message}); "
                "check `ca_file`, and that `host` is the name in the certificate",
                "has a certificate that is not trusted",
            )
        reason = getattr(error, "strerror", None) or error
        return BrokerError(
            f"cannot reach the broker at {self._config!r} ({reason}); "
            "check that it runs, and `host`, `port` and `tls` in [mqtt]",
            f"cannot be reached ({reason})",
        )

    def _refusal(self, reason: object) -> BrokerError:
        if reason is None:
            return _Unexplained(
                f"the broker at {self._config!r} did not accept the connection; "
                "check `port`, `tls`, the login, and whether it wants a client certificate"
            )
        if str(reason) in _REFUSED_LOGIN:
            return RefusedLogin(
                f"the broker at {self._config!r} refused the login ({reason}); "
                f"check `username` in [mqtt], and {self._config.password_place}",
                "refuses the login",
            )
        return _Unexplained(f"the broker at {self._config!r} refused the connection ({reason})")

    def _lost(self) -> BrokerError:
        return BrokerError(
            f"lost the broker at {self._config!r}; if this repeats, check that no second "
            "sunwire has the same `base_topic` or `client_id`",
            "has hung up",
        )
