"""A configured device's poller and commander, and the dump that a verification asks of it."""

from collections.abc import Mapping, Sequence

from sunwire.config.model import DeviceConfig
from sunwire.control.commander import Commander
from sunwire.control.ledger import ledger_of
from sunwire.control.policy import Policy
from sunwire.drivers.base import Purpose
from sunwire.polling.bus import Bus
from sunwire.polling.device import Device, Observer
from sunwire.polling.inspection import inspect
from sunwire.polling.poller import Fleet, Poller
from sunwire.schema.errors import ConfigError
from sunwire.schema.fields import Values


def build_device(
    config: DeviceConfig,
    bus: Bus,
    fleet: Fleet,
    observers: Sequence[Observer],
    purpose: Purpose = Purpose.POLL,
) -> tuple[Poller, Commander]:
    table = config.table
    record = fleet.store.device(config.id)
    device = Device(config.id, config.name, table.interval, table.access, observers, record)
    poller = Poller(
        config,
        device,
        bus,
        fleet,
        lambda name: ledger_of(device).asked.get(name),
        lambda: ledger_of(device).records(),
        purpose,
    )
    policy = Policy(device, table.expire_after, table.fallback)
    return poller, Commander(policy, fleet.store, poller.actuator)


async def dump_of(pollers: Mapping[str, Poller], name: str) -> Values | None:
    poller = pollers.get(name)
    if poller is None:
        return None
    try:
        report = await inspect(poller.config, poller.bus.line, "dump", poller.device)
    except ConfigError:  # Its family has no dump.
        return None
    return None if report.error else report.values
