"""A device's commands that have no result yet: those in the queue, and those that were begun.

A command that has to wait for the disk stays begun. The later ones for its group wait behind it,
and those for other groups go ahead.
"""

from collections.abc import Callable

from sunwire.control.command_queue import CommandQueue, Waiting
from sunwire.control.intake import Intake


class Backlog:
    __slots__ = ("_begun", "queue")

    def __init__(self) -> None:
        self.queue = CommandQueue()
        self._begun: dict[str, Intake] = {}  # By group.

    def __bool__(self) -> bool:
        return bool(self.queue or self._begun)

    def has_begun(self, group: str | None = None) -> bool:
        return group in self._begun if group else bool(self._begun)

    def has_release(self, group: str) -> bool:
        intake = self._begun.get(group)
        return self.queue.has_release(group) or (intake is not None and intake.waiting.is_release)

    def supersede(self, control: str, source: str) -> None:
        self.queue.supersede(control, source)
        for intake in self._begun.values():
            if (intake.waiting.command.control, intake.waiting.source) == (control, source):
                intake.is_unwanted = not intake.waiting.is_release

    def ready_groups(self, now: float, *, may_begin: bool) -> set[str]:
        """Those whose oldest command can go ahead."""
        ready = {
            name
            for name, intake in self._begun.items()
            if intake.is_unwanted or not intake.save.is_awaited(now)
        }
        return ready | (self.queue.groups() - self._begun.keys()) if may_begin else ready

    def oldest(self, groups: set[str], begin: Callable[[Waiting], Intake]) -> Intake:
        """Of those for one of these groups. It counts as begun until `finish`."""
        if begun := [intake for name, intake in self._begun.items() if name in groups]:
            return begun[0]
        waiting = self.queue.take_oldest(groups)
        self._begun[waiting.group] = begin(waiting)
        return self._begun[waiting.group]

    def finish(self, intake: Intake) -> None:
        del self._begun[intake.waiting.group]
        intake.save.end()

    def take_all(self) -> list[Waiting]:
        begun = list(self._begun.values())
        for intake in begun:
            self.finish(intake)
        return [*(intake.waiting for intake in begun), *self.queue.take_all()]
