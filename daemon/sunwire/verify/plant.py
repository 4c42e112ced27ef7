"""What a verification is given of a plant that is being polled."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from sunwire.config.model import Config
from sunwire.control.commander import Commander
from sunwire.polling.device import Device, Observer
from sunwire.schema.fields import Values
from sunwire.state.store import Store


@dataclass(frozen=True)
class Plant:
    config: Config  # As it was when the verification began.
    present_config: Callable[[], Config]
    commanders: Mapping[str, Commander]  # A reload replaces them, so none may be kept.
    observers: list[Observer]  # The devices tell these.
    store: Store
    dump: Callable[[str], Awaitable[Values | None]]  # It gives None if a device has no dump now.
    is_daemon: bool  # It goes on after a verification, and so ends what is left of a trial.

    def device(self, device_id: str) -> Device | None:
        commander = self.commanders.get(device_id)
        return commander.device if commander else None
