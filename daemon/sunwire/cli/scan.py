import os
import sys
from argparse import Namespace
from collections.abc import Awaitable, Iterable
from typing import Any

from tqdm import tqdm

from sunwire import drivers
from sunwire.cli.scanning import hosts, loggers, network, output, targets
from sunwire.cli.scanning.hosts import HostPort
from sunwire.cli.scanning.search import Found, Search, Sweep
from sunwire.config.model import split_address
from sunwire.line.serial import SerialPort
from sunwire.line.udp import UdpPort
from sunwire.schema.errors import ConfigError, LineDown, SunwireError

# SolarInvert goes before the other Modbus families, which must not probe a booting one again.
# SunSpec is next, since most devices answer its read at least with an exception.
_ORDER = ("fronius_ifp", "solarinvert", "sunspec", "conext_rl", "register_map")
_NOT_NAMED = 0  # No host has a port of this number.
_CHECK_SERIAL = """\
  - the wiring: swap A and B, and terminate both ends of the line
  - that the inverter is awake: many are silent at night
  - its address and speed; try --units 1-247, --baudrate or --parity
  - on a Fronius, that the protocol is set to IFP, or Modbus to RTU"""
_CHECK_HOST = """\
  - that Modbus TCP is turned on in the device's web interface, and on which port
  - that the inverter is awake: many are silent at night, and so are their Wi-Fi loggers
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
            found = await _search_serial(args, progress)
        elif "/" in args.target:
            found = await _search_network(args, progress)
        else:
            found = await _search_host(args, progress)
    print(*output.tables(found, existing), sep="\n")
    return 0


async def _search_serial(args: Namespace, progress: Any) -> list[Found]:
    search = Search(_units(args.units), args.timeout, progress, trace=args.trace)
    failure = await _run(search, _serial_sweeps(args), progress)
    if search.found:
        return search.found
    raise SunwireError(
        failure or _nothing_found(args, search.notes.if_nothing_found, _CHECK_SERIAL)
    )


async def _search_host(args: Namespace, progress: Any) -> list[Found]:
    """The finds of the first port that has any."""
    units = _units(args.units)
    ports = _host_ports(args)
    hosts.check_framing(args, _families(args))
    searched: list[Search] = []  # These could be reached, and have found nothing.
    unreachable: list[str] = []
    for port in ports:
        if isinstance(port, UdpPort) and not await loggers.is_goodwe_dongle(
            port, units, args.timeout, args.trace
        ):
            continue
        search = Search(units, args.timeout, progress, trace=args.trace)
        try:
            sweeps = await hosts.sweeps_for(port, args, _families(args))
        except LineDown as error:
            unreachable.append(str(error))
            continue
        failure = await _run(search, sweeps, progress)
        if search.found:
            return search.found
        if failure:
            unreachable.append(failure)
        else:
            searched.append(search)
    raise SunwireError(await _why_nothing_on_host(args, ports, searched, unreachable))


async def _why_nothing_on_host(
    args: Namespace, ports: list[HostPort], searched: list[Search], unreachable: list[str]
) -> str:
    host = ports[0].host
    if not any(each.has_answered for each in searched) and await _is_encrypted(args, host):
        return loggers.encrypted_dongle_note(host)
    if unreachable and not searched:
        return _all_unreachable(unreachable[0], ports)
    notes = [note for search in searched for note in search.notes.if_nothing_found]
    return _nothing_found(args, notes, _CHECK_HOST)


def _all_unreachable(first_reason: str, ports: list[HostPort]) -> str:
    others = [f"{'UDP' if isinstance(each, UdpPort) else 'TCP'} {each.port}" for each in ports[1:]]
    if not others:
        return first_reason
    return f"{first_reason}\nNothing answers on {', '.join(others)} either. Scan by day."


async def _is_encrypted(args: Namespace, host: str) -> bool:
    may_be_dongle = args.framing in (None, "goodwe_udp")
    return may_be_dongle and await loggers.is_encrypted_dongle(host, args.trace)


async def _run(search: Search, sweeps: list[Sweep], progress: Any) -> str | None:
    """Returns why the search has ended early, if it has."""
    failure = None
    try:
        await search.run(sweeps)
    except LineDown as error:
        failure = str(error)
    if search.found:
        if failure:
            progress.write(f"The search ended early: {failure}", file=sys.stderr)
        for note in search.notes.misses:
            progress.write(note, file=sys.stderr)
    return failure


def _nothing_found(args: Namespace, notes: Iterable[str], checks: str) -> str:
    heard = "".join(f"{note}\n" for note in notes)
    return f"Found no device at {args.target}.\n{heard}Check:\n{checks}"


async def _search_network(args: Namespace, progress: Any) -> list[Found]:
    units = _units(args.units)
    hosts.check_framing(args, _families(args))

    def start(port: HostPort) -> tuple[Search, Awaitable[None]]:
        search = Search(units, args.timeout, tqdm(disable=True), trace=args.trace, is_quiet=True)
        return search, sweep(search, port)

    async def sweep(search: Search, port: HostPort) -> None:
        await search.run(await hosts.sweeps_for(port, args, _families(args)))

    if found := await network.search(network.ports(args.target, args.framing), start, progress):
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


def _host_ports(args: Namespace) -> list[HostPort]:
    try:
        host, number = split_address(args.target, default_port=_NOT_NAMED)
    except ValueError:
        raise ConfigError(f"{args.target!r} is neither host[:port] nor a serial port") from None
    return hosts.ports_of(host, None if number == _NOT_NAMED else number, args.framing)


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
