"""Whether a command may go ahead, and which claim it makes."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

from sunwire.control.claims import OWNER, POWER_LIMIT, Claim, Setting
from sunwire.control.expiry import Expiry
from sunwire.control.ledger import ledger_of
from sunwire.polling.device import Device
from sunwire.schema.commands import Command
from sunwire.schema.controls import CONTROLS, Control, Form
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values


@dataclass(frozen=True)
class Policy:
    device: Device
    # These two are from the device's configuration, and apply to the owner's commands alone.
    expire_after: float | None = None
    fallback: Values = field(default_factory=dict)

    def check(self, command: Command, source: str) -> Command:
        """Returns the command with its value in the proper type and its lifetime filled in."""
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

    def unclaimed_value(self, name: str) -> Any:
        """A control's lasting value while nobody has a claim on it."""
        if name in self.device.hints.reverts_to:
            # The device's timer is running, so what it shows is somebody's temporary value. Were
            # that taken for the owner's setting, it would never be lifted.
            return self.device.hints.reverts_to[name]
        control = self.device.controls[name]
        shown = self.device.likely_value_of(name)
        if shown is not None or control.group:
            return shown  # In a group, None says that another of its controls is in force.
        if control.keep_alive:
            return control.release  # Nobody has repeated it, so the device has dropped it.
        # The device does not tell, so the best guess is what the owner sent last.
        return ledger_of(self.device).asked.get(name, control.release)

    def claims_after(
        self, command: Command, source: str, before: list[Claim], now: float
    ) -> list[Claim]:
        """A group's claims once this command is taken. The last one is the command's."""
        others = [claim for claim in before if claim.source != source]
        if source != OWNER and not before:
            # What the device has now becomes the owner's claim, which is left when this one ends.
            others = [Claim.lasting(OWNER, self.as_found(command.control))]
        expiry = Expiry.of(command.lifetime, now) if command.lifetime else None
        then = self._return_for(command.control, before) if expiry and source == OWNER else None
        claim = Claim(
            source, command.control, command.value, expiry, then, command.stream, command.least_gap
        )
        return [*others, claim]

    def keep_alive(self, claim: Claim) -> float:
        """The seconds after which the device drops this claim's value, or 0 if it never does."""
        control = self.device.controls.get(claim.control)
        return control.keep_alive if control and claim.value != control.release else 0

    def setting_after_lapse(self, claim: Claim) -> Setting | None:
        """A configured fallback still applies, but an earlier setpoint is not brought back."""
        has_fallback = not self.fallback.keys().isdisjoint(self.device.group_members(claim.control))
        if claim.expiry and has_fallback:
            return claim.then
        return self._release_of(claim.control)

    def as_found(self, name: str) -> Setting:
        """What would bring this control's group back to how it is now, or else release it."""
        controls = self.device.controls
        for each in self.device.group_members(name):
            if registers := self.device.hints.registers.get(each):
                value = self.device.likely_value_of(each)
                # Power limits are compared with each other, which takes a number.
                if value is not None or each != POWER_LIMIT:
                    return Setting(each, value, registers)
        for each in self.device.group_members(name):
            # A device may show a value that cannot be written, such as the battery mode `custom`.
            with contextlib.suppress(Rejected):
                return Setting(each, controls[each].check(self.unclaimed_value(each)))
        if release := self._release_of(name):
            return release
        raise Rejected(f"{name} has no known value to return to; configure a `fallback` for it")

    def _return_for(self, name: str, before: list[Claim]) -> Setting:
        """What follows a timed command: the fallback, or what was there before the first one."""
        if fallback := self._fallback_for(name):
            return fallback
        for claim in before:
            if claim.source == OWNER:
                return claim.then or claim.setting
        return self.as_found(name)

    def _fallback_for(self, name: str) -> Setting | None:
        for each in (name, *self.device.group_members(name)):
            if each in self.fallback:
                try:
                    return Setting(each, self.device.controls[each].check(self.fallback[each]))
                except Rejected as error:
                    raise Rejected(f"the configured fallback for {each}: {error}") from None
        return None

    def _release_of(self, name: str) -> Setting | None:
        """What ends the effect of a control. For a battery's setpoint, that is the mode `auto`."""
        for each in self.device.group_members(name):
            if (release := self.device.controls[each].release) is not None:
                return Setting(each, release)
        return None

    def _control(self, name: str) -> Control:
        device = self.device
        if device.access == "read":
            raise Rejected(f"{device.id} is read-only; {self._cure_for_read_only(name)}")
        if name in device.controls:
            return device.controls[name]
        if device.identity is None:
            raise self.unreachable()
        if name in device.identity.controls:
            raise Rejected(f'{name} needs access = "installer" in the configuration of {device.id}')
        raise Rejected(f"{device.id} has no control {name!r:.80}; {self._hint(name)}")

    def _cure_for_read_only(self, name: str) -> str:
        """More access would not give a meter the controls of an inverter."""
        identity = self.device.identity
        is_plain_meter = identity and identity.kind == "meter" and not identity.controls
        if is_plain_meter and name in CONTROLS:
            return f"a meter has no {name}, so send this to the device that has"
        return 'set access = "control" in its configuration'

    def _hint(self, unknown_name: str) -> str:
        import difflib  # It costs memory, and most daemons never see a wrong name.

        controls = self.device.controls
        if close := difflib.get_close_matches(unknown_name[:80], controls, n=1, cutoff=0.8):
            return f"did you mean {close[0]}?"
        is_site = self.device.identity and self.device.identity.kind == "site"
        if is_site and unknown_name.startswith("export_limit"):
            return "add a [site.export_limit] table to the configuration"
        named = [name for name, control in controls.items() if not control.is_setting]
        hint = f"it has {', '.join(named) or 'none'}"
        if self.device.access == "control" and unknown_name not in CONTROLS and not is_site:
            hint += '; settings need access = "installer"'
        return hint
