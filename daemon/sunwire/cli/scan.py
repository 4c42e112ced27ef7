import os
import sys
from argparse import Namespace
from collections.abc import Awaitable
from typing import Any

from tqdm import tqdm

from sunwire import drivers
from sunwire.cli.scanning import network, output, targets
from sunwire.cli.scanning.search import Found, Search, Sweep
from sunwire.config.model import MODBUS_PORT, split_address
from sunwire.drivers.base import Framing
from sunwire.line.serial import SerialPort
from sunwire.line.tcp import TcpPort
from sunwire.schema.errors import ConfigError, LineDown, SunwireError

# SolarInvert goes before the other Modbus families, which must not probe a booting one again.
# SunSpec is next, since most devices answer its read at least with an exception.
_ORDER = ("fronius_ifp", "solarinvert", "sunspec", "conext_rl", "register_map")
_USUAL_PORTS = (MODBUS_PORT, 1502)  # Kostal and SolarEdge use the second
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
    if args.target is None:
        listed = targets.commands() or ["# This machine has no serial port and no network."]
        print("# Nothing was contacted. To search, run one of these:", *listed, sep="\n")
        return 0
    existing = output.Existing(args.config)
    is_serial = args.target.startswith(("/", "./", "../"))
    layout = "{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}]"
    with tqdm(file=sys.stderr, bar_format=layout, leave=False, disable=None) as progress:
        if is_serial:
            found = await _search(args, [_serial_sweeps(args)], progress, _CHECK_SERIAL)
        elif "/" in args.target:
            found = await _search_network(args, progress)
        else:
            plans = [_host_sweeps(args, each) for each in _ports(args)]
            found = await _search(args, plans, progress, _CHECK_HOST)
    print(*output.tables(found, existing), sep="\n")
    return 0


async def _search(
    args: Namespace, plans: list[list[Sweep]], progress: Any, checks: str
) -> list[Found]:
    """The finds of the first plan that has any."""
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
            failures.insert(0, f"Found no device at {args.target}.\n{heard}Check:\n{checks}")
        if search.found:
            return search.found
    raise SunwireError(failures[0])


async def _search_network(args: Namespace, progress: Any) -> list[Found]:
    def start(port: TcpPort) -> tuple[Search, Awaitable[None]]:
        search = Search(units, args.timeout, tqdm(disable=True), trace=args.trace, is_quiet=True)
        return search, search.run(_host_sweeps(args, port))

    units = _units(args.units)
    if found := await network.search(network.ports(args.target, _USUAL_PORTS), start, progress):
        return found
    raise SunwireError(f"Found no device in {args.target}.\nCheck:\n{_CHECK_HOST}")


def _families(args: Namespace) -> list[str]:
    return [name for name in _ORDER if not args.driver or name in args.driver]


def _serial_sweeps(args: Namespace) -> list[Sweep]:
    """Each family at its default speed, then at the others."""
    if any(not 300 <= rate <= 4_000_000 for rate in args.baudrate or ()):
        raise ConfigError("--baudrate must be from 300 to 4000000")
    path = os.path.abspath(args.target)  # noqa: PTH100 - a link is kept, since it is the stable name
    ranks: dict[int, list[Sweep]] = {}  # Rank 0 has each family's first speed, and so on.
    for name in _families(args):
        for rank, rate in enumerate(args.baudrate or drivers.family(name).baudrates):
            port = SerialPort(path, rate, args.parity, 1, args.rs485_rts)
            ranks.setdefault(rank, []).append(Sweep(name, port, "rtu"))
    return [sweep for sweeps in ranks.values() for sweep in sweeps]


def _ports(args: Namespace) -> list[TcpPort]:
    """The one that is named, or the usual ones."""
    try:
        ports = [TcpPort(*split_address(args.target, usual)) for usual in _USUAL_PORTS]
        return list(dict.fromkeys(ports))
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
    if args.framing == "tcp" and not over_tcp:
        raise ConfigError("this family has no Modbus TCP; leave out --framing")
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
        if not (span := _unit_span(part)):
            raise ConfigError(f"--units {text!r}: write ids from 0 to 255, such as 1-5,240")
        units += span
    return list(dict.fromkeys(units))


def _unit_span(part: str) -> range | None:
    """Of `240` or `1-5`. None for anything else."""
    ends = part.split("-")
    if len(ends) > 2 or not all(end.strip().isdecimal() for end in ends):
        return None
    first, last = int(ends[0]), int(ends[-1])
    return range(first, last + 1) if first <= last <= 255 else None
