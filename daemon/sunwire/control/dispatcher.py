"""From a device's id to its commander. This outlives reloads, so commands can wait for one."""

from enum import Enum, auto
from typing import NamedTuple

from sunwire.control.claims import OWNER
from sunwire.control.command_queue import Reply, Waiting
from sunwire.control.commander import Commander
from sunwire.polling.device import Device, Observer
from sunwire.schema.commands import Command, Result

_STOPPING = Result("failed", error="sunwire is stopping")


class _Phase(Enum):
    RUNNING = auto()
    RELOADING = auto()
    STOPPED = auto()


class _Arrived(NamedTuple):
    """A command that came during a reload."""

    device_id: str
    command: Command
    reply: Reply


class _LeftOver(NamedTuple):
    """A command that was still in the queue of a commander that a reload has removed."""

    device_id: str
    waiting: Waiting


class Dispatcher(Observer):
    def __init__(self) -> None:
        self.commanders: dict[str, Commander] = {}
        self._phase = _Phase.RUNNING
        self._arrived: list[_Arrived] = []
        self._left_over: list[_LeftOver] = []

    def submit(self, device_id: str, command: Command, reply: Reply) -> None:
        """Takes a command of the owner's, and calls `reply` exactly once."""
        if self._phase is _Phase.STOPPED:
            reply(_STOPPING)
        elif self._phase is _Phase.RELOADING:
            self._arrived.append(_Arrived(device_id, command, reply))
        elif device_id in self.commanders:
            self.commanders[device_id].submit(command, reply)
        else:
            known = ", ".join(self.commanders)
            reply(Result("rejected", error=f"there is no such device; choose from {known}"))

    def updated(self, device: Device) -> None:
        if commander := self.commanders.get(device.id):
            commander.notice_state()

    def pause(self) -> None:
        """Commands wait from now on, since the new configuration is the one to judge them."""
        if self._phase is _Phase.RUNNING:
            self._phase = _Phase.RELOADING

    def remove(self, device_id: str) -> None:
        """Drops a commander that has stopped. The owner's commands wait for its successor."""
        for waiting in self.commanders.pop(device_id).take_waiting():
            if waiting.source == OWNER:
                self._left_over.append(_LeftOver(device_id, waiting))
            else:
                waiting.reply(Result("superseded"))  # Its source is rebuilt too, and asks anew.

    def resume(self) -> None:
        if self._phase is _Phase.RELOADING:
            self._phase = _Phase.RUNNING
        self._pass_on_waiting()

    def stop(self) -> None:
        """Answers all commands that wait, and all that are yet to come."""
        self._phase = _Phase.STOPPED
        for commander in self.commanders.values():
            for waiting in commander.take_waiting():
                waiting.reply(_STOPPING)
        self._pass_on_waiting()

    def _pass_on_waiting(self) -> None:
        """The left-over commands go first, since they are the older ones."""
        while self._left_over:
            device_id, waiting = self._left_over.pop(0)
            if self._phase is _Phase.RUNNING and device_id in self.commanders:
                self.commanders[device_id].resubmit(waiting)
            else:
                self.submit(device_id, waiting.command, waiting.reply)  # This refuses it.
        while self._arrived:
            self.submit(*self._arrived.pop(0))
