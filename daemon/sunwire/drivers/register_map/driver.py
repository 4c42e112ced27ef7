"""The `register_map` driver."""

import contextlib
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from sunwire.drivers.base import Candidate, Driver, Family, Link, Purpose
from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.register_map import dump, library, offers
from sunwire.drivers.register_map.blanks import Blanks
from sunwire.drivers.register_map.blocks import Block
from sunwire.drivers.register_map.choice import Chosen, Options, choose
from sunwire.drivers.register_map.conditions import holds
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.meaning import IDENTITY_KEYS
from sunwire.drivers.register_map.panel import Panel
from sunwire.drivers.register_map.reader import Reader, is_blank
from sunwire.drivers.register_map.recognition import recognise
from sunwire.drivers.register_map.register import OWN_UNIT, Place
from sunwire.drivers.register_map.ruling_out import possible_places
from sunwire.drivers.register_map.sender import Sender
from sunwire.drivers.register_map.values import Evaluation
from sunwire.protocol.modbus import Read
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Control
from sunwire.schema.device import Identity, Reading
from sunwire.schema.errors import Changed, DeviceError, Refused
from sunwire.schema.fields import Values
from sunwire.schema.look import Controls, Look
from sunwire.schema.plausible import is_rating
from sunwire.schema.value_look import ValueLook

# For so long, one reply serves both an inverter and its meter. That outlasts two lost datagrams.
_LONGEST_SHARING = 2.5  # s
_NO_METER = "the inverter has no grid meter, or has lost it; check the meter's cable"


class RegisterMap(Driver):
    def __init__(self, link: Link, chosen: Chosen, also_slow: Iterable[str] = ()) -> None:
        self._chosen = chosen
        self._link = link
        whole = chosen.map
        self._map = chosen.of_device
        self._client = ModbusClient(
            link, whole.connection.timeout, trusts_length=not whole.connection.wrong_tcp_length
        )
        link.line.connect_wait = max(link.line.connect_wait, whole.connection.connect_wait)
        shared = link.line.shared if whole.meter else {}
        reader = Reader(whole, needs_distinct_sizes=link.framing == "goodwe_udp")
        self._reader: Reader = shared.setdefault((link.unit, hash(repr(whole))), reader)
        self._sharing_time = min(link.interval / 2, _LONGEST_SHARING) if whole.meter else 0
        self._polled = self._polled_keys(self._map)
        self._slow_keys = [
            *(key for key in self._polled if self._map.registers[key][0].slow),
            *also_slow,
        ]
        self._slow = deque(self._reader.plan(self._map.places(self._slow_keys)))
        # An inverter and its meter each plan for both, so that their requests are the same ones.
        mine = self._live_places(self._map)
        both = self._live_places(whole) | self._live_places(whole.meter)
        planned = self._reader.plan(both)
        self._all_live = [block for block in planned if mine.intersection(block.places)]
        self._live = self._all_live
        self._held: dict[Place, bytes] = {}  # what is not read at each poll
        self._has_read_slow = False
        self._blanks = Blanks(self._map, whole)
        self._serial_number: Values = {}
        self._once_keys = [key for key in self._map.shown if self._map.registers[key][0].once]
        self._sender = Sender(self._map, self._reader, self._client)
        self._panel = Panel(link, self._sender, self._static_keys(self._map))
        # A read-back that has once failed to show a write may be old, and then proves nothing.
        self._is_read_back_trusted = True

    async def recognise(self) -> None:
        if not self._chosen.insists:
            await recognise(self._chosen.map.header, self._telling_value)

    async def identify(self) -> Identity:
        self._reader.recheck_refusals()
        await self.recognise()
        header = self._map.header
        registers = self._map.registers
        self._held = await self._fetch_static()
        found = Evaluation(self._map, self._held).values(registers.keys() & IDENTITY_KEYS)
        if self._map.when:
            self._check(Evaluation(self._map, await self._fetch(self._map, self._map.when)))
        texts = {key: str(value) for key, value in found.items() if value}
        self._has_read_slow = False
        self._live = self._needed_blocks()
        last_serial_number = self._serial_number
        self._serial_number = {key: found[key] for key in found.keys() & {"serial_number"}}
        is_same_unit = self._serial_number == last_serial_number
        declared = await self._panel.identify(dict(self._held), is_same_unit=is_same_unit)
        rating = found.get("rated_power")
        return Identity(
            header.kind,
            manufacturer=texts.get("manufacturer", header.manufacturer),
            model=texts.get("model", header.model),
            serial_number=texts.get("serial_number"),
            firmware=texts.get("firmware"),
            rated_power=rating if is_rating(rating) else header.rated_power,
            own_fields=self._map.own_fields,
            controls=self._map.controls | declared,
            counts_only_days="energy_today" in registers and "energy_total" not in registers,
        )

    async def confirm(self) -> bool:
        if self._map.header.recognise and not self._serial_number:
            return False
        return await self._has_same_serial_number()

    async def check_serial_number(self) -> None:
        if not await self._has_same_serial_number():
            raise Changed("the serial number changed")

    async def read(self) -> Reading:
        """One slow block in turn, and the live blocks."""
        self._panel.begin_poll()
        self._slow.rotate(-1)
        due = list(self._slow)
        if self._has_read_slow:
            due = due[:1]
        slow = await self._reader.read(self._client, due)
        live = await self._reader.read(self._client, self._live, self._sharing_time)
        if self._map.header.recognise and is_blank(b"".join(live.values())):
            raise DeviceError("the device answers with zeros only, or all ones; it may be starting")
        self._held |= slow
        self._has_read_slow = True
        further, controls, hints = await self._panel.read(slow | live)
        held = self._held | live | further
        evaluation = Evaluation(self._map, held | self._panel.owners_settings(held))
        self._check(evaluation)
        stale = {key for key in self._slow_keys if self._map.places([key]) - slow.keys()}
        keys = [
            key
            for key in (*self._polled, *self._slow_keys, *self._once_keys)
            if key in self._map.shown and key not in stale
        ]
        values = evaluation.values(keys)
        self._blanks.screen(values, self._live, live)
        return Reading({"status": "running"} | values | controls, stale, hints)

    async def read_settings(self) -> Values:
        return await self.read_keys(k for k, each in self._map.controls.items() if each.is_setting)

    async def read_all(self) -> Values:
        helpers = await self.read_keys(key for key in self._map.registers if key.startswith("_"))
        named = {
            key if key[1:] in self._map.registers else key[1:]: each
            for key, each in helpers.items()
        }
        return named | await self.read_settings()

    def siblings(self) -> list[Values]:
        return [{"subdevice": 2}] if self._map.meter else []

    async def relay(self, request: Read, timeout: float) -> bytes:
        return await self._client.relay(request, timeout)

    async def look(self, control: str, group: Controls) -> Look:
        if control in self._map.declared:
            return await self._panel.look(group)
        return ValueLook(group, await self.read_keys([control]), self.write)

    async def write(self, command: Command) -> Written:
        """For a control that is a writable entry."""
        return await self._write({command.control: command.value}, command.lifetime)

    async def dump(self) -> Values:
        """Gaps that the map allows are read too, so that a replay answers the same requests."""
        whole = self._chosen.map
        places = whole.places(whole.registers)
        of_meter = whole.meter.places(whole.meter.registers) if whole.meter else frozenset()
        try:
            held = await self._read_for_dump(places | of_meter)
        except Refused:
            # An inverter without a meter may refuse that one's registers.
            held = await self._read_for_dump(places)
        capture: Values = {"map": self._chosen.name} if self._chosen.name else {}
        if self._chosen.variant:
            capture["variant"] = self._chosen.variant
        return capture | dump.blocks(whole, held)

    async def _read_for_dump(self, places: Iterable[Place]) -> dict[Place, bytes]:
        own = (each for each in places if each.unit_id == OWN_UNIT)  # A capture is of one unit id.
        return await self._reader.read(self._client, [*self._reader.plan(own), *self._all_live])

    async def _has_same_serial_number(self) -> bool:
        # One that another unit id has told says nothing of who answers at this one.
        is_borrowed = any(it.unit_id != OWN_UNIT for it in self._map.places(self._serial_number))
        if is_borrowed and not self._chosen.insists:
            await self._recognise_again()
        return await self.read_keys(self._serial_number) == self._serial_number

    async def _recognise_again(self) -> None:
        """It is likely no stranger, so all is asked at once. A stop has time for few requests."""
        whole = self._chosen.map
        keys = [key for way in whole.header.recognise for key in way]
        with contextlib.suppress(Refused):
            told = Evaluation(whole, await self._fetch(whole, keys))
            if any(holds(way, told.value) for way in whole.header.recognise):
                return
        await self.recognise()

    def _static_keys(self, of: Map) -> list[str]:
        """Read only to identify."""
        telling = (key for way in of.header.recognise for key in way if key.startswith("_"))
        once = (key for key, entries in of.registers.items() if entries[0].once)
        return [key for key in (*IDENTITY_KEYS, *telling, *once) if key in of.registers]

    async def _fetch_static(self) -> dict[Place, bytes]:
        """What a `once` key depends on is polled anyway."""
        registers = self._map.registers
        keys = self._static_keys(self._map)
        once = [key for key in keys if registers[key][0].once]
        identifying = [key for key in keys if key not in once]
        if self._link.purpose is Purpose.SCAN:
            # A scan tells only the identity and the controls, and a request may take a second.
            declared = self._map.declared.values() if self._panel.asks_in_a_scan else ()
            of_controls = self._map.with_needs(key for each in declared for key in each.all_keys)
            identifying = [key for key in identifying if key in (*IDENTITY_KEYS, *of_controls)]
            once = []
        return await self._sender.read([*self._map.with_needs(identifying), *once])

    def _polled_keys(self, of: Map) -> list[str]:
        hidden = {
            k
            for k, each in of.controls.items()
            if not (each.in_state and each.allows(self._link.access))
        }
        wanted = of.with_needs([*(key for key in of.shown if key not in hidden), *of.when])
        return [key for key in wanted if key not in self._static_keys(of)]

    def _live_places(self, of: Map | None) -> frozenset[Place]:
        if of is None:
            return frozenset()
        return of.places(key for key in self._polled_keys(of) if not of.registers[key][0].slow)

    async def _telling_value(self, key: str) -> Any:
        whole = self._chosen.map
        try:
            held = await self._fetch(whole, [key], self._sharing_time)
        except Refused:
            return None
        return Evaluation(whole, held).value(key)

    def _needed_blocks(self) -> list[Block]:
        """The live blocks, but for the places that this unit's identity rules out."""
        evaluation = Evaluation(self._map, self._held)
        static = set(self._static_keys(self._map))
        # A key that depends on a polled one, such as the battery's presence, may yet change.
        fixed = (key for key in static if static.issuperset(self._map.with_needs([key])))
        known = {key: evaluation.value(key) for key in fixed}
        needed = self._live_places(self._map) & possible_places(self._map, known)
        blocks = [block for block in self._all_live if needed.intersection(block.places)]
        # A block that the inverter and its meter share has to stay the same for both.
        whole = self._chosen.map
        shared = self._live_places(whole if self._chosen.is_meter else whole.meter)
        return [
            block.narrowed(needed) if shared.isdisjoint(block.places) else block for block in blocks
        ]

    def _check(self, evaluation: Evaluation) -> None:
        if holds(self._map.when, evaluation.value):
            return
        # Without an answer to the question, nobody can say that there is no meter.
        telling = self._map.places(self._map.with_needs(self._map.when))
        if error := self._reader.why_given_up(telling):
            raise error.with_traceback(None)
        raise DeviceError(_NO_METER)

    async def _fetch(self, of: Map, keys: Iterable[str], max_age: float = 0) -> dict[Place, bytes]:
        blocks = self._reader.plan(of.places(of.with_needs(keys)))
        return await self._reader.read(self._client, blocks, max_age)

    async def read_keys(self, keys: Iterable[str]) -> Values:
        wanted = [*keys]
        return Evaluation(self._map, await self._fetch(self._map, wanted)).values(wanted)

    def _encode(self, key: str, value: Any) -> bytes:
        [register] = self._map.registers[key]
        if register.enum:
            value = next(raw for raw, text in register.enum.items() if text.lower() == value)
        return self._map.encode(key, value)

    async def _write(self, values: Mapping[str, Any], lifetime: float | None) -> Written:
        """Writes neighbouring entries in one request, and reads them back."""
        data = b"".join(self._encode(key, value) for key, value in values.items())
        [block] = self._reader.plan(self._map.places(values))
        may_skip = self._map.header.skip_unchanged and self._is_read_back_trusted
        held = await self._fetch(self._map, values) if may_skip else {}
        if held.get(block.whole) != data:
            is_trusted = self._is_read_back_trusted
            held = await self._sender.send(values, data, lifetime, reading_is_proof=is_trusted)
        is_verified = held[block.whole] == data
        if not is_verified:
            self._is_read_back_trusted = False
        return Written(is_verified, Evaluation(self._map, held).values(values))


def _defaults(chosen: Chosen) -> Values:
    connection = chosen.map.connection
    return {"unit": connection.unit, "baudrate": connection.baudrate, "pause": connection.pause}


def _possible_controls(chosen: Chosen) -> dict[str, Control]:
    register_map = chosen.of_device
    declared = {name: offers.widest(name, each) for name, each in register_map.declared.items()}
    return register_map.controls | declared


def _candidates() -> list[Candidate]:
    return [_candidate(name) for name in library.in_scan_order()]


def _candidate(name: str) -> Candidate:
    usual = library.load(name).connection
    return Candidate(
        {"map": name}, usual.unit, usual.baudrate, usual.pause, usual.connect_wait, usual.logger
    )


FAMILY = Family(
    RegisterMap,
    Options,
    prepare=choose,
    defaults=_defaults,
    files=lambda chosen: [chosen.file] if chosen.file else [],
    controls=_possible_controls,
    subaddress=lambda chosen: 1 if chosen.is_meter else None,
    units=range(256),
    stores_limit=True,
    candidates=_candidates,
    scan_timeout=0.4,
)
