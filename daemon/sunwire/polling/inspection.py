"""One look at a device, for `sunwire read` and `sunwire dump`. Nothing here writes."""

from typing import Literal

from msgspec import Struct

from sunwire import __version__, drivers
from sunwire.config.model import DeviceConfig
from sunwire.drivers.base import Driver, Link, Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device
from sunwire.polling.link import create_driver, link_to
from sunwire.polling.state_builder import StateBuilder
from sunwire.schema.device import Identity
from sunwire.schema.errors import DeviceError, Unrecognised
from sunwire.schema.fields import Values
from sunwire.state.records import UnitRecord

Look = Literal["read", "all", "dump"]


class Report(Struct):
    values: Values  # They are a state, or a capture.
    error: str | None = None
    identity: Identity | None = None
    units: dict[str, str | None] = {}


async def inspect(
    config: DeviceConfig, line: Line, look: Look, polled: Device | None = None
) -> Report:
    """`polled` is the same device in a running daemon. If that is silent, only a dump is tried.

    A device that is not recognised counts as silent, and its dump is the one that is most needed.
    """
    silence = polled.error if polled and not polled.online else None
    # Looking at the settings needs no permission.
    access = "installer" if look == "all" else config.table.access
    device = Device(config.id, config.name, config.table.interval, access, ())
    if polled:
        # Some controls read by what the driver remembers. This look must change only a copy.
        device.record.unit = UnitRecord(polled.record.unit.to_json(), lambda: None)
    link = link_to(config, line, device, Purpose.ONCE)
    driver = create_driver(config, link)
    # One look needs no clock, so its time is always 0.
    states = StateBuilder(device, 0, invert=config.table.invert, adds_up=False)
    double_replies = line.double_replies
    try:
        if look == "dump":
            return Report(await _dump(config, link, driver))
        if silence:
            raise DeviceError(silence)
        states.identified(await driver.identify(), 0)
        reading = await driver.read()
        line.check_double_replies(double_replies)
        state = states.answered(reading, 0)
        if look == "all":
            state |= await driver.read_all()
    except DeviceError as error:
        return Report(states.silent(), str(error))
    units = {key: field.unit for key, field in device.fields.items()}
    units |= {name: control.unit for name, control in device.controls.items()}
    return Report(state, None, device.identity, units)


async def _dump(config: DeviceConfig, link: Link, driver: Driver) -> Values:
    table = config.table
    head: Values = {"sunwire_version": __version__, "driver": table.driver, "unit": table.unit}
    subaddress = drivers.family(table.driver).subaddress(config.options)
    if isinstance(subaddress, int):
        head["subdevice"] = subaddress + 1
    try:
        await driver.recognise()
        return head | await driver.dump()
    except Unrecognised:
        from sunwire.drivers.register_map import stranger  # It loads every built-in map.

        chosen = config.options if table.driver == "register_map" else None
        return head | await stranger.dump(link, chosen)
