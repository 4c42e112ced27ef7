"""The optional topic for each value, `<device>/state/<key>`."""

from collections.abc import Iterable

from sunwire.mqtt import payloads
from sunwire.mqtt.client import Client
from sunwire.polling.device import Device


class ValueTopics:
    def __init__(self, client: Client, base: str, is_enabled: bool) -> None:
        self.is_enabled = is_enabled
        self._client = client
        self._base = base
        self._published_keys: dict[str, tuple[str, ...]] = {}  # The key is the device's id.

    def describe(self, device: Device) -> None:
        """Clears the topics of keys that the device no longer has."""
        if self.is_enabled:
            for key in set(self._published_keys.get(device.id, ())) - set(device.keys):
                self._client.retain(self._topic(device.id, key), b"")
            self._published_keys[device.id] = device.keys

    def update(self, device: Device) -> None:
        if self.is_enabled:
            for key in device.keys:
                payload = payloads.bare(device.state.get(key))
                self._client.retain(self._topic(device.id, key), payload, only_changes=True)

    def clear(self, device_id: str, earlier_keys: Iterable[str]) -> None:
        """Clears a device's topics of this run, and those of an earlier run's keys."""
        keys = ["time", *earlier_keys, *self._published_keys.pop(device_id, ())]
        if not self.is_enabled:
            return
        for key in keys:
            # A key may have come from the broker, and must not put a wildcard into a topic.
            if key.isidentifier():
                self._client.retain(self._topic(device_id, key), b"", only_changes=True)

    def _topic(self, device_id: str, key: str) -> str:
        return f"{self._base}/{device_id}/state/{key}"
