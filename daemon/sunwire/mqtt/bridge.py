"""Devices to topics, and command topics to commands."""

import asyncio
from collections.abc import Callable, Iterable

import structlog

from sunwire.config.model import Config, HomeAssistant
from sunwire.control.dispatcher import Dispatcher
from sunwire.mqtt import payloads
from sunwire.mqtt.announcer import Announcer
from sunwire.mqtt.cleanup import Cleanup
from sunwire.mqtt.client import BrokerError, Client
from sunwire.mqtt.discovery import instance_name
from sunwire.mqtt.incoming import Handler, Message
from sunwire.mqtt.last_states import LastStates, Recipient
from sunwire.mqtt.payloads import OFFLINE, ONLINE
from sunwire.mqtt.value_topics import ValueTopics
from sunwire.polling.device import Device, Observer
from sunwire.schema import commands
from sunwire.schema.commands import Result
from sunwire.schema.device import Event
from sunwire.schema.errors import Rejected
from sunwire.state.store import Store

# The demo removes all its topics at its end, which takes longer than an ordinary goodbye.
_CLEARING_PATIENCE = 5  # s

log = structlog.get_logger()


def _client_id(config: Config) -> str:
    return config.mqtt.client_id or f"{instance_name(config.mqtt.base_topic)}-bridge"


async def trouble_connecting(config: Config) -> BrokerError | None:
    """Makes one try, under a client id of its own."""
    client = Client(config.mqtt, f"{_client_id(config)}-trial")
    try:
        await client.open()
    except BrokerError as error:
        return error
    finally:
        await client.close()
    return None


class Bridge(Observer):
    def __init__(
        self,
        config: Config,
        store: Store,
        dispatcher: Dispatcher,
        recovery: Recipient,
        send_result: Callable[[str, bytes], None],
        on_site_message: Handler,
    ) -> None:
        """`send_result` uses the bridge that runs by then, since a command can outlast this one."""
        base = config.mqtt.base_topic
        availability = f"{base}/bridge/availability"
        client = Client(config.mqtt, _client_id(config), will=(availability, OFFLINE))
        self.client = client
        self._base = base
        self._store = store
        self._dispatcher = dispatcher
        self._send_result = send_result
        self._on_site_message = on_site_message
        self._ids_with_settings: set[str] = set()
        self._ids_with_claims: set[str] = set()
        self._announcer = Announcer(config.homeassistant, base, client)
        self._value_topics = ValueTopics(client, base, config.mqtt.value_topics)
        self._cleanup = Cleanup(
            client, base, store, dispatcher.commanders, self._announcer, self._value_topics
        )
        self._last_states = LastStates(client, base, availability, recovery)
        client.before_publishing(self._last_states.read)
        client.retain(availability, ONLINE)
        self._subscribe(config)

    # What the daemon calls.

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.client.run())
            await self._cleanup.run()

    def reconfigure(self, config: Config) -> None:
        """Takes other topics on the same connection, so that no command is missed."""
        self._value_topics.is_enabled = config.mqtt.value_topics
        self._announcer.reconfigure(config.homeassistant)
        self._subscribe(config)

    def adopt(self, device: Device) -> None:
        """Publishes all that is known of a device that is already running."""
        if device.identity:
            self.described(device)
        if device.state:
            self.updated(device)
        if device.settings:
            self.settings_changed(device)
        if device.claims is not None:
            self.claims_changed(device)

    def clear_outdated(self) -> None:
        self._cleanup.clear_outdated()

    async def close(self, device_ids: Iterable[str], *, leave_no_trace: bool = False) -> None:
        """Says that the bridge and these devices are offline."""
        self._announcer.close()
        for device_id in (*device_ids, "bridge"):
            self.client.retain(f"{self._base}/{device_id}/availability", OFFLINE)
        if leave_no_trace:
            self.client.clear_retained()
            await self.client.close(_CLEARING_PATIENCE)
        else:
            await self.client.close()

    async def hand_over(self) -> None:
        """Closes, and leaves all online for another bridge that takes over these topics."""
        self._announcer.close()
        await self.client.close()

    # What the devices call.

    def described(self, device: Device) -> None:
        topic = f"{self._base}/{device.id}"
        info = payloads.info(device) | {"publisher": self._store.owner}
        self.client.retain(f"{topic}/info", payloads.encode(info), is_bulky=True)
        if device.access != "installer" and device.id in self._ids_with_settings:
            self.client.retain(f"{topic}/settings", b"", only_changes=True)
        if device.access == "read" and device.id in self._ids_with_claims:
            self.client.retain(f"{topic}/claims", b"", only_changes=True)
        self._announcer.announce(device)
        self._value_topics.describe(device)

    def updated(self, device: Device) -> None:
        topic = f"{self._base}/{device.id}"
        self.client.retain(f"{topic}/state", payloads.encode(device.state))
        self._value_topics.update(device)
        availability = ONLINE if device.online else OFFLINE
        self.client.retain(f"{topic}/availability", availability, only_changes=True)

    def settings_changed(self, device: Device) -> None:
        self._ids_with_settings.add(device.id)
        payload = payloads.encode(device.settings)
        self.client.retain(f"{self._base}/{device.id}/settings", payload, only_changes=True)

    def claims_changed(self, device: Device) -> None:
        self._ids_with_claims.add(device.id)
        payload = payloads.encode(device.claims)
        self.client.retain(f"{self._base}/{device.id}/claims", payload, only_changes=True)

    def happened(self, device: Device, event: Event) -> None:
        self.client.send(f"{self._base}/{device.id}/event", payloads.encode(payloads.event(event)))

    # What comes from the broker.

    def _subscribe(self, config: Config) -> None:
        base = self._base
        handlers: dict[str, Handler] = {
            f"{base}/+/set/+": self._on_command,
            f"{base}/+/info": self._on_info,
            f"{base}/+/settings": self._cleanup.take_settings,
            f"{base}/+/claims": self._cleanup.take_claims,
        }
        if not config.mqtt.value_topics:
            handlers[f"{base}/+/state/+"] = self._cleanup.take_old_value
        if config.homeassistant.enabled:
            # Home Assistant's birth topic is a setting of its own, which does not follow `prefix`.
            for prefix in (config.homeassistant.prefix, HomeAssistant().prefix):
                handlers[f"{prefix}/status"] = self._on_birth
        if config.site:
            handlers |= dict.fromkeys(config.site.table.topics, self._on_site_message)
        self.client.subscribe(handlers)

    def _on_command(self, message: Message) -> None:
        device_id, _, control = message.topic.split("/")[-3:]
        command_id = None

        def reply(result: Result) -> None:
            if result.status == "rejected":
                log.info("command rejected", device=device_id, control=control, reason=result.error)
            payload = payloads.encode(
                {"id": command_id, "control": control} | payloads.result(result)
            )
            self._send_result(f"{self._base}/{device_id}/result", payload)

        try:
            unwrapped = commands.unwrap(message.payload)
            command_id = unwrapped.get("id")
            if message.retained:
                raise Rejected(
                    "a retained command may be old, so it is not run; send it without retain"
                )
            command = commands.parse(control, unwrapped)
        except Rejected as error:
            reply(Result.of(error))
        else:
            self._dispatcher.submit(device_id, command, reply)

    def _on_info(self, message: Message) -> None:
        self._last_states.take_info(message)
        self._cleanup.take_info(message)

    def _on_birth(self, message: Message) -> None:
        """Home Assistant has started, perhaps with a broker that has lost what was retained."""
        if message.payload == ONLINE and not message.retained:
            self.client.resend_retained()
