"""A device's driver, made from its configuration."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from sunwire import drivers
from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Driver, Link, Purpose, S
from sunwire.line.line import Line
from sunwire.polling.device import Device

Save = Callable[[], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class _UnitMemory:
    """It is that of whichever unit answers for the device at the time."""

    device: Device
    save_state: Save | None

    def section(self, kind: type[S]) -> S:
        return self.device.record.unit.section(kind)

    async def save(self) -> None:
        if self.save_state:
            await self.save_state()

    def count_write(self) -> None:
        self.device.health.writes += 1


def create_driver(
    config: DeviceConfig,
    line: Line,
    device: Device,
    purpose: Purpose,
    last_sent: Callable[[str], Any] = lambda control: None,
    save: Save | None = None,
) -> Driver:
    """`save` writes the state file. A driver that only reads needs none."""
    table = config.table
    link = Link(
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
        memory=_UnitMemory(device, save),
    )
    return drivers.family(table.driver).create(link, config.options)
