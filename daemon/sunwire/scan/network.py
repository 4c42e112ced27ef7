"""Searching a network that the owner has named."""

import asyncio
import contextlib
from collections.abc import Awaitable
from ipaddress import ip_network

from sunwire.drivers.base import Framing
from sunwire.line.tcp import TcpPort
from sunwire.line.udp import UdpPort
from sunwire.scan import hosts, loggers
from sunwire.scan.events import Found, Note, NothingFound, Progress, Tell
from sunwire.scan.hosts import HostPort
from sunwire.scan.scope import Scope
from sunwire.scan.search import Search
from sunwire.schema.errors import ConfigError, LineDown

MOST_ADDRESSES = 1024
_KNOCKS_AT_ONCE = 256
_SEARCHES_AT_ONCE = 256
_KNOCK_TIME = 2  # s for a host to accept a connection
_SEARCH_TIME = 120  # s for each open port
_AFTER_A_KNOCK = 0.2  # s; a device with only one connection has to notice that it is free again
_PORT_NUMBERS = range(65536)


def _ports(target: str, framing: Framing | None) -> list[HostPort]:
    """Of `192.168.1.0/24`, or `192.168.1.0/24:1502`."""
    address, _, rest = target.partition("/")
    prefix, _, port = rest.partition(":")
    try:
        network = ip_network(f"{address}/{prefix}", strict=False)
        number = _port_number(port) if port else None
    except ValueError:
        raise ConfigError(
            f"{target!r} is neither a network such as 192.168.1.0/24 nor a serial port"
        ) from None
    if network.num_addresses > MOST_ADDRESSES:
        raise ConfigError(f"{network} is too large; name at most a /22, which has 1024 addresses")
    return [each for host in network.hosts() for each in hosts.ports_of(str(host), number, framing)]


def _port_number(text: str) -> int:
    number = int(text)
    if number not in _PORT_NUMBERS:
        raise ValueError(text)
    return number


async def search(target: str, scope: Scope, tell: Tell) -> list[Found]:
    candidates = _ports(target, scope.framing)
    visits = _Visits(scope, tell, len(candidates))
    tell(Note(f"Trying {len({each.host for each in candidates})} addresses"))
    by_port = await asyncio.gather(*map(visits.visit, candidates))
    if found := without_repeats([each for found in by_port for each in found]):
        return found
    raise NothingFound(f"Found no device in {target}.", "network")


def without_repeats(found: list[Found]) -> list[Found]:
    """One inverter may be on both cable and Wi-Fi."""
    unique: dict[object, Found] = {}
    for each in found:
        identity = each.identity
        serial = identity.serial_number or (each.way.port, each.unit)
        unique.setdefault((identity.kind, identity.model, serial, repr(each.options)), each)
    return [*unique.values()]


class _Visits:
    """Many ports are searched at once, so each one's finds are told together, at its end."""

    def __init__(self, scope: Scope, tell: Tell, total: int) -> None:
        self._scope = scope
        self._tell = tell
        self._total = total
        self._done = 0
        self._knocks = asyncio.Semaphore(_KNOCKS_AT_ONCE)
        self._searches = asyncio.Semaphore(_SEARCHES_AT_ONCE)

    async def visit(self, port: HostPort) -> list[Found]:
        found = await self._visit(port)
        self._done += 1
        self._tell(Progress("", self._done, self._total))
        return found

    async def _visit(self, port: HostPort) -> list[Found]:
        if port.key in self._scope.in_use:
            self._tell(Note(f"{port} is in use, and is left out; scan that address by itself"))
            return []
        async with self._knocks:
            is_open = await (
                _is_open(port) if isinstance(port, TcpPort) else self._has_plain_dongle(port)
            )
        if not is_open:
            return []
        self._tell(Note(f"{port} is open; looking for devices"))
        async with self._searches:
            search = Search(self._scope, lambda event: None)
            run = search.tcp_port(port) if isinstance(port, TcpPort) else search.udp_port(port)
            return await self._conclude(port, search, run)

    async def _has_plain_dongle(self, port: UdpPort) -> bool:
        """An encrypted one is named, since the owner would otherwise take it for absent."""
        is_plain, is_encrypted = await asyncio.gather(
            loggers.is_goodwe_dongle(port, Scope()),
            loggers.is_encrypted_dongle(port.host, trace=False),
        )
        if is_encrypted and not is_plain:
            self._tell(Note(loggers.encrypted_dongle_note(port.host)))
        return is_plain

    async def _conclude(self, port: HostPort, search: Search, run: Awaitable[None]) -> list[Found]:
        is_whole = False
        with contextlib.suppress(TimeoutError, LineDown):
            await asyncio.wait_for(run, _SEARCH_TIME)
            is_whole = True
        if any(each.identity.manufacturer == "sunwire" for each in search.finds):
            self._tell(Note(f"{port} is a sunwire's Modbus server, and is left out"))
            return []
        for each in (*search.finds, *search.strangers):
            self._tell(each)
        if is_whole:  # Otherwise the right map may not have had its turn.
            for text in search.notes.misses:
                self._tell(Note(f"  {port}: {text}"))
        if not (search.finds and is_whole):
            self._tell(Note(f"  For a full search of that host: sunwire scan {port.address}"))
        return [*search.finds]


async def _is_open(port: TcpPort) -> bool:
    with contextlib.suppress(OSError):
        async with asyncio.timeout(_KNOCK_TIME):
            _, writer = await asyncio.open_connection(port.host, port.port)
        writer.close()
        await asyncio.sleep(_AFTER_A_KNOCK)
        return True
    return False
