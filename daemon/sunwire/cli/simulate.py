import sys
from argparse import Namespace
from pathlib import Path

from sunwire.cli.common import stop_signal, toml_table
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.schema.fields import Values
from sunwire.simulator.capture import Replay
from sunwire.simulator.catalog import CATALOG, SERIAL_BY_DEFAULT, Simulated, Style, modbus
from sunwire.simulator.modbus import RtuBus
from sunwire.simulator.plant import Plant
from sunwire.simulator.wire import LOOPBACK, Wire

_PORT = 5020


async def run(args: Namespace) -> int:
    stop = stop_signal()
    on_terminal = args.pty is not None or (args.port is None and args.what in SERIAL_BY_DEFAULT)
    simulated = _build(args, Style(rtu=on_terminal or args.rtu, floats=args.float))
    wire = Wire(simulated.bus)
    try:
        if on_terminal:
            wire.plug_in(Path(args.pty).absolute() if args.pty else None)
        else:
            await wire.listen(_PORT if args.port is None else args.port)
    except (OSError, OverflowError) as error:
        raise SunwireError(
            f"cannot serve there ({error}); choose another --port or --pty"
        ) from None
    for name, table in simulated.devices.items():
        print(toml_table(f"devices.{name}", table | address(wire)), flush=True)
    print(f"Serving on {wire.path or f'{LOOPBACK}:{wire.port}'}; Ctrl-C stops.", file=sys.stderr)
    await stop.wait()
    wire.close()
    return 0


def address(wire: Wire) -> Values:
    """The configuration keys that lead to a wire."""
    if wire.path:
        return {"serial": wire.path}
    framing = {"framing": "rtu"} if isinstance(wire.bus, RtuBus) else {}
    return {"host": LOOPBACK, "port": wire.port, **framing}


def _build(args: Namespace, style: Style) -> Simulated:
    if args.what in CATALOG:
        return CATALOG[args.what](Plant(args.hour, args.speed), style)
    if not Path(args.what).exists():
        raise ConfigError(f"{args.what!r} is no capture file, and none of {', '.join(CATALOG)}")
    replay = Replay(Path(args.what))
    simulated = modbus({"capture": (replay.number, replay)}, replay.driver, style.rtu)
    simulated.devices["capture"] |= replay.options
    return simulated
