"""Devices to topics, and command topics to commands."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
import structlog

from sunwire.config.model import Config
from sunwire.control.commander import Commander
from sunwire.mqtt import payloads
from sunwire.mqtt.connection import BrokerError, Connection, Message
from sunwire.mqtt.discovery import MOVING, Discovery, instance_name
from sunwire.polling.device import Device, Observer
from sunwire.polling.memory import Memory
from sunwire.schema import commands
from sunwire.schema.commands import Result
from sunwire.schema.device import Event
from sunwire.schema.errors import Rejected
from sunwire.schema.sharing import shared_table
from sunwire.state.store import Store

ONLINE, OFFLINE = b"online", b"offline"
_RETAINED = ("availability", "info", "state", "settings")
_FEWEST_ON_A_PAGE = 80
_UNLOADING = 3  # s that Home Assistant gets to unload entities before they are announced elsewhere

log = structlog.get_logger()


class _Info(msgspec.Struct):
    kind: str
    fields: dict[str, Any]
    controls: dict[str, Any]
    publisher: str | None = None


class Announced(msgspec.Struct, omit_defaults=True):
    """A device's section of the state file."""

    entities: dict[str, str] = {}  # each Home Assistant component ever announced, and its platform
    pages: dict[str, int] = {}  # those that are not in the first discovery message


def _client_id(config: Config) -> str:
    return config.mqtt.client_id or f"{instance_name(config.mqtt.base_topic)}-bridge"


async def can_connect(config: Config) -> bool:
    connection = Connection(config.mqtt, f"{_client_id(config)}-trial")
    with contextlib.suppress(BrokerError):
        await connection.open()
    is_accepted = connection.connected.is_set()
    await connection.close()
    return is_accepted


class Bridge(Observer):
    def __init__(
        self, config: Config, store: Store, commanders: Mapping[str, Commander], recalls: bool
    ) -> None:
        """`recalls`: whether the broker may know of later states than the store does."""
        self._base = base = config.mqtt.base_topic
        self._store = store
        self._commanders = commanders
        self._has_value_topics = config.mqtt.value_topics
        self._discovers = config.homeassistant.enabled
        self._discovery = Discovery(config.homeassistant.prefix, base)
        self._keys: dict[str, tuple[str, ...]] = {}
        self._removed: set[str] = set()
        self._has_settings: set[str] = set()
        self._has_departed = asyncio.Event()
        self._moving: dict[str, asyncio.Task[None]] = {}
        self._has_met_another = False
        self._availability = f"{base}/bridge/availability"
        self.connection = Connection(config.mqtt, _client_id(config), (self._availability, OFFLINE))
        self.connection.retain(self._availability, ONLINE)
        self.connection.subscribe(f"{base}/+/set/+", self._on_command)
        self.connection.subscribe(f"{base}/+/info", self._on_info)
        self.connection.subscribe(f"{base}/+/settings", self._on_settings)
        if not self._has_value_topics:
            self.connection.subscribe(f"{base}/+/state/+", self._on_old_value)
        if recalls:
            self.connection.recall(f"{base}/+/state", self._on_last_state)
        if self._discovers:
            self.connection.subscribe(f"{config.homeassistant.prefix}/status", self._on_birth)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.connection.run())
            while await self._has_departed.wait():
                await self.connection.connected.wait()  # or a restart would not know what to clear
                self._has_departed.clear()
                for device_id in self._removed - self._commanders.keys():
                    self._store.remove(device_id)

    def adopt(self, device: Device) -> None:
        """Publishes all that is known of a device that is already running."""
        if device.identity:
            self.described(device)
        if device.state:
            self.updated(device)
        if device.settings:
            self.settings_changed(device)

    def remove_departed(self) -> None:
        """Clears the topics and entities of devices that are no longer configured."""
        self._removed -= self._commanders.keys()
        for device_id in self._store.ids - self._commanders.keys() - self._removed:
            self._has_departed.set()
            keys = self._store.section(device_id, Memory).keys
            announced = self._store.section(device_id, Announced)
            self._remove(device_id, ["time", *keys, *announced.entities], announced.pages.values())

    async def close(self, *, leave_no_trace: bool = False, stays_online: bool = False) -> None:
        """`stays_online`: another bridge takes over these topics."""
        for task in self._moving.values():
            task.cancel()
        for device_id in () if stays_online else (*self._commanders, "bridge"):
            self.connection.retain(f"{self._base}/{device_id}/availability", OFFLINE)
        if leave_no_trace:
            self.connection.restore(emptied=True)
        await self.connection.close(patience=5 if leave_no_trace else 0.5)

    def described(self, device: Device) -> None:
        topic = f"{self._base}/{device.id}"
        info = payloads.info(device) | {"publisher": self._store.owner}
        self.connection.retain(f"{topic}/info", payloads.encode(info), is_bulky=True)
        if device.access != "installer" and device.id in self._has_settings:
            self.connection.retain(f"{topic}/settings", b"", only_changes=True)
        if self._discovers and device.id not in self._moving:
            self._announce(device)
        if self._has_value_topics:
            for key in {*self._keys.get(device.id, ())} - {*device.keys}:
                self.connection.retain(f"{topic}/state/{key}", b"")
            self._keys[device.id] = device.keys

    def updated(self, device: Device) -> None:
        topic, retain = f"{self._base}/{device.id}", self.connection.retain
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
        self.connection.retain(f"{self._base}/{device.id}/settings", payload, only_changes=True)

    def happened(self, device: Device, event: Event) -> None:
        self.connection.send(
            f"{self._base}/{device.id}/event", payloads.encode(payloads.event(event))
        )

    def _announce(self, device: Device) -> None:
        memory = self._store.section(device.id, Announced)
        if device.generation and not self._store.section(device.id, Memory).keys:
            return  # just swapped: each entity would be removed, and come back with the next poll
        before = {key: memory.pages.get(key, 0) for key in memory.entities}
        messages = self._discovery.messages(device, entities := {**memory.entities}, memory.pages)
        memory.entities = shared_table(entities)
        if left := {page for key, page in before.items() if page != memory.pages.get(key, 0)}:
            self._moving[device.id] = asyncio.create_task(self._move(device, left))
            return
        for page, payload in messages.items():
            self.connection.retain(self._discovery.topic(device.id, page), payload, is_bulky=True)

    async def _move(self, device: Device, pages: Iterable[int]) -> None:
        """Home Assistant ignores an entity that it already has from another message."""
        for page in pages:
            self.connection.send(self._discovery.topic(device.id, page), MOVING)
        await self.connection.connected.wait()
        await asyncio.sleep(_UNLOADING)
        del self._moving[device.id]
        self._announce(device)

    def _on_command(self, message: Message) -> None:
        device_id, _, control = message.topic.split("/")[-3:]
        command_id = None

        def reply(result: Result) -> None:
            if result.status == "rejected":
                log.info("command rejected", device=device_id, control=control, reason=result.error)
            payload = payloads.encode({"id": command_id, "control": control, **result._asdict()})
            self.connection.send(f"{self._base}/{device_id}/result", payload)

        try:
            unwrapped = commands.unwrap(message.payload)
            command_id = unwrapped.get("id")
            if message.retained:
                raise Rejected(
                    "a retained command may be old, so it is not run; send it without retain"
                )
            if device_id not in self._commanders:
                raise Rejected(
                    f"there is no such device; choose from {', '.join(self._commanders)}"
                )
            command = commands.parse(control, unwrapped)
        except Rejected as error:
            reply(Result.of(error))
        else:
            self._commanders[device_id].submit(command, reply)

    def _on_info(self, message: Message) -> None:
        """Finds departed devices that a lost state file cannot name, and other daemons."""
        device_id = message.topic.split("/")[-2]
        if device_id in self._removed or (message.retained and device_id in self._commanders):
            return
        with contextlib.suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            info = msgspec.json.decode(message.payload, type=_Info)
            if info.publisher != self._store.owner:
                self._warn_of_another(device_id)
            elif device_id not in self._commanders:
                keys = ["time", *info.fields, *info.controls]
                self._remove(device_id, keys, range(len(keys) // _FEWEST_ON_A_PAGE + 1))

    def _warn_of_another(self, device_id: str) -> None:
        if not self._has_met_another:
            self._has_met_another = True
            log.warning(
                f"another sunwire has published below {self._base}/, and its devices are left "
                "alone; if it still runs, give each daemon a `base_topic` of its own",
                other_device=device_id,
            )

    def _on_last_state(self, message: Message) -> None:
        if commander := self._commanders.get(message.topic.split("/")[-2]):
            with contextlib.suppress(msgspec.DecodeError, UnicodeError, RecursionError):
                commander.device.recall(msgspec.json.decode(message.payload, type=dict[str, Any]))

    def _on_settings(self, message: Message) -> None:
        """Clears what is left from a time of installer access."""
        commander = self._commanders.get(message.topic.split("/")[-2])
        if message.retained and commander and commander.device.access != "installer":
            self.connection.retain(message.topic, b"")

    def _on_old_value(self, message: Message) -> None:
        """Clears what is left from a time of value topics, which would pass for live."""
        if message.retained and message.topic.split("/")[-3] in self._commanders:
            self.connection.retain(message.topic, b"")

    def _on_birth(self, message: Message) -> None:
        if message.payload == ONLINE and not message.retained:
            self.connection.restore()

    def _remove(self, device_id: str, keys: Iterable[str], pages: Iterable[int]) -> None:
        self._removed.add(device_id)
        if moving := self._moving.pop(device_id, None):
            moving.cancel()
        for page in {0, *pages} if self._discovers else ():
            self.connection.retain(self._discovery.topic(device_id, page), b"", only_changes=True)
        values = [f"state/{key}" for key in keys if self._has_value_topics and key.isidentifier()]
        for suffix in (*_RETAINED, *values):
            self.connection.retain(f"{self._base}/{device_id}/{suffix}", b"", only_changes=True)
