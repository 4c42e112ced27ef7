"""Asking the daemon of a `World` to verify, as the command line does."""

import asyncio

import tomlkit

from sunwire.config.load import load
from sunwire.drivers.register_map import library
from sunwire.service import control_socket
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.modbus import RtuBus
from sunwire.verify.session import Note, Request
from tests.support.wires import SlowWire


class Owner:
    def __init__(self, agrees=True):
        self.stop = asyncio.Event()
        self.notes = []
        self.plan = None
        self._agrees = agrees

    def tell(self, news):
        if isinstance(news, Note):
            self.notes.append(news.text)

    async def agrees_to(self, plan):
        self.plan = plan
        return self._agrees


async def attach_simulated(world, what, latency=0.05, **keys):
    """All devices of one entry of `sunwire simulate`, with a site. Returns their bus."""
    bus, devices, _ = CATALOG[what](world.plant, Style())
    first, *_ = devices
    wire = await world.attach_bus(first, bus, SlowWire)
    wire.latency = lambda: latency
    address = world.tables[f"devices.{first}"]
    if isinstance(bus, RtuBus) or what == "fronius_ifp":
        address["framing"] = "rtu"
    else:
        address["framing"] = "tcp"
    for name, table in devices.items():
        world.tables[f"devices.{name}"] = address | table | keys
        if name.endswith("meter"):
            world.tables["site"] = {"grid_meter": name}
    return bus


async def verified(world, *devices, seconds=60, owner=None, **request):
    request = Request([*devices], seconds, **request)
    return await control_socket.ask_to_verify(load(world.path), request, owner or Owner())


def with_verdict(outcome, verdict, name=None):
    return [
        each for each in outcome.checks if each.verdict == verdict and name in (None, each.name)
    ]


def falsified_map(name, key, factor):
    """The text of a built-in map in which one key is off by a factor."""
    whole = tomlkit.parse(library.path(name).read_text())
    entries = whole["registers"][key]
    for entry in entries if isinstance(entries, list) else [entries]:
        if factor == -1:
            entry["negate"] = not entry.get("negate", False)
        else:
            entry["scale"] = round(entry.get("scale", 1) * factor, 9)
    return tomlkit.dumps(whole)


def falsify(world, name, key, factor):
    (world.path.parent / "own.toml").write_text(falsified_map(name, key, factor))
    for table in world.tables.values():
        if table.get("map") == name:
            table["map"] = "own.toml"
