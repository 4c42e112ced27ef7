import sys
from argparse import Namespace
from pathlib import Path

from sunwire.cli.common import stop_signal, toml_table
from sunwire.cli.replays import replayed, unit_id
from sunwire.config.model import LOGGER_PORT
from sunwire.drivers.register_map import library
from sunwire.examples.loading import folder_of, load_folder
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.schema.fields import Values
from sunwire.simulator.catalog import CATALOG, SERIAL_BY_DEFAULT, Simulated, Style
from sunwire.simulator.loggers import GoodweBus, SolarmanBus
from sunwire.simulator.modbus import RtuBus, TcpBus
from sunwire.simulator.plant import Plant
from sunwire.simulator.wire import LOOPBACK, Bus, Wire
from sunwire.tomlfile.checking import suggestion

_PORT = 5020
_FRAMINGS: dict[type, str] = {RtuBus: "rtu", SolarmanBus: "solarman", GoodweBus: "goodwe_udp"}


async def run(args: Namespace) -> int:
    stop = stop_signal()
    is_serial_by_default = args.what in SERIAL_BY_DEFAULT and args.port is None and not args.framing
    on_terminal = args.pty is not None or is_serial_by_default
    is_rtu = on_terminal or args.rtu or args.framing is not None
    simulated = _build(args, Style(rtu=is_rtu, floats=args.float))
    wire = Wire(_behind_logger(simulated.bus, args))
    await _serve(wire, args, on_terminal)
    for name, table in simulated.devices.items():
        print(toml_table(f"devices.{name}", table | address(wire)), flush=True)
    if simulated.site:
        print(toml_table("site", simulated.site), flush=True)
    if isinstance(wire.bus, SolarmanBus):
        print(f"The logger's serial number is {wire.bus.serial}.", file=sys.stderr)
    print(f"Serving on {wire.path or f'{LOOPBACK}:{wire.port}'}; Ctrl-C stops.", file=sys.stderr)
    await stop.wait()
    wire.close()
    return 0


async def _serve(wire: Wire, args: Namespace, on_terminal: bool) -> None:
    usual_port = LOGGER_PORT if args.framing else _PORT
    try:
        if on_terminal:
            wire.plug_in(Path(args.pty).absolute() if args.pty else None)
        else:
            await wire.listen(usual_port if args.port is None else args.port)
    except (OSError, OverflowError) as error:
        raise SunwireError(
            f"cannot serve there ({error}); choose another --port or --pty"
        ) from None


def address(wire: Wire) -> Values:
    """The configuration keys that lead to a wire."""
    if wire.path:
        return {"serial": wire.path}
    keys: Values = {"host": LOOPBACK, "port": wire.port}
    for kind, framing in _FRAMINGS.items():
        if isinstance(wire.bus, kind):
            keys["framing"] = framing
    return keys


def _behind_logger(bus: Bus, args: Namespace) -> Bus:
    if args.framing is None:
        return bus
    if args.pty is not None or args.rtu:
        raise ConfigError("a logger has a framing of its own; leave out --pty and --rtu")
    if not isinstance(bus, RtuBus):
        raise ConfigError(f"a Wi-Fi logger carries only Modbus, which {args.what} does not speak")
    return SolarmanBus(bus) if args.framing == "solarman" else GoodweBus(bus)


def _build(args: Namespace, style: Style) -> Simulated:
    path = Path(args.what)
    if folder := folder_of(path):
        return _from_examples(folder, str(folder.absolute()), style)
    if args.what in CATALOG:
        return CATALOG[args.what](Plant(args.hour, args.speed), style)
    if path.exists() and not path.is_dir():
        return replayed(path, style)
    if args.what in library.NAMES:
        return _from_examples(library.folder(args.what), args.what, style)
    names = dict.fromkeys([*CATALOG, *library.NAMES])
    raise ConfigError(
        f"{args.what!r} is no capture and no map's folder; {suggestion(args.what, names)}"
    )


def _from_examples(folder: Path, map_name: str, style: Style) -> Simulated:
    """The first example is served."""
    register_map, (example, *_) = load_folder(folder)
    number = unit_id(register_map.connection.unit, style)
    bus = (RtuBus if style.rtu else TcpBus)(example.units(number))
    table = {"driver": "register_map", "map": map_name, "unit": number}
    devices: dict[str, Values] = {register_map.header.kind: table}
    if register_map.meter and example.meter:
        devices["meter"] = table | {"subdevice": 2}
    return Simulated(bus, devices)
