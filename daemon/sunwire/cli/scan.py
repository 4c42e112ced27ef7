import os
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from sunwire import drivers
from sunwire.cli.common import toml_table
from sunwire.cli.search import Found, Search, Sweep
from sunwire.config.model import MODBUS_PORT, split_address
from sunwire.drivers.base import Framing
from sunwire.line.serial import SerialPort
from sunwire.line.tcp import TcpPort
from sunwire.schema.device import INVERTERS
from sunwire.schema.errors import ConfigError, LineDown, SunwireError
from sunwire.schema.fields import Values

# SolarInvert goes before the other Modbus families, which must not probe a booting one again.
# SunSpec is next, since most devices answer its read at least with an exception.
_ORDER = ("fronius_ifp", "solarinvert", "sunspec", "conext_rl", "register_map")
_USUAL_PORTS = (MODBUS_PORT, 1502)  # Kostal and SolarEdge use the second
_STABLE_NAMES = Path("/dev/serial/by-id")
_CHECK_SERIAL = """\
  - the wiring: swap A and B, and terminate both ends of the line
  - that the inverter is awake: many are silent at night
  - its address and speed; try --units 1-247, --baudrate or --parity
  - on a Fronius, that the protocol is set to IFP, or Modbus to RTU"""
_CHECK_HOST = """\
  - that Modbus TCP is turned on in the device's web interface, and on which port
  - that the inverter is awake: many are silent at night
  - that no other program holds the device's only connection
  - its unit id; try --units 1-247
  - behind a gateway, the gateway's baud rate"""


async def run(args: Namespace) -> int:
    is_serial = args.target.startswith(("/", "./", "../"))
    plans = (
        [_serial_sweeps(args)] if is_serial else [_host_sweeps(args, each) for each in _ports(args)]
    )
    if not plans[0]:
        raise ConfigError("this family has no Modbus TCP; leave out --framing")
    layout = "{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}]"
    with tqdm(file=sys.stderr, bar_format=layout, leave=False, disable=None) as progress:
        failures = []
        for sweeps in plans:
            search = Search(_units(args.units), args.timeout, progress, trace=args.trace)
            try:
                await search.run(sweeps)
            except LineDown as error:
                failures.append(str(error))
                if search.found:
                    progress.write(f"The search ended early: {error}", file=sys.stderr)
            else:
                heard = "".join(f"{note}\n" for note in search.notes)
                checks = _CHECK_SERIAL if is_serial else _CHECK_HOST
                failures.insert(0, f"Found no device at {args.target}.\n{heard}Check:\n{checks}")
            if search.found:
                break
        else:
            raise SunwireError(failures[0])
    names: Counter[str] = Counter()
    for found in search.found:
        names[kind := found.identity.kind] += 1
        device_id = kind if names[kind] == 1 else f"{kind}_{names[kind]}"
        hint = '# access = "control"  # lets commands through\n' if kind in INVERTERS else ""
        print(toml_table(f"devices.{device_id}", _table(found), found.description) + hint)
    if names.keys() & {"meter", *INVERTERS}:
        meter = {"grid_meter": "meter"} if names["meter"] == 1 else {}
        hint = '# grid_meter = "meter"  # the one at the grid connection\n' * (names["meter"] > 1)
        print(toml_table("site", meter, "Totals, and the counters for an energy dashboard") + hint)
    return 0


def _families(args: Namespace) -> list[str]:
    return [name for name in _ORDER if not args.driver or name in args.driver]


def _serial_sweeps(args: Namespace) -> list[Sweep]:
    """Each family at its default speed, then at the others."""
    if any(not 300 <= rate <= 4_000_000 for rate in args.baudrate or ()):
        raise ConfigError("--baudrate must be from 300 to 4000000")
    path = os.path.abspath(args.target)  # noqa: PTH100 - a link is kept, since it is the stable name
    ranked = [
        (rank, Sweep(name, SerialPort(path, rate, args.parity), "rtu"))
        for name in _families(args)
        for rank, rate in enumerate(args.baudrate or drivers.family(name).baudrates)
    ]
    return [sweep for _, sweep in sorted(ranked, key=lambda each: each[0])]


def _ports(args: Namespace) -> list[TcpPort]:
    """The one that is named, or the usual ones."""
    try:
        return list({TcpPort(*split_address(args.target, each)): 0 for each in _USUAL_PORTS})
    except ValueError:
        raise ConfigError(f"{args.target!r} is neither host[:port] nor a serial port") from None


def _host_sweeps(args: Namespace, port: TcpPort) -> list[Sweep]:
    """Modbus TCP, SunSpec first; then each family as if through a transparent gateway."""
    names = _families(args)
    over_tcp = [
        name
        for name in sorted(names, key=lambda name: name != "sunspec")
        if drivers.family(name).framing == "tcp"
        or (args.framing and drivers.family(name).protocol == "Modbus")
    ]
    plan: dict[Framing, list[str]] = {"tcp": over_tcp, "rtu": names}
    return [
        Sweep(name, port, framing)
        for framing, families in plan.items()
        for name in families
        if args.framing in (None, framing)
    ]


def _units(text: str | None) -> list[int] | None:
    if text is None:
        return None
    units: list[int] = []
    for part in text.split(","):
        ends = [int(end) if end.strip().isdecimal() else -1 for end in part.split("-")]
        if len(ends) > 2 or not 0 <= ends[0] <= ends[-1] <= 255:
            raise ConfigError(f"--units {text!r}: write ids from 0 to 255, such as 1-5,240")
        units += range(ends[0], ends[-1] + 1)
    return list(dict.fromkeys(units))


def _table(found: Found) -> Values:
    driver, port, framing = found.sweep
    family = drivers.family(driver)
    table: Values = {"driver": driver}
    if found.identity.model:
        table["name"] = found.identity.model
    if isinstance(port, SerialPort):
        aliases = (str(each) for each in _STABLE_NAMES.glob("*") if str(each.resolve()) == port.key)
        table |= {"serial": next(aliases, port.path), "baudrate": port.baudrate}
        table |= {"parity": port.parity} if port.parity != "none" else {}
    else:
        table |= {"host": port.host, "port": port.port}
        table |= {"framing": framing} if framing != family.framing else {}
    return table | {"unit": found.unit} | found.options
