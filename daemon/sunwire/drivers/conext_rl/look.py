"""A look at a Conext's reactive controls, which also puts back the values behind its modes.

A timed power factor overwrites `fixed_cos_phi`. Once the installer's mode is back, that register
does nothing, but it would as soon as somebody chose its mode again.
"""

from collections.abc import Awaitable, Callable

from msgspec import structs

from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import is_same
from sunwire.schema.fields import Values
from sunwire.schema.look import Controls
from sunwire.schema.overwritten import Overwritten, Register
from sunwire.schema.value_look import ValueLook

# The register that each control overwrites, besides the mode.
_BEHIND = {"power_factor_setpoint": "fixed_cos_phi", "reactive_power_setpoint": "fixed_var"}


class ReactiveLook(ValueLook):
    def __init__(
        self,
        controls: Controls,
        held: Values,
        send: Callable[[Command, Values], Awaitable[Written]],
    ) -> None:
        """`held` has the controls and their registers. `send` also takes those to put back."""
        super().__init__(controls, held, lambda command: send(command, self._to_put_back(command)))
        self._held = held

    def covering(self, command: Command) -> Overwritten | None:
        cover = super().covering(command)
        key = _BEHIND.get(command.control)
        is_release = command.value == self.controls[command.control].release
        if cover is None or key is None or is_release or not command.must_end:
            return cover
        register = cover.registers.get(key) or Register(self._held[key])
        registers = cover.registers | {key: register.with_ours(command.value)}
        return structs.replace(cover, registers=registers)

    def _to_put_back(self, command: Command) -> Values:
        """Those that still hold what a timed command wrote, unless this one is timed too."""
        if command.must_end or self.record is None:
            return {}
        return {
            key: register.former
            for control, key in _BEHIND.items()
            if (register := self.record.registers.get(key)) and register.former != self._held[key]
            if any(
                is_same(self._held[key], it, self.controls[control].step) for it in register.ours
            )
        }
