"""One reading of a device that has not been added yet. Nothing here writes."""

import contextlib
from dataclasses import replace

from sunwire.config.devices import load_devices
from sunwire.config.editing import table_at
from sunwire.config.model import DeviceConfig
from sunwire.line.line import Line
from sunwire.line.network import NetworkPort
from sunwire.polling.inspection import inspect
from sunwire.schema import fields
from sunwire.schema.fields import Rank, Values
from sunwire.setup import reach
from sunwire.setup.edits import AddDevices, NewDevice
from sunwire.setup.host import Host
from sunwire.setup.scanning import polled_ports
from sunwire.setup.settings import Settings
from sunwire.tomlfile.checking import Checker

_ALSO_SHOWN = ("ac_voltage", "ac_frequency")


async def preview(host: Host, settings: Settings, device: NewDevice) -> Values:
    config = await _as_configured(host, settings, device)
    port = config.port
    if isinstance(port, NetworkPort):
        port = replace(port, host=await reach.private_address(port.host))
    with contextlib.ExitStack() as stack:
        if neighbours := (await polled_ports(host)).get(port.key):
            line = neighbours[0].bus.line
        else:
            line = stack.enter_context(contextlib.closing(Line(port)))
        report = await inspect(config, line, "read")
    if report.identity is None:
        return {"error": report.error}
    return {
        "kind": report.identity.kind,
        "model": report.identity.full_model,
        "serial_number": report.identity.serial_number,
        "values": [
            {"key": key, "label": field.label, "unit": field.unit, "value": value}
            for key, value in report.values.items()
            if (field := report.identity.own_fields.get(key) or fields.lookup(key))
            if field.rank is Rank.MAIN or key in _ALSO_SHOWN or report.identity.kind == "sensor"
        ],
    }


async def _as_configured(host: Host, settings: Settings, device: NewDevice) -> DeviceConfig:
    """It is checked together with the others, since it may have to share a bus with them."""
    draft = settings.draft()
    await AddDevices([device]).make(draft, host.view())
    settings.check_limits(draft)
    checker = Checker(settings.file)
    devices, _ = load_devices(checker, table_at(draft.document.tables, "devices"))
    own_table = ["devices", device.id]
    checker.problems = [it for it in checker.problems if it.where.split(".")[:2] == own_table]
    checker.finish()
    return devices[device.id]
