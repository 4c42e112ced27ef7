"""A fresh reading of a control, and the writes that are made on the strength of it.

Each write begins with a look. It tells whether what sunwire has written is still there, and what
the next write would overwrite. The caller keeps the line from the look until the write has ended.

A timed `power_limit` of 30 comes, and the look shows 70. `covering` gives a record that has 70 as
the former value, which the caller saves before `write`. At the end, a new look shows 30, so
`put_back` writes 70. Had it shown 55, somebody would have decided since, and 55 would stay.

A `ValueLook` takes a control's value as one piece. A register map goes register by register.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping

from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Control, forced_power, is_same
from sunwire.schema.errors import Rejected
from sunwire.schema.fields import Values
from sunwire.schema.hints import Hints
from sunwire.schema.overwritten import Overwritten, Setting

Controls = Mapping[str, Control]


class Look(ABC):
    def __init__(self, controls: Controls, values: Values, hints: Hints) -> None:
        """`controls` are those of one group. `values` lacks those that the device does not tell."""
        self.controls = controls
        self.values = {name: values.get(name) for name in controls}
        self.hints = hints
        self.record: Overwritten | None = None  # It follows each write, also one that fails.
        self.is_overruled = False  # Somebody has changed what sunwire had written.
        self.is_in_a_hurry = False  # There is no time to put back what does nothing.
        self._last_sent: Values = {}

    # What the device shows.

    @property
    def tells(self) -> bool:
        """In a group, one control's value also says that the others are not in force."""
        return any(value is not None for value in self.values.values())

    @property
    def registers(self) -> Values:
        """All that a command may write, as it was read. It is empty if nothing can be."""
        return {name: value for name, value in self.values.items() if value is not None}

    @property
    def is_forced(self) -> bool:
        return bool(forced_power(self.values | self.hints.believed))

    @property
    def does_change_stay(self) -> bool:
        """Whether what somebody has changed still acts once the rest is put back."""
        return True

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

    @abstractmethod
    def unwritten(self) -> Overwritten:
        """The record for a claim that takes no write, since the owner's value outranks it."""

    @abstractmethod
    def covering(self, command: Command) -> Overwritten | None:
        """The record that has to be saved before this write, if it takes any."""

    @abstractmethod
    def needs_saving(self, command: Command) -> bool:
        """Whether the state file lacks something of that record."""

    def would_lose_setting(self, command: Command) -> bool:
        """Whether a crash after this write would cost a setting, unless it is on record first."""
        cover = self.covering(command)
        if cover is None or cover.former is None or not command.must_end:
            return False
        return cover.former not in (release_of(self.controls), command.setting)

    @abstractmethod
    def _reviewed(self, record: Overwritten) -> Overwritten:
        """The record without what somebody has changed since. It sets `is_overruled` then."""

    @abstractmethod
    def _found(self) -> Setting | None:
        """The setting to return to, going by what the device shows."""

    # Writing.

    @abstractmethod
    async def write(self, command: Command) -> Written: ...

    @abstractmethod
    async def put_back(self) -> Written: ...

    def _checked(self, command: Command) -> Command:
        """What a device offers can have changed since the command was made."""
        if command.control not in self.controls:
            raise Rejected(f"the device no longer offers {command.control}")
        return command._replace(value=self.controls[command.control].check(command.value))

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
