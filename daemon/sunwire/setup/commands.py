"""The owner's commands from the page. They take the same way as those from a topic."""

import asyncio
from typing import Any

from msgspec import Struct

from sunwire.config.model import SCHEDULE, SITE
from sunwire.control.claims import OWNER
from sunwire.control.commander import Commander
from sunwire.control.ledger import ledger_of
from sunwire.schema import commands
from sunwire.schema.commands import Command, Result
from sunwire.schema.controls import BATTERY_MODE
from sunwire.schema.errors import Rejected
from sunwire.schema.look import release_of
from sunwire.setup.edits import Text
from sunwire.setup.host import Host

_OF_THE_EXPORT_LIMIT = ("export_limit", "export_limit_enabled")


class Ending(Struct):
    device: Text
    control: Text


class Order(Ending):
    value: Text | float | bool
    seconds: Text | float | None = None
    until_soc: Text | float | None = None


async def give(host: Host, order: Order) -> Result:
    """Raises Rejected for what the page may not send."""
    device = _commander(host, order.device).device
    message: dict[str, Any] = {"value": order.value, "until_soc": order.until_soc}
    command = commands.parse(order.control, message | {"for": order.seconds})
    if order.control in device.controls and device.controls[order.control].access != "control":
        raise Rejected("the page has only the everyday controls; use `sunwire set`")
    is_own_setting = order.device == SCHEDULE or (
        order.device == SITE and order.control in _OF_THE_EXPORT_LIMIT
    )
    frees_battery = (order.control, order.value) == (BATTERY_MODE, "auto")
    if not (command.lifetime or is_own_setting or frees_battery):
        raise Rejected("say for how long, so that it ends by itself")
    return await _submit(host, order.device, command)


async def end(host: Host, ending: Ending) -> Result:
    """A timed command gives way to what was before it, and a lasting one to its release."""
    commander = _commander(host, ending.device)
    device = commander.device
    if device.access == "read":
        raise Rejected("allow control for this device first, or nothing can be put back")
    if commander.end_timed(ending.control):
        note = None if device.online else "it is put back as soon as the device answers"
        return Result("ok", note=note)
    group = ledger_of(device).groups.get(device.group_of(ending.control))
    members = {name: device.controls[name] for name in device.group_members(ending.control)}
    release = release_of(members)
    if not (release and group and any(claim.source == OWNER for claim in group.claims)):
        raise Rejected("no command of yours is running there")
    return await _submit(host, device.id, Command(release.control, release.value))


def _commander(host: Host, device_id: str) -> Commander:
    if commander := host.view().commanders.get(device_id):
        return commander
    raise Rejected(f"there is no device {device_id!r:.60} just now; load the page again")


async def _submit(host: Host, device_id: str, command: Command) -> Result:
    result: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
    host.submit(device_id, command, result.set_result)
    return await asyncio.shield(result)
