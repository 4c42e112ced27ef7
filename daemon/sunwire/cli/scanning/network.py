"""Searching a network that the owner has named."""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable
from ipaddress import ip_network
from typing import Any

from sunwire.cli.scanning import hosts, loggers
from sunwire.cli.scanning.hosts import HostPort
from sunwire.cli.scanning.search import Found, Search
from sunwire.drivers.base import Framing
from sunwire.line.tcp import TcpPort
from sunwire.line.udp import UdpPort
from sunwire.schema.errors import ConfigError, LineDown

MOST_ADDRESSES = 1024
_KNOCKS_AT_ONCE = 256
_SEARCHES_AT_ONCE = 256
_KNOCK_TIME = 2  # s for a host to accept a connection
_SEARCH_TIME = 45  # s for each open port
_AFTER_A_KNOCK = 0.2  # s; a device with only one connection has to notice that it is free again
_PORT_NUMBERS = range(65536)


def ports(target: str, framing: Framing | None) -> list[HostPort]:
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


async def search(
    candidates: list[HostPort],
    start: Callable[[HostPort], tuple[Search, Awaitable[None]]],
    progress: Any,
) -> list[Found]:
    knocks = asyncio.Semaphore(_KNOCKS_AT_ONCE)
    searches = asyncio.Semaphore(_SEARCHES_AT_ONCE)

    async def visit(port: HostPort) -> list[Found]:
        async with knocks:
            if isinstance(port, UdpPort):
                is_open = await _has_plain_dongle(port, progress)
            else:
                is_open = await _is_open(port)
        found: list[Found] = []
        if is_open:
            progress.write(f"{port} is open; looking for devices", file=sys.stderr)
            async with searches:
                found, note = await _search_host(port, *start(port))
            progress.write(note, file=sys.stderr)
        progress.update()
        return found

    addresses = len({each.host for each in candidates})
    progress.write(f"Trying {addresses} addresses", file=sys.stderr)
    progress.reset(len(candidates))
    by_port = await asyncio.gather(*map(visit, candidates))
    return _without_repeats([each for found in by_port for each in found])


def _without_repeats(found: list[Found]) -> list[Found]:
    """One inverter may be on both cable and Wi-Fi."""
    unique: dict[object, Found] = {}
    for each in found:
        identity = each.identity
        serial = identity.serial_number or (each.sweep.port, each.unit)
        unique.setdefault((identity.kind, identity.model, serial, repr(each.options)), each)
    return [*unique.values()]


async def _has_plain_dongle(port: UdpPort, progress: Any) -> bool:
    """An encrypted one is named, since the owner would otherwise take it for absent."""
    is_plain, is_encrypted = await asyncio.gather(
        loggers.is_goodwe_dongle(port, named_units=None, timeout=None, trace=False),
        loggers.is_encrypted_dongle(port.host, trace=False),
    )
    if is_encrypted and not is_plain:
        progress.write(loggers.encrypted_dongle_note(port.host), file=sys.stderr)
    return is_plain


async def _is_open(port: TcpPort) -> bool:
    with contextlib.suppress(OSError):
        async with asyncio.timeout(_KNOCK_TIME):
            _, writer = await asyncio.open_connection(port.host, port.port)
        writer.close()
        await asyncio.sleep(_AFTER_A_KNOCK)
        return True
    return False


async def _search_host(
    port: HostPort, search: Search, run: Awaitable[None]
) -> tuple[list[Found], str]:
    is_whole = False
    with contextlib.suppress(TimeoutError, LineDown):
        await asyncio.wait_for(run, _SEARCH_TIME)
        is_whole = True
    if any(each.identity.manufacturer == "sunwire" for each in search.found):
        return [], f"{port} is a sunwire's Modbus server, and is left out"
    lines = [f"  {port}, unit {each.unit}: {each.description}" for each in search.found]
    is_complete = bool(lines) and is_whole
    if is_whole:  # Otherwise the right map may not have had its turn.
        lines += [f"  {port}: {note}" for note in search.notes.misses]
    if not is_complete:
        lines.append(f"  For a full search of that host: sunwire scan {port.address}")
    return search.found, "\n".join(lines)
