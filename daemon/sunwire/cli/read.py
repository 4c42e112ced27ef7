import asyncio
import sys
from argparse import Namespace

import msgspec

from sunwire.cli.common import chosen, columns, shown
from sunwire.cli.inspect_device import inspect_bus
from sunwire.config.load import find, load
from sunwire.config.model import DeviceConfig, by_bus
from sunwire.polling.inspection import Look, Report


async def run(args: Namespace) -> int:
    config = load(find(args.config), with_password=False)
    wanted = chosen(config, args.devices) or config.devices
    reports = await _inspect(wanted, "all" if args.all else "read", args.trace)
    if args.json:
        _print_json(reports)
    else:
        _print_tables(reports)
    errors = {name: report.error for name, report in reports.items() if report.error}
    for name, error in errors.items():
        print(f"{name}: {error}", file=sys.stderr)
    return 1 if errors else 0


async def _inspect(devices: dict[str, DeviceConfig], look: Look, trace: bool) -> dict[str, Report]:
    """All buses at once. The reports are in the order of `devices`."""
    buses = await asyncio.gather(*(inspect_bus(bus, look, trace) for bus in by_bus(devices)))
    by_id = {name: report for bus in buses for name, report in bus.items()}
    return {name: by_id[name] for name in devices}


def _print_json(reports: dict[str, Report]) -> None:
    states = msgspec.json.encode({name: report.values for name, report in reports.items()})
    print(msgspec.json.format(states).decode())


def _print_tables(reports: dict[str, Report]) -> None:
    tables = [_table(name, report) for name, report in reports.items() if not report.error]
    if tables:
        print("\n\n".join(tables))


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
