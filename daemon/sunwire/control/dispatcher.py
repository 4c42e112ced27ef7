"""From a device's id to its commander. This outlives reloads, so commands can wait for one."""

from typing import NamedTuple

from sunwire.control.claims import OWNER
from sunwire.control.commander import Commander, Reply, Waiting
from sunwire.polling.device import Device, Observer
from sunwire.schema.commands import Command, Result

_STOPPING = Result("failed", error="sunwire is stopping")


class _Held(NamedTuple):
    device_id: str
    command: Command
    reply: Reply


class Dispatcher(Observer):
    def __init__(self) -> None:
        self.commanders: dict[str, Commander] = {}
        self._held: list[_Held] | None = None  # None unless a reload is under way
        self._unserved: list[tuple[str, Waiting]] = []  # by commanders that the reload removed
        self._has_stopped = False

    def submit(self, device_id: str, command: Command, reply: Reply) -> None:
        """Takes a command of the owner's, and calls `reply` exactly once."""
        if self._has_stopped:
            reply(_STOPPING)
        elif self._held is not None:
            self._held.append(_Held(device_id, command, reply))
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
        if self._held is None:
            self._held = []

    def remove(self, device_id: str) -> None:
        """Drops a commander that has stopped. The owner's commands wait for its successor."""
        for waiting in self.commanders.pop(device_id).take_waiting():
            if waiting.source == OWNER:
                self._unserved.append((device_id, waiting))
            else:
                waiting.reply(Result("superseded"))  # its source is rebuilt too, and asks anew

    def resume(self) -> None:
        held, self._held = self._held or [], None
        unserved, self._unserved = self._unserved, []
        for device_id, waiting in unserved:
            if device_id in self.commanders and not self._has_stopped:
                self.commanders[device_id].resubmit(waiting)
            else:
                self.submit(device_id, waiting.command, waiting.reply)
        for each in held:
            self.submit(*each)

    def stop(self) -> None:
        self._has_stopped = True
        for commander in self.commanders.values():
            for waiting in commander.take_waiting():
                waiting.reply(_STOPPING)
        self.resume()
