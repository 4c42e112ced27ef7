"""Running an example: the real driver reads and commands its image, on a port of this machine."""

import contextlib
import json
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from typing import Any, cast

from msgspec import Struct, structs

from sunwire.drivers.base import Link, Purpose, S
from sunwire.drivers.register_map.choice import Chosen
from sunwire.drivers.register_map.driver import RegisterMap
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.meaning import IDENTITY_KEYS
from sunwire.examples.example import ABSENT, NULL, Example, RawWrite, Served, TestedCommand
from sunwire.line.line import Line
from sunwire.line.tcp import TcpPort
from sunwire.schema.commands import Command
from sunwire.schema.controls import Control
from sunwire.schema.errors import DeviceError, Refused, Rejected, Unrecognised
from sunwire.schema.fields import Values
from sunwire.schema.overwritten import Overwritten
from sunwire.simulator.modbus import TcpBus, words
from sunwire.simulator.wire import LOOPBACK, Wire

_WRITE_ONE, _WRITE_MANY = 6, 16


async def differences(register_map: Map, example: Example) -> list[str]:
    """Where the map does not do what the example says."""
    async with _served(register_map, example) as trial:
        await trial.run()
    return trial.differences


async def values_of(register_map: Map, example: Example) -> tuple[Values, Values | None]:
    """What the map makes of its registers, for the device and its meter. Raises DeviceError."""
    async with _served(register_map, example) as trial:
        return await trial.listing()


@contextlib.asynccontextmanager
async def _served(register_map: Map, example: Example) -> AsyncIterator["_Trial"]:
    unit_id = register_map.connection.unit
    units = example.units(unit_id)
    with contextlib.closing(Wire(TcpBus(units))) as wire:
        await wire.listen()
        with contextlib.closing(Line(TcpPort(LOOPBACK, wire.port))) as line:
            link = Link(line, unit_id, "tcp", access="installer", purpose=Purpose.ONCE)
            yield _Trial(_without_waits(register_map), example, link, units[unit_id])


def untried_controls(register_map: Map, examples: list[Example]) -> list[str]:
    tried = {tested.control for example in examples for tested in example.commands}
    return [name for name in (*register_map.controls, *register_map.declared) if name not in tried]


def _without_waits(register_map: Map) -> Map:
    connection = structs.replace(register_map.connection, connect_wait=0, write_pause=0)
    return replace(register_map, connection=connection)


class _Memory:
    """What the daemon would remember of the device. It lasts through one example."""

    def __init__(self) -> None:
        self.records: dict[str, Overwritten | None] = {}  # by group
        self._sections: dict[type[Struct], Struct] = {}

    def section(self, kind: type[S]) -> S:
        return cast("S", self._sections.setdefault(kind, kind()))

    def overwritten(self) -> list[Overwritten]:
        return [record for record in self.records.values() if record]

    def count_write(self) -> None:
        pass


class _Trial:
    def __init__(self, register_map: Map, example: Example, link: Link, device: Served) -> None:
        self.differences: list[str] = []
        self._example = example
        self._memory = _Memory()
        self._link = replace(link, memory=self._memory)
        self._device = device
        self._chosen = Chosen(register_map, variant=example.variant)
        self._driver = RegisterMap(self._link, self._chosen)
        self._controls: dict[str, Control] = {}

    async def run(self) -> None:
        example = self._example
        try:
            values = await self._read(self._driver, self._chosen, example.values)
        except DeviceError as error:
            if example.is_recognised or not isinstance(error, Unrecognised):
                self.differences.append(f"the device cannot be read: {_explained(error)}")
            return
        if not example.is_recognised:
            self.differences.append("the map recognises this device, and should not")
            return
        self.differences += self._compare(values, example.values, self._chosen.map)
        if example.meter != {}:
            await self._check_meter()
        for tested in example.commands:
            await self._check_command(tested)

    async def listing(self) -> tuple[Values, Values | None]:
        values = await self._read(self._driver, self._chosen, {})
        meter = None
        if self._chosen.map.meter:
            chosen = self._chosen._replace(is_meter=True)
            with contextlib.suppress(DeviceError):
                told = await self._read(RegisterMap(self._link, chosen), chosen, {})
                meter = {key: _as_listed(told, key) for key in told if key not in IDENTITY_KEYS}
        return {key: _as_listed(values, key) for key in values}, meter

    async def _read(self, driver: RegisterMap, chosen: Chosen, expected: Values) -> Values:
        identity = await driver.identify()
        self._controls = self._controls or identity.controls  # The meter has none to add.
        values = {key: told for key in IDENTITY_KEYS if (told := getattr(identity, key))}
        values |= (await driver.read()).values | await driver.read_settings()
        helpers = [key for key in expected if key in chosen.of_device.registers and key[0] == "_"]
        return values | await driver.read_keys(helpers)

    async def _check_meter(self) -> None:
        expected = self._example.meter
        chosen = self._chosen._replace(is_meter=True)
        try:
            values = await self._read(RegisterMap(self._link, chosen), chosen, expected or {})
        except DeviceError as error:
            if expected is not None:
                self.differences.append(f"the meter cannot be read: {_explained(error)}")
            return
        if expected is None:
            self.differences.append("the map finds a meter, and should not")
        else:
            # A meter's identity is its inverter's, and so need not be listed again.
            own = {
                key: values[key] for key in values if key in expected or key not in IDENTITY_KEYS
            }
            differences = self._compare(own, expected, chosen.of_device)
            self.differences += [f"the meter's {each}" for each in differences]

    def _compare(self, values: Values, expected: Values, register_map: Map) -> Iterator[str]:
        for key, right in expected.items():
            found = _as_listed(values, key)
            if not _is_same(found, right):
                yield f"{key} is {_shown(found)}, and should be {_shown(right)}"
        if self._example.is_complete:
            # The other keys are fixed texts, such as the manufacturer in the map's header.
            from_registers = register_map.registers.keys() | register_map.declared.keys()
            for key in values:
                if key in from_registers and key not in expected:
                    yield f"{key} is {_shown(_as_listed(values, key))}, and is not listed"

    async def _check_command(self, tested: TestedCommand) -> None:
        name = f"{tested.control} = {_shown(tested.value)}"
        try:
            self.differences += [f"{name} {each}" for each in await self._carry_out(tested)]
        except (Rejected, DeviceError) as error:
            self.differences.append(f"{name} fails: {error}")

    async def _carry_out(self, tested: TestedCommand) -> list[str]:
        control = self._controls.get(tested.control)
        if control is None:
            raise Rejected("the map offers no such control on this device")
        is_timed = tested.lifetime is not None
        value = control.check(tested.value)
        command = Command(tested.control, value, tested.lifetime, until_soc=tested.until_soc)
        inputs_before = dict(self._device.inputs)
        self._device.effects = tested.inputs
        wrong = await self._step(command._replace(must_end=is_timed), "writes", tested.writes)
        if tested.puts_back is not None:
            self._device.effects = inputs_before
            wrong += await self._step(command, "puts back", tested.puts_back, is_end=True)
        return wrong

    async def _step(
        self, command: Command, verb: str, expected: list[RawWrite], *, is_end: bool = False
    ) -> list[str]:
        """A command, or its end. As in the daemon, each one has the record of those before it."""
        group = self._controls[command.control].group or command.control
        controls = {
            name: each for name, each in self._controls.items() if (each.group or name) == group
        }
        self._device.requests.clear()
        look = await self._driver.look(command.control, controls)
        look.review(self._memory.records.get(group), {})
        written = await (look.put_back() if is_end else look.write(command))
        self._memory.records[group] = look.record
        writes = [write for pdu in self._device.requests if (write := _as_write(pdu))]
        wrong = []
        if writes != expected:
            wrong.append(f"{verb} {_listed(writes)}, and not {_listed(expected)}")
        if not written.verified:
            wrong.append(f"does not read back what it {verb}; check the control's `reads`")
        return wrong


def _explained(error: DeviceError) -> str:
    return (
        f"{error}, and that the example has them all" if isinstance(error, Refused) else str(error)
    )


def _as_write(pdu: bytes) -> RawWrite | None:
    data_at = {_WRITE_ONE: 3, _WRITE_MANY: 6}.get(pdu[0])
    if data_at is None:
        return None
    return RawWrite(pdu[0], int.from_bytes(pdu[1:3]), tuple(words(pdu[data_at:])))


def _as_listed(values: Values, key: str) -> Any:
    found = values.get(key, ABSENT)
    return NULL if found is None else found


def _is_same(found: Any, right: Any) -> bool:
    if {type(found), type(right)} <= {int, float}:
        return bool(found == right)
    return type(found) is type(right) and bool(found == right)


def _listed(writes: list[RawWrite]) -> str:
    return str([[each.function, each.address, *each.words] for each in writes])


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
