"""Which writes a command or its end takes, given what the device shows. Nothing here does I/O."""

import math
from collections.abc import Mapping, Sequence

from sunwire.drivers.register_map.actions import (
    LIFETIME,
    MAGNITUDE,
    SAVED,
    SOURCES,
    VALUE,
    Action,
    Write,
)
from sunwire.drivers.register_map.conditions import holds
from sunwire.drivers.register_map.roles import Roles
from sunwire.drivers.register_map.sequence import Step
from sunwire.drivers.register_map.snapshot import Snapshot
from sunwire.drivers.register_map.write_memory import WriteMemory
from sunwire.schema.commands import Command
from sunwire.schema.controls import forced_power
from sunwire.schema.errors import Rejected
from sunwire.schema.overwritten import Overwritten, Setting

Formers = Mapping[str, float]  # What each key is to be put back to.


class Planner:
    def __init__(self, shown: Snapshot, memory: WriteMemory) -> None:
        """`shown` is of one group."""
        self.shown = shown
        self.likely = shown.likely(memory)
        self.roles = Roles.of(shown.map, shown.controls)
        self._map = shown.map
        self._memory = memory

    # A command.

    def action_for(self, setting: Setting) -> Action:
        if action := self._find_action(setting):
            return action
        raise Rejected(f"the device cannot take {setting.value} for {setting.control} now")

    def steps_for(self, command: Command, formers: Formers) -> list[Step]:
        """There are none if the control has the value. Its idle registers may hold anything."""
        steps = self._steps(self.action_for(command.setting).writes, command, formers)
        has_value = self.shown.values[command.control] == command.value
        has_more_to_do = any(
            step.renews
            or (step.restores and self.changes(step))
            or self._memory.may_differ(step.key, step.value)
            for step in steps
        )
        return [] if has_value and not has_more_to_do else steps

    def registers_of(self, setting: Setting | None) -> dict[str, float]:
        """What a command for this setting would leave in the registers, apart from saved ones."""
        if setting is None or (action := self._find_action(setting)) is None:
            return {}
        steps = self._steps(action.writes, Command(*setting), {})
        own = self.roles.deciding | self.roles.parameters
        return {step.key: step.value for step in steps if step.key in own}

    def keys_of_release(self) -> list[str]:
        """They are one piece, even if a command writes only some, as a GoodWe's `hold` does."""
        release = self.shown.release
        if not (release and self._has_modes):
            return []
        others = (action for action in self._actions() if action is not self._find_action(release))
        overwritten = {write.key for action in others for write in action.writes}
        return [key for key in self.registers_of(release) if key in overwritten]

    def changes(self, step: Step) -> bool:
        """Whether the register may hold another value than this step's."""
        if self._memory.may_differ(step.key, step.value):
            return True
        shown = self.shown.registers[step.key]
        return bool(step.value != (self.likely.registers[step.key] if shown is None else shown))

    def is_overwriting(self, key: str, value: float | None) -> bool:
        """Whether this is what a mode writes to a saved key, and so is nobody's setting."""
        return value in self._map.overwriting_values(key)

    # Its end.

    def steps_to_put_back(self, record: Overwritten) -> list[Step]:
        formers = formers_of(record)
        of_mode = formers.keys() - self.roles.saved
        ends_mode = any(self.changes(Step(key, formers[key])) for key in of_mode)
        # A device may start by one register, and stop by another that no command overwrites.
        is_to_release = self._has_modes and ends_mode and record.former == self.shown.release
        steps = []
        for write in self._order_of_putting_back():
            is_fixed = write.to not in SOURCES and not write.save
            if write.key in formers:
                value = formers[write.key]
                steps.append(Step(write.key, value, write_only=write.write_only, restores=True))
            elif write.key in self.roles.triggers or (is_fixed and is_to_release):
                value = self._map.rounded(write.key, write.to)
                steps.append(Step(write.key, value, write.renews, write.write_only))
        steps = self.with_leftovers(steps, formers)
        is_needed = any(step.key in formers and self.changes(step) for step in steps)
        return steps if is_needed else []

    def with_leftovers(self, steps: list[Step], formers: Formers) -> list[Step]:
        """Adds the writes that put back the keys which `steps` do not name.

        A Solis takes a power only while it is forced. So a parameter that a command writes after
        its mode goes back before that mode ends. All else goes back after it.
        """
        named = {step.key for step in steps}
        steps = list(steps)
        for key in reversed([key for key in formers if key not in named]):
            is_idle = key in self.roles.parameters
            leftover = Step(key, formers[key], restores=not is_idle, is_idle=is_idle)
            if not self.changes(leftover):
                continue
            if not (is_idle and self._follows_its_mode(key)):
                steps.insert(self._place_before_commit(steps), leftover)
            elif (place := self._place_before_mode_ends(steps, leftover)) is not None:
                steps.insert(place, leftover)
        return steps

    @property
    def _has_modes(self) -> bool:
        """Whether it is a battery or has a timer, so that its release has to end a mode."""
        return any(each.group or each.keep_alive for each in self.shown.controls.values())

    def _order_of_putting_back(self) -> list[Write]:
        release = self.shown.release
        if release and self._has_modes and (action := self._find_action(release)):
            # This action has the order in which the device leaves a forced mode.
            return action.writes
        writes = {write.key: write for action in self._actions() for write in action.writes}
        # They go in reverse, so that a switch is off before its value changes. A trigger keeps its
        # place, since an unlock code has to come first and a commit last.
        triggers = self.roles.triggers
        backwards = reversed([write for key, write in writes.items() if key not in triggers])
        return [write if key in triggers else next(backwards) for key, write in writes.items()]

    def _follows_its_mode(self, key: str) -> bool:
        for action in self._actions():
            keys = [write.key for write in action.writes]
            if key in keys and not self.roles.deciding.isdisjoint(keys[: keys.index(key)]):
                return True
        return False

    def _place_before_commit(self, steps: Sequence[Step]) -> int:
        place = len(steps)
        while place > 1 and steps[place - 1].key in self.roles.triggers:
            place -= 1
        return place

    def _place_before_mode_ends(self, steps: Sequence[Step], leftover: Step) -> int | None:
        """None if the mode has ended, or if the old value would drive the battery harder."""
        deciding = [at for at, step in enumerate(steps) if step.key in self.roles.deciding]
        if not deciding or not self.changes(steps[deciding[-1]]):
            return None
        if any(map(self._memory.is_unanswered, self.shown.registers)):
            return None  # Nobody knows what the battery does now.
        place = deciding[-1]
        before = self.likely.with_registers({step.key: step.value for step in steps[:place]})
        after = before.with_registers({leftover.key: leftover.value})
        is_harder = abs(forced_power(after.values)) > abs(forced_power(before.values))
        return None if is_harder else place

    # From the map's writes to steps.

    def _actions(self) -> list[Action]:
        declared = (self._map.declared[name] for name in self.shown.controls)
        actions: list[Action] = [action for each in declared for action in each.actions]
        return [action for action in actions if holds(action.when, self.shown.evaluation.value)]

    def _find_action(self, setting: Setting) -> Action | None:
        if setting.control not in self.shown.controls or setting.value is None:
            return None
        actions: list[Action] = self._map.declared[setting.control].actions
        possible = (each for each in actions if holds(each.when, self.shown.evaluation.value))
        return next((each for each in possible if each.is_for(setting.value)), None)

    def _steps(self, writes: Sequence[Write], command: Command, formers: Formers) -> list[Step]:
        steps = []
        for write in writes:
            value = formers.get(write.key) if write.to == SAVED else self._value(write, command)
            if value is not None:
                value = self._map.rounded(write.key, value)
                restores = write.to == SAVED
                steps.append(Step(write.key, value, write.renews, write.write_only, restores))
        return steps

    def _value(self, write: Write, command: Command) -> float:
        if write.to == VALUE:
            return float(command.value)
        if write.to == MAGNITUDE:
            return abs(float(command.value))
        if write.to == LIFETIME:
            return self.timer(write.key, command)
        return float(write.to)

    def timer(self, key: str, command: Command) -> float:
        """It is rounded up, so that the device never ends a command early."""
        longest = self._map.declared[command.control].keep_alive
        assert longest
        step = self._map.registers[key][0].scale
        return min(math.ceil((command.lifetime or longest) / step) * step, longest)


def formers_of(record: Overwritten | None) -> dict[str, float]:
    registers = record.registers if record else {}
    return {key: each.former for key, each in registers.items() if each.former is not None}
