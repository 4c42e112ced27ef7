"""What is remembered of a device, so that it can be described before it answers."""

from msgspec import Struct, field

from sunwire.schema.device import Identity


class DeviceMemory(Struct, omit_defaults=True):
    """A section of the device's record."""

    driver: str = ""
    identity: Identity | None = None
    keys: list[str] = []  # All that it has ever delivered.
    # A migration marks keys that an older version may have invented. They go unless the next poll
    # delivers them.
    keys_to_confirm: list[str] = field(default_factory=list, name="doubted")
    asleep: bool = False  # It was idle when it last fell silent.
