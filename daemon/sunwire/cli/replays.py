"""The bus that replays a dump or a report, and the configuration that reads it."""

import sys
from pathlib import Path

import msgspec

from sunwire.drivers.register_map import library
from sunwire.drivers.register_map.conditions import holds
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.values import Evaluation
from sunwire.schema.errors import ConfigError
from sunwire.schema.fields import Values
from sunwire.simulator.capture import Capture, Replay, Report, read_capture
from sunwire.simulator.catalog import Simulated, Style
from sunwire.simulator.modbus import RtuBus, TcpBus, Unit

_SPARE_UNIT_IDS = range(21, 248)


def replayed(path: Path, style: Style) -> Simulated:
    file = read_capture(path)
    if isinstance(file, Capture):
        return _from_capture(Replay(file), style)
    if not any(each.dumps for each in file.devices.values()):
        raise ConfigError(f"{path}: has no dump to replay, since its devices gave none")
    return _from_report(file, style)


def unit_id(usual: int, style: Style) -> int:
    """On RTU, 0 is the broadcast address, and such a device answers to 1."""
    return max(usual, 1) if style.rtu else usual


def _from_capture(replay: Replay, style: Style) -> Simulated:
    table = _table_for(replay, unit_id(replay.number, style))
    devices = {"capture": table}
    if replay.driver == "register_map" and _has_meter(replay):
        devices["capture_meter"] = table | {"subdevice": 2}
    return Simulated((RtuBus if style.rtu else TcpBus)({table["unit"]: replay}), devices)


def _from_report(report: Report, style: Style) -> Simulated:
    """All are on one bus here, so a device gets another unit id if its own is taken."""
    units: dict[int, Unit] = {}
    devices = {}
    for name, device in report.devices.items():
        if not device.dumps:
            print(f"{name} has no dump, and is left out.", file=sys.stderr)
            continue
        replay, subdevice = Replay(*device.dumps), device.dumps[0].subdevice
        possible = (unit_id(replay.number, style), *_SPARE_UNIT_IDS)
        number = next((each for each in possible if each not in units), None)
        if number is None:
            break
        units[number] = replay
        devices[name] = _table_for(replay, number)
        devices[name] |= {"subdevice": subdevice} if subdevice > 1 else {}
        devices[name] |= {"invert": True} if device.invert else {}
    has_site = report.site and report.site.grid_meter in devices
    site = msgspec.to_builtins(report.site) if has_site else None
    return Simulated((RtuBus if style.rtu else TcpBus)(units), devices, site)


def _table_for(replay: Replay, number: int) -> Values:
    # A capture that names no driver counts as SunSpec, but others' captures seldom name one.
    lacks_sunspec = replay.driver == "sunspec" and not replay.sunspec_bases
    if lacks_sunspec or replay.is_of_stranger:
        replay.driver = "register_map"
        replay.map = _map_for(replay)
    table: Values = {"driver": replay.driver, "unit": number} | replay.options
    is_built_in = replay.driver == "register_map" and replay.map in library.NAMES
    if is_built_in and not _recognises(replay.map, replay):
        table["recognise"] = False
    return table


def _map_for(replay: Replay) -> str:
    """The built-in map that recognises the capture, or else the one that the capture names."""
    for name in library.in_scan_order():
        if _recognises(name, replay):
            return name
    advice = "Name your own as `map`, or add `recognise = false` to insist on a built-in one."
    if replay.map in library.NAMES and replay.is_of_stranger:
        close = ", ".join(name for name in replay.relatives if name in library.NAMES)
        advice = f"So {replay.map} is only a guess. It is a near miss for: {close or 'none'}."
    print(
        f"This capture has no SunSpec, and no built-in map recognises it. {advice}", file=sys.stderr
    )
    return replay.map


def _recognises(name: str, replay: Replay) -> bool:
    built_in = library.load(name)
    evaluation = _evaluation(built_in, replay)
    return any(holds(way, evaluation.value) for way in built_in.header.recognise)


def _has_meter(replay: Replay) -> bool:
    meter = library.load(replay.map).meter if replay.map in library.NAMES else None
    if meter is None:
        return False
    evaluation = _evaluation(meter, replay)
    return holds(meter.when, evaluation.value) and evaluation.value("ac_power") is not None


def _evaluation(register_map: Map, replay: Replay) -> Evaluation:
    held = {}
    for place in register_map.places(register_map.registers):
        table = replay.inputs if place.table == "input" else replay.registers
        addresses = range(place.address, place.end)
        if all(each in table for each in addresses):
            held[place] = b"".join(table[each].to_bytes(2) for each in addresses)
    return Evaluation(register_map, held)
