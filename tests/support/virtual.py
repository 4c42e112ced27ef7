"""A poller on virtual time. Its line is in memory, since a socket would need the real clock."""

import asyncio
from dataclasses import dataclass, field

import pytest

from sunwire import drivers
from sunwire.config.model import DeviceConfig, DeviceTable
from sunwire.control.commander import Commander
from sunwire.control.dispatcher import Dispatcher
from sunwire.control.ledger import ledger_of
from sunwire.control.policy import Policy
from sunwire.line.line import Line
from sunwire.polling.bus import Bus
from sunwire.polling.device import Device, Observer
from sunwire.polling.poller import Fleet, Poller
from sunwire.schema.commands import Command, Stream
from sunwire.service.recovery import Recovery
from sunwire.service.site_builder import SiteBuilder
from sunwire.state.records import Address
from sunwire.state.store import Store
from sunwire.state.units import Units

# By default, looptime lets the loop turn idly 42 times before each step of the clock.
on_virtual_time = pytest.mark.looptime(start=0, noop_cycles=0)


def now():
    return asyncio.get_running_loop().time()


@dataclass
class MemoryPort:
    bus: object
    latency: float = 0.01
    is_mute: object = lambda request: False
    sent: list = field(default_factory=list, repr=False)
    byte_time = frame_gap = 0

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
        dispatcher = Dispatcher()
        self.observers, self._folder = [self, dispatcher], folder
        self.pollers, self.commanders, self.states, self.events = {}, dispatcher.commanders, {}, []
        self.recovery = Recovery(self.store, self.pollers, now())
        self._fleet = Fleet(self.store, Units(self.store), self.pollers)
        self._buses, self._tasks = {}, []

    def add(self, name, port, driver="sunspec", framing="tcp", options=None, **keys):
        table, family = DeviceTable(driver, **keys), drivers.family(driver)
        prepared = family.prepare(family.options(**(options or {})), self._folder)
        bus = self._buses.setdefault(id(port), Bus(Line(port), is_shared=False))
        bus.is_shared = any(each.bus is bus for each in self.pollers.values())
        record = self._fleet.units.add(name, Address(driver, name, str(table.unit)))
        self.recovery.admit(record)
        device = Device(name, name, table.interval, table.access, self.observers, record)
        config = DeviceConfig(name, table, port, framing, prepared)
        poller = Poller(
            config, device, bus, self._fleet, lambda control: ledger_of(device).asked.get(control)
        )
        policy = Policy(device, table.expire_after, table.fallback)
        self.pollers[name] = poller
        self.commanders[name] = Commander(policy, self.store, poller.actuator)
        self.run(poller.run(), self.commanders[name].run())

    def add_site(self, config):
        self.recovery.admit(self.store.device("site"))
        site = SiteBuilder(self.commanders, self.store, self.observers).build(config)
        self.recovery.site = site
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

    async def command(self, name, control, value, lifetime=None, source="owner", revert_time=0):
        stream = Stream(revert_time) if revert_time else None
        result = asyncio.get_running_loop().create_future()
        self.commanders[name].submit(
            Command(control, value, lifetime, stream=stream), result.set_result, source
        )
        return await result

    async def close(self):
        for task in self._tasks:
            task.cancel()
        for outcome in await asyncio.gather(*self._tasks, return_exceptions=True):
            assert isinstance(outcome, asyncio.CancelledError), outcome
        self.store.close()
