"""Clearing retained topics that no longer hold, since they would pass for live ones for ever.

The owner removes `barn` from the configuration. Its record is still in the state file, so its
topics and its discovery are cleared. If that file is lost too, `barn` is found by its retained
`info`, which names this daemon as its publisher. Another daemon's devices are left alone.
"""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
import structlog

from sunwire.control.commander import Commander
from sunwire.mqtt.announcer import Announced, Announcer
from sunwire.mqtt.client import Client
from sunwire.mqtt.incoming import Message
from sunwire.mqtt.last_states import UNREADABLE
from sunwire.mqtt.value_topics import ValueTopics
from sunwire.polling.memory import DeviceMemory
from sunwire.state.records import DeviceRecord
from sunwire.state.store import Store

_RETAINED = ("availability", "info", "state", "settings", "claims")
# A full page of discovery has at least so many entities, which bounds how many pages a device has.
_FEWEST_ON_A_PAGE = 80

log = structlog.get_logger()


class _Info(msgspec.Struct):
    """A message on an `info` topic that lacks one of the first three is not sunwire's."""

    kind: str
    fields: dict[str, Any]
    controls: dict[str, Any]
    publisher: str | None = None


class _Topics(msgspec.Struct, omit_defaults=True):
    """A section of the device's record."""

    is_cleared: bool = False  # It has left the configuration, and the broker has been told.


class Cleanup:
    def __init__(
        self,
        client: Client,
        base: str,
        store: Store,
        commanders: Mapping[str, Commander],
        announcer: Announcer,
        value_topics: ValueTopics,
    ) -> None:
        self._client = client
        self._base = base
        self._store = store
        self._commanders = commanders  # Each device that runs has one.
        self._announcer = announcer
        self._value_topics = value_topics
        self._cleared_ids: set[str] = set()
        self._has_cleared = asyncio.Event()
        self._has_met_another_daemon = False

    async def run(self) -> None:
        """Notes in the records what has been cleared, but only once publishing has begun.

        Otherwise a restart during an outage of the broker would not know what is left to clear.
        """
        while True:
            await self._has_cleared.wait()
            await self._client.publishing.wait()
            self._has_cleared.clear()
            self._note_cleared()

    def clear_outdated(self) -> None:
        """Clears the topics of devices that have left, and discovery that is outdated."""
        self._cleared_ids -= self._commanders.keys()
        for record in self._store.devices.values():
            topics = record.section(_Topics)
            if record.id in self._commanders:
                topics.is_cleared = False
            elif not topics.is_cleared and record.id not in self._cleared_ids:
                self._clear_recorded(record)
            self._announcer.withdraw_outdated(record)
        self._has_cleared.set()

    def take_info(self, message: Message) -> None:
        """Finds departed devices that a lost state file cannot name, and other daemons."""
        device_id = message.topic.split("/")[-2]
        is_configured = self._is_configured(device_id)
        if device_id in self._cleared_ids or (message.retained and is_configured):
            return
        with contextlib.suppress(*UNREADABLE):
            info = msgspec.json.decode(message.payload, type=_Info)
            if info.publisher != self._store.owner:
                self._warn_of_another_daemon(device_id)
            elif not is_configured:
                self._clear_unrecorded(device_id, info)

    def take_settings(self, message: Message) -> None:
        """Clears what is left from a time of installer access."""
        commander = self._commanders.get(message.topic.split("/")[-2])
        if message.retained and commander and commander.device.access != "installer":
            self._client.retain(message.topic, b"")

    def take_claims(self, message: Message) -> None:
        """Clears what is left from a time of more than read access."""
        commander = self._commanders.get(message.topic.split("/")[-2])
        if message.retained and commander and commander.device.access == "read":
            self._client.retain(message.topic, b"")

    def take_old_value(self, message: Message) -> None:
        """Clears what is left from a time of value topics."""
        if message.retained and message.topic.split("/")[-3] in self._commanders:
            self._client.retain(message.topic, b"")

    def _is_configured(self, device_id: str) -> bool:
        """This asks the record, since a device that a reload is rebuilding has no commander."""
        record = self._store.devices.get(device_id)
        return record is not None and record.tag.left_at is None

    def _warn_of_another_daemon(self, device_id: str) -> None:
        if not self._has_met_another_daemon:
            self._has_met_another_daemon = True
            log.warning(
                f"another sunwire has published below {self._base}/, and its devices are left "
                "alone; if it still runs, give each daemon a `base_topic` of its own",
                other_device=device_id,
            )

    def _clear_recorded(self, record: DeviceRecord) -> None:
        self._announcer.withdraw(record)
        keys = [*record.section(DeviceMemory).keys, *record.section(Announced).entities]
        self._clear_topics(record.id, keys)

    def _clear_unrecorded(self, device_id: str, info: _Info) -> None:
        keys = ["time", *info.fields, *info.controls]
        pages = range(len(keys) // _FEWEST_ON_A_PAGE + 1)
        self._announcer.withdraw_unrecorded(device_id, pages)
        self._clear_topics(device_id, keys)

    def _clear_topics(self, device_id: str, keys: Iterable[str]) -> None:
        self._cleared_ids.add(device_id)
        for suffix in _RETAINED:
            self._client.retain(f"{self._base}/{device_id}/{suffix}", b"", only_changes=True)
        self._value_topics.clear(device_id, keys)

    def _note_cleared(self) -> None:
        for record in self._store.devices.values():
            if record.id in self._cleared_ids:
                record.section(_Topics).is_cleared = True
                record.section(Announced).forget()
            self._announcer.note_withdrawn(record)
