"""A look that records and puts back a control's value as one piece."""

from collections.abc import Awaitable, Callable

from msgspec import structs

from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import forced_power
from sunwire.schema.errors import DeviceError, OutcomeUnknown, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.hints import NO_HINTS, Hints
from sunwire.schema.look import Controls, Look, release_of, setting_to_return_to
from sunwire.schema.overwritten import Doubt, Overwritten, Setting


class ValueLook(Look):
    def __init__(
        self,
        controls: Controls,
        values: Values,
        send: Callable[[Command], Awaitable[Written]],
        hints: Hints = NO_HINTS,
    ) -> None:
        super().__init__(controls, values, hints)
        self._send = send

    # The record.

    def unwritten(self) -> Overwritten:
        if self.record:
            return self.record
        # A value with a timer is left over from a run of which no record is left.
        leftovers = (Setting(name, self.values[name]) for name in self._with_timer())
        return Overwritten(self._found(), tuple(leftovers))

    def covering(self, command: Command) -> Overwritten | None:
        if not (command.must_end or self.is_owed):
            return None
        return (self.record or Overwritten(self._found())).with_ours(command.setting)

    def needs_saving(self, command: Command) -> bool:
        cover, record = self.covering(command), self.record
        if cover is None or cover == record:
            return False
        if record and command.stream:
            return False  # Its values come too often. After a crash, the device shows the last.
        # Where no reading tells whose a value is, the values need not be on record either.
        return self.tells or not self.is_owed

    # Writing.

    async def write(self, command: Command) -> Written:
        command = self._checked(command)
        cover = self.covering(command)
        was_unseen = self.record is not None and self.record.doubt is Doubt.UNSEEN
        written = await self._send_under(cover, command)
        if cover is None:
            self.record = Overwritten(command.setting)
        elif command.must_end:
            self.record = self._after_write(cover, command, written, was_unseen)
        else:
            self.record = self._after_end(cover, command, written, was_unseen)
        return written

    async def put_back(self) -> Written:
        record = self.record
        assert record
        former = record.former
        is_back = former and record.doubt is Doubt.UNCONFIRMED and self.shows(former)
        if former is None or is_back:
            self.record = Overwritten(former)
            return Written(True, self.values, self.hints)
        return await self.write(Command(*former))

    async def _send_under(self, cover: Overwritten | None, command: Command) -> Written:
        before = self.record
        self.record = cover.with_doubt(Doubt.UNANSWERED) if cover else before
        try:
            return await self._send(command)
        except (Rejected, DeviceError) as error:
            if not isinstance(error, OutcomeUnknown):
                self.record = before
            raise

    def _after_write(
        self, cover: Overwritten, command: Command, written: Written, was_unseen: bool
    ) -> Overwritten:
        read_back = self._read_back(command, written)
        if read_back is None:
            return structs.replace(cover, ours=(command.setting,), doubt=None)
        if self._is_as_before(written):
            return cover.with_doubt(Doubt.UNSEEN)
        # The device may have made a value of its own of it. An earlier write that was never seen
        # may still come to show.
        earlier = cover.ours if was_unseen else (command.setting,)
        return structs.replace(cover, ours=earlier, doubt=None).with_ours(read_back)

    def _after_end(
        self, cover: Overwritten, command: Command, written: Written, was_unseen: bool
    ) -> Overwritten:
        """If the last write was never seen, this one may show only since the reading is older."""
        if self.tells and (was_unseen or self._is_as_before(written)):
            return cover.with_doubt(Doubt.UNCONFIRMED)
        return Overwritten(command.setting)

    def _read_back(self, command: Command, written: Written) -> Setting | None:
        """Of the control that was written, or else of one that is in force in its place."""
        shown = (
            Setting(name, written.values.get(name)) for name in (command.control, *self.controls)
        )
        return next((each for each in shown if each.value is not None), None)

    def _is_as_before(self, written: Written) -> bool:
        """Whether the device has taken a write, and goes on showing what it did."""
        values = {name: written.values.get(name) for name in self.controls}
        return not written.verified and values == self.values

    # Whose the value is.

    def _reviewed(self, record: Overwritten) -> Overwritten:
        if self.shows(record.ours[-1]) and record.doubt is not Doubt.UNCONFIRMED:
            return record.with_doubt(None)
        if not self.tells or self._is_explained_by(record):
            return record
        self.is_overruled = True
        # A value with a timer is not anybody's setting, so the former one still counts.
        return Overwritten(record.former if self._with_timer() else self._found())

    def _is_explained_by(self, record: Overwritten) -> bool:
        """A device's timer or a reboot leaves it released, or else at its former value."""
        known = (*record.ours, record.former, release_of(self.controls))
        if any(setting and self.shows(setting) for setting in known):
            return True
        # The controls of a group take several writes, and half of them may leave any value.
        is_half_written = record.doubt is Doubt.UNANSWERED and len(self.controls) > 1
        # A GEN24 holds a share of what its battery takes, so the watts move with that.
        ours = forced_power(dict([record.ours[-1]]))
        is_still_forced = ours * forced_power(self.values) > 0
        return is_half_written or is_still_forced or record.doubt is Doubt.UNSEEN

    def _found(self) -> Setting | None:
        values = {name: self._lasting_value(name) for name in self.controls}
        return setting_to_return_to(self.controls, values) or release_of(self.controls)

    def _lasting_value(self, name: str) -> object:
        control = self.controls[name]
        if name in self.hints.reverts_to:
            # The device's timer is running, so what it shows is somebody's temporary value. Were
            # that taken for the owner's setting, it would never be lifted.
            return self.hints.reverts_to[name]
        if self.values[name] is not None:
            return self.values[name]
        if control.group:
            return self._last_sent.get(name) if control.is_write_only else None
        if control.keep_alive:
            return control.release  # Nobody has repeated it, so the device has dropped it.
        return self._last_sent.get(name, control.release)

    def _with_timer(self) -> list[str]:
        return [name for name in self.controls if name in self.hints.reverts_to]
