import asyncio
import contextlib
import json
import logging
import shlex
import shutil
import socket
import sys
import tempfile
import uuid
import warnings
from argparse import Namespace
from collections.abc import AsyncIterator
from importlib.util import find_spec
from pathlib import Path

from sunwire.cli.common import columns, shown, stop_signal, toml_table
from sunwire.cli.simulate import address
from sunwire.config.load import load
from sunwire.config.model import DEFAULT_BASE_TOPIC, Mqtt, split_address
from sunwire.mqtt.connection import Connection, Message
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.schema.fields import Values, lookup
from sunwire.service.daemon import Daemon, has_web
from sunwire.simulator.catalog import CATALOG, SERIAL_BY_DEFAULT, Style
from sunwire.simulator.plant import Plant
from sunwire.simulator.wire import LOOPBACK, Wire

_COLUMNS = {
    "status": "STATUS",
    "ac_power": "AC",
    "pv_power": "PV",
    "battery_power": "BATTERY",
    "battery_soc": "LEVEL",
    "power_limit": "LIMIT",
}
_OTHER = ("load_power", "energy_total", "energy_import", "irradiance", "energy_today", "dc_current")
_AVAILABILITY = f"{DEFAULT_BASE_TOPIC}/bridge/availability"
_PLAIN_OUTPUT_EVERY = 5
_CLEAR = "\x1b[H\x1b[J"


async def run(args: Namespace) -> int:
    stop = stop_signal()
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sunwire-demo-")))
        host, port = (
            _named(args.broker) if args.broker else await stack.enter_async_context(_broker())
        )
        view = _View(Mqtt(host, port))
        await view.open()
        stack.push_async_callback(view.connection.close)
        tables = await _plant(stack)
        tables["mqtt"] = {"host": host, "port": port, "base_topic": view.base}
        if has_web():
            tables["http"] = {"listen": f"{LOOPBACK}:{_free_port(8480)}"}
        path = folder / "sunwire.toml"
        text = "\n".join(toml_table(name, table) for name, table in tables.items())
        path.write_text(f'state_dir = "."\n\n{text}')
        # The broker that was named wins over SUNWIRE_MQTT_HOST, which is meant for the real one.
        daemon = Daemon(load(path, environment={}), trace=args.trace)
        notes = [f"Broker       {host}:{port}, topics below {view.base}/"]
        if "http" in tables:
            notes.append(f"Status page  http://{tables['http']['listen']}/")
        program = shlex.join([sys.executable, "-m", "sunwire"])
        notes.append("Ctrl-C stops. In a second terminal, try:")
        notes.append(f"  {program} set -c {path} demo_symo power_limit 30 --for 20")
        if args.seconds:
            asyncio.get_running_loop().call_later(args.seconds, stop.set)
        showing = asyncio.create_task(view.show("\n".join(notes)))
        await daemon.run(stop, leave_no_trace=True)
        showing.cancel()
    if not view.states:
        raise SunwireError("no state arrived over MQTT; check the broker's permissions")
    if not sys.stdout.isatty():
        print(view.table())
    return 0


def _named(broker: str) -> tuple[str, int]:
    try:
        return split_address(broker, 1883)
    except ValueError:
        raise ConfigError(f"--broker {broker!r}: write it as HOST:PORT") from None


def _free_port(preferred: int = 0) -> int:
    try:
        probe = socket.create_server((LOOPBACK, preferred))
    except OSError:
        probe = socket.create_server((LOOPBACK, 0))
    with probe:
        return int(probe.getsockname()[1])


@contextlib.asynccontextmanager
async def _broker() -> AsyncIterator[tuple[str, int]]:
    port = _free_port()
    async with embedded_broker(port):
        yield LOOPBACK, port


@contextlib.asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    if not find_spec("amqtt"):
        raise ConfigError(
            "the embedded broker is not installed; install sunwire with its `demo` extra "
            '(pip install ".[demo]"), or name a broker with --broker'
        )
    from amqtt.broker import Broker

    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        broker = Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
            }
        )
        await broker.start()
    try:
        yield
    finally:
        await broker.shutdown()


async def _plant(stack: contextlib.AsyncExitStack) -> dict[str, Values]:
    plant, tables = Plant(), dict[str, Values]()
    for name, build in CATALOG.items():
        simulated = build(plant, Style(rtu=name in SERIAL_BY_DEFAULT))
        wire = Wire(simulated.bus)
        stack.callback(wire.close)
        if name in SERIAL_BY_DEFAULT:
            wire.plug_in()
        else:
            await wire.listen()
        for device, table in simulated.devices.items():
            own = table | address(wire) | {"interval": 1, "access": "control"}
            own["name"] = f"Demo {device}"
            tables.setdefault(f"devices.demo_{device}", own)  # one grid meter is enough
    return tables | {"site": {"name": "Demo site", "grid_meter": "demo_meter"}}


class _View:
    """Knows only what arrives over MQTT."""

    def __init__(self, broker: Mqtt) -> None:
        self.base = DEFAULT_BASE_TOPIC
        self.states: dict[str, Values] = {}
        self._models: dict[str, str] = {}
        self.connection = Connection(broker, f"sunwire-demo-{uuid.uuid4().hex[:8]}")
        self.connection.subscribe(_AVAILABILITY, self._make_way)
        for base in (self.base, f"{self.base}-demo"):
            self.connection.subscribe(f"{base}/+/state", self._on_message)
            self.connection.subscribe(f"{base}/+/info", self._on_message)

    async def open(self) -> None:
        await self.connection.open()
        await asyncio.sleep(0.3)  # for a real daemon's retained availability
        try:
            await asyncio.wait_for(self.connection.unsubscribe(_AVAILABILITY), 10)
        except TimeoutError:
            raise SunwireError("the broker stopped answering; check its log") from None

    async def show(self, notes: str) -> None:
        if not sys.stdout.isatty():
            print(notes, end="\n\n", flush=True)
        watching = asyncio.create_task(self.connection.watch())
        try:
            while not watching.done():
                await asyncio.sleep(1 if sys.stdout.isatty() else _PLAIN_OUTPUT_EVERY)
                heading = f"{_CLEAR}{notes}\n\n" if sys.stdout.isatty() else ""
                print(heading + self.table(), end="\n\n", flush=True)
            print(watching.exception(), file=sys.stderr)
        finally:
            watching.cancel()

    def table(self) -> str:
        rows = [["DEVICE", "MODEL", *_COLUMNS.values(), "ALSO"]]
        for name, state in sorted(self.states.items()):
            other = next((f"{key} {_cell(state, key)}" for key in _OTHER if key in state), "")
            cells = [_cell(state, key) for key in _COLUMNS]
            rows.append([name, self._models.get(name, ""), *cells, other])
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
        for dispensable in (-1, 1):
            if max(map(len, columns(rows).splitlines())) > width:
                for row in rows:
                    del row[dispensable]
        return columns(rows)

    def _make_way(self, message: Message) -> None:
        if message.retained:  # a real daemon lives here, and its topics must not be touched
            self.base = f"{DEFAULT_BASE_TOPIC}-demo"

    def _on_message(self, message: Message) -> None:
        base, device, kind = message.topic.split("/")
        if base == self.base and message.payload and not message.retained:
            payload = json.loads(message.payload)
            if kind == "state":
                self.states[device] = payload
            else:
                self._models[device] = payload["model"] or ""


def _cell(state: Values, key: str) -> str:
    if key not in state:
        return ""
    value, field = state[key], lookup(key)
    return shown(round(value) if isinstance(value, float) else value, field.unit if field else "%")
