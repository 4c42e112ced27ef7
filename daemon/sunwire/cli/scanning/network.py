"""Searching a network that the owner has named."""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable, Sequence
from ipaddress import ip_network
from typing import Any

from sunwire.cli.scanning.search import Found, Search
from sunwire.line.tcp import TcpPort
from sunwire.schema.errors import ConfigError, LineDown

MOST_ADDRESSES = 1024
_KNOCKS_AT_ONCE = 128
_SEARCHES_AT_ONCE = 256
_KNOCK_TIME = 2  # s for a host to accept a connection
_SEARCH_TIME = 45  # s for each open port
_AFTER_A_KNOCK = 0.2  # s; a device with only one connection has to notice that it is free again
_PORT_NUMBERS = range(65536)


def ports(target: str, usual: Sequence[int]) -> list[TcpPort]:
    """Of `192.168.1.0/24`, or `192.168.1.0/24:1502`."""
    address, _, rest = target.partition("/")
    prefix, _, port = rest.partition(":")
    try:
        network = ip_network(f"{address}/{prefix}", strict=False)
        numbers = [_port_number(port)] if port else usual
    except ValueError:
        raise ConfigError(
            f"{target!r} is neither a network such as 192.168.1.0/24 nor a serial port"
        ) from None
    if network.num_addresses > MOST_ADDRESSES:
        raise ConfigError(f"{network} is too large; name at most a /22, which has 1024 addresses")
    return [TcpPort(str(host), number) for host in network.hosts() for number in numbers]


def _port_number(text: str) -> int:
    number = int(text)
    if number not in _PORT_NUMBERS:
        raise ValueError(text)
    return number


async def search(
    candidates: list[TcpPort],
    start: Callable[[TcpPort], tuple[Search, Awaitable[None]]],
    progress: Any,
) -> list[Found]:
    knocks = asyncio.Semaphore(_KNOCKS_AT_ONCE)
    searches = asyncio.Semaphore(_SEARCHES_AT_ONCE)

    async def visit(port: TcpPort) -> list[Found]:
        async with knocks:
            is_open = await _is_open(port)
        found: list[Found] = []
        if is_open:
            progress.write(f"{port} is open; looking for devices", file=sys.stderr)
            async with searches:
                found, note = await _search_host(port, *start(port))
            progress.write(note, file=sys.stderr)
        progress.update()
        return found

    hosts = len({each.host for each in candidates})
    progress.write(f"Trying {hosts} addresses", file=sys.stderr)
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


async def _is_open(port: TcpPort) -> bool:
    with contextlib.suppress(OSError):
        async with asyncio.timeout(_KNOCK_TIME):
            _, writer = await asyncio.open_connection(port.host, port.port)
        writer.close()
        await asyncio.sleep(_AFTER_A_KNOCK)
        return True
    return False


async def _search_host(
    port: TcpPort, search: Search, run: Awaitable[None]
) -> tuple[list[Found], str]:
    is_whole = False
    with contextlib.suppress(TimeoutError, LineDown):
        await asyncio.wait_for(run, _SEARCH_TIME)
        is_whole = True
    if any(each.identity.manufacturer == "sunwire" for each in search.found):
        return [], f"{port} is a sunwire's Modbus server, and is left out"
    lines = [f"  {port}, unit {each.unit}: {each.description}" for each in search.found]
    if not (lines and is_whole):
        lines.append(f"  For a full search of that host: sunwire scan {port}")
    return search.found, "\n".join(lines)
