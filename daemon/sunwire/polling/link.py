"""A device's driver, made from its configuration."""

from collections.abc import Callable
from typing import Any

from sunwire import drivers
from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Driver, Link, Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device


def create_driver(
    config: DeviceConfig,
    line: Line,
    device: Device,
    purpose: Purpose,
    last_sent: Callable[[str], Any] = lambda control: None,
) -> Driver:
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
    )
    return drivers.family(table.driver).create(link, config.options)
