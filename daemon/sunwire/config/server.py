"""The `[modbus_server]` table."""

from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any

from sunwire import drivers
from sunwire.config.model import (
    MODBUS_PORT,
    DeviceConfig,
    ServedUnit,
    ServerConfig,
    ServerTable,
    SiteConfig,
    split_address,
)
from sunwire.tomlfile.checking import Checker, suggestion

_SERVER = "modbus_server"
_UNIT_IDS = [str(number) for number in range(256)]


def load_server(
    checker: Checker,
    raw: Any,
    devices: dict[str, DeviceConfig],
    ids: list[str],
    site: SiteConfig | None,
) -> ServerConfig | None:
    if (table := checker.convert(_SERVER, raw, ServerTable)) is None:
        return None
    if not table.units:
        checker.note(f"{_SERVER}.units", 'is empty; add a line such as 126 = { device = "roof" }')
    units = _units(checker, table, devices, ids, site)
    if table.allow is None and any(_takes_writes(unit) for unit in units.values()):
        checker.note(_SERVER, 'a unit has control, so say who may connect: allow = ["192.168.1.7"]')
    return ServerConfig(_address(checker, table.listen), _networks(checker, table.allow), units)


def _units(
    checker: Checker,
    table: ServerTable,
    devices: dict[str, DeviceConfig],
    ids: list[str],
    site: SiteConfig | None,
) -> dict[int, ServedUnit]:
    units = {}
    for number, given in table.units.items():
        where = f"{_SERVER}.units.{number if number.isprintable() else repr(number)}"
        if number not in _UNIT_IDS:
            checker.note(where, "is no unit id; write a number from 0 to 255")
        elif unit := checker.convert(where, given, ServedUnit):
            units[int(number)] = unit
            if problem := _control_problem(unit) or _device_problem(unit, devices, ids, site):
                checker.note(where, problem)
    return units


def _address(checker: Checker, listen: str) -> tuple[str, int]:
    try:
        return split_address(f"0.0.0.0:{listen}" if listen.isdecimal() else listen, MODBUS_PORT)
    except ValueError:
        checker.note(f"{_SERVER}.listen", 'must be an address and port such as "0.0.0.0:502"')
        return "", 0


def _networks(checker: Checker, allow: list[str] | None) -> list[IPv4Network | IPv6Network] | None:
    if allow is None:
        return None
    cure = 'list addresses or networks such as "192.168.1.7" or "192.168.1.0/24"'
    if not allow:
        checker.note(f"{_SERVER}.allow", f"lets nobody in; {cure}")
    networks = []
    for each in allow:
        try:
            networks.append(ip_network(each.strip(), strict=False))
        except ValueError:
            checker.note(f"{_SERVER}.allow", f"{each!r} is no address; {cure}")
    return networks


def _takes_writes(unit: ServedUnit) -> bool:
    return unit.control or unit.battery_control


def _control_problem(unit: ServedUnit) -> str | None:
    if unit.control and (unit.role not in (None, "pv") or unit.device == "site"):
        return "only an inverter that is served as itself or as pv takes `control`; remove it"
    if unit.battery_control and (unit.role or unit.device == "site"):
        return "only a hybrid that is served as itself takes `battery_control`; remove it"
    if unit.model and (unit.role in ("pv", "proxy") or _takes_writes(unit)):
        return "`model` is for a meter, or for an inverter that is served as one; remove it"
    if unit.min_write_interval and not _takes_writes(unit):
        return "`min_write_interval` goes with `control = true`; add that, or remove this"
    return None


def _device_problem(
    unit: ServedUnit, devices: dict[str, DeviceConfig], ids: list[str], site: SiteConfig | None
) -> str | None:
    if unit.device == "site":
        return _site_problem(unit, site)
    if unit.device not in ids:
        return f"there is no device {unit.device!r}; {suggestion(unit.device, ids)}"
    if unit.device not in devices:
        return None  # Its own table has a mistake, which is already noted.
    return _misfit(unit, devices[unit.device])


def _site_problem(unit: ServedUnit, site: SiteConfig | None) -> str | None:
    if unit.role == "proxy":
        return "`site` has no registers of its own; remove `as`"
    if unit.role == "pv":
        return "`site` is served as its grid meter; remove `as`, or name an inverter"
    if site is None or not (site.table.grid_meter or site.table.grid_topic):
        return "to serve `site`, give [site] a `grid_meter` or `grid_topic`"
    return None


def _misfit(unit: ServedUnit, device: DeviceConfig) -> str | None:
    family = drivers.family(device.table.driver)
    if unit.role == "proxy" and family.protocol != "Modbus":
        return f"`{device.id}` speaks {family.protocol}, which has no registers; remove `as`"
    if _takes_writes(unit) and device.table.access == "read":
        key = "control" if unit.control else "battery_control"
        return f'`{key}` needs `access = "control"` in [devices.{device.id}]'
    if unit.control and device.stores_limit and unit.min_write_interval is None:
        return (
            f"`{device.id}` may store each limit in permanent memory, which a client can wear "
            "out; remove `control`, or accept that with `min_write_interval = 300` (seconds)"
        )
    return None
