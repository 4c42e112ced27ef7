"""Whether a command may go ahead, and which claim it makes."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

from sunwire.control.claims import OWNER, Claim
from sunwire.control.terms import Term
from sunwire.polling.device import Device
from sunwire.schema.commands import Command
from sunwire.schema.controls import Control, Form
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values


@dataclass(frozen=True)
class Policy:
    device: Device
    asked: Values  # the ledger's
    expire_after: float | None = None  # these two are for the owner's commands
    fallback: Values = field(default_factory=dict)

    def check(self, command: Command, source: str) -> Command:
        """The command with its value in the proper type and its lifetime filled in."""
        command = self.check_value(command)
        control = self.device.controls[command.control]
        if not control.has_ramp and (command.ramp or command.window):
            raise Rejected(f"{command.control} takes no `ramp` or `window` on this device")
        if control.form is Form.BUTTON and command.lifetime:
            raise Rejected(f"{command.control} cannot be undone; leave out `for`")
        if not self.device.online:
            raise self._unreachable()
        if control.form is Form.BUTTON or source != OWNER:
            return command
        return command._replace(lifetime=command.lifetime or self.expire_after)

    def check_value(self, command: Command) -> Command:
        return command._replace(value=self._control(command.control).check(command.value))

    def found(self, name: str) -> Any:
        """A control's value while nobody has a claim on it."""
        present, control = self.device.present(name), self.device.controls[name]
        if present is not None or control.group:
            return present
        if control.keep_alive:  # it was not repeated, so the device has dropped it
            return control.release
        return self.asked.get(name, control.release)  # the device does not tell

    def claims_after(
        self, command: Command, source: str, before: list[Claim], now: float
    ) -> list[Claim]:
        """The last one is the command's."""
        name, others = command.control, [each for each in before if each.source != source]
        term = Term.of(command.lifetime, now) if command.lifetime else None
        then = None
        if source != OWNER and not before:
            others = [Claim(OWNER, *self._as_found(name))]
        elif source == OWNER and term:
            own = (
                each.then or (each.control, each.value) for each in before if each.source == OWNER
            )
            then = self._fallback_for(name) or next(own, None) or self._as_found(name)
        return [*others, Claim(source, name, command.value, term, then, command.guard)]

    def _fallback_for(self, name: str) -> tuple[str, Any] | None:
        for each in (name, *self._peers(name)):
            if each in self.fallback:
                try:
                    return each, self.device.controls[each].check(self.fallback[each])
                except Rejected as error:
                    raise Rejected(f"the configured fallback for {each}: {error}") from None
        return None

    def _as_found(self, name: str) -> tuple[str, Any]:
        controls = self.device.controls
        for each in self._peers(name):
            with contextlib.suppress(Rejected):
                return each, controls[each].check(self.found(each))
        for each in self._peers(name):
            if controls[each].release is not None:
                return each, controls[each].release
        raise Rejected(f"{name} has no known value to return to; configure a `fallback` for it")

    def _peers(self, name: str) -> list[str]:
        controls, group = self.device.controls, self.device.controls[name].group
        return [each for each in controls if group and controls[each].group == group] or [name]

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
        import difflib  # only for mistakes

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
