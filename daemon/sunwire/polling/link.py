"""A device's driver, made from its configuration."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from sunwire import drivers
from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Driver, Link, Purpose, S
from sunwire.line.line import Line
from sunwire.polling.device import Device
from sunwire.schema.overwritten import Overwritten

Records = Callable[[], Iterable[Overwritten]]


@dataclass(frozen=True, slots=True)
class _UnitMemory:
    """It is that of whichever unit answers for the device at the time."""

    device: Device
    overwritten: Records

    def section(self, kind: type[S]) -> S:
        return self.device.record.unit.section(kind)

    def count_write(self) -> None:
        self.device.health.writes += 1


def link_to(
    config: DeviceConfig,
    line: Line,
    device: Device,
    purpose: Purpose,
    last_sent: Callable[[str], Any] = lambda control: None,
    overwritten: Records = tuple,
) -> Link:
    """A driver that is only for one reading needs nothing of what the commands have left."""
    table = config.table
    return Link(
        line,
        table.unit,
        config.framing,
        table.timeout,
        table.pause,
        device.access,
        purpose,
        device.report,
        table.interval,
        last_sent,
        memory=_UnitMemory(device, overwritten),
    )


def create_driver(config: DeviceConfig, link: Link) -> Driver:
    return drivers.family(config.table.driver).create(link, config.options)
