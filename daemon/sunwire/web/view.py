"""What the page sees of the daemon. A reload replaces its parts, so no view may be kept."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sunwire.config.model import Config
from sunwire.control.commander import Commander
from sunwire.energy.counter import CounterCheck
from sunwire.polling.device import Device
from sunwire.polling.overview import OwnDevices
from sunwire.polling.poller import Poller


class Broker(NamedTuple):
    is_connected: bool = False
    trouble: str | None = None  # It follows "the broker", and names no address.


@dataclass(frozen=True)
class View:
    """The defaults are those of a daemon that has started from a file with mistakes."""

    config: Config
    problems: Sequence[str]  # Those of the file when it was last read.
    pollers: Sequence[Poller] = ()
    own: OwnDevices = field(default_factory=OwnDevices)
    commanders: Mapping[str, Commander] = field(default_factory=dict)
    broker: Broker = field(default_factory=Broker)
    state_trouble: str | None = None
    counter_check: CounterCheck = CounterCheck.PENDING
    is_healthy: Callable[[], bool] = lambda: False

    @property
    def is_whole(self) -> bool:
        """It is not while a reload has taken parts down."""
        has_site = self.config.site is None or self.own.site is not None
        return has_site and len(self.pollers) == len(self.config.devices)

    @property
    def devices(self) -> list[Device]:
        return [*(poller.device for poller in self.pollers), *filter(None, self.own)]
