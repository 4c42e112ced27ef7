"""A look at a Conext's common controls, which also puts back the modes and values behind them.

A timed power factor overwrites `fixed_cos_phi`. Once the installer's mode is back, that register
does nothing, but it would as soon as somebody chose its mode again. And a power factor of 1 may
have been the mode `off`, or `fixed_cos_phi` at 1.
"""

from collections.abc import Awaitable, Callable

from msgspec import structs

from sunwire.drivers.conext_rl.steps import MODES, written_by
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import is_same
from sunwire.schema.fields import Values
from sunwire.schema.look import Controls
from sunwire.schema.overwritten import Overwritten, Register
from sunwire.schema.value_look import ValueLook

# The register that each control overwrites besides its mode, and that its release leaves as it is.
_BEHIND = {"power_factor_setpoint": "fixed_cos_phi", "reactive_power_setpoint": "fixed_var"}


class ConextLook(ValueLook):
    def __init__(
        self,
        controls: Controls,
        held: Values,
        registers: Controls,
        send: Callable[[Command, Values], Awaitable[Written]],
    ) -> None:
        """`held` has the controls and their `registers`. `send` also takes those to put back."""
        super().__init__(controls, held, lambda command: send(command, self._to_put_back(command)))
        self._held = held
        self._registers = registers

    def covering(self, command: Command) -> Overwritten | None:
        cover = super().covering(command)
        if cover is None or not command.must_end:
            return cover
        registers = dict(cover.registers)
        written = written_by(command)
        for mode in MODES & written.keys():
            register = registers.get(mode) or Register(self._number(mode, self._held[mode]))
            ours = self._registers[mode].options.index(written[mode])
            registers[mode] = register.with_ours(ours)
        key = _BEHIND.get(command.control)
        if key and command.value != self.controls[command.control].release:
            register = registers.get(key) or Register(self._held[key])
            registers[key] = register.with_ours(command.value)
        return structs.replace(cover, registers=registers)

    def _to_put_back(self, command: Command) -> Values:
        """Those that nobody else has changed since a timed command, unless this is timed too."""
        if command.must_end or self.record is None:
            return {}
        recorded = self.record.registers
        modes = {
            mode: self._registers[mode].options[int(former)]
            for mode in MODES & recorded.keys()
            if (former := recorded[mode].former) is not None
            if self._number(mode, self._held[mode]) in (former, *recorded[mode].ours)
        }
        return modes | {
            key: register.former
            for control, key in _BEHIND.items()
            if (register := recorded.get(key)) and register.former != self._held[key]
            if any(
                is_same(self._held[key], it, self.controls[control].step) for it in register.ours
            )
        }

    def _number(self, mode: str, text: str | None) -> int | None:
        """A record holds numbers, so it has a mode's place among the options."""
        return None if text is None else self._registers[mode].options.index(text)
