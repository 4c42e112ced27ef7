"""Models 703 and 704, which serve the controls of 123 on a device that has no 123.

1 enables, whatever the GEN24 manual's descriptions say.
"""

from collections.abc import Iterator

from msgspec import structs

from sunwire.drivers.sunspec.chain import Block
from sunwire.drivers.sunspec.controls.function import Function, resolution, revert_time
from sunwire.drivers.sunspec.unit import DER_CAPACITY, DER_CONTROLS, DER_SERVICE, Unit
from sunwire.schema.commands import Command
from sunwire.schema.controls import CONTROLS
from sunwire.schema.fields import Values

_LONGEST_TIMER = 2**32 - 2
_PERCENT_OF_MOST_VAR = 1
_OVER_EXCITED, _UNDER_EXCITED = 0, 1


def functions(unit: Unit) -> Iterator[Function]:
    if unit.value(DER_SERVICE, "ES") is not None:
        yield Function(
            DER_SERVICE,
            {"enabled": CONTROLS["enabled"]},
            lambda command, block: [{"ES": int(command.value)}],
            lambda points: {"enabled": bool(points["ES"]) if "ES" in points else None},
            ("ES",),
        )
    for point, build in (
        ("WMaxLimPct", _power_limit),
        ("PFWInj.PF", _power_factor),
        ("VarSetPct", _reactive_power),
    ):
        if unit.value(DER_CONTROLS, point) is not None:
            yield build(unit, unit.blocks[DER_CONTROLS])


def _reversion(unit: Unit, block: Block, command: Command, prefix: str, then: Values) -> Values:
    """These timers end in a value of their own: the one that the daemon would return to."""
    returns_on = command.then not in (None, CONTROLS[command.control].release)
    points = {
        **then,
        f"{prefix}EnaRvrt": int(returns_on),
        f"{prefix}RvrtTms": revert_time(command, unit, _LONGEST_TIMER),
    }
    return {name: value for name, value in points.items() if name in block.values}


def _in_force(switch: int | None, value: float | None, released: float) -> float | None:
    """None unless the switch says clearly that the function is on or off."""
    if switch == 0:
        return released
    return value if switch == 1 else None


def _signed_power_factor(size: float | None, excitation: int | None) -> float | None:
    if not size:
        return size
    if excitation == _UNDER_EXCITED:
        return size
    return -size if excitation == _OVER_EXCITED else None


def _power_limit(unit: Unit, block: Block) -> Function:
    def steps(command: Command, block: Block) -> list[Values]:
        then = {"WMaxLimPctRvrt": 100 if command.then is None else command.then}
        limit = {
            "WMaxLimPct": command.value,
            **_reversion(unit, block, command, "WMaxLimPct", then),
        }
        switch = {"WMaxLimPctEna": int(command.value < 100)}
        return [limit, switch]

    def present(points: Values) -> Values:
        limit = points.get("WMaxLimPct")
        return {"power_limit": _in_force(points.get("WMaxLimPctEna"), limit, released=100)}

    control = structs.replace(CONTROLS["power_limit"], step=resolution(block, "WMaxLimPct"))
    polled = ("WMaxLimPct", "WMaxLimPctEna")
    reverted = {"WMaxLimPct": "WMaxLimPctRvrt", "WMaxLimPctEna": "WMaxLimPctEnaRvrt"}
    return Function(
        DER_CONTROLS,
        {"power_limit": control},
        steps,
        present,
        polled,
        "WMaxLimPctRvrtTms",
        reverted,
    )


def _power_factor(unit: Unit, block: Block) -> Function:
    def pair(group: str, value: float) -> Values:
        excitation = _UNDER_EXCITED if value > 0 else _OVER_EXCITED
        return {f"{group}.PF": abs(value), f"{group}.Ext": excitation}

    def steps(command: Command, block: Block) -> list[Values]:
        reversion = _reversion(
            unit, block, command, "PFWInj", pair("PFWInjRvrt", command.then or 1)
        )
        return [
            pair("PFWInj", command.value) | reversion,
            {"PFWInjEna": int(abs(command.value) != 1)},
        ]

    def present(points: Values) -> Values:
        factor = _signed_power_factor(points.get("PFWInj.PF"), points.get("PFWInj.Ext"))
        return {name: _in_force(points.get("PFWInjEna"), factor, released=1)}

    name = "power_factor_setpoint"
    least = (
        unit.least_power_factor(DER_CAPACITY, "PFOvrExtRtg", "PFUndExtRtg") or CONTROLS[name].least
    )
    control = structs.replace(CONTROLS[name], least=least, step=resolution(block, "PFWInj.PF"))
    polled = ("PFWInj.PF", "PFWInj.Ext", "PFWInjEna")
    reverted = {
        "PFWInj.PF": "PFWInjRvrt.PF",
        "PFWInj.Ext": "PFWInjRvrt.Ext",
        "PFWInjEna": "PFWInjEnaRvrt",
    }
    return Function(
        DER_CONTROLS, {name: control}, steps, present, polled, "PFWInjRvrtTms", reverted
    )


def _reactive_power(unit: Unit, block: Block) -> Function:
    def steps(command: Command, block: Block) -> list[Values]:
        reversion = _reversion(unit, block, command, "VarSet", {"VarSetPctRvrt": command.then or 0})
        value = {"VarSetPct": command.value, **reversion}
        if not command.value:
            return [{"VarSetEna": 0}, value]
        return [value, {"VarSetEna": 1, "VarSetMod": _PERCENT_OF_MOST_VAR}]

    def present(points: Values) -> Values:
        share = points.get("VarSetPct") if points.get("VarSetMod") == _PERCENT_OF_MOST_VAR else None
        return {name: _in_force(points.get("VarSetEna"), share, released=0)}

    name = "reactive_power_setpoint"
    control = structs.replace(CONTROLS[name], step=resolution(block, "VarSetPct"))
    polled = ("VarSetPct", "VarSetMod", "VarSetEna")
    reverted = {"VarSetPct": "VarSetPctRvrt", "VarSetEna": "VarSetEnaRvrt"}
    return Function(
        DER_CONTROLS, {name: control}, steps, present, polled, "VarSetRvrtTms", reverted
    )
