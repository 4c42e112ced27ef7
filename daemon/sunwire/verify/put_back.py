"""Whether a device's registers are as they were before its trials."""

import json
import re
from enum import Enum, auto
from typing import Any, NamedTuple

from sunwire.schema.fields import Values
from sunwire.verify.checks import Check, Verdict, listed


class End(Enum):
    """How far a trial has been put back."""

    OWED = auto()
    UNCONFIRMED = auto()  # It is written, but the device's read-back may be minutes old.
    DONE = auto()


class Comparison(NamedTuple):
    """The registers of one trial."""

    control: str
    before: Values
    after: Values | None  # It is None if they could not be read again.
    end: End
    was_disturbed: bool  # Another source has sent a command meanwhile.

    def changes(self) -> list[str]:
        return [
            f"{key} was {shown(value)} and is {shown(self.after.get(key))}"
            for key, value in self.before.items()
            if self.after is not None and value is not None and self.after.get(key) != value
        ]


def judge_put_back(device_id: str, comparisons: list[Comparison], *, is_daemon: bool) -> Check:
    controls = [*dict.fromkeys(each.control for each in comparisons)]
    return Check(device_id, "put_back", controls, *_verdict(comparisons, is_daemon))


def _verdict(comparisons: list[Comparison], is_daemon: bool) -> tuple[Verdict, str]:
    if owed := [each.control for each in comparisons if each.end is End.OWED]:
        text = f"{listed(owed)} is NOT put back yet."
        if is_daemon:
            return Verdict.UNDECIDED, f"{text} The daemon goes on trying; see `sunwire status`."
        return Verdict.WRONG, f"{text} Run `sunwire put-back`, or start the daemon."
    done = [each for each in comparisons if each.end is End.DONE and not each.was_disturbed]
    if changes := [*dict.fromkeys(change for each in done for change in each.changes())]:
        return Verdict.WRONG, f"{listed(changes)}. Check the settings in the maker's app."
    if any(each.end is End.UNCONFIRMED or each.after is None for each in comparisons):
        who = (
            "Give the daemon 15 minutes"
            if is_daemon
            else "Start the daemon, or run `sunwire put-back`"
        )
        return Verdict.UNDECIDED, (
            "All has been written back, but the device does not show that yet. It may have dropped "
            f"a write, or its dongle may be minutes behind. {who}, and then check the maker's app."
        )
    if len(done) < len(comparisons):
        return Verdict.UNDECIDED, "Another command came during a trial, and has been left to act."
    known = {key: it for each in done for key, it in each.before.items() if it is not None}
    if not known:
        return Verdict.UNDECIDED, (
            "This device tells none of the registers that were written. sunwire has ended its "
            "commands, which may take a few minutes to show."
        )
    filled = [
        key
        for each in done
        for key, value in (each.after or {}).items()
        if value is not None and each.before.get(key) is None
    ]
    values = ", ".join(f"{key} {shown(it)}" for key, it in known.items() if key not in filled)
    text = f"Every register is as it was: {values}."
    if filled:
        text += f" Only {listed(filled)} had no value to return to, and now has a neutral one."
    return Verdict.RIGHT, text


def shown(value: Any) -> str:
    return value if isinstance(value, str) else re.sub(r"\.0\b", "", json.dumps(value))
