"""Every writable point, as `<model>.<point>`."""

from collections.abc import Iterator

from sunwire.drivers.sunspec.chain import Block
from sunwire.drivers.sunspec.controls.function import Function, resolution
from sunwire.drivers.sunspec.unit import NAMEPLATE, Unit
from sunwire.protocol.sunspec import points
from sunwire.protocol.sunspec.definitions import Point
from sunwire.schema import plausible
from sunwire.schema.commands import Command
from sunwire.schema.controls import Control, Form
from sunwire.schema.errors import Rejected
from sunwire.schema.fields import Values
from sunwire.schema.numbers import scaled

# A Datamanager lets an installer enter the ratings that it could not find out.
_DATAMANAGER_RATINGS = ("WRtg", "VARtg", "VArRtgQ1", "VArRtgQ4", "ARtg")
_RATED_BY = {
    "121.WMax": (120, "WRtg"),
    "121.VAMax": (120, "VARtg"),
    **{f"702.{each}": (702, f"{each}Rtg") for each in ("WMax", "VAMax", "VarMaxInj", "VarMaxAbs")},
}
_PERCENTAGES = ("123.WMaxLimPct", "124.MinRsvPct", "704.WMaxLimPct", "704.WMaxLimPctRvrt")
_UNITS = {"Secs": "s", "Pct": "%", "Var": "var", "cos()": None, "DeptRef": "%", "VNomPct": "%"}


def functions(unit: Unit) -> Iterator[Function]:
    for model_id, block in unit.blocks.items():
        controls = {}
        for name, point in block.layout.points.items():
            if _is_offered(unit, block, name) and (control := _control(unit, block, name, point)):
                controls[f"{model_id}.{name}"] = control
        if controls:
            yield _function(model_id, controls)


def _is_offered(unit: Unit, block: Block, name: str) -> bool:
    is_datamanager_rating = (
        unit.maker.has_own_registers
        and block.model.id == NAMEPLATE
        and name in _DATAMANAGER_RATINGS
    )
    is_writable = block.layout.points[name].writable or is_datamanager_rating
    return is_writable and name in block.values and not _is_locked(block, name)


def _is_locked(block: Block, name: str) -> bool:
    """Whether the point belongs to a curve that says it is read-only."""
    return bool(block.values.get(".".join([*name.split(".")[:2], "ReadOnly"])))


def _control(unit: Unit, block: Block, name: str, point: Point) -> Control | None:
    key = f"{block.model.id}.{name}"
    common: Values = {"access": "installer", "is_setting": True}
    if point.type == "string":
        return Control(key, Form.TEXT, max=2 * point.size, **common)
    if (limits := points.raw_range(point)) is None:
        return None
    if point.type.startswith("enum") and len(point.symbols) > 1:
        limits = (min(point.symbols), max(point.symbols))
    exponent = points.exponent(point, block.values) or 0
    low, high = (scaled(raw, exponent) for raw in limits)
    return Control(
        key,
        unit=_UNITS.get(point.unit or "", point.unit),
        min=low,
        max=_known_maximum(unit, key) or high,
        step=resolution(block, name),
        **common,
    )


def _known_maximum(unit: Unit, key: str) -> float | None:
    """The bound that follows from a setting's meaning, rather than from its type."""
    if key in _PERCENTAGES:
        return 100
    if key in _RATED_BY and not unit.maker.has_own_registers:
        rating: float | None = unit.value(*_RATED_BY[key])
        if plausible.is_rating(rating):
            return rating
    return None


def _function(model_id: int, controls: dict[str, Control]) -> Function:
    def present(held: Values) -> Values:
        return {key: held.get(key.partition(".")[2]) for key in controls}

    return Function(model_id, controls, _steps, present)


def _steps(command: Command, block: Block) -> list[Values]:
    name = command.control.partition(".")[2]
    check_symbol(block.layout.points[name], name, command.value)
    return [{name: command.value}]


def check_symbol(point: Point, name: str, value: float) -> None:
    if point.type.startswith("enum") and point.symbols and value not in point.symbols:
        choices = ", ".join(f"{number} ({symbol})" for number, symbol in point.symbols.items())
        raise Rejected(f"{name} takes {choices}")
    if point.type.startswith("bitfield") and value % 1:
        raise Rejected(f"{name} takes a whole number")
