import asyncio
import sys
from argparse import Namespace

import msgspec

from sunwire.cli.common import chosen, columns, shown
from sunwire.cli.inspect_device import inspect_bus
from sunwire.config.load import find, load
from sunwire.config.model import by_bus
from sunwire.polling.inspection import Look, Report


async def run(args: Namespace) -> int:
    config = load(find(args.config), with_password=False)
    wanted = chosen(config, args.devices) or config.devices
    look: Look = "all" if args.all else "read"
    buses = await asyncio.gather(*(inspect_bus(bus, look, args.trace) for bus in by_bus(wanted)))
    by_id = {name: report for bus in buses for name, report in bus.items()}
    reports = {name: by_id[name] for name in wanted}
    if args.json:
        states = msgspec.json.encode({name: report.values for name, report in reports.items()})
        print(msgspec.json.format(states).decode())
    elif answered := [_table(name, each) for name, each in reports.items() if not each.error]:
        print("\n\n".join(answered))
    for name, report in reports.items():
        if report.error:
            print(f"{name}: {report.error}", file=sys.stderr)
    return any(report.error for report in reports.values())


def _table(name: str, report: Report) -> str:
    identity = report.identity
    assert identity
    about = [identity.manufacturer, identity.model]
    if identity.serial_number:
        about.append(f"(serial number {identity.serial_number})")
    rows = [
        [f"  {key}", shown(value, report.units.get(key))] for key, value in report.values.items()
    ]
    return f"{name}: {' '.join(filter(None, about))}\n{columns(rows)}"
