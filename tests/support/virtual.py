"""A poller on virtual time. Its line is in memory, since a socket would need the real clock."""

import asyncio
from dataclasses import dataclass, field

from sunwire import drivers
from sunwire.config.model import DeviceConfig, DeviceTable
from sunwire.control.claims import Ledger
from sunwire.control.commander import Commander
from sunwire.control.policy import Policy
from sunwire.line.line import Line
from sunwire.polling.device import Device, Observer
from sunwire.polling.poller import Bus, Poller
from sunwire.schema.commands import Command
from sunwire.site.site import Site
from sunwire.state.store import Store


def now():
    return asyncio.get_running_loop().time()


@dataclass
class MemoryPort:
    bus: object
    latency: float = 0.01
    is_mute: object = lambda request: False
    sent: list = field(default_factory=list)
    byte_time = frame_gap = 0
    can_be_half_open = False

    async def open(self, protocol):
        self._protocol = protocol
        return self

    def write(self, request):
        self.sent.append((now(), request))
        if not self.is_mute(request) and (reply := self.bus.answer(request)):
            asyncio.get_running_loop().call_later(self.latency, self._protocol.data_received, reply)

    def abort(self):
        pass


class Virtual(Observer):
    def __init__(self, folder):
        self.store = Store(folder / "state.json")
        self.observers, self._folder = [self], folder
        self.pollers, self.commanders, self.states, self.events = {}, {}, {}, []
        self._buses, self._tasks = {}, []

    def add(self, name, port, driver="sunspec", framing="tcp", options=None, **keys):
        table, family = DeviceTable(driver, **keys), drivers.family(driver)
        prepared = family.prepare(family.options(**(options or {})), self._folder)
        bus = self._buses.setdefault(id(port), Bus(Line(port), is_shared=False))
        bus.is_shared = any(each.bus is bus for each in self.pollers.values())
        device = Device(name, name, table.interval, table.access, self.observers)
        config = DeviceConfig(name, table, port, framing, prepared)
        asked = self.store.section(name, Ledger).asked
        poller = Poller(config, device, bus, self.store, asked.get)
        policy = Policy(device, asked, table.expire_after, table.fallback)
        self.pollers[name] = poller
        self.commanders[name] = Commander(
            policy, self.store, poller.write, bus.line.hold, self.commanders.get(name)
        )
        self.run(poller.run(), self.commanders[name].run())

    def add_site(self, config):
        site = Site(config, self.commanders, self.store, self.observers)
        self.observers.append(site)
        self.commanders["site"] = site.commander
        self.run(site.run(), site.commander.run())
        return site

    def run(self, *jobs):
        self._tasks += map(asyncio.create_task, jobs)

    def updated(self, device):
        self.states.setdefault(device.id, []).append((now(), device.state))

    def happened(self, device, event):
        self.events.append(event)

    def state(self, name):
        return self.states[name][-1][1]

    async def command(self, name, control, value, lifetime=None, source="owner", guard=0):
        result = asyncio.get_running_loop().create_future()
        self.commanders[name].submit(
            Command(control, value, lifetime, guard=guard), result.set_result, source
        )
        return await result

    async def close(self):
        for task in self._tasks:
            task.cancel()
        for outcome in await asyncio.gather(*self._tasks, return_exceptions=True):
            assert isinstance(outcome, asyncio.CancelledError), outcome
        self.store.close()
