"""What a scan has found, as tables that can be appended to the configuration."""

import contextlib
import os
import re
import socket
import sys
from collections.abc import Iterator
from functools import cache
from itertools import count
from pathlib import Path

from sunwire import drivers
from sunwire.cli.common import toml_table
from sunwire.cli.scanning.search import Found
from sunwire.config.devices import load_devices
from sunwire.config.load import find
from sunwire.line.line import Port
from sunwire.line.serial import SerialPort
from sunwire.schema.device import INVERTERS
from sunwire.schema.errors import ConfigError
from sunwire.schema.fields import Values
from sunwire.tomlfile.checking import Checker
from sunwire.tomlfile.reading import read_table

STABLE_NAMES = Path("/dev/serial/by-id")
_STDOUT = Path("/proc/self/fd/1")


class Existing:
    """The configuration that the output will join. It may well have mistakes."""

    def __init__(self, given: str | None) -> None:
        tables: Values = {}
        checker = Checker(Path())
        if path := _destination(given):
            try:
                checker = Checker(path)
                tables = checker.lowered("", read_table(path))
            except ConfigError as error:
                print(f"{error}\nSo ids that it has may be repeated.", file=sys.stderr)
        devices, ids = load_devices(checker, tables.get("devices", {}))
        self.ids, self.has_site = {each.lower() for each in ids}, "site" in tables
        self._devices = devices

    def name_of(self, found: Found) -> str | None:
        family = drivers.family(found.sweep.driver)
        options = family.prepare(family.options(**found.options), Path())
        for name, each in self._devices.items():
            own = (each.table.unit, drivers.family(each.table.driver).subaddress(each.options))
            is_alike = own == (found.unit, family.subaddress(options))
            if is_alike and _addresses(each.port) & _addresses(found.sweep.port):
                return name
        return None


def _destination(given: str | None) -> Path | None:
    with contextlib.suppress(OSError):
        if not given and _STDOUT.is_file() and _STDOUT.stat().st_size:  # scan >> file
            if b"\0" in _STDOUT.read_bytes():
                raise ConfigError(
                    f"{_STDOUT.readlink()} is in UTF-16 or UTF-32, and appending would break it; "
                    "save it as UTF-8 first"
                )
            return _STDOUT.readlink()
    with contextlib.suppress(ConfigError):
        if os.path.lexists(path := find(given)):
            return path
    return None


@cache
def _addresses(port: Port) -> set[object]:
    """A host may be configured by its name, and found by its number."""
    with contextlib.suppress(OSError, UnicodeError):
        if not isinstance(port, SerialPort):
            return {port.key, *(each[-1] for each in socket.getaddrinfo(port.host, port.port))}
    return {port.key}


def tables(everything: list[Found], existing: Existing) -> Iterator[str]:
    taken, kinds = {*existing.ids}, dict[str, str]()
    for found in everything:
        kind, name = found.identity.kind, existing.name_of(found)
        names = (kind if number == 1 else f"{kind}_{number}" for number in count(1))
        taken.add(device_id := name or next(each for each in names if each not in taken))
        kinds[device_id] = kind
        text = toml_table(f"devices.{device_id}", _table(found), found.description)
        if name:
            yield f"# Already configured as `{name}`:\n" + re.sub(r"(?m)^(?=[^#\n])", "# ", text)
        else:
            yield text + '# access = "control"  # lets commands through\n' * (kind in INVERTERS)
    meters = [name for name, kind in kinds.items() if kind == "meter"]
    if not existing.has_site and {*kinds.values()} & {"meter", *INVERTERS}:
        meter = {"grid_meter": meters[0]} if len(meters) == 1 else {}
        hint = (
            f'# grid_meter = "{meters[0]}"  # the one at the grid connection\n'
            if meters[1:]
            else ""
        )
        yield toml_table("site", meter, "Totals, and the counters for an energy dashboard") + hint


def _table(found: Found) -> Values:
    driver, port, framing = found.sweep
    table: Values = {"driver": driver}
    if found.identity.model:
        table["name"] = found.identity.model
    if isinstance(port, SerialPort):
        aliases = (str(each) for each in STABLE_NAMES.glob("*") if str(each.resolve()) == port.key)
        table |= {"serial": next(aliases, port.path), "baudrate": port.baudrate}
        table |= {"parity": port.parity} if port.parity != "none" else {}
        table |= {"rs485_rts": True} if port.has_rts else {}
    else:
        table |= {"host": port.host, "port": port.port}
        table |= {"framing": framing} if framing != drivers.family(driver).framing else {}
    return table | {"unit": found.unit} | found.options
