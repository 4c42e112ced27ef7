"""A look at a group of declared controls, which records and puts back register by register."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from msgspec import structs

from sunwire.drivers.register_map.actions import SAVED, Action
from sunwire.drivers.register_map.amounts import timer_of
from sunwire.drivers.register_map.cover import Cover
from sunwire.drivers.register_map.planning import Planner, formers_of
from sunwire.drivers.register_map.review import Review, ending_at_once, never_forced
from sunwire.drivers.register_map.sender import Sender
from sunwire.drivers.register_map.sent import Sent
from sunwire.drivers.register_map.sequence import Step, WriteSequence
from sunwire.drivers.register_map.snapshot import Snapshot
from sunwire.drivers.register_map.write_memory import WriteMemory
from sunwire.drivers.writing import after_a_write
from sunwire.schema.commands import Command, Written
from sunwire.schema.errors import DeviceError, OutcomeUnknown, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.look import Look
from sunwire.schema.overwritten import Doubt, Overwritten, Register, Setting

_NOTHING_SAVED = (
    "a setting of the device holds it in its present mode, and sunwire has no record of the value "
    "that the setting had before; raise the battery's discharge limit in the maker's app"
)
_NO_RECORD = (
    "the battery was forced already, which ends with this; sunwire has no record of what that has "
    "overwritten, so check the battery's limits, timetable and working mode in the maker's app"
)


class _Outcome(NamedTuple):
    shown: Snapshot  # What the device shows afterwards.
    steps: list[Step]  # With the values that were written in the end.
    missed: set[str]  # The idle keys whose writes got lost.


class RegisterLook(Look):
    def __init__(
        self,
        shown: Snapshot,
        read_again: Callable[[], Awaitable[Snapshot]],
        sender: Sender,
        memory: WriteMemory,
        sent: Sent,
    ) -> None:
        memory.review(shown.registers)
        super().__init__(shown.controls, shown.values, shown.hints(memory))
        self._shown = shown
        self._read_again = read_again
        self._sender = sender
        self._memory = memory
        self._sent = sent
        self._planner = Planner(shown, memory)
        self._roles = self._planner.roles

    @property
    def registers(self) -> Values:
        shown, is_sent = self._shown.registers, self._shown.map.is_sent
        return {key.lstrip("_"): value for key, value in shown.items() if not is_sent(key)}

    @property
    def is_forced(self) -> bool:
        return self._planner.likely.is_forced

    @property
    def does_change_stay(self) -> bool:
        """A new power alone does not stay, since sunwire ends the forced mode that it acts in."""
        put_back = self._shown.with_registers(formers_of(self.record))
        return put_back.is_forced or not self._shown.is_forced

    # The record.

    def covering(self, command: Command) -> Overwritten | None:
        return self._cover().record_for(self._checked(command))

    def unwritten(self) -> Overwritten:
        return self.record or Overwritten(self._found())

    def needs_saving(self, command: Command) -> bool:
        return self.covering(command) not in (None, self.record)

    def would_lose_setting(self, command: Command) -> bool:
        overwrites_unsaved = self._cover().overwrites_unsaved(self._checked(command))
        return overwrites_unsaved or super().would_lose_setting(command)

    def _reviewed(self, record: Overwritten) -> Overwritten:
        review = Review(record, self._planner, self._memory)
        self.is_overruled = review.is_overruled
        self.hints = self._shown.hints(self._memory)
        return review.record

    def _found(self) -> Setting | None:
        return self._cover().found()

    def _cover(self) -> Cover:
        return Cover(self._shown, self._planner, self.record)

    # Writing.

    async def write(self, command: Command) -> Written:
        command = self._checked(command)
        action = self._shown.action_for(command.setting)
        is_sent = self._shown.map.is_sent
        only_puts_back = all(it.to == SAVED or is_sent(it.key) for it in action.writes)
        if only_puts_back and self._lacks_saved_setting(action):
            raise Rejected(_NOTHING_SAVED)
        notes = self.note_on(command.setting)
        cover = self.covering(command)
        was_owed = self.is_owed
        formers = formers_of(cover)
        steps = self._planner.steps_for(command, formers)
        if not command.must_end:
            # It takes the place of all that was written before, but for a setting that it needs.
            named = {write.key for write in action.writes} | self._roles.saved
            leftovers = {key: value for key, value in formers.items() if key not in named}
            steps = self._planner.with_leftovers(steps, leftovers)
        # Half a release is still nearer to what was asked than none.
        may_undo = command.setting != self._shown.release
        after, steps, _ = await self._carry_out(steps, cover, command.lifetime, may_undo=may_undo)
        is_verified = self._is_carried_out(steps, after, command.setting)
        if cover is None:
            self.record = Overwritten(command.setting)
        elif command.must_end:
            self.record = self._with_read_back(cover, command.setting, steps, after)
        elif was_owed and not (is_verified and self._is_certain()):
            self.record = self._as_owners_own(cover, steps).with_doubt(Doubt.UNCONFIRMED)
        else:
            self.record = self._saved_settings_alone(cover, command.setting, action, after)
        timer = timer_of(action, command, self._shown.map)
        return Written(is_verified, after.values, after.hints(self._memory), notes, timer)

    async def put_back(self) -> Written:
        record = self.record
        assert record
        if self.is_in_a_hurry:
            record = ending_at_once(record, self._planner)
        steps = self._planner.steps_to_put_back(record)
        if self.is_in_a_hurry:
            steps = [step for step in steps if not step.is_idle]
        registers = {
            key: each if each.former is None else each.with_ours(each.former)
            for key, each in record.registers.items()
        }
        cover = structs.replace(record, registers=registers)
        after, steps, missed = await self._carry_out(steps, cover, None, may_undo=False)
        # An idle register has had its one write, unless that got lost.
        kept = {
            *self._roles.deciding,
            *self._roles.saved,
            *self._planner.keys_of_release(),
            *missed,
        }
        written = formers_of(record) | {step.key: step.value for step in steps if step.restores}
        formers = {key: value for key, value in written.items() if key in kept}
        read_back = self._acknowledged(after, steps).registers
        is_back = all(
            read_back[key] in (value, *self._untold(key)) for key, value in formers.items()
        )
        if is_back and not any(self._may_be_old(key, after) for key in formers):
            self.record = Overwritten(record.former)
        else:
            registers = {key: each for key, each in registers.items() if key in kept}
            self.record = Overwritten(record.former, record.ours, registers, Doubt.UNCONFIRMED)
        is_verified = self._is_carried_out(steps, after, record.former)
        return Written(is_verified, after.values, after.hints(self._memory))

    async def _carry_out(
        self,
        steps: list[Step],
        cover: Overwritten | None,
        lifetime: float | None,
        *,
        may_undo: bool,
    ) -> _Outcome:
        if not steps:
            return _Outcome(self._shown, steps, set())
        self._memory.note_commanded(self.controls)
        before = self.record
        self.record = cover or before
        shown = self._shown
        sequence = WriteSequence(self._sender, self._memory, shown.registers, shown.held, lifetime)
        to_remember = {step.key: step.value for step in steps if shown.map.is_sent(step.key)}
        try:
            await sequence.run([it for it in steps if it.key not in to_remember], may_undo=may_undo)
        except DeviceError as error:
            # What has been undone is done with only if no read-back can be behind.
            is_in_doubt = any(self._memory.is_in_doubt(step.key) for step in steps)
            if not (isinstance(error, OutcomeUnknown) or is_in_doubt):
                self.record = before
            raise
        self._sent.remember(to_remember)
        made = [it._replace(value=sequence.replaced.get(it.key, it.value)) for it in steps]
        with after_a_write():
            return _Outcome(await self._read_again(), made, sequence.missed)

    def note_on(self, setting: Setting) -> str | None:
        action = self._shown.action_for(self._checked(Command(*setting)).setting)
        notes = action.notes_that_hold(self._shown.evaluation.value)
        if self._lacks_saved_setting(action):
            notes.append(_NOTHING_SAVED)
        if self._finds_an_unrecorded_mode():
            notes.append(_NO_RECORD)
        return "; ".join(notes) or None

    def _lacks_saved_setting(self, action: Action) -> bool:
        """Whether it should put back a setting that is overwritten, and not on record."""
        planner = self._planner
        return any(
            write.key not in formers_of(self.record)
            and planner.is_overwriting(write.key, planner.likely.registers[write.key])
            for write in action.writes
            if write.to == SAVED and write.otherwise is None
        )

    def _finds_an_unrecorded_mode(self) -> bool:
        """Whether a mode may have borrowed settings that the state file no longer has."""
        borrowed = self._shown.map.borrowed_keys & self._roles.saved
        return bool(borrowed) and self.is_forced and not self.is_owed

    def _checked(self, command: Command) -> Command:
        command = super()._checked(command)
        return command._replace(value=self.controls[command.control].rounded(command.value))

    # What has come of a write.

    def _is_carried_out(self, steps: list[Step], after: Snapshot, goal: Setting | None) -> bool:
        after = self._acknowledged(after, steps)
        if any(step.restores and after.registers[step.key] != step.value for step in steps):
            return False
        return goal is None or bool(after.values.get(goal.control) == goal.value)

    def _acknowledged(self, after: Snapshot, steps: list[Step]) -> Snapshot:
        """The acknowledgement has to do for a register that cannot be read."""
        unread = (step for step in steps if step.write_only and after.registers[step.key] is None)
        return after.with_registers({step.key: step.value for step in unread})

    def _untold(self, key: str) -> tuple[None, ...]:
        return (None,) if self._shown.is_write_only(key) else ()

    def _may_be_old(self, key: str, after: Snapshot) -> bool:
        return after.registers[key] is not None and self._memory.is_in_doubt(key)

    def _is_certain(self) -> bool:
        keys = self._roles.deciding | self._roles.saved
        return not any(self._may_be_old(key, self._shown) for key in keys)

    def _with_read_back(
        self, cover: Overwritten, setting: Setting, steps: list[Step], after: Snapshot
    ) -> Overwritten:
        """A device may make a value of its own of what it takes, and that is sunwire's too."""
        registers = dict(cover.registers)
        for key in registers.keys() & {step.key for step in steps} - self._roles.saved:
            shown = after.registers[key]
            if shown is None or not self._memory.is_in_doubt(key):
                registers[key] = Register(registers[key].former, registers[key].ours[-1:])
            elif shown != self._shown.registers[key]:
                *earlier, latest = registers[key].ours
                registers[key] = Register(registers[key].former).with_ours(*earlier, shown, latest)
        return Overwritten(cover.former, (setting,), registers)

    def _as_owners_own(self, cover: Overwritten, steps: list[Step]) -> Overwritten:
        """What the device has taken of an untimed command is what a person has last put there."""
        taken = {
            step.key: Register(step.value, cover.registers[step.key].ours)
            for step in steps
            if step.key in cover.registers.keys() - self._roles.saved
            if self._memory.is_in_doubt(step.key)
        }
        if not taken:
            return cover
        record = structs.replace(cover, registers=cover.registers | taken)
        former = self._planner.likely.with_registers(formers_of(record)).setting
        return never_forced(structs.replace(record, former=former), self._planner)

    def _saved_settings_alone(
        self, cover: Overwritten, setting: Setting, action: Action, after: Snapshot
    ) -> Overwritten:
        """All else is the owner's own now. A saved setting is owed until another mode comes."""
        in_use = {write.key for write in action.writes if write.to != SAVED}
        borrowed = in_use & self._shown.map.borrowed_keys
        registers = {
            key: each
            for key, each in cover.registers.items()
            if key in borrowed or self._planner.is_overwriting(key, each.ours[-1])
        }
        if not registers:
            return Overwritten(setting)
        formers = {key: each.former for key, each in registers.items()}
        former = after.likely(self._memory).with_registers(formers).setting
        return Overwritten(former, (setting,), registers)
