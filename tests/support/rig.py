"""The real daemon between simulated devices and a real broker."""

import asyncio
import itertools
import json
import os
import sys
import tomllib
from types import SimpleNamespace

from sunwire.cli.common import toml_tables
from sunwire.cli.simulate import address
from sunwire.config.load import load
from sunwire.drivers.base import Purpose
from sunwire.line.line import Line
from sunwire.polling.device import Device, Observer
from sunwire.polling.link import create_driver, link_to
from sunwire.service.daemon import Daemon
from sunwire.simulator.modbus import RtuBus, TcpBus
from tests.support.broker import Broker, Watcher, until
from tests.support.forks import fork
from tests.support.wires import FaultyWire


class Events(Observer):
    def __init__(self):
        self.seen = []

    def happened(self, device, event):
        self.seen.append(event)


class Rig:
    def __init__(self, folder, *, uses_fork_server=False):
        """Without the fork server, each command starts in a new interpreter."""
        self.folder = folder
        self.uses_fork_server = uses_fork_server
        self.path = folder / "sunwire.toml"
        self.broker = Broker(folder)
        self.tables = {"mqtt": {"host": "127.0.0.1", "port": self.broker.port}}
        self.mqtt = self.daemon = self.process = None
        self._running = None
        self._closers, self.processes = [], []
        self._ids = itertools.count()

    async def serve(self, bus, *, serial=False, port=0, host="127.0.0.1"):
        wire = FaultyWire(bus)
        self._closers.append(wire.close)
        if serial:
            wire.plug_in(self.folder / f"tty{next(self._ids)}")
        else:
            await wire.listen(port, host)
        return wire

    def add(self, name, wire, driver="sunspec", /, **keys):
        self.tables[f"devices.{name}"] = {
            "driver": driver,
            **address(wire),
            "interval": 0.05,
        } | keys

    async def attach(self, name, unit, driver="sunspec", /, *, serial=False, port=0, **keys):
        """One Modbus device on a bus of its own."""
        number = getattr(unit, "number", 1)
        bus = (RtuBus if serial else TcpBus)({number: unit})
        wire = await self.serve(bus, serial=serial, port=port)
        self.add(name, wire, driver, **{"unit": number} | keys)
        return wire

    def write(self):
        text = toml_tables(self.tables)
        self.path.write_text(f'state_dir = "state"\n\n{text}')
        return self.path

    def driver(self, name, purpose=Purpose.POLL):
        """A device's driver alone, without a poller."""
        config = load(self.write()).devices[name]
        line, events = Line(config.port), Events()
        self._closers.append(line.close)
        device = Device(name, name, 1, config.table.access, [events])
        driver = create_driver(config, link_to(config, line, device, purpose))
        driver.test = SimpleNamespace(line=line, events=events.seen)
        return driver

    async def read(self, name):
        driver = self.driver(name)
        try:
            await driver.identify()
            return (await driver.read()).values
        finally:
            driver.test.line.close()
            await asyncio.sleep(0)

    def defer(self, close):
        self._closers.append(close)

    async def start_broker(self, *settings):
        if self.broker.process is None:
            await self.broker.start("allow_anonymous true", *settings)
            self.mqtt = await self.watch()

    async def watch(self, user=None):
        watcher = await Watcher().connect(self.broker.port, user)
        self._closers.append(watcher.close)
        return watcher

    async def start(self, *, broker=True):
        if broker:
            await self.start_broker()
        self.daemon, stop = Daemon(load(self.write())), asyncio.Event()
        self._running = (asyncio.create_task(self.daemon.run(stop)), stop)

    async def stop(self):
        if self._running:
            (task, stop), self._running = self._running, None
            stop.set()
            await task

    async def launch(self, *arguments, **environment):
        command = ["-m", "sunwire", *map(str, arguments)]
        environment = os.environ | environment
        if self.uses_fork_server:
            process = await fork("sunwire", *command, folder=self.folder, environment=environment)
        else:
            process = await asyncio.create_subprocess_exec(
                sys.executable,
                *command,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.PIPE,
                env=environment,
                cwd=self.folder,
            )
        self.processes.append(process)
        return process

    async def spawn(self, **environment):
        """`sunwire run`, as a process."""
        await self.start_broker()
        self.process = await self.launch("run", "-c", self.write(), **environment)

    async def saved(self, text, times=1):
        """Waits for the state file to hold this, since no state waits for the disk."""
        path = self.folder / "state/state.json"
        await until(lambda: path.exists() and path.read_text().count(text) >= times)

    async def kill(self):
        self.process.kill()
        await self.process.wait()

    async def cli(self, *arguments, **environment):
        process = await self.launch(*arguments, **environment)
        out, err = await asyncio.wait_for(process.communicate(), 120)
        assert b"Traceback" not in err, err.decode()
        return SimpleNamespace(code=process.returncode, out=out.decode(), err=err.decode())

    async def simulate(self, *arguments):
        """Starts `sunwire simulate`, and saves the configuration that it prints."""
        process = await self.launch("simulate", *arguments)
        err = (await asyncio.wait_for(process.stderr.readuntil(b"Ctrl-C"), 30)).decode()
        assert "Serving on" in err, err
        out = (await process.stdout.read(65536)).decode()
        self.path.write_text(out)
        return SimpleNamespace(out=out, err=err, devices=tomllib.loads(out)["devices"])

    @property
    def mark(self):
        return len(self.mqtt.messages)

    async def state(self, name, condition=lambda state: True, since=None, **equal):
        """The next state that fits."""

        def fits(state):
            return state and equal.items() <= state.items() and condition(state)

        since = self.mark if since is None else since
        return await self.mqtt.wait(f"sunwire/{name}/state", fits, since)

    async def event(self, name, kind, since=0):
        return await self.mqtt.wait(f"sunwire/{name}/event", lambda e: e["type"] == kind, since)

    async def send(self, name, control, payload):
        since = self.mark
        self.mqtt.client.publish(f"sunwire/{name}/set/{control}", payload)
        return await self.mqtt.wait(f"sunwire/{name}/result", since=since)

    async def command(self, name, control, value, lifetime=None, **more):
        return await self.send(name, control, json.dumps({"value": value, "for": lifetime} | more))

    async def close(self):
        try:
            await self.stop()
        finally:
            for process in self.processes:
                if process.returncode is None:
                    process.kill()
                await process.communicate()
            for close in reversed(self._closers):
                close()
            self.broker.stop()
