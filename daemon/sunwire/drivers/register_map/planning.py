"""Which writes a command takes, given what the device shows. Nothing here does I/O."""

import math
from collections.abc import Sequence

from sunwire.drivers.register_map.actions import (
    LIFETIME,
    MAGNITUDE,
    SAVED,
    VALUE,
    Action,
    Write,
)
from sunwire.drivers.register_map.mapfile import Map
from sunwire.drivers.register_map.returns import keys_to_remember
from sunwire.drivers.register_map.sequence import Step
from sunwire.drivers.register_map.write_memory import WriteMemory
from sunwire.schema.commands import Command
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values


class Planner:
    def __init__(self, register_map: Map, memory: WriteMemory, shown: Values) -> None:
        self._map = register_map
        self._memory = memory
        self._shown = shown
        self._likely = shown | memory.likely(shown)

    def steps_for(self, command: Command, action: Action) -> list[Step]:
        steps = (self._step(write, command) for write in action.writes)
        return [step for step in steps if step]

    def steps_to_put_back(self, command: Command, writes: Sequence[Write]) -> list[Step]:
        """`writes` are those of `writes_of_a_return`, and the command has their values as found."""
        found = command.registers or {}
        if found.keys() != set(keys_to_remember(writes)):
            name = command.control
            raise Rejected(f"the map of {name} has changed since the command; set it yourself")
        steps = (
            Step(write.key, found[write.key], restores=True)
            if write.key in found
            else self._step(write, command)
            for write in writes
        )
        return [step for step in steps if step]

    def settings_to_save(self, action: Action) -> Values:
        """The owner's values that this action is about to overwrite."""
        settings = {}
        for write in action.writes:
            if not write.save:
                continue
            value = self._likely[write.key]
            if value is None:
                raise DeviceError("the setting that this overwrites cannot be read; try again")
            if not self.is_overwritten(write.key, value):
                settings[write.key] = value
        return settings

    def lacks_saved_setting(self, action: Action) -> bool:
        """Whether it should put back a setting that is overwritten, and not on record."""
        return any(
            write.key not in self._memory.saved_settings
            and self.is_overwritten(write.key, self._likely[write.key])
            for write in action.writes
            if write.to == SAVED
        )

    def is_in_doubt(self, steps: Sequence[Step]) -> bool:
        return any(self._memory.may_differ(step.key, step.value) for step in steps)

    def is_overwritten(self, key: str, value: float | None) -> bool:
        return value in self._map.overwriting_values(key)

    def _step(self, write: Write, command: Command) -> Step | None:
        value = self._value(write, command)
        if value is None:
            return None
        rounded = self._map.rounded(write.key, value)
        return Step(write.key, rounded, write.renews, write.write_only, write.to == SAVED)

    def _value(self, write: Write, command: Command) -> float | None:
        """None if there is nothing to write."""
        if write.to == VALUE:
            return float(command.value)
        if write.to == MAGNITUDE:
            return abs(float(command.value))
        if write.to == LIFETIME:
            return self._timer(write.key, command)
        if write.to == SAVED:
            return self._saved(write.key)
        return float(write.to)

    def _timer(self, key: str, command: Command) -> float:
        """It is rounded up, so that the device never ends a command early."""
        longest = self._map.declared[command.control].keep_alive
        assert longest
        step = self._map.registers[key][0].scale
        return min(math.ceil((command.lifetime or longest) / step) * step, longest)

    def _saved(self, key: str) -> float | None:
        """If the owner has chosen a new value meanwhile, that one stays."""
        unseen = self._memory.unseen_writes.get(key)
        shown = self._shown[key]
        may_be_overwritten = (
            shown is None
            or self.is_overwritten(key, shown)
            or self._memory.is_unanswered(key)
            or (unseen is not None and self.is_overwritten(key, unseen.value))
        )
        return self._memory.saved_settings.get(key) if may_be_overwritten else None
