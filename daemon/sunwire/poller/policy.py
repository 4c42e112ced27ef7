"""Whether a command may go ahead, and what a timed one returns to."""

import contextlib
import difflib
from dataclasses import dataclass, field
from typing import Any

from sunwire.poller.device import Device
from sunwire.poller.store import Memory
from sunwire.schema.commands import Command
from sunwire.schema.controls import Control, Form
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values

REGULATED = "site/"  # starts the key of a regulator's lease; no control's name has a slash


@dataclass(frozen=True)
class Policy:
    device: Device
    memory: Memory
    expire_after: float | None = None
    fallback: Values = field(default_factory=dict)

    def check(self, command: Command) -> Command:
        """The command with its value in the proper type and its lifetime filled in."""
        command = self.check_value(command)
        control = self.device.controls[command.control]
        if not control.has_ramp and (command.ramp or command.window):
            raise Rejected(f"{command.control} takes no `ramp` or `window` on this device")
        if control.form is Form.BUTTON and command.lifetime:
            raise Rejected(f"{command.control} cannot be undone; leave out `for`")
        if not self.device.online:
            raise self._unreachable()
        if control.form is Form.BUTTON:
            return command
        return command._replace(lifetime=command.lifetime or self.expire_after)

    def check_value(self, command: Command) -> Command:
        return command._replace(value=self._control(command.control).check(command.value))

    def lease_key(self, name: str, regulated: bool) -> str:
        return REGULATED + name if regulated else self.device.controls[name].group or name

    def user_value(self, name: str) -> Any:
        """What a control would be without the site's regulator."""
        if lease := self.memory.leases.get(REGULATED + name):
            return lease.back[1]
        present, control = self.device.present(name), self.device.controls[name]
        if present is not None or control.group:
            return present
        if control.keep_alive:  # it was not repeated, so the device has dropped it
            return control.release
        return self.memory.asked.get(name, control.release)  # the device does not tell

    def note_user_value(self, command: Command) -> bool:
        """Returns whether only the state file could tell this value after a restart."""
        name = command.control
        is_new = self.memory.asked.get(name) != command.value
        self.memory.asked[name] = command.value
        if lease := self.memory.leases.get(REGULATED + name):
            is_new, lease.back = lease.back[1] != command.value, (name, command.value)
        control = self.device.controls.get(name)
        lasts_unseen = control and control.is_write_only and not control.keep_alive
        return is_new and bool(lease or lasts_unseen)

    def way_back(self, name: str, regulated: bool) -> tuple[str, Any]:
        """The control and value that end a timed command."""
        if regulated:
            return name, self.user_value(name)
        controls, group = self.device.controls, self.device.controls[name].group
        peers = [each for each in controls if group and controls[each].group == group] or [name]
        for each in (name, *peers):
            if each in self.fallback:
                try:
                    return each, controls[each].check(self.fallback[each])
                except Rejected as error:
                    raise Rejected(f"the configured fallback for {each}: {error}") from None
        if lease := self.memory.leases.get(group or name):
            return lease.back
        for each in peers:
            with contextlib.suppress(Rejected):
                return each, controls[each].check(self.user_value(each))
        for each in peers:
            if controls[each].release is not None:
                return each, controls[each].release
        raise Rejected(f"{name} has no known value to return to; configure a `fallback` for it")

    def _control(self, name: str) -> Control:
        device = self.device
        if device.access == "read":
            raise Rejected(f'{device.id} is read-only; set access = "control" in its configuration')
        if name in device.controls:
            return device.controls[name]
        if device.identity is None:
            raise self._unreachable()
        if name in device.identity.controls:
            raise Rejected(f'{name} needs access = "installer" in the configuration of {device.id}')
        if close := difflib.get_close_matches(name[:80], device.controls, n=1, cutoff=0.8):
            hint = f"did you mean {close[0]}?"
        else:
            named = [each for each, control in device.controls.items() if not control.is_setting]
            hint = f"it has {', '.join(named) or 'none'}"
            if device.access == "control":
                hint += '; settings need access = "installer"'
        raise Rejected(f"{device.id} has no control {name!r:.80}; {hint}")

    def _unreachable(self) -> DeviceError:
        return DeviceError(f"{self.device.id} is offline: {self.device.error or 'no answer yet'}")
