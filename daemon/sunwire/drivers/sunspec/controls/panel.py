"""All the controls of one device."""

from collections.abc import Awaitable, Callable
from functools import partial

from sunwire.drivers.base import Link, UnitMemory
from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.sunspec.chain import COMMON, Block, read_block
from sunwire.drivers.sunspec.controls import curves, datamanager, der, immediate, settings, storage
from sunwire.drivers.sunspec.controls.function import Function, write_steps
from sunwire.drivers.sunspec.section import Points, Section, by_model
from sunwire.drivers.sunspec.unit import Unit
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Control
from sunwire.schema.errors import Changed
from sunwire.schema.fields import Values
from sunwire.schema.hints import NO_HINTS, Hints
from sunwire.schema.interning import interned_table
from sunwire.schema.look import Controls, Look
from sunwire.schema.value_look import ValueLook


class _ModelLook(ValueLook):
    def __init__(
        self,
        block: Block,
        controls: Controls,
        values: Values,
        send: Callable[[Command], Awaitable[Written]],
        hints: Hints,
    ) -> None:
        super().__init__(controls, values, send, hints)
        self._block = block

    @property
    def registers(self) -> Values:
        points = self._block.layout.points
        shown = self._block.values if self.tells else {}
        return {name: shown[name] for name in points if points[name].writable and name in shown}


class Panel(Section):
    def __init__(self, unit: Unit, client: ModbusClient, link: Link, retriggers: bool) -> None:
        access = link.access
        self._unit = unit
        self._client = client
        found = _common_functions(unit, link.memory, retriggers)
        self._curves: dict[str, Control] = {}
        if access == "installer":
            self._curves = curves.controls(unit)
            found += settings.functions(unit)
        offered = {name: control for each in found for name, control in each.controls.items()}
        self.controls = interned_table(offered | self._curves | datamanager.controls(unit))
        self._allowed = [function for function in found if function.allows(access)]
        self._functions = {name: each for each in self._allowed for name in each.controls}
        self._polled = [function for function in self._allowed if function.polled]
        self.wanted = by_model((function.model_id, function.wanted) for function in self._polled)

    def fill(self, points: Points, state: Values) -> None:
        for function in self._polled:
            state.update(function.present(points[function.model_id]))

    def hints(self, points: Points) -> Hints:
        found: Values = {}
        for function in self._polled:
            found |= function.reverts_to(points[function.model_id])
        return Hints(found) if found else NO_HINTS

    def settings(self) -> Values:
        """As they were when the device was identified."""
        blocks = self._unit.blocks
        values = datamanager.present(self._unit)
        for function in self._allowed:
            if not function.polled:
                values |= function.present(blocks[function.model_id].values)
        return values | {name: curves.present(blocks[curves.MODELS[name]]) for name in self._curves}

    async def look(self, control: str, group: Controls) -> Look:
        """Reading the model also proves its position, and gives the write its scale factors."""
        client = self._client
        blocks = self._unit.blocks
        if control in self._curves:
            block = await read_block(client, blocks[curves.MODELS[control]].model)
            write_curve = partial(curves.write, client, self._unit.maker, block)
            return ValueLook(group, {control: curves.present(block)}, write_curve)
        if control not in self._functions:
            if (await read_block(client, blocks[COMMON].model)).data != blocks[COMMON].data:
                raise Changed("the common model changed")
            return ValueLook(
                group, datamanager.present(self._unit), partial(datamanager.write, client)
            )
        function = self._functions[control]
        block = await read_block(client, blocks[function.model_id].model)
        hints = Hints(function.reverts_to(block.values))
        write = partial(self._write, function, block)
        return _ModelLook(block, group, function.present(block.values), write, hints)

    async def _write(self, function: Function, block: Block, command: Command) -> Written:
        steps = function.steps(command, block)
        is_write_only = self.controls[command.control].is_write_only
        block, verified = await write_steps(
            self._client, self._unit.maker, block, steps, is_write_only=is_write_only
        )
        if function.after_write:
            function.after_write(block.values)
        values: Values = {}
        reverts_to: Values = {}
        for other in self._allowed:
            if other.model_id == function.model_id:
                values |= other.present(block.values)
                reverts_to |= other.reverts_to(block.values)
        timer = command.lifetime if command.control in reverts_to else None
        return Written(verified, values, Hints(reverts_to), timer=timer)


def _common_functions(unit: Unit, memory: UnitMemory, retriggers: bool) -> list[Function]:
    """Models 703 and 704 serve only the controls that 123 and 124 do not."""
    found = [*immediate.functions(unit, retriggers), *storage.functions(unit, memory)]
    served = {name for function in found for name in function.controls}
    return found + [each for each in der.functions(unit) if served.isdisjoint(each.controls)]
