"""A scan from inside the running daemon.

Many devices take only one connection, and a Wi-Fi stick mixes up the replies of two clients. So a
scan of a network leaves out the ports that are being polled. For a scan of one such port, the polls
pause.
"""

import asyncio
import contextlib
import zlib
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import NamedTuple

from msgspec import Struct

from sunwire.config.model import split_address
from sunwire.control.ledger import ledger_of
from sunwire.line.line import Port
from sunwire.line.network import NetworkPort
from sunwire.line.serial import SerialPort
from sunwire.listening import address_text
from sunwire.polling.device import Device
from sunwire.polling.poller import Poller
from sunwire.scan import hosts, nearby, network, strangers, targets
from sunwire.scan.events import Event, Found, Note, NothingFound, Progress, Stranger, Withdrawn
from sunwire.scan.scope import Scope, unit_ids
from sunwire.scan.tables import configured_id, free_id, table_of
from sunwire.schema.errors import ConfigError, LineDown
from sunwire.schema.fields import Values
from sunwire.setup import reach
from sunwire.setup.edits import Text
from sunwire.setup.host import Host
from sunwire.setup.job import Job
from sunwire.threads import in_thread
from sunwire.web.view import View

_PAUSED = "it is not polled while its address is being scanned"
_UNTIL_FREE = 0.2  # s; a device with only one connection has to notice that it is free again


class Wanted(Struct):
    target: Text
    units: Text = ""


class _Target(NamedTuple):
    text: str  # What is scanned. A host's name has given way to its address.
    ports: list[Port] | None  # None for a network.
    name: str | None = None  # The host, as the owner has named it.


def suggestions() -> list[str]:
    """This machine's serial ports and private networks."""
    return [
        each
        for each in nearby.targets()
        if (reach.is_serial_port(each) if targets.is_serial(each) else reach.is_private(each))
    ]


async def start(host: Host, wanted: Wanted) -> "Scan":
    """Raises ConfigError for what may not be scanned."""
    target = await _checked(wanted.target.strip())
    scope = Scope(units=unit_ids(wanted.units) if wanted.units.strip() else ())
    polled = await polled_ports(host)
    for poller in _on(polled, target.ports):
        if need := _need_of(poller.device, host.view()):
            raise ConfigError(
                f"{poller.device.name} is at this address, and cannot pause for a scan while "
                f"{need}; end that first, or add the device without a scan"
            )
    return Scan(host, wanted, target, replace(scope, in_use=polled.keys()))


def _need_of(device: Device, view: View) -> str | None:
    site, config = view.own.site, view.config.site
    is_meter = config and config.table.grid_meter == device.id
    if is_meter and site and site.state.get("export_limit_enabled"):
        return "the export limit goes by it"
    if device.access != "read" and ledger_of(device).groups:
        return "it is under a command"
    return None


class Scan(Job):
    def __init__(self, host: Host, wanted: Wanted, target: _Target, scope: Scope) -> None:
        self._host = host
        self._wanted = wanted
        self._target = target
        self._scope = scope
        self._finds: list[Found] = []
        self._strangers: list[Stranger] = []
        self._found_nothing_on: str | None = None
        super().__init__(self._run)

    @property
    def holds_its_finds(self) -> bool:
        """A search of one port goes on there. That of a network tells a find when it has left."""
        return self.is_running and self._target.ports is not None

    async def shown(self, taken_ids: set[str]) -> Values:
        # These are taken together, so that a scan which has ended has all its finds.
        finds = network.without_repeats(self._finds)
        shown = self.so_far() | {
            "target": self._wanted.target,
            "holds_its_finds": self.holds_its_finds,
            "found_nothing_on": self._found_nothing_on,
            "has_strangers": bool(self._strangers),
        }
        devices = self._host.view().config.devices
        known_ids = await in_thread(lambda: [configured_id(each, devices) for each in finds])
        taken, described = {*map(str.lower, taken_ids)}, []
        for found, known_id in zip(finds, known_ids, strict=True):
            device_id = known_id or free_id(found.identity.kind, taken)
            taken.add(device_id)
            described.append(self._described(found) | {"id": device_id, "is_added": bool(known_id)})
        return shown | {"finds": described}

    async def dump_strangers(self) -> dict[str, Values]:
        """Those on a port that is polled by now are left out."""
        polled = await polled_ports(self._host)
        free = [each for each in self._strangers if each.way.port.key not in polled]
        return await strangers.dump_all(free, self._scope, lambda event: None)

    def _described(self, found: Found) -> Values:
        keys = table_of(found)
        if found.identity.full_model:
            keys["name"] = found.identity.full_model  # Many makes call theirs "Grid meter".
        if self._target.name:
            keys["host"] = self._target.name
        place = zlib.crc32(repr((found.way, found.unit, found.options)).encode())
        return {
            "place": f"{place:08x}",  # It tells this find from the others, in the page's address.
            "model": found.identity.full_model or found.identity.kind,
            "kind": found.identity.kind,
            "keys": keys,
        }

    async def _run(self) -> None:
        async with self._polls_paused():
            try:
                self._finds = await targets.scan(self._target.text, self._scope, self._take)
            except NothingFound as error:
                self._found_nothing_on = error.medium
                raise

    @contextlib.asynccontextmanager
    async def _polls_paused(self) -> AsyncIterator[None]:
        pollers = _on(await polled_ports(self._host), self._target.ports)
        async with contextlib.AsyncExitStack() as stack:
            for line in {poller.bus.line for poller in pollers}:
                await stack.enter_async_context(line.lent(_PAUSED))
                await asyncio.sleep(_UNTIL_FREE)
            self.notes += (f"{each.device.name} pauses during this scan." for each in pollers)
            yield

    def _take(self, event: Event) -> None:
        match event:
            case Progress():
                self.progress = event._asdict()
            case Note(text):
                self.notes.append(text.strip())
            case Found():
                self._finds.append(event)
            case Stranger():
                self._strangers.append(event)
            case Withdrawn(gone):
                place = (gone.way, gone.unit)
                self._finds = [each for each in self._finds if (each.way, each.unit) != place]


async def polled_ports(host: Host) -> dict[str, list[Poller]]:
    """By the key of each port. A host that is configured by its name has its addresses too."""
    by_port: dict[Port, list[Poller]] = {}
    for poller in host.view().pollers:
        by_port.setdefault(poller.config.port, []).append(poller)
    polled: dict[str, list[Poller]] = {}
    for port, pollers in by_port.items():
        keys = {port.key}
        if isinstance(port, NetworkPort):
            with contextlib.suppress(LineDown):
                keys |= {replace(port, host=each).key for each in await port.addresses()}
        for key in keys:
            polled.setdefault(key, []).extend(pollers)
    return polled


def _on(polled: dict[str, list[Poller]], ports: list[Port] | None) -> list[Poller]:
    return [poller for port in ports or () for poller in polled.get(port.key, ())]


async def _checked(text: str) -> _Target:
    if targets.is_serial(text):
        if not reach.is_serial_port(text):
            raise ConfigError("this is no serial port; name one such as /dev/ttyUSB0")
        return _Target(text, [SerialPort(text, 0)])
    text = text.removeprefix("http://").removeprefix("https://").rstrip("/")
    if "/" in text:
        address, _, rest = text.partition("/")
        reach.check_network(f"{address}/{rest.partition(':')[0]}")
        return _Target(text, None)
    try:
        name, number = split_address(text, default_port=0)
    except ValueError:
        raise ConfigError("name an address such as 192.168.1.20 or 192.168.1.20:502") from None
    address = await reach.private_address(name)
    pinned = address_text((address, number)) if number else address
    return _Target(pinned, [*hosts.ports_of(address, number or None, None)], name)
