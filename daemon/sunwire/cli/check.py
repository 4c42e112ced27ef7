import os
import sys
from argparse import Namespace
from pathlib import Path

from sunwire import drivers
from sunwire.cli.common import columns
from sunwire.config.load import find, load
from sunwire.config.model import Config, DeviceConfig, ServedUnit
from sunwire.line.serial import SerialPort
from sunwire.schema.errors import ConfigError
from sunwire.service import confinement, plan


async def run(args: Namespace) -> int:
    path = find(args.config)
    if "MAINPID" in os.environ:  # the ExecReload of 0.2.0's unit, which lacks the credentials
        load(path, with_password=False)
        return 0
    config = load(path)
    plan.verify(config)
    _check_for_the_service(config, path)
    print(f"{path} is valid.\n")
    secure = ", TLS" if config.mqtt.tls else ""
    print(f"Broker {config.mqtt!r}{secure}, topics below {config.mqtt.base_topic}/")
    for bus in config.buses:
        print(f"Bus {bus[0].port} ({_medium(bus[0])})")
        print(columns([_row(device) for device in bus]))
    if site := config.site:
        print(
            f"Site, grid reading from {site.table.grid_meter or site.table.grid_topic or 'nowhere'}"
        )
        if limit := site.export_limit:
            print(f"  export limit {limit.limit:g} W on {', '.join(limit.devices)}")
    if server := config.server:
        peers = ", ".join(map(str, server.allow)) if server.allow else "anyone"
        print("Modbus server on {}:{}, for {}".format(*server.address, peers))
        print(columns([_served(number, unit) for number, unit in server.units.items()]))
    if config.http:
        print("Status page on {}:{}".format(*config.http))
    return 0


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
    return (
        "Modbus TCP"
        if protocol == "Modbus" and device.framing == "tcp"
        else f"{protocol} through a gateway"
    )


def _served(number: int, unit: ServedUnit) -> list[str]:
    role = f"as {unit.role}" if unit.role else "with control" if unit.control else ""
    return [f"  unit {number}", unit.device, role]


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
