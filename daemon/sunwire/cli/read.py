import asyncio
import sys
from argparse import Namespace

import msgspec

from sunwire.cli.common import chosen, columns, shown
from sunwire.config.load import find, load
from sunwire.config.model import DeviceConfig, by_bus
from sunwire.drivers.base import Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device
from sunwire.polling.memory import Memory
from sunwire.polling.poller import create_driver
from sunwire.polling.tracker import Tracker
from sunwire.schema.errors import DeviceError


async def run(args: Namespace) -> int:
    config = load(find(args.config), with_password=False)
    wanted = chosen(config, args.devices) or config.devices
    buses = await asyncio.gather(*(_read_bus(bus, args) for bus in by_bus(wanted)))
    by_id = {device.id: device for bus in buses for device in bus}
    devices = [by_id[each] for each in wanted]
    if args.json:
        states = msgspec.json.encode({device.id: device.state for device in devices})
        print(msgspec.json.format(states).decode())
    elif answered := [_table(device) for device in devices if not device.error]:
        print("\n\n".join(answered))
    for device in devices:
        if device.error:
            print(f"{device.id}: {device.error}", file=sys.stderr)
    return any(device.error for device in devices)


async def _read_bus(bus: list[DeviceConfig], args: Namespace) -> list[Device]:
    line = Line(bus[0].port, trace=args.trace)
    try:
        return [await _read(config, line, args.all) for config in bus]
    finally:
        line.close()


async def _read(config: DeviceConfig, line: Line, everything: bool) -> Device:
    # Looking at the settings needs no permission: this command never writes.
    access = "installer" if everything else config.table.access
    device = Device(config.id, config.name, config.table.interval, access, ())
    driver = create_driver(config, line, device, Purpose.ONCE)
    tracker = Tracker(device, Memory(), 0, config.table.invert)
    try:
        tracker.identified(await driver.identify())
        reading = await driver.read()
        line.check_doubts(0)
        device.state = tracker.answered(reading, 0)
        if everything:
            device.state |= await driver.read_all()
    except DeviceError as error:
        device.state, device.error = tracker.silent(), str(error)
    return device


def _table(device: Device) -> str:
    identity = device.identity
    assert identity
    about = [identity.manufacturer, identity.model]
    if identity.serial_number:
        about.append(f"(serial number {identity.serial_number})")
    units = {key: field.unit for key, field in device.fields.items()}
    units |= {name: control.unit for name, control in device.controls.items()}
    rows = [[f"  {key}", shown(value, units.get(key))] for key, value in device.state.items()]
    return f"{device.id}: {' '.join(filter(None, about))}\n{columns(rows)}"
