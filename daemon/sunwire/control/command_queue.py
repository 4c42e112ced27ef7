"""The commands that wait for one device.

Only the newest command of each source for each control waits. So a slider that sends fifty values
while the line is busy costs one write, and the other forty-nine are answered `superseded`.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from sunwire.schema.commands import Command, Result
from sunwire.state.records import UnitRecord

Reply = Callable[[Result], None]


class Waiting(NamedTuple):
    command: Command
    source: str
    reply: Reply
    since: float
    unit: UnitRecord | None  # The unit that it is meant for, if one has answered at the address.
    group: str  # The name under which its claim is kept.
    is_release: bool  # It is the owner's wish to end something.


class CommandQueue:
    __slots__ = ("_waiting",)

    def __init__(self) -> None:
        self._waiting: dict[tuple[str, str], Waiting] = {}  # By control and source, oldest first.

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def put(self, waiting: Waiting) -> None:
        self.supersede(waiting.command.control, waiting.source)
        self._waiting[waiting.command.control, waiting.source] = waiting

    def supersede(self, control: str, source: str) -> None:
        if waiting := self._waiting.pop((control, source), None):
            waiting.reply(Result("superseded"))

    def groups(self) -> set[str]:
        return {waiting.group for waiting in self._waiting.values()}

    def has_release(self, group: str) -> bool:
        return any(each.is_release and each.group == group for each in self._waiting.values())

    def take_oldest(self, groups: Collection[str]) -> Waiting:
        """Of those for one of these groups."""
        key = next(key for key, waiting in self._waiting.items() if waiting.group in groups)
        return self._waiting.pop(key)

    def take_all(self) -> list[Waiting]:
        waiting = list(self._waiting.values())
        self._waiting = {}
        return waiting

    def take_overdue(self, patience: float, now: float) -> list[Waiting]:
        overdue = [key for key, each in self._waiting.items() if now > each.since + patience]
        return [self._waiting.pop(key) for key in overdue]
