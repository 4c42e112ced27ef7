"""The declared controls of one device: finding, reading and writing them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from sunwire.drivers.base import Link, Purpose
from sunwire.drivers.register_map import offers
from sunwire.drivers.register_map.actions import Action, Write
from sunwire.drivers.register_map.conditions import holds
from sunwire.drivers.register_map.meaning import declared_control
from sunwire.drivers.register_map.planning import Planner
from sunwire.drivers.register_map.returns import keys_to_remember, writes_of_a_return
from sunwire.drivers.register_map.sender import Held, Sender
from sunwire.drivers.register_map.sequence import Step, WriteSequence
from sunwire.drivers.register_map.values import Evaluation
from sunwire.drivers.register_map.write_memory import WriteMemory
from sunwire.drivers.writing import after_a_write
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Control, Form
from sunwire.schema.errors import Changed, DeviceError, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.hints import Hints
from sunwire.schema.numbers import tidy

_NOTHING_SAVED = (
    "a setting of the device holds it in its present mode, and sunwire has no record of the value "
    "that the setting had before; raise the battery's discharge limit in the maker's app"
)


class Panel:
    def __init__(self, link: Link, sender: Sender, static_keys: Collection[str]) -> None:
        """`static_keys` are those that the driver reads only to identify."""
        self._link = link
        self._sender = sender
        self._map = sender.map
        self._static_keys = static_keys
        self._static: Held = {}
        # A control that was offered once stays so. A battery that has shut down looks absent, and
        # may need just that command to wake up.
        self._offered: dict[str, Control] = {}
        self._allowed = [
            name
            for name, declared in self._map.declared.items()
            if declared_control(name, declared).allows(link.access)
        ]
        self._polled_keys = self._keys_to_fetch(self._all_keys(self._allowed))

    async def identify(self, static: Held, *, is_same_unit: bool) -> dict[str, Control]:
        """With read access nothing is asked, except by a scan, which suggests more access."""
        self._static = static
        if not is_same_unit:
            self._offered = {}
        is_scan = self._link.purpose is Purpose.SCAN
        if self._link.access == "read" and not is_scan:
            return {}
        names = self._map.declared
        try:
            held = await self._fetch(self._all_keys(names))
        except DeviceError:
            if not is_scan:
                raise
            return {}
        # Which unit this is has yet to be settled, so what is remembered may be another's.
        found = offers.offered(self._map, names, Evaluation(self._map, held), commanded=())
        self._offered |= {
            name: each for name, each in found.items() if not self._is_less(name, each)
        }
        return dict(self._offered)

    async def read(self, polled: Held) -> tuple[Held, Values, Hints]:
        """`polled` is what this poll has read so far. Returns the further registers first."""
        keys = [key for key in self._polled_keys if not self._map.places([key]) <= polled.keys()]
        further = await self._sender.read(keys)
        held = self._static_beside(self._polled_keys) | polled | further
        evaluation = Evaluation(self._map, held)
        commanded = self._memory.commanded_controls
        found = offers.offered(self._map, self._allowed, evaluation, commanded)
        if new := {name: each for name, each in found.items() if self._is_more(name, each)}:
            self._offered |= new
            raise Changed("the device offers further controls")
        names = [name for name in self._allowed if name in self._offered]
        shown = self._shown(names, evaluation)
        self._memory.review(shown)
        self._forget_outdated_settings(shown)
        return further, self._values(names, evaluation), self._hints(names, held)

    def owners_settings(self, held: Held) -> Held:
        """The registers that a mode has overwritten, as the owner had them."""
        evaluation = Evaluation(self._map, held)
        saved = {
            key: value
            for key, value in self._memory.saved_settings.items()
            if (overwriting := self._map.overwriting_values(key))
            if evaluation.value(key) in overwriting
        }
        return self._as_registers(saved)

    async def write(self, command: Command) -> Written:
        names = self._group_of(command.control)
        keys = [key for name in names for key in self._map.declared[name].keys_to_write]
        evaluation = Evaluation(self._map, await self._fetch(keys))
        shown = self._shown(names, evaluation)
        planner = Planner(self._map, self._memory, shown)
        sequence = WriteSequence(self._sender, self._link.memory, shown, command.lifetime)
        if command.registers is not None:
            steps = planner.steps_to_put_back(command, self._return(command.control, evaluation))
            await sequence.run(steps, may_undo=False)
            return await self._read_back(command, keys, steps, notes=[])

        control = self._offered[command.control]
        command = command._replace(value=_rounded(command.value, control))
        action = self._action_for(command, evaluation)
        steps = self._needed(planner.steps_for(command, action), command, evaluation, planner)
        notes = [note.text for note in action.notes if holds(note.when, evaluation.value)]
        if planner.lacks_saved_setting(action):
            if not action.has_fixed_writes:
                raise Rejected(_NOTHING_SAVED)
            notes.append(_NOTHING_SAVED)
        if steps:
            # The sequence writes the state file before its first request.
            self._memory.saved_settings |= planner.settings_to_save(action)
            self._memory.note_commanded(names)
            # Half a release is still nearer to what was asked than none.
            await sequence.run(steps, may_undo=command.value != control.release)
        return await self._read_back(command, keys, steps, notes)

    def _forget_outdated_settings(self, shown: Values) -> None:
        """A saved setting has been put back, or else the owner has chosen a new one."""
        memory = self._memory
        for key in memory.saved_settings.keys() & shown.keys() - memory.unseen_writes.keys():
            if shown[key] not in (None, *self._map.overwriting_values(key)):
                del memory.saved_settings[key]

    # Writing.

    def _return(self, name: str, evaluation: Evaluation) -> list[Write]:
        return writes_of_a_return(self._map.declared[name], self._offered[name], evaluation)

    def _action_for(self, command: Command, evaluation: Evaluation) -> Action:
        actions: list[Action] = self._map.declared[command.control].actions
        for action in actions:
            if action.is_for(command.value) and holds(action.when, evaluation.value):
                return action
        raise Rejected(f"the device cannot take {command.value} for {command.control} now")

    def _needed(
        self, steps: list[Step], command: Command, evaluation: Evaluation, planner: Planner
    ) -> list[Step]:
        """None are, if the control has the value. Its idle registers may then hold anything."""
        has_value = self._values([command.control], evaluation)[command.control] == command.value
        has_more_to_do = any(step.renews or step.restores for step in steps)
        if has_value and not has_more_to_do and not planner.is_in_doubt(steps):
            return []
        return steps

    async def _read_back(
        self, command: Command, keys: list[str], steps: list[Step], notes: list[str]
    ) -> Written:
        with after_a_write(has_written=bool(steps)):
            held = await self._fetch(keys)
        names = self._group_of(command.control)
        evaluation = Evaluation(self._map, held)
        # The acknowledgement has to do for a register that cannot be read.
        unread = {
            step.key: step.value
            for step in steps
            if step.write_only and evaluation.value(step.key) is None
        }
        is_verified = self._is_carried_out(command, steps, held | self._as_registers(unread))
        values = self._values(names, evaluation)
        return Written(is_verified, values, self._hints(names, held), "; ".join(notes) or None)

    def _is_carried_out(self, command: Command, steps: list[Step], held: Held) -> bool:
        evaluation = Evaluation(self._map, held)
        is_return = command.registers is not None
        if any(step.restores and evaluation.value(step.key) != step.value for step in steps):
            return False
        value = self._values([command.control], evaluation)[command.control]
        return is_return or bool(value == command.value)

    # What the registers say.

    def _values(self, names: Iterable[str], evaluation: Evaluation) -> Values:
        return offers.values(self._map, {name: self._offered[name] for name in names}, evaluation)

    def _shown(self, names: Iterable[str], evaluation: Evaluation) -> Values:
        """The value of each key that these controls write."""
        keys = (key for name in names for key in self._map.declared[name].keys_written)
        return {key: evaluation.value(key) for key in keys}

    def _hints(self, names: list[str], held: Held) -> Hints:
        as_shown = Evaluation(self._map, held)
        shown = self._shown(names, as_shown)
        likely = Evaluation(self._map, held | self._as_registers(self._memory.likely(shown)))
        hints = Hints()
        for name in names:
            group = self._group_of(name)
            believed = self._values(group, likely)
            is_unanswered = any(map(self._memory.is_unanswered, self._shown(group, as_shown)))
            if is_unanswered or believed != self._values(group, as_shown):
                hints.believed[name] = believed[name]
            if self._is_temporary(believed):
                hints.reverts_to[name] = self._offered[name].release
            elif self._returns_by_registers(name, believed):
                keys = keys_to_remember(self._return(name, likely))
                registers = {key: likely.value(key) for key in keys}
                if registers and None not in registers.values():
                    hints.registers[name] = registers
        return hints

    def _returns_by_registers(self, name: str, group_values: Values) -> bool:
        """A battery does so only from a mode that none of its controls can write."""
        control = self._offered[name]
        if not control.group:
            return not control.keep_alive
        told = {each: value for each, value in group_values.items() if value is not None}
        return told == {name: control.other}

    def _is_temporary(self, values: Values) -> bool:
        """Whether one of these values lapses in the device, unless somebody repeats it."""
        return any(
            self._offered[name].keep_alive and value not in (None, self._offered[name].release)
            for name, value in values.items()
        )

    def _as_registers(self, values: Mapping[str, float]) -> Held:
        return {
            self._map.registers[key][0].places[0]: self._map.encode(key, value)
            for key, value in values.items()
        }

    def _is_more(self, name: str, control: Control) -> bool:
        known = self._offered.get(name)
        return known is None or not set(control.options) <= set(known.options)

    def _is_less(self, name: str, control: Control) -> bool:
        known = self._offered.get(name)
        return known is not None and set(control.options) < set(known.options)

    def _group_of(self, name: str) -> list[str]:
        group = self._offered[name].group
        if group is None:
            return [name]
        return [each for each, control in self._offered.items() if control.group == group]

    @property
    def _memory(self) -> WriteMemory:
        return self._link.memory.section(WriteMemory)

    # Fetching.

    def _all_keys(self, names: Iterable[str]) -> list[str]:
        return [key for name in names for key in self._map.declared[name].all_keys]

    def _keys_to_fetch(self, keys: Iterable[str]) -> list[str]:
        return [key for key in self._map.with_needs(keys) if key not in self._static_keys]

    def _static_beside(self, fetched_keys: Iterable[str]) -> Held:
        """Two keys may share a place, and an old reading must not stand in for a refused one."""
        fetched = self._map.places(fetched_keys)
        return {place: data for place, data in self._static.items() if place not in fetched}

    async def _fetch(self, keys: Iterable[str]) -> Held:
        wanted = self._keys_to_fetch(keys)
        return self._static_beside(wanted) | await self._sender.read(wanted)


def _rounded(value: Any, control: Control) -> Any:
    if control.form is not Form.NUMBER:
        return value
    return tidy(round(value / control.step) * control.step)
