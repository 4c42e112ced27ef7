"""Devices to topics, and command topics to commands."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import msgspec
import structlog

from sunwire.config.model import Config, HomeAssistant
from sunwire.control.dispatcher import Dispatcher
from sunwire.mqtt import payloads
from sunwire.mqtt.announcer import Announced, Announcer
from sunwire.mqtt.client import BrokerError, Client
from sunwire.mqtt.discovery import instance_name
from sunwire.mqtt.incoming import Message
from sunwire.mqtt.last_states import UNREADABLE, LastStates, Recipient
from sunwire.mqtt.payloads import OFFLINE, ONLINE
from sunwire.polling.device import Device, Observer
from sunwire.polling.memory import DeviceMemory
from sunwire.schema import commands
from sunwire.schema.commands import Result
from sunwire.schema.device import Event
from sunwire.schema.errors import Rejected
from sunwire.state.records import DeviceRecord
from sunwire.state.store import Store

_RETAINED = ("availability", "info", "state", "settings")
_FEWEST_ON_A_PAGE = 80

log = structlog.get_logger()


class _Info(msgspec.Struct):
    kind: str
    fields: dict[str, Any]
    controls: dict[str, Any]
    publisher: str | None = None


class _Topics(msgspec.Struct, omit_defaults=True):
    """A section of the device's record."""

    is_cleared: bool = False  # it has left the configuration, and the broker has been told


def _client_id(config: Config) -> str:
    return config.mqtt.client_id or f"{instance_name(config.mqtt.base_topic)}-bridge"


async def can_connect(config: Config) -> bool:
    client = Client(config.mqtt, f"{_client_id(config)}-trial")
    with contextlib.suppress(BrokerError):
        await client.open()
    is_accepted = client.connected.is_set()
    await client.close()
    return is_accepted


class Bridge(Observer):
    def __init__(
        self,
        config: Config,
        store: Store,
        dispatcher: Dispatcher,
        recovery: Recipient,
        send_result: Callable[[str, bytes], None],
        on_grid_message: Callable[[Message], None],
    ) -> None:
        """`send_result` goes by the bridge of the moment, since a command can outlast this one."""
        self._base = base = config.mqtt.base_topic
        self._store = store
        self._dispatcher = dispatcher
        self._commanders = dispatcher.commanders
        self._send_result = send_result
        self._on_grid_message = on_grid_message
        self._has_value_topics = config.mqtt.value_topics
        self._keys: dict[str, tuple[str, ...]] = {}
        self._removed: set[str] = set()
        self._has_settings: set[str] = set()
        self._has_cleared = asyncio.Event()
        self._has_met_another = False
        availability = f"{base}/bridge/availability"
        self.client = Client(config.mqtt, _client_id(config), (availability, OFFLINE))
        self._announcer = Announcer(config.homeassistant, base, self.client)
        self._last_states = LastStates(self.client, base, availability, recovery)
        self.client.before_publishing(self._last_states.read)
        self.client.retain(availability, ONLINE)
        self._subscribe(config)

    def reconfigure(self, config: Config) -> None:
        """Takes other topics on the same connection, so that no command is missed."""
        self._has_value_topics = config.mqtt.value_topics
        self._announcer.close()
        self._announcer = Announcer(config.homeassistant, self._base, self.client)
        self._subscribe(config)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.client.run())
            while await self._has_cleared.wait():
                await self.client.publishing.wait()  # or a restart would not know what to clear
                self._has_cleared.clear()
                self._forget_cleared()

    def adopt(self, device: Device) -> None:
        """Publishes all that is known of a device that is already running."""
        if device.identity:
            self.described(device)
        if device.state:
            self.updated(device)
        if device.settings:
            self.settings_changed(device)

    def clear_outdated(self) -> None:
        """Clears the topics of devices that have left, and discovery that is outdated."""
        self._removed -= self._commanders.keys()
        for record in self._store.devices.values():
            topics = record.section(_Topics)
            if record.id in self._commanders:
                topics.is_cleared = False
            elif not topics.is_cleared and record.id not in self._removed:
                self._remove(record)
            self._announcer.withdraw_outdated(record)
        self._has_cleared.set()

    async def close(self, device_ids: Iterable[str], *, leave_no_trace: bool = False) -> None:
        """Says that the bridge and these devices are offline."""
        self._announcer.close()
        for device_id in (*device_ids, "bridge"):
            self.client.retain(f"{self._base}/{device_id}/availability", OFFLINE)
        if leave_no_trace:
            self.client.clear_retained()
        await self.client.close(patience=5 if leave_no_trace else 0.5)

    async def hand_over(self) -> None:
        """Closes, and leaves all online for another bridge that takes over these topics."""
        self._announcer.close()
        await self.client.close()

    def described(self, device: Device) -> None:
        topic = f"{self._base}/{device.id}"
        info = payloads.info(device) | {"publisher": self._store.owner}
        self.client.retain(f"{topic}/info", payloads.encode(info), is_bulky=True)
        if device.access != "installer" and device.id in self._has_settings:
            self.client.retain(f"{topic}/settings", b"", only_changes=True)
        self._announcer.announce(device)
        if self._has_value_topics:
            for key in {*self._keys.get(device.id, ())} - {*device.keys}:
                self.client.retain(f"{topic}/state/{key}", b"")
            self._keys[device.id] = device.keys

    def updated(self, device: Device) -> None:
        topic, retain = f"{self._base}/{device.id}", self.client.retain
        retain(f"{topic}/state", payloads.encode(device.state))
        if self._has_value_topics:
            for key in device.keys:
                retain(
                    f"{topic}/state/{key}", payloads.bare(device.state.get(key)), only_changes=True
                )
        retain(f"{topic}/availability", ONLINE if device.online else OFFLINE, only_changes=True)

    def settings_changed(self, device: Device) -> None:
        self._has_settings.add(device.id)
        payload = payloads.encode(device.settings)
        self.client.retain(f"{self._base}/{device.id}/settings", payload, only_changes=True)

    def happened(self, device: Device, event: Event) -> None:
        self.client.send(f"{self._base}/{device.id}/event", payloads.encode(payloads.event(event)))

    def _subscribe(self, config: Config) -> None:
        base = self._base
        handlers: dict[str, Callable[[Message], None]] = {
            f"{base}/+/set/+": self._on_command,
            f"{base}/+/info": self._on_info,
            f"{base}/+/settings": self._on_settings,
        }
        if not self._has_value_topics:
            handlers[f"{base}/+/state/+"] = self._on_old_value
        if config.homeassistant.enabled:
            # Home Assistant's birth topic is a setting of its own, which does not follow `prefix`.
            for prefix in (config.homeassistant.prefix, HomeAssistant().prefix):
                handlers[f"{prefix}/status"] = self._on_birth
        if config.site and (topic := config.site.table.grid_topic):
            handlers[topic] = self._on_grid_message
        self.client.subscribe(handlers)

    def _on_command(self, message: Message) -> None:
        device_id, _, control = message.topic.split("/")[-3:]
        command_id = None

        def reply(result: Result) -> None:
            if result.status == "rejected":
                log.info("command rejected", device=device_id, control=control, reason=result.error)
            payload = payloads.encode({"id": command_id, "control": control, **result._asdict()})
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
        """Finds departed devices that a lost state file cannot name, and other daemons."""
        self._last_states.take_info(message)
        device_id = message.topic.split("/")[-2]
        is_configured = self._is_configured(device_id)
        if device_id in self._removed or (message.retained and is_configured):
            return
        with contextlib.suppress(*UNREADABLE):
            info = msgspec.json.decode(message.payload, type=_Info)
            if info.publisher != self._store.owner:
                self._warn_of_another(device_id)
            elif not is_configured:
                keys = ["time", *info.fields, *info.controls]
                pages = range(len(keys) // _FEWEST_ON_A_PAGE + 1)
                self._announcer.withdraw_unrecorded(device_id, pages)
                self._clear_topics(device_id, keys)

    def _is_configured(self, device_id: str) -> bool:
        """During a reload, a device that is being rebuilt has no commander."""
        record = self._store.devices.get(device_id)
        return record is not None and record.tag.left_at is None

    def _warn_of_another(self, device_id: str) -> None:
        if not self._has_met_another:
            self._has_met_another = True
            log.warning(
                f"another sunwire has published below {self._base}/, and its devices are left "
                "alone; if it still runs, give each daemon a `base_topic` of its own",
                other_device=device_id,
            )

    def _on_settings(self, message: Message) -> None:
        """Clears what is left from a time of installer access."""
        commander = self._commanders.get(message.topic.split("/")[-2])
        if message.retained and commander and commander.device.access != "installer":
            self.client.retain(message.topic, b"")

    def _on_old_value(self, message: Message) -> None:
        """Clears what is left from a time of value topics, which would pass for live."""
        if message.retained and message.topic.split("/")[-3] in self._commanders:
            self.client.retain(message.topic, b"")

    def _on_birth(self, message: Message) -> None:
        if message.payload == ONLINE and not message.retained:
            self.client.resend_retained()

    def _remove(self, record: DeviceRecord) -> None:
        self._announcer.withdraw(record)
        keys = [*record.section(DeviceMemory).keys, *record.section(Announced).entities]
        self._clear_topics(record.id, ["time", *keys, *self._keys.pop(record.id, ())])

    def _clear_topics(self, device_id: str, keys: Iterable[str]) -> None:
        self._removed.add(device_id)
        values = [f"state/{key}" for key in keys if self._has_value_topics and key.isidentifier()]
        for suffix in (*_RETAINED, *values):
            self.client.retain(f"{self._base}/{device_id}/{suffix}", b"", only_changes=True)

    def _forget_cleared(self) -> None:
        for record in self._store.devices.values():
            if record.id in self._removed:
                record.section(_Topics).is_cleared = True
                record.section(Announced).forget()
            self._announcer.note_withdrawn(record)
