"""Whether a command may go ahead, and which claim it makes."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

from sunwire.control.claims import OWNER, Claim, Setting
from sunwire.control.expiry import Expiry
from sunwire.control.ledger import ledger_of
from sunwire.polling.device import Device
from sunwire.schema.commands import Command
from sunwire.schema.controls import Control, Form
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values


@dataclass(frozen=True)
class Policy:
    device: Device
    expire_after: float | None = None  # these two are for the owner's commands
    fallback: Values = field(default_factory=dict)

    def check(self, command: Command, source: str) -> Command:
        """The command with its value in the proper type and its lifetime filled in."""
        control = self._control(command.control)
        command = command._replace(value=control.check(command.value))
        if not control.has_ramp and (command.ramp or command.window):
            raise Rejected(f"{command.control} takes no `ramp` or `window` on this device")
        if control.form is Form.BUTTON and command.lifetime:
            raise Rejected(f"{command.control} cannot be undone; leave out `for`")
        if not self.device.online:
            raise self.unreachable()
        if control.form is Form.BUTTON or source != OWNER:
            return command
        return command._replace(lifetime=command.lifetime or self.expire_after)

    def unreachable(self) -> DeviceError:
        return DeviceError(f"{self.device.id} is offline: {self.device.error or 'no answer yet'}")

    def found(self, name: str) -> Any:
        """A control's lasting value while nobody has a claim on it."""
        # Otherwise a temporary limit is taken for the owner's setting, and never lifted.
        if name in self.device.reverts_to:
            return self.device.reverts_to[name]
        present, control = self.device.present(name), self.device.controls[name]
        if present is not None or control.group:
            return present
        if control.keep_alive:  # it was not repeated, so the device has dropped it
            return control.release
        return ledger_of(self.device).asked.get(name, control.release)  # the device does not tell

    def claims_after(
        self, command: Command, source: str, before: list[Claim], now: float
    ) -> list[Claim]:
        """The last one is the command's."""
        others = [claim for claim in before if claim.source != source]
        if source != OWNER and not before:
            others = [Claim(OWNER, *self._as_found(command.control))]
        expiry = Expiry.of(command.lifetime, now) if command.lifetime else None
        then = self._return_for(command.control, before) if expiry and source == OWNER else None
        claim = Claim(
            source, command.control, command.value, expiry, then, command.stream, command.least_gap
        )
        return [*others, claim]

    def _return_for(self, name: str, before: list[Claim]) -> Setting:
        """What follows a timed command: the fallback, or what was there before the first one."""
        if fallback := self._fallback_for(name):
            return fallback
        for claim in before:
            if claim.source == OWNER:
                return claim.then or claim.setting
        return self._as_found(name)

    def _fallback_for(self, name: str) -> Setting | None:
        for each in (name, *self.device.peers(name)):
            if each in self.fallback:
                try:
                    return Setting(each, self.device.controls[each].check(self.fallback[each]))
                except Rejected as error:
                    raise Rejected(f"the configured fallback for {each}: {error}") from None
        return None

    def _as_found(self, name: str) -> Setting:
        controls = self.device.controls
        for each in self.device.peers(name):
            with contextlib.suppress(Rejected):
                return Setting(each, controls[each].check(self.found(each)))
        for each in self.device.peers(name):
            if controls[each].release is not None:
                return Setting(each, controls[each].release)
        raise Rejected(f"{name} has no known value to return to; configure a `fallback` for it")

    def _control(self, name: str) -> Control:
        device = self.device
        if device.access == "read":
            raise Rejected(f'{device.id} is read-only; set access = "control" in its configuration')
        if name in device.controls:
            return device.controls[name]
        if device.identity is None:
            raise self.unreachable()
        if name in device.identity.controls:
            raise Rejected(f'{name} needs access = "installer" in the configuration of {device.id}')
        raise Rejected(f"{device.id} has no control {name!r:.80}; {self._hint(name)}")

    def _hint(self, unknown_name: str) -> str:
        import difflib  # only for mistakes

        controls = self.device.controls
        if close := difflib.get_close_matches(unknown_name[:80], controls, n=1, cutoff=0.8):
            return f"did you mean {close[0]}?"
        named = [name for name, control in controls.items() if not control.is_setting]
        hint = f"it has {', '.join(named) or 'none'}"
        if self.device.access == "control":
            hint += '; settings need access = "installer"'
        return hint
