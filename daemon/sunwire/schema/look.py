"""A fresh reading of a control, and the writes that are made on the strength of it.

Each write begins with a look. It tells whether what sunwire has written is still there, and what
the next write would overwrite. The caller keeps the line from the look until the write has ended.

A timed `power_limit` of 30 comes, and the look shows 70. `covering` gives a record that has 70 as
the former value, which the caller saves before `write`. At the end, a new look shows 30, so
`put_back` writes 70. Had it shown 55, somebody would have decided since, and 55 would stay.

This class takes a control's value as one piece. A register map goes register by register instead.
"""

import contextlib
from collections.abc import Awaitable, Callable, Mapping

from msgspec import structs

from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Control, forced_power, is_same
from sunwire.schema.errors import DeviceError, OutcomeUnknown, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.hints import NO_HINTS, Hints
from sunwire.schema.overwritten import Doubt, Overwritten, Setting

Controls = Mapping[str, Control]


class Look:
    def __init__(
        self,
        controls: Controls,
        values: Values,
        send: Callable[[Command], Awaitable[Written]],
        hints: Hints = NO_HINTS,
    ) -> None:
        """`controls` are those of one group. `values` lacks those that the device does not tell."""
        self.controls = controls
        self.values = {name: values.get(name) for name in controls}
        self.hints = hints
        self.record: Overwritten | None = None  # It follows each write, also one that fails.
        self.is_overruled = False  # Somebody has changed what sunwire had written.
        self.is_in_a_hurry = False  # There is no time to put back what does nothing.
        self._send = send
        self._last_sent: Values = {}

    # What the device shows.

    @property
    def tells(self) -> bool:
        """In a group, one control's value also says that the others are not in force."""
        return any(value is not None for value in self.values.values())

    @property
    def is_forced(self) -> bool:
        return bool(forced_power(self.values | self.hints.believed))

    def shows(self, setting: Setting) -> bool:
        return self._is_in(self.values, setting)

    def likely_holds(self, setting: Setting) -> bool:
        """Like `shows`, but a recent write counts for more than a read-back that may be old."""
        return self._is_in(self.values | self.hints.believed, setting)

    def is_in_doubt(self) -> bool:
        has_doubt = self.record is not None and self.record.doubt is not None
        return has_doubt or not self.controls.keys().isdisjoint(self.hints.believed)

    def note_on(self, setting: Setting) -> str | None:
        """Why this value may not have the effect that is expected of it."""
        return None

    # The record.

    @property
    def is_owed(self) -> bool:
        return self.record is not None and self.record.is_owed

    def review(self, record: Overwritten | None, last_sent: Values) -> None:
        """This comes first. `last_sent` has the owner's values, for a device that tells none."""
        self._last_sent = last_sent
        self.record = record
        if record and record.is_owed:
            self.record = self._reviewed(record)
        elif record and self.tells:
            self.record = Overwritten(self._found())

    def unwritten(self) -> Overwritten:
        """The record for a claim that takes no write, since the owner's value outranks it."""
        if self.record:
            return self.record
        # A value with a timer is left over from a run of which no record is left.
        leftovers = (Setting(name, self.values[name]) for name in self._with_timer())
        return Overwritten(self._found(), tuple(leftovers))

    def covering(self, command: Command) -> Overwritten | None:
        """The record that has to be saved before this write, if it takes any."""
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

    def would_lose_setting(self, command: Command) -> bool:
        """Whether a crash after this write would cost a setting, unless it is on record first."""
        cover = self.covering(command)
        if cover is None or cover.former is None or not command.must_end:
            return False
        return cover.former not in (release_of(self.controls), command.setting)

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

    def _checked(self, command: Command) -> Command:
        """What a device offers can have changed since the command was made."""
        if command.control not in self.controls:
            raise Rejected(f"the device no longer offers {command.control}")
        return command._replace(value=self.controls[command.control].check(command.value))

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
        if self.values[name] is not None or control.group:
            return self.values[name]
        if control.keep_alive:
            return control.release  # Nobody has repeated it, so the device has dropped it.
        return self._last_sent.get(name, control.release)

    def _with_timer(self) -> list[str]:
        return [name for name in self.controls if name in self.hints.reverts_to]

    def _is_in(self, values: Values, setting: Setting) -> bool:
        control, shown = self.controls.get(setting.control), values.get(setting.control)
        if control is None or shown is None:
            return False
        return is_same(shown, setting.value, control.step)


def setting_to_return_to(controls: Controls, values: Values) -> Setting | None:
    """A forced charge or discharge is never one: it would then go on without an end."""
    if forced_power(values):
        return release_of(controls) or _standstill(controls)
    for name, control in controls.items():
        # A device may show a value that cannot be written, such as the battery mode `custom`.
        with contextlib.suppress(Rejected):
            return Setting(name, control.check(values[name]))
    return None


def release_of(controls: Controls) -> Setting | None:
    """What ends the effect of a group. For a battery's setpoint, that is the mode `auto`."""
    releases = (Setting(name, each.release) for name, each in controls.items())
    return next((each for each in releases if each.value is not None), None)


def _standstill(controls: Controls) -> Setting | None:
    """For a setpoint that a map offers without a battery mode."""
    takes_zero = (name for name, each in controls.items() if each.min <= 0 <= each.max)
    return next((Setting(name, 0) for name in takes_zero), None)
