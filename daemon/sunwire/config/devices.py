"""The `[devices.*]` tables, and whether the devices of each bus can share it."""

import re
from typing import Any

from msgspec import structs

from sunwire import drivers
from sunwire.config.driver_advice import driver_advice
from sunwire.config.model import (
    LOGGER_PORT,
    MODBUS_PORT,
    DeviceConfig,
    DeviceTable,
    by_bus,
    split_address,
)
from sunwire.drivers.base import LOGGER_FRAMINGS, Family, Framing
from sunwire.line.line import Port
from sunwire.line.serial import SerialPort
from sunwire.line.tcp import TcpPort
from sunwire.line.udp import UdpPort
from sunwire.schema.controls import CONTROLS, Control
from sunwire.schema.errors import ConfigError, Rejected
from sunwire.tomlfile.checking import Checker, keys_of, suggestion

ID = re.compile(r"[A-Za-z0-9_-]+")
RESERVED_IDS = ("bridge", "site")
_ANY_SIZE = {"min": -1e7, "max": 1e7, "least": 0}
_SERIAL_KEYS = ("baudrate", "parity", "stopbits", "rs485_rts")


def load_devices(checker: Checker, tables: Any) -> tuple[dict[str, DeviceConfig], list[str]]:
    """The devices without mistakes, and the ids of all."""
    if not isinstance(tables, dict) or not any(isinstance(each, dict) for each in tables.values()):
        checker.note("", "has no device; add a table such as [devices.roof] (see sunwire scan)")
        return {}, []
    devices = {}
    for device_id, table in tables.items():
        if not ID.fullmatch(device_id) or device_id.lower() in RESERVED_IDS:
            checker.note(
                f"devices.{device_id!r}",
                'an id has only letters, digits, _ and -, and is not "bridge" or "site"; '
                "other text can go in `name`",
            )
        if device := _device(checker, device_id, table):
            devices[device_id] = device
    for bus in by_bus(devices):
        _check_bus(checker, bus)
    return devices, list(tables)


def _device(checker: Checker, device_id: str, raw: Any) -> DeviceConfig | None:
    """None if the table has any mistake."""
    where = f"devices.{device_id}"
    problems_before = len(checker.problems)
    given = checker.lowered(where, raw)
    if not isinstance(raw, dict):
        return None
    if given.pop("state_dir", None) is not None:
        checker.note(f"{where}.state_dir", "belongs at the top of the file, before any table")
    name = str(given.get("driver", "")).strip().lower()
    if name not in drivers.NAMES:
        _note_unknown_driver(checker, where, name, given)
        return None
    family = drivers.family(name)
    _note_misplaced_keys(checker, where, given, family)
    table = checker.convert(where, given | {"driver": name}, DeviceTable, keys_of(family.options))
    assert table, "its one required key was just set"
    options, defaults = _options_and_defaults(checker, where, given, family)
    framing = _framing(table, family)
    table = _with_defaults(table, defaults, given, framing)
    if table.unit not in family.units:
        checker.note(f"{where}.unit", f"must be from {family.units[0]} to {family.units[-1]}")
    table = structs.replace(table, fallback=_fallback(checker, f"{where}.fallback", table))
    port = _port(checker, where, table, family)
    if framing in LOGGER_FRAMINGS and family.protocol != "Modbus":
        checker.note(
            f"{where}.framing", f"a Wi-Fi logger cannot carry {family.protocol}; remove it"
        )
    if _is_broadcast(table.unit, family, framing):
        checker.note(f"{where}.unit", "0 is the broadcast address on RTU; give the device's own")
    if port is None or len(checker.problems) > problems_before:
        return None
    return DeviceConfig(device_id, table, port, framing, options)


def _note_misplaced_keys(
    checker: Checker, where: str, given: dict[str, Any], family: Family
) -> None:
    """Each is removed from `given`, so that no vaguer complaint about it follows."""
    if "map" in given and "map" not in keys_of(family.options):
        del given["map"]
        checker.note(f"{where}.map", 'goes with `driver = "register_map"`; write that')
    for key in ("host", "port"):
        if str(given.get(key)).startswith("/"):
            given.setdefault("serial", given.pop(key))
            checker.note(f"{where}.{key}", "is for a network; a serial port goes in `serial`")


def _options_and_defaults(
    checker: Checker, where: str, given: dict[str, Any], family: Family
) -> tuple[Any, dict[str, Any]]:
    """The family's own keys as it prepares them, and the defaults that follow from them."""
    own = {key: value for key, value in given.items() if key in keys_of(family.options)}
    options = checker.convert(where, own, family.options)
    if options is None:
        return None, {}
    try:
        prepared = family.prepare(options, checker.path.parent)
        return prepared, family.defaults(prepared)
    except ConfigError as error:
        for problem in error.problems:
            checker.note(where, problem)
        return None, {}
    except OSError as error:
        checker.note(where, f"names a file that cannot be opened ({error.strerror}); check `map`")
        return None, {}


def _framing(table: DeviceTable, family: Family) -> Framing:
    if table.serial:
        return "rtu"
    return table.framing or family.framing


def _with_defaults(
    table: DeviceTable, defaults: dict[str, Any], given: dict[str, Any], framing: Framing
) -> DeviceTable:
    unset = {key: value for key, value in defaults.items() if key not in given}
    if framing != "tcp" and unset.get("unit") == 0:
        unset["unit"] = 1  # On RTU, 0 is the broadcast address.
    if table.host:
        unset.pop("baudrate", None)  # That is set in the gateway.
    return structs.replace(table, **unset)


def _is_broadcast(unit: int, family: Family, framing: Framing) -> bool:
    return unit == 0 and family.protocol == "Modbus" and framing != "tcp"


def _note_unknown_driver(checker: Checker, where: str, name: str, given: dict[str, Any]) -> None:
    problem = f"{name!r} is not known" if name else "is missing"
    checker.note(f"{where}.driver", f"{problem}; {driver_advice(name, has_map='map' in given)}")
    any_family = [key for each in drivers.NAMES for key in keys_of(drivers.family(each).options)]
    checker.convert(where, given | {"driver": "?"}, DeviceTable, beside=any_family)


def _port(checker: Checker, where: str, table: DeviceTable, family: Family) -> Port | None:
    if table.serial and not table.host:
        return _serial_port(checker, where, table, table.serial, family)
    if table.host and not table.serial:
        return _network_port(checker, where, table, table.host)
    checker.note(where, "needs either `host` or `serial`, and only one of them")
    return None


def _serial_port(
    checker: Checker, where: str, table: DeviceTable, path: str, family: Family
) -> SerialPort:
    if table.port or table.framing not in (None, "rtu"):
        framing = table.framing if table.framing in LOGGER_FRAMINGS else "tcp"
        checker.note(where, f'`port` and `framing = "{framing}"` go with `host`; remove them')
    return SerialPort(
        str(checker.resolve(path)),
        table.baudrate or family.baudrates[0],
        table.parity or "none",
        table.stopbits or 1,
        table.rs485_rts,
    )


def _network_port(checker: Checker, where: str, table: DeviceTable, address: str) -> Port | None:
    for key in _SERIAL_KEYS:
        if getattr(table, key):
            checker.note(f"{where}.{key}", "goes with `serial`; with `host`, set it in the gateway")
    usual_port = LOGGER_PORT if table.framing in LOGGER_FRAMINGS else MODBUS_PORT
    try:
        host, port = split_address(address, table.port or usual_port)
    except ValueError:
        checker.note(f"{where}.host", 'must be a name or address such as "192.168.1.20"')
        return None
    if table.port not in (None, port):
        checker.note(where, "`host` and `port` name different ports; keep one")
    return UdpPort(host, port) if table.framing == "goodwe_udp" else TcpPort(host, port)


def _fallback(checker: Checker, where: str, table: DeviceTable) -> dict[str, Any]:
    """Checks what can be checked without the device. Its own ranges are applied to each command."""
    may_have_own_controls = table.access == "installer" or table.driver == "register_map"
    fallback = {}
    for key, value in table.fallback.items():
        name = key.lower() if key.lower() in CONTROLS else key
        if name in CONTROLS:
            try:
                for_any_device(CONTROLS[name]).check(value)
            except Rejected as error:
                checker.note(f"{where}.{key}", str(error))
        elif not may_have_own_controls:
            checker.note(f"{where}.{key}", f"is no control; {suggestion(key, CONTROLS)}")
        fallback[name] = value
    return fallback


def for_any_device(control: Control) -> Control:
    """A range in W or V is the device's own, so only one in % can be checked here."""
    return control if control.unit == "%" else structs.replace(control, **_ANY_SIZE)


def _check_bus(checker: Checker, bus: list[DeviceConfig]) -> None:
    first = bus[0]
    addresses: dict[object, str] = {}
    for device in bus:
        where = f"devices.{device.id}"
        family = drivers.family(device.table.driver)
        sharing = f"shares {first.port} with `{first.id}`"
        protocol = drivers.family(first.table.driver).protocol
        if family.protocol != protocol:
            checker.note(
                where,
                f"{sharing}, but {family.protocol} cannot share a line with {protocol}; "
                "give it an adapter of its own",
            )
            continue
        if isinstance(device.port, SerialPort) and isinstance(first.port, SerialPort):
            if device.port.settings != first.port.settings:
                checker.note(
                    where,
                    f"{sharing}, but uses {device.port.settings} instead of {first.port.settings}; "
                    "give both the same `baudrate`, `parity`, `stopbits` and `rs485_rts`",
                )
        elif protocol == "Modbus" and device.framing != first.framing:
            checker.note(where, f"{sharing}, but not its framing; give both the same `framing`")
        address = (device.table.unit, family.subaddress(device.options))
        if (other := addresses.setdefault(address, device.id)) != device.id:
            checker.note(
                f"{where}.unit",
                f"`{other}` already has unit {device.table.unit} on {first.port}; "
                "give each device its own",
            )
