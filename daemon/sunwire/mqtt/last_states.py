"""Reading back the states that an earlier run left on the broker, before they are replaced.

MQTT does not say when all retained messages have come. Mosquitto sends them before it answers the
next request, but Aedes does not. So sunwire first retains its own availability as a marker, and
subscribes to the availabilities after the states. The marker comes the same way as the states do,
and once it is here, so are they, give or take a moment.
"""

import asyncio
import contextlib
from enum import Enum, auto
from typing import Any, Protocol

import msgspec

from sunwire.mqtt.client import Client
from sunwire.mqtt.incoming import Message
from sunwire.mqtt.payloads import OFFLINE
from sunwire.schema.fields import Values
from sunwire.schema.nameplate import Nameplate

# The wait ends after so many seconds without a further retained message. It has to end even while
# something is missing, since the broker may have lost a state, and an ACL may hide the marker.
_AFTER_MARKER = 0.03
_FOR_EXPECTED_STATES = 2
_FOR_MARKER = 5

UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


class _Direction(msgspec.Struct):
    invert: bool | None = None


class _Phase(Enum):
    AWAITING_MARKER = auto()
    AWAITING_REST = auto()
    DONE = auto()


class Recipient(Protocol):
    """This is the daemon's `Recovery`."""

    def take_state(self, device_id: str, state: Values) -> None: ...

    def take_info(self, device_id: str, nameplate: Nameplate, invert: bool | None) -> None: ...

    def take_offline(self, device_id: str) -> None:
        """The device was last said to be offline, which a crash would not have done."""

    def expects_more(self) -> bool:
        """Whether a state is missing that is known to have been published."""

    async def finish(self) -> None:
        """All that the broker has is here."""

    def merge(self) -> None:
        """More has come after all."""


class LastStates:
    def __init__(self, client: Client, base: str, marker: str, recipient: Recipient) -> None:
        self._client = client
        self._states = f"{base}/+/state"
        self._availabilities = f"{base}/+/availability"
        self._marker = marker
        self._recipient = recipient
        self._news = asyncio.Event()
        self._phase = _Phase.AWAITING_MARKER

    async def read(self) -> None:
        """Nothing else is published meanwhile. If the connection is lost, this is called anew."""
        client = self._client
        self._phase = _Phase.AWAITING_MARKER
        if client.broker_limits.retains:
            client.send_ahead(self._marker)
            subscribing = asyncio.create_task(self._subscribe())
            try:
                await self._until_all_is_here()
            finally:
                subscribing.cancel()
            client.stop_listening(self._states, self._availabilities)
        self._phase = _Phase.DONE
        await self._recipient.finish()

    def take_info(self, message: Message) -> None:
        """It tells which unit a state was of, and which way round a meter was read."""
        if message.retained and self._phase is not _Phase.DONE:
            self._news.set()
            with contextlib.suppress(*UNREADABLE):
                nameplate = msgspec.json.decode(message.payload, type=Nameplate)
                invert = msgspec.json.decode(message.payload, type=_Direction).invert
                self._recipient.take_info(message.topic.split("/")[-2], nameplate, invert)

    async def _subscribe(self) -> None:
        await self._client.listen(self._states, self._take_state)
        await self._client.listen(self._availabilities, self._take_availability)

    async def _until_all_is_here(self) -> None:
        with contextlib.suppress(TimeoutError):
            while True:
                self._news.clear()
                await asyncio.wait_for(self._news.wait(), self._patience())

    def _patience(self) -> float:
        if self._phase is _Phase.AWAITING_MARKER:
            return _FOR_MARKER
        return _FOR_EXPECTED_STATES if self._recipient.expects_more() else _AFTER_MARKER

    def _take_availability(self, message: Message) -> None:
        if not message.retained or self._phase is _Phase.DONE:
            return
        self._news.set()
        if message.topic == self._marker:
            self._phase = _Phase.AWAITING_REST
        elif message.payload == OFFLINE:
            self._recipient.take_offline(message.topic.split("/")[-2])

    def _take_state(self, message: Message) -> None:
        if not message.retained:
            return
        self._news.set()
        with contextlib.suppress(*UNREADABLE):
            state = msgspec.json.decode(message.payload, type=dict[str, Any])
            self._recipient.take_state(message.topic.split("/")[-2], state)
            if self._phase is _Phase.DONE:  # A latecomer can still raise a counter.
                self._recipient.merge()
