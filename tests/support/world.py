"""The whole daemon on virtual time, between simulated units and a broker, over loopback sockets."""

import asyncio
import contextlib
import itertools
import json
import shutil
import time
from datetime import datetime

from sunwire.cli.common import toml_tables
from sunwire.config.load import load
from sunwire.line import network
from sunwire.mqtt import broker_limits
from sunwire.mqtt import client as mqtt_client
from sunwire.service.daemon import Daemon
from sunwire.simulator.conext import Conext
from sunwire.simulator.modbus import TcpBus, words
from sunwire.simulator.plant import Plant
from sunwire.simulator.wire import Wire
from sunwire.state import store
from sunwire.web import history
from tests.support.broker import free_port
from tests.support.disk import Disk
from tests.support.loop_broker import LoopBroker
from tests.support.modbus import Client, code
from tests.support.virtual import now

NOON = datetime(2027, 6, 1, 12).timestamp()
DAY = 86400
LIMIT_REGISTERS = 40155
CONEXT_LIMIT = 0xFAF1


def conext(plant, serial_number="RL30140006"):
    unit = Conext(plant)
    unit.serial = serial_number
    unit.put(0x14, words(serial_number.encode().ljust(20, b"\0")))
    return unit


def set_limit_by_hand(unit, percent):
    """As the owner would at the unit itself, or as a reboot that leaves it at 100."""
    if isinstance(unit, Conext):
        unit.registers[CONEXT_LIMIT] = unit.source.limit = percent
    else:
        address = unit.slots[123]["WMaxLimPct"].address
        type(unit).write(unit, address, [100 * percent, 0, 0, 0, int(percent < 100)])


class World:
    def __init__(self, folder, monkeypatch):
        async def at_once(call):  # virtual time would race ahead of a thread
            return call()

        for module in (network, mqtt_client, history):
            monkeypatch.setattr(module, "in_thread", at_once)
        self.disk = Disk()
        monkeypatch.setattr(store, "in_thread", self.disk.save)
        # This would block the very loop that the broker needs to answer it.
        monkeypatch.setattr(broker_limits, "ask", lambda *_: broker_limits.BrokerLimits())
        self._loop = asyncio.get_running_loop()
        self._epoch = NOON
        monkeypatch.setattr(time, "time", lambda: self._epoch + self._loop.time())
        # The virtual time starts at 0 with the test, and a fixture still sees the real one.
        self.plant = Plant(clock=lambda: 0, fixed_sun=1, fixed_load=2000)
        self.plant.clock = now
        self.broker = LoopBroker()
        self.broker.watchers.append(lambda *message: self.messages.append(message))
        self.messages = []
        self.tables = {}
        self.daemon = None
        self.state_dir = folder / "state"
        self.path = folder / "sunwire.toml"
        self._wires = {}  # by port
        self._closers = []
        self._running = None
        self._ids = itertools.count()

    async def open(self):
        await self.broker.listen()
        self.tables["mqtt"] = {"host": "127.0.0.1", "port": self.broker.port}
        return self

    def defer(self, close):
        self._closers.append(close)

    async def close(self):
        await self.stop()
        for close in reversed(self._closers):
            close()
        self.broker.close()
        for wire in self._wires.values():
            wire.close()
        await asyncio.sleep(0.1)

    @property
    def base(self):
        return self.tables["mqtt"].get("base_topic", "sunwire")

    async def attach(self, name, unit, beside=None, **keys):
        """Puts it on a bus of its own, or on that of the device `beside`."""
        if beside:
            wire = self._wires[self.tables[f"devices.{beside}"]["port"]]
        else:
            wire = Wire(TcpBus({}))
            await wire.listen()
            self._wires[wire.port] = wire
        number = len(wire.bus.units) + 1
        wire.bus.units[number] = unit
        driver = "conext_rl" if isinstance(unit, Conext) else "sunspec"
        table = {"driver": driver, "host": "127.0.0.1", "port": wire.port, "unit": number}
        self.tables[f"devices.{name}"] = table | keys
        return unit

    async def attach_bus(self, name, bus, wire_kind=Wire, **keys):
        """For the serial families, as through a gateway."""
        wire = wire_kind(bus)
        await wire.listen()
        self._wires[wire.port] = wire
        table = {"host": "127.0.0.1", "port": wire.port, "framing": "rtu"}
        self.tables[f"devices.{name}"] = table | keys
        return wire

    def regulate(self, name, **keys):
        self.tables["site"] = {"grid_meter": "meter"}
        self.tables["site.export_limit"] = {"devices": [name]} | keys

    def serve(self, name, **keys):
        self._server_port = free_port()
        listen = f"127.0.0.1:{self._server_port}"
        self.tables["modbus_server"] = {"listen": listen, "allow": ["127.0.0.1"]}
        self.tables["modbus_server.units.126"] = {"device": name, "control": True} | keys

    def rename(self, old, new):
        """Only in the configuration, which a reload or a restart then has to take."""
        self.tables = {
            f"devices.{new}" if name == f"devices.{old}" else name: table
            for name, table in self.tables.items()
        }
        for table in self.tables.values():
            if table.get("devices") == [old]:
                table["devices"] = [new]
            for key in ("device", "grid_meter"):
                if table.get(key) == old:
                    table[key] = new

    def wire_of(self, name):
        return self._wires[self.tables[f"devices.{name}"]["port"]]

    def unit_at(self, name):
        table = self.tables[f"devices.{name}"]
        return self._wires[table["port"]].bus.units[table["unit"]]

    def exchange(self, one, other, *, hangs_up=True):
        """The units of two devices exchange their addresses."""
        units = {one: self.unit_at(other), other: self.unit_at(one)}
        for name, unit in units.items():
            table = self.tables[f"devices.{name}"]
            wire = self._wires[table["port"]]
            wire.bus.units[table["unit"]] = unit
            for peer in [*wire.peers] if hangs_up else ():
                peer.close()

    def turn_clock(self, seconds):
        """Only the wall clock."""
        self._epoch += seconds

    def date(self):
        return datetime.fromtimestamp(time.time()).date()

    def _load(self):
        self.path.write_text(f'state_dir = "state"\n\n{toml_tables(self.tables)}')
        return load(self.path)

    async def start(self, seconds=10):
        self.daemon, stop = Daemon(self._load()), asyncio.Event()
        self._running = (asyncio.create_task(self.daemon.run(stop)), stop)
        await asyncio.sleep(seconds)

    async def stop(self):
        if self._running:
            (task, stop), self._running = self._running, None
            stop.set()
            await task
            self.disk.end_process()

    async def crash(self):
        """Nothing that the daemon does on its way out gets to a unit, the file or the broker."""
        files, was_up = self.copy_files(), self.broker.is_up
        self.broker.go_down()
        (task, _), self._running = self._running, None
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        self.disk.end_process()
        self.broker.is_up = was_up
        self.restore_files(files)

    async def put_back(self):
        return await Daemon(self._load()).put_everything_back(patience=60)

    def begin_reload(self):
        return self.daemon.reload(self._load())

    async def reload(self, seconds=10):
        await self.begin_reload()
        await asyncio.sleep(seconds)

    def copy_files(self):
        return {file.name: file.read_bytes() for file in self.state_dir.glob("*.json")}

    def restore_files(self, files):
        shutil.rmtree(self.state_dir)
        self.state_dir.mkdir()
        for name, data in files.items():
            (self.state_dir / name).write_bytes(data)

    def lose_files(self):
        self.restore_files({})

    def state(self, name):
        return self.broker.latest[f"{self.base}/{name}/state"]

    def on(self, suffix, since=0):
        return [payload for topic, payload in self.messages[since:] if topic.endswith(suffix)]

    def events(self, kind, since=0):
        return [event for event in self.on("/event", since) if event["type"] == kind]

    def send(self, name, control, value, lifetime=None, **more):
        """Returns the command's id."""
        command = {"value": value, "for": lifetime, "id": (number := next(self._ids))} | more
        self.broker.publish(f"{self.base}/{name}/set/{control}", json.dumps(command).encode())
        return number

    async def command(self, *arguments, **more):
        since, number = len(self.messages), self.send(*arguments, **more)
        async with asyncio.timeout(180):
            while not (found := [it for it in self.on("/result", since) if it["id"] == number]):
                await asyncio.sleep(0.05)
        return found[0]

    async def client_writes(self, percent, revert_time=0, ramp=0, is_on=True):
        """Returns the exception code, or 0."""
        client = await Client.connect(self._server_port)
        try:
            registers = (round(100 * percent), 0, revert_time, ramp, int(is_on))
            return await code(client.write(LIMIT_REGISTERS, *registers))
        finally:
            client.close()

    async def client_reads(self, address=LIMIT_REGISTERS, count=5):
        client = await Client.connect(self._server_port)
        try:
            return await client.read(address, count)
        finally:
            client.close()
