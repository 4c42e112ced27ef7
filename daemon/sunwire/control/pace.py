"""When a source may next change its claim on the power limit.

The export limit and Modbus clients can want a new limit many times a second, and some inverters
store each one in permanent memory. So each of these sources takes turns. Its turn comes a least gap
after the last write, and not during a rest that it has taken, such as after a failure.

With a least gap of 300 s, a change at 12:00 allows the next at 12:05. If the inverter reboots at
12:06 and the commander writes the lost limit again, the next change has to wait until 12:11.
"""

from dataclasses import dataclass, field

from sunwire.control.claims import POWER_LIMIT
from sunwire.control.commander import Commander


@dataclass
class _Times:
    """These are on the loop's clock."""

    changed_at: float | None = None
    rests_until: float | None = None


@dataclass
class _TimesBySource:
    """A companion of the unit's record, so that no reload or rename lets a write come early."""

    times: dict[str, _Times] = field(default_factory=dict)


class Pace:
    """One source's turns at the unit that answers now. Make a new one for each use."""

    def __init__(self, commander: Commander, source: str, least_gap: float) -> None:
        by_source = commander.device.record.unit.companion(_TimesBySource)
        self._times = by_source.times.setdefault(source, _Times())
        self._commander = commander
        self._least_gap = least_gap

    @property
    def has_changed(self) -> bool:
        """Whether a change has been noted in this run."""
        return self._times.changed_at is not None

    def seconds_to_turn(self, now: float) -> float:
        """Returns 0 if it is this source's turn."""
        writes = (self._times.changed_at, self._commander.rewritten_at(POWER_LIMIT))
        ends = [at + self._least_gap for at in writes if at is not None]
        if self._times.rests_until is not None:
            ends.append(self._times.rests_until)
        return max([now, *ends]) - now

    def note_change(self, at: float) -> None:
        self._times.changed_at = at

    def rest_until(self, moment: float) -> None:
        self._times.rests_until = moment
