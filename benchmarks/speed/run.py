"""sunwire beside modbus4mqtt, against one Mosquitto: `make bench`."""

import asyncio
import contextlib
import json
import multiprocessing
import os
import platform
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from statistics import median

from benchmarks.soak.run import resident_kib
from benchmarks.speed.devices import PacedLine, TimedGen24, serve_buses
from sunwire.cli.common import toml_tables
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.plant import Plant
from tests.support.broker import MOSQUITTO, Broker, Watcher, free_port, is_listening, until
from tests.support.modbus import Client

SECONDS = 30
LIMIT_ADDRESS = 40232


def cpu_seconds(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(each.read_text().split()[0]) for each in tasks) / 1e9


def row(measure, figure, target):
    print(f"| {measure} | {figure} | {target} |", flush=True)


def missed_polls(times, interval):
    first, last = (datetime.fromisoformat(times[at]).timestamp() for at in (0, -1))
    return round((last - first) / interval) + 1 - len(times)


def read_latencies(*ports):
    """The median ms of each server."""
    times = {socket.create_connection(("127.0.0.1", port)): [] for port in ports}
    for _ in range(2000):
        for link, taken in times.items():
            time.sleep(0.001)
            started = time.perf_counter()
            link.sendall(bytes.fromhex("0001 0000 0006 7e 03 9c86 0034"))
            assert len(link.recv(300)) == 113
            taken.append(time.perf_counter() - started)
    return [1000 * median(taken) for taken in times.values()]


async def _read_at_10_hz(port):
    client = await Client.connect(port)
    for _ in range(10 * SECONDS):
        await asyncio.gather(client.read(40070, 52), asyncio.sleep(0.1))
    client.close()


class Bench:
    def __init__(self, folder, broker, mqtt, sunwire, peer):
        self.folder, self.broker, self.mqtt = folder, broker, mqtt
        self._programs = (sunwire, peer)

    @contextlib.contextmanager
    def _running(self, *command):
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            try:
                yield process.pid
            finally:
                process.terminate()

    def sunwire(self, devices, more=None):
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        tables = {"mqtt": {"host": "127.0.0.1", "port": self.broker.port}}
        tables |= {
            f"devices.{name}": {"driver": "sunspec"} | keys for name, keys in devices.items()
        }
        text = toml_tables(tables | (more or {}))
        (folder / "sunwire.toml").write_text(f'state_dir = "."\n{text}')
        return self._running(self._programs[0], "run", "-c", folder / "sunwire.toml")

    def peer(self, name, port, rate, registers):
        config = {"ip": "127.0.0.1", "port": port, "update_rate": rate, "registers": registers}
        (self.folder / name).write_text(json.dumps(config))  # JSON is YAML
        flags = {"hostname": "127.0.0.1", "port": self.broker.port, "mqtt_topic_prefix": name}
        flags["config"] = self.folder / name
        return self._running(
            self._programs[1], *(f"--{key}={value}" for key, value in flags.items())
        )

    @contextlib.contextmanager
    def buses(self, count):
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=serve_buses, args=(count, theirs))
        process.start()
        try:
            yield ours.recv()
        finally:
            process.kill()

    async def cpu_and_memory(self):
        await self._side_by_side(4, "read")
        await self._side_by_side(2, "control")

    async def _side_by_side(self, rate, access):
        """All three at once. The peer pauses 0.2 s of each poll between its requests."""
        self.mqtt.messages.clear()
        with contextlib.ExitStack() as stack:
            ports = stack.enter_context(self.buses(3))
            device = {"host": "127.0.0.1", "port": ports[0], "interval": 1 / rate, "access": access}
            pids = {"sunwire/gen24/state": stack.enter_context(self.sunwire({"gen24": device}))}
            count = len(await self.mqtt.wait("sunwire/gen24/state")) - 1
            # As many values, from the same stretch of registers that sunwire's come from.
            spread = [40071 + index * 280 // count for index in range(count)]
            each = [
                {"address": at, "scale": 0.1, "retain": True, "pub_only_on_change": False}
                for at in spread
            ]
            as_json = [{**it, "pub_topic": "v0", "json_key": f"v{n}"} for n, it in enumerate(each)]
            as_topics = [{**it, "pub_topic": f"v{n}"} for n, it in enumerate(each)]
            for name, port, registers in (
                ("json", ports[1], as_json),
                ("topics", ports[2], as_topics),
            ):
                pids[f"{name}/v0"] = stack.enter_context(
                    self.peer(name, port, 1 / rate - 0.2, registers)
                )
            await asyncio.sleep(5)
            since, before = (
                len(self.mqtt.messages),
                {pid: cpu_seconds(pid) for pid in pids.values()},
            )
            await asyncio.sleep(SECONDS)
            ours, in_json, in_topics = (
                1000 * (cpu_seconds(pid) - before[pid]) / len(self.mqtt.on(topic, since))
                for topic, pid in pids.items()
            )
            memory = [resident_kib(pid) / 1024 for pid in pids.values()]
        for form, theirs in (("one JSON message", in_json), ("a topic per value", in_topics)):
            figure = f"{ours:.2f} ms against {theirs:.2f} ms: {ours / theirs:.2f} x"
            row(
                f"CPU per poll, {count} values {rate} times a second, peer sending {form}",
                figure,
                "0.35 x",
            )
        figure = f"{memory[0]:.1f} MiB against {memory[1]:.1f} MiB: {memory[0] / memory[1]:.2f} x"
        row(f"Resident memory, with access `{access}`", figure, "1.15 x")

    async def first_state(self):
        """The median of seven starts each, in turn."""
        registers = [{"address": 40071 + 8 * n, "pub_topic": f"v{n}"} for n in range(35)]
        times = {"sunwire/first/state": [], "first/v0": []}
        with self.buses(1) as ports:
            for topic in [*times] * 7:
                since, started = len(self.mqtt.messages), time.perf_counter()
                with (
                    self.peer("first", ports[0], 5, registers)
                    if topic == "first/v0"
                    else self.sunwire({"first": {"host": "127.0.0.1", "port": ports[0]}})
                ):
                    await self.mqtt.wait(topic, since=since)
                    times[topic].append(1000 * (time.perf_counter() - started))
        ours, theirs = map(median, times.values())
        figure = f"{ours:.0f} ms against {theirs:.0f} ms: {ours / theirs:.2f} x"
        row("From the start to the first state", figure, "1.0 x")

    async def serial_polls(self):
        for name, baudrate in {
            "gen24": 9600,
            "fronius_ifp": 19200,
            "solarinvert": 57600,
            "conext_rl": 9600,
        }.items():
            simulated = CATALOG[name](Plant(clock=lambda: 0), Style(rtu=True))
            line = PacedLine(simulated.bus, baudrate, has_gaps=name != "fronius_ifp")
            with self.sunwire(
                {
                    name: next(iter(simulated.devices.values()))
                    | {"serial": line.path, "interval": 1}
                }
            ):
                await asyncio.sleep(14)
            polls = [[]]
            for before, exchange in pairwise(line.exchanges):
                polls += [[]] * (exchange[0] - before[1] > 0.1)
                polls[-1] = [*polls[-1], exchange]
            took = median(poll[-1][1] - poll[0][0] for poll in polls[3:-1])
            wire = median(
                sum(each[2] + line.gap for each in poll) - line.gap for poll in polls[3:-1]
            )
            figure = f"{1000 * took:.0f} ms against {1000 * wire:.0f} ms: {took / wire:.2f} x"
            row(f"Serial poll, {name} at {baudrate} baud", figure, "1.15 x")

    async def _latencies(self, device, topic, is_first, pause):
        """The median ms until a command's first request, and the most requests sent meanwhile."""
        seen = []
        for index in range(100):
            await asyncio.sleep(pause * random.uniform(1, 1.5))
            since, sent = len(device.arrivals), time.perf_counter()
            self.mqtt.client.publish(topic, str(index % 50))
            await asyncio.sleep(pause)
            later = [each for each in device.arrivals[since:] if each[0] >= sent]
            first = next(place for place, (_, pdu) in enumerate(later) if is_first(pdu))
            seen.append((later[first][0] - sent, first))
        return 1000 * median(each[0] for each in seen), max(each[1] for each in seen)

    async def command_latency(self):
        def begins_a_write(pdu):
            """It checks the serial number, or else reads model 123 where a poll just has."""
            return pdu in (bytes.fromhex("03 9C6C 0018"), bytes.fromhex("03 9D23 001A"))

        async def ours(latency, interval):
            device, since = TimedGen24(latency), len(self.mqtt.messages)
            keys = {
                "host": "127.0.0.1",
                "port": device.port,
                "interval": interval,
                "access": "control",
            }
            with self.sunwire({"roof": keys}):
                await self.mqtt.wait("sunwire/roof/state", since=since)
                return await self._latencies(
                    device, "sunwire/roof/set/power_limit", begins_a_write, 0.06 + 2 * latency
                )

        idle, _ = await ours(0, 3600)
        busy, overtaken = await ours(0.02, 0.001)
        device = TimedGen24()
        with self.peer(
            "set", device.port, 3600, [{"address": LIMIT_ADDRESS, "set_topic": "limit"}]
        ):
            await self.mqtt.wait("set/modbus4mqtt")
            await asyncio.sleep(1)
            theirs, _ = await self._latencies(device, "set/limit", lambda pdu: pdu[0] == 6, 0.06)
        row(
            "Command to first request, idle bus",
            f"{idle:.2f} ms against {theirs:.2f} ms: {idle / theirs:.2f} x",
            "2 x",
        )
        figure = f"{busy:.1f} ms; at most {overtaken} other request sent after publishing"
        row("The same on a bus that is always busy with 20 ms requests", figure, "one request")

    async def modbus_server(self):
        """A Victron's request, in turn to sunwire and to pymodbus with the same registers."""
        ours, theirs = free_port(), free_port()
        served = {
            "modbus_server": {"listen": f"127.0.0.1:{ours}"},
            "modbus_server.units.126": {"device": "served"},
        }
        bare = (sys.executable, "-m", "benchmarks.speed.bare_server", str(theirs))
        with self.buses(1) as ports, self._running(*bare):
            device = {"host": "127.0.0.1", "port": ports[0], "interval": 0.25}
            with self.sunwire({"served": device}, served):
                await self.mqtt.wait("sunwire/served/state")
                await until(lambda: is_listening(theirs))
                mine, bare = await asyncio.to_thread(read_latencies, ours, theirs)
                since = len(self.mqtt.messages)
                await asyncio.gather(*(_read_at_10_hz(ours) for _ in range(20)))
                states = self.mqtt.on("sunwire/served/state", since)
                missed = missed_polls([state["time"] for state in states], 0.25)
        figure = f"{mine:.3f} ms against {bare:.3f} ms: {mine / bare:.2f} x"
        row("Modbus server's read, against bare pymodbus", figure, "1.2 x")
        row("Missed polls with 20 clients at 10 Hz", missed, 0)

    async def scale(self):
        """Both plants give 500 polls a second."""
        (small_cost, small), (large_cost, large) = await self._plant(50), await self._plant(500)
        row("CPU per poll, 5,000 devices against 500", f"{large_cost / small_cost:.2f} x", "1.1 x")
        row("Memory per further device", f"{(large - small) / 4500:.0f} KiB", "30 KiB")

    async def _plant(self, buses):
        interval, times = buses // 50, {}

        def keep(_client, _data, message):
            if message.topic.endswith("/state"):
                times.setdefault(message.topic, []).append(message.payload[9:33].decode())

        with self.buses(buses) as ports:
            common = {"host": "127.0.0.1", "interval": interval}
            devices = {
                f"d{port}_{unit}": common | {"port": port, "unit": unit}
                for port in ports
                for unit in range(1, 11)
            }
            self.mqtt.client.on_message = keep
            with self.sunwire(devices) as pid:
                await until(lambda: len(times) == len(devices), 300)
                await asyncio.sleep(5.5 + interval)
                times.clear()
                before = cpu_seconds(pid)
                await asyncio.sleep(SECONDS)
                cost, memory = cpu_seconds(pid) - before, resident_kib(pid)
                polled = [list(each) for each in times.values()]
        polls = sum(map(len, polled))
        missed = sum(missed_polls(each, interval) for each in polled) + len(devices) - len(polled)
        figure = f"{missed} missed polls, {cost / SECONDS:.2f} of a core, {memory / 1024:.0f} MiB"
        row(f"{len(devices):,} GEN24s on {buses} buses, every {interval} s", figure, "0 missed")
        return cost / polls, memory


async def main(sunwire, peer, *only):
    if not MOSQUITTO:
        raise SystemExit("the benchmark needs Mosquitto: apt-get install mosquitto")
    processor = re.search(r"(?:model name|Model)\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(processor and processor[1], f"{os.cpu_count()} cores", sep=", ")
    print(f"Python {platform.python_version()}\n")
    print("| Measure | Result | Target: at most |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder))
        await broker.start()
        mqtt = await Watcher().connect(broker.port)
        bench = Bench(Path(folder), broker, mqtt, sunwire, peer)
        try:
            for name in only or (
                "cpu_and_memory",
                "first_state",
                "serial_polls",
                "command_latency",
                "modbus_server",
                "scale",
            ):
                await getattr(bench, name)()
        finally:
            mqtt.close()
            broker.stop()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
