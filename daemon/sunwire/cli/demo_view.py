"""The demo's table in the terminal."""

import asyncio
import json
import shutil
import sys
import uuid

from sunwire.cli.common import columns, shown
from sunwire.config.model import DEFAULT_BASE_TOPIC, Mqtt
from sunwire.mqtt.client import Client
from sunwire.mqtt.incoming import Message
from sunwire.schema.errors import SunwireError
from sunwire.schema.fields import Values, lookup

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
_REDRAW_EVERY = 1  # s, in a terminal
_PLAIN_OUTPUT_EVERY = 5  # s, anywhere else
_RETAINED_WAIT = 0.3  # s for a real daemon's retained availability to arrive
_BROKER_PATIENCE = 10  # s
_DISPENSABLE = ("ALSO", "MODEL")  # the columns that a narrow terminal loses, in this order
_CLEAR = "\x1b[H\x1b[J"


class View:
    """Knows only what arrives over MQTT."""

    def __init__(self, broker: Mqtt) -> None:
        self.base = DEFAULT_BASE_TOPIC
        self.states: dict[str, Values] = {}
        self._models: dict[str, str] = {}
        self.client = Client(broker, f"sunwire-demo-{uuid.uuid4().hex[:8]}")
        handlers = {_AVAILABILITY: self._make_way}
        for base in (self.base, f"{self.base}-demo"):
            handlers[f"{base}/+/state"] = self._on_message
            handlers[f"{base}/+/info"] = self._on_message
        self.client.subscribe(handlers)

    async def open(self) -> None:
        await self.client.open()
        await asyncio.sleep(_RETAINED_WAIT)
        try:
            await asyncio.wait_for(self.client.unsubscribe(_AVAILABILITY), _BROKER_PATIENCE)
        except TimeoutError:
            raise SunwireError("the broker stopped answering; check its log") from None

    async def show(self, notes: str) -> None:
        if not sys.stdout.isatty():
            print(notes, end="\n\n", flush=True)
        watching = asyncio.create_task(self.client.watch())
        try:
            while not watching.done():
                await asyncio.sleep(_REDRAW_EVERY if sys.stdout.isatty() else _PLAIN_OUTPUT_EVERY)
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
        if sys.stdout.isatty():
            _narrow(rows, shutil.get_terminal_size().columns)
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


def _narrow(rows: list[list[str]], width: int) -> None:
    headings = rows[0]
    for heading in _DISPENSABLE:
        if max(map(len, columns(rows).splitlines())) > width:
            column = headings.index(heading)
            for row in rows:
                del row[column]


def _cell(state: Values, key: str) -> str:
    if key not in state:
        return ""
    value = state[key]
    field = lookup(key)
    return shown(round(value) if isinstance(value, float) else value, field.unit if field else "%")
