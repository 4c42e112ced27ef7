"""The `register_map` driver."""

from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec import Struct

from sunwire.drivers import captures
from sunwire.drivers.base import Driver, Family, Link
from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.register_map import mapfile
from sunwire.drivers.register_map.mapfile import IDENTITY_KEYS, Map
from sunwire.drivers.register_map.register import Register
from sunwire.drivers.writing import write_and_read_back
from sunwire.protocol import modbus
from sunwire.schema import fields
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Form
from sunwire.schema.device import Identity, Reading
from sunwire.schema.errors import Refused, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.plausible import is_rating

_TIMEOUT = 2.0


class Options(Struct, frozen=True):
    map: str


@dataclass
class Block:
    """The registers of one request."""

    table: str
    start: int
    end: int
    registers: dict[str, Register]


class RegisterMap(Driver):
    def __init__(self, link: Link, register_map: Map, also_slow: Iterable[str] = ()) -> None:
        self._client = ModbusClient(link, _TIMEOUT)
        self._map = register_map
        controls = register_map.controls
        polled = [
            key
            for key in register_map.registers
            if key not in IDENTITY_KEYS
            and (
                key not in controls
                or (controls[key].in_state and controls[key].allows(link.access))
            )
        ]
        self._slow_keys = [*(key for key in polled if register_map.registers[key].slow), *also_slow]
        self._slow = deque(self._blocks(self._slow_keys))
        self._live = self._blocks(key for key in polled if key not in self._slow_keys)
        # Replies of one length are alike on RTU. If a replayed one pushes such a run out of step,
        # the request of another length that follows it finds the reply left over.
        lengths = Counter(block.end - block.start for block in self._live)
        self._live.sort(key=lambda block: -lengths[block.end - block.start])
        self._has_read_slow = False
        self._serial_number: Values = {}

    async def identify(self) -> Identity:
        header = self._map.header
        found = await self._read_keys(key for key in IDENTITY_KEYS if key in self._map.registers)
        texts = {key: str(value) for key, value in found.items() if value}
        self._has_read_slow = False
        self._serial_number = {key: found[key] for key in found.keys() & {"serial_number"}}
        return Identity(
            header.kind,
            texts.get("manufacturer", header.manufacturer),
            texts.get("model", header.model),
            texts.get("serial_number"),
            texts.get("firmware"),
            rating if is_rating(rating := found.get("rated_power")) else header.rated_power,
            self._map.own_fields,
            self._map.controls,
            "energy_today" in self._map.registers and "energy_total" not in self._map.registers,
        )

    async def confirm(self) -> bool:
        return await self._read_keys(self._serial_number) == self._serial_number

    async def read(self) -> Reading:
        """One slow block in turn, and the live blocks."""
        self._slow.rotate(-1)
        slow = list(self._slow)[: 1 if self._has_read_slow else None]
        values = await self._read_blocks(slow + self._live)
        self._has_read_slow = True
        return Reading({"status": "running"} | values, self._slow_keys)

    async def read_settings(self) -> Values:
        return await self._read_keys(k for k, each in self._map.controls.items() if each.is_setting)

    async def write(self, command: Command) -> Written:
        return await self._write({command.control: command.value})

    async def dump(self) -> Values:
        tables: dict[str, dict[int, bytes]] = {"holding": {}, "input": {}}
        for block in self._blocks(self._map.registers):
            data = bytearray(await self._fetch(block))
            if serial := block.registers.get("serial_number"):
                span = slice(2 * (serial.address - block.start), 2 * (serial.end - block.start))
                is_text = serial.type == "string"
                data[span] = captures.masked(data[span]) if is_text else bytes(2 * serial.size)
            tables[block.table][block.start] = bytes(data)
        # Gaps are read too where `max_gap` allows, so a replay answers the same requests.
        inputs = {"input_blocks": captures.blocks(tables["input"])} if tables["input"] else {}
        return {"blocks": captures.blocks(tables["holding"])} | inputs

    def _blocks(self, keys: Iterable[str]) -> list[Block]:
        """The fewest requests that touch no address outside the map, beyond `max_gap`."""
        header, known = self._map.header, self._map.registers
        mapped = {
            (each.table, at) for each in known.values() for at in range(each.address, each.end)
        }
        blocks: list[Block] = []
        for key in sorted(keys, key=lambda key: (known[key].table, known[key].address)):
            register = known[key]
            last = blocks[-1] if blocks and blocks[-1].table == register.table else None
            if last and register.end - last.start <= header.max_registers:
                between = range(last.end, register.address)
                if sum((last.table, at) not in mapped for at in between) <= header.max_gap:
                    last.end, last.registers[key] = register.end, register
                    continue
            blocks.append(Block(register.table, register.address, register.end, {key: register}))
        return blocks

    async def _fetch(self, block: Block) -> bytes:
        count = block.end - block.start
        try:
            return await self._client.read(block.start, count, inputs=block.table == "input")
        except Refused as error:
            place = f"{block.table} registers {block.start} to {block.end - 1}"
            message = f"{error}, reading {', '.join(block.registers)} from {place}; check the map"
            raise Refused(message, error.code) from None

    async def _read_keys(self, keys: Iterable[str]) -> Values:
        return await self._read_blocks(self._blocks(keys))

    async def _read_blocks(self, blocks: Iterable[Block]) -> Values:
        values = {}
        for block in blocks:
            data = await self._fetch(block)
            for key, register in block.registers.items():
                at = 2 * (register.address - block.start)
                values[key] = self._value(key, data[at : at + 2 * register.size])
        return values

    def _value(self, key: str, data: bytes) -> Any:
        register, control = self._map.registers[key], self._map.controls.get(key)
        raw = register.raw(data)
        if raw is None:
            return None
        if key == "alarms":
            return _alarms(register, raw)
        if control and control.form is Form.SWITCH:
            return bool(raw)
        if not register.enum:
            return register.scaled(raw)
        if control or (key in fields.FIELDS and fields.FIELDS[key].options):
            return register.enum[raw].lower() if raw in register.enum else None
        return register.enum.get(raw, str(raw))

    def _encode(self, key: str, value: Any) -> bytes:
        register = self._map.registers[key]
        if register.enum:
            value = next(raw for raw, text in register.enum.items() if text.lower() == value)
        if (data := register.encode(value)) is None:
            raise Rejected(f"{value} does not fit the register of {key}")
        return data

    async def _write(self, values: Mapping[str, Any]) -> Written:
        """Writes neighbouring registers in one request, and reads them back."""
        data = b"".join(self._encode(key, value) for key, value in values.items())
        [block] = self._blocks(values)
        header = self._map.header
        held = await self._fetch(block) if header.skip_unchanged else None
        if held != data:
            words = modbus.to_words(data)
            call = modbus.write(block.start, words)
            if header.write_function == 6:
                call = modbus.write_one(block.start, words[0])
            sending = self._client.call(call)
            held = await write_and_read_back(sending, lambda: self._fetch(block), data.__eq__)
        spans = {
            k: (r.address - block.start, r.end - block.start) for k, r in block.registers.items()
        }
        read_back = {
            k: self._value(k, held[2 * start : 2 * end]) for k, (start, end) in spans.items()
        }
        return Written(held == data, read_back)


def _alarms(register: Register, raw: int) -> list[str]:
    if register.bits:
        return [
            register.bits.get(bit, f"Bit {bit}")
            for bit in range(16 * register.size)
            if raw >> bit & 1
        ]
    return [register.enum.get(raw, f"Code {raw}")] if raw else []


def _load(options: Options, folder: Path) -> Map:
    return mapfile.load(folder / options.map)


FAMILY = Family(RegisterMap, Options, prepare=_load, units=range(256), stores_limit=True)
