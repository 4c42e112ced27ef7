import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from sunwire import drivers
from sunwire.cli import dead_ends
from sunwire.cli.common import columns, shown
from sunwire.config.load import find, load
from sunwire.config.model import Config, DeviceConfig, Entry, ServedUnit, ServerConfig, SiteConfig
from sunwire.config.schedule import DAYS
from sunwire.line.serial import SerialPort
from sunwire.listening import address_text
from sunwire.schedule import conflicts
from sunwire.schema.errors import ConfigError
from sunwire.service import confinement, plan


async def run(args: Namespace) -> int:
    path = find(args.config)
    if "MAINPID" in os.environ:  # This is the ExecReload of 0.2.0's unit, which has no credentials.
        load(path, with_password=False)
        return 0
    config = load(path)
    plan.verify(config)
    _check_for_the_service(config, path)
    print(f"{path} is valid.\n")
    _print_summary(config)
    warnings = [*dead_ends.warnings(config), *conflicts.warnings(config)]
    if warning := confinement.setup_rights_warning(path, config.has_setup):
        warnings.append(f"http.setup: {warning}")
    for warning in warnings:
        print(f"Warning: {path}: {warning}", file=sys.stderr)
    return 0


def _print_summary(config: Config) -> None:
    secure = ", TLS" if config.mqtt.tls else ""
    print(f"Broker {config.mqtt!r}{secure}, topics below {config.mqtt.base_topic}/")
    for bus in config.buses:
        print(f"Bus {bus[0].port} ({_medium(bus[0])})")
        print(columns([_row(device) for device in bus]))
    if config.site:
        _print_site(config.site)
    if config.schedule:
        _print_schedule(config.schedule)
    if config.server:
        _print_server(config.server)
    if config.page:
        with_setup = ", with set-up" if config.has_setup else ""
        print(f"Status page on {address_text(config.page.address)}{with_setup}")


def _print_site(site: SiteConfig) -> None:
    source = site.table.grid_meter or site.table.grid_topic or "nowhere"
    print(f"Site, grid reading from {source}")
    for each in site.table.pv_topics:
        print(f"  PV power from {each.topic}")
    if limit := site.export_limit:
        print(f"  export limit {limit.limit:g} W on {', '.join(limit.devices)}")


def _print_schedule(entries: Sequence[Entry]) -> None:
    print(f"Schedule, in local time; it is {datetime.now().astimezone():%A %H:%M %Z} now")
    print(columns([_entry_row(entry) for entry in entries]))


def _entry_row(entry: Entry) -> list[str]:
    days = " ".join(DAYS[day][:3] for day in entry.days)
    settings = ", ".join(f"{name} {shown(value)}" for name, value in entry.settings.items())
    return [
        f"  {entry.id}",
        f"{entry.start:%H:%M} to {entry.end:%H:%M}",
        "every day" if len(entry.days) == len(DAYS) else days,
        entry.device,
        settings if entry.until_soc is None else f"{settings} until {entry.until_soc:g} %",
    ]


def _print_server(server: ServerConfig) -> None:
    peers = ", ".join(map(str, server.allow)) if server.allow else "anyone"
    print(f"Modbus server on {address_text(server.address)}, for {peers}")
    print(columns([_served(number, unit) for number, unit in server.units.items()]))


def _check_for_the_service(config: Config, path: Path) -> None:
    root = confinement.installed_below(path)
    if root and (problems := confinement.problems(config, root)):
        if not confinement.is_customised(root):
            raise ConfigError(*problems)
        print("Unless your changes to the unit allow it:", *problems, sep="\n", file=sys.stderr)


def _medium(device: DeviceConfig) -> str:
    protocol = drivers.family(device.table.driver).protocol
    if isinstance(device.port, SerialPort):
        return f"{protocol}, {device.port.settings}"
    if protocol == "Modbus" and device.framing == "tcp":
        return "Modbus TCP"
    if device.framing == "solarman":
        return "Modbus through a Solarman logger"
    if device.framing == "goodwe_udp":
        return "Modbus through a GoodWe dongle, over UDP"
    return f"{protocol} through a gateway"


def _served(number: int, unit: ServedUnit) -> list[str]:
    traits = {
        f"as {unit.role}": unit.role,
        f"model {unit.model}": unit.model,
        "with control": unit.control,
        "with battery control": unit.battery_control,
    }
    return [f"  unit {number}", unit.device, ", ".join(text for text in traits if traits[text])]


def _row(device: DeviceConfig) -> list[str]:
    table = device.table
    return [
        f"  {device.id}",
        table.driver,
        f"unit {table.unit}",
        f"every {table.interval:g} s",
        f"access {table.access}",
        table.name or "",
    ]
