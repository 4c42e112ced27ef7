"""Model 123: power limit, standby, power factor and reactive power."""

from collections.abc import Iterator

from msgspec import structs

from sunwire.drivers.sunspec.chain import Block
from sunwire.drivers.sunspec.controls.function import Function, resolution, revert_time
from sunwire.drivers.sunspec.unit import CONTROLS as MODEL
from sunwire.drivers.sunspec.unit import NAMEPLATE, Unit
from sunwire.schema.commands import Command
from sunwire.schema.controls import CONTROLS
from sunwire.schema.errors import Rejected
from sunwire.schema.fields import Values

_VAR_MODES = {"VArMaxPct": 2, "VArWMaxPct": 1}  # in % of the most var, or else of the most W


def functions(unit: Unit, retriggers: bool) -> Iterator[Function]:
    block = unit.blocks.get(MODEL)
    if block is None or "VArPct_SF" not in block.layout.points:
        return
    if "WMaxLimPct" in block.values:
        yield _power_limit(unit, block, retriggers)
    if "Conn" in block.values:
        yield _enabled(unit)
    if "OutPFSet" in block.values:
        yield _power_factor(unit, block)
    if point := next((name for name in _VAR_MODES if name in block.values), None):
        yield _reactive_power(unit, block, point)


def _traits(unit: Unit) -> Values:
    return {"has_ramp": True, "is_write_only": unit.maker.hides_controls}


def _timers(unit: Unit, block: Block, prefix: str, command: Command, is_on: bool) -> Values:
    timers = {
        f"{prefix}_WinTms": command.window or 0,
        f"{prefix}_RvrtTms": revert_time(command, unit) if is_on else 0,
        f"{prefix}_RmpTms": command.ramp or 0,
    }
    for key, asked, name in (
        ("window", command.window, "WinTms"),
        ("ramp", command.ramp, "RmpTms"),
    ):
        if asked and f"{prefix}_{name}" not in block.values:
            raise Rejected(f"this device has no `{key}` for {command.control}; leave it out")
    longest = unit.maker.longest_window
    if longest and (command.window or 0) > longest:
        raise Rejected(f"this device takes a `window` of at most {longest} s; send a shorter one")
    known = block.layout.points if unit.maker.ignores_absent_points else block.values
    return {name: seconds for name, seconds in timers.items() if name in known}


def _switched(unit: Unit, points: Values, switch: str, name: str, released: float) -> float | None:
    if unit.maker.hides_controls or switch not in points:
        return None
    return points.get(name) if points[switch] else released


def _power_limit(unit: Unit, block: Block, retriggers: bool) -> Function:
    def steps(command: Command, block: Block) -> list[Values]:
        # An enabled 100 % leaves a Symo "throttled", and can outrank its own export control.
        is_on = command.value < 100
        timers = _timers(unit, block, "WMaxLimPct", command, is_on)
        limit = {"WMaxLimPct": command.value, **timers, "WMaxLim_Ena": int(is_on)}
        if retriggers and is_on and block.values.get("WMaxLim_Ena"):
            # On one GEN24, a changed limit applied only after the switch had gone 1, 0, 1.
            return [{"WMaxLim_Ena": 0}, limit]
        return [limit]

    control = structs.replace(
        CONTROLS["power_limit"],
        step=resolution(block, "WMaxLimPct"),
        **_traits(unit),
        standby_below=unit.maker.standby_below,
    )
    return Function(
        MODEL,
        {"power_limit": control},
        steps,
        lambda points: {"power_limit": _switched(unit, points, "WMaxLim_Ena", "WMaxLimPct", 100)},
        ("WMaxLimPct", "WMaxLim_Ena"),
        "WMaxLimPct_RvrtTms",
    )


def _enabled(unit: Unit) -> Function:
    def steps(command: Command, block: Block) -> list[Values]:
        timers = _timers(unit, block, "Conn", command, not command.value)
        return [{**timers, "Conn": int(command.value)}]

    def present(points: Values) -> Values:
        value = _switched(unit, points, "Conn", "Conn", 0)
        return {"enabled": None if value is None else bool(value)}

    control = structs.replace(CONTROLS["enabled"], **_traits(unit))
    return Function(MODEL, {"enabled": control}, steps, present, ("Conn",), "Conn_RvrtTms")


def _power_factor(unit: Unit, block: Block) -> Function:
    def steps(command: Command, block: Block) -> list[Values]:
        is_on = abs(command.value) != 1
        timers = _timers(unit, block, "OutPFSet", command, is_on)
        return [{"OutPFSet": command.value if is_on else 1, **timers, "OutPFSet_Ena": int(is_on)}]

    name = "power_factor_setpoint"
    control = structs.replace(
        CONTROLS[name],
        least=unit.least_power_factor(NAMEPLATE, "PFRtgQ1", "PFRtgQ4") or CONTROLS[name].least,
        step=resolution(block, "OutPFSet"),
        **_traits(unit),
    )
    return Function(
        MODEL,
        {name: control},
        steps,
        lambda points: {name: _switched(unit, points, "OutPFSet_Ena", "OutPFSet", 1)},
        ("OutPFSet", "OutPFSet_Ena"),
        "OutPFSet_RvrtTms",
    )


def _reactive_power(unit: Unit, block: Block, point: str) -> Function:
    def steps(command: Command, block: Block) -> list[Values]:
        is_on = bool(command.value)
        timers = _timers(unit, block, "VArPct", command, is_on)
        switches = {"VArPct_Mod": _VAR_MODES[point], "VArPct_Ena": int(is_on)}
        return [{point: command.value, **timers, **switches}]

    def present(points: Values) -> Values:
        if points.get("VArPct_Ena") and points.get("VArPct_Mod") != _VAR_MODES[point]:
            return {name: None}  # It is on in another mode, to which this point does not belong.
        return {name: _switched(unit, points, "VArPct_Ena", point, 0)}

    name = "reactive_power_setpoint"
    control = structs.replace(CONTROLS[name], step=resolution(block, point), **_traits(unit))
    polled = (point, "VArPct_Mod", "VArPct_Ena")
    return Function(MODEL, {name: control}, steps, present, polled, "VArPct_RvrtTms")
