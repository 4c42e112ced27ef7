"""What is remembered of a device, so that it can be described before it answers."""

from msgspec import Struct

from sunwire.schema.device import Identity


class DeviceMemory(Struct, omit_defaults=True):
    """A section of the device's record."""

    driver: str = ""
    identity: Identity | None = None
    keys: list[str] = []  # that it has ever delivered
    doubted: list[str] = []  # keys that go unless the next poll delivers them
    asleep: bool = False
