"""The curves of models 705-712, as JSON in the shape of the model's own groups.

Curve 1 is the active one and read-only. A new curve goes into a spare one, which is then adopted.
"""

import asyncio
import contextlib
from typing import Any

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.sunspec.chain import Block, read_block
from sunwire.drivers.sunspec.controls.function import write_steps
from sunwire.drivers.sunspec.controls.settings import check_symbol
from sunwire.drivers.sunspec.makers import Maker
from sunwire.drivers.sunspec.section import repeats
from sunwire.drivers.sunspec.unit import Unit
from sunwire.drivers.writing import after_a_write
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import Control, Form
from sunwire.schema.errors import NoAnswer, NotNow, Refused, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.numbers import as_number

MODELS = {
    "volt_var": 705,
    "volt_watt": 706,
    "trip_low_voltage": 707,
    "trip_high_voltage": 708,
    "trip_low_frequency": 709,
    "trip_high_frequency": 710,
    "frequency_droop": 711,
    "watt_var": 712,
}
_COMPLETED, _FAILED = 1, 2
_ADOPTION_DELAYS = (0, 0.1, 0.2, 0.4, 0.8, 1.5)  # s before each look at the result


def _group(block: Block) -> str:
    return "Ctl" if block.model.id == MODELS["frequency_droop"] else "Crv"


def _spare(block: Block) -> str | None:
    curves = repeats(block, _group(block), "ReadOnly")
    return next((each for each in curves[1:] if not block.values.get(each + "ReadOnly")), None)


def controls(unit: Unit) -> dict[str, Control]:
    return {
        name: Control(f"{name} curve", Form.CURVE, "installer", is_setting=True)
        for name, model_id in MODELS.items()
        if model_id in unit.blocks and _spare(unit.blocks[model_id])
    }


def present(block: Block) -> Values:
    return _tree(block, f"{_group(block)}.1.")


def _tree(block: Block, prefix: str) -> Values:
    """The writable points below a prefix. `Pt` is a list as long as `ActPt` says."""
    tree: Values = {}
    for name, point in block.layout.points.items():
        key, dot, _ = name.removeprefix(prefix).partition(".")
        if not name.startswith(prefix) or key in tree or key == "ActPt":
            continue
        if key == "Pt":
            count = min(block.values.get(prefix + "ActPt", 0), _capacity(block, prefix))
            tree[key] = [_tree(block, f"{prefix}Pt.{n}.") for n in range(1, count + 1)]
        elif dot:
            tree[key] = _tree(block, f"{prefix}{key}.")
        elif point.writable and name in block.values:
            tree[key] = block.values[name]
    return tree


def _children(block: Block, prefix: str) -> list[str]:
    below = (name.removeprefix(prefix) for name in block.layout.points if name.startswith(prefix))
    return list(dict.fromkeys(name.partition(".")[0] for name in below))


def _capacity(block: Block, prefix: str) -> int:
    return len(_children(block, f"{prefix}Pt."))


def _flatten(block: Block, prefix: str, given: Any, active: Values) -> Values:
    """The points to write below a prefix. What is not given stays as in the active curve."""
    if not isinstance(given, dict):
        raise Rejected(f"expected an object with {', '.join(active)}, not {given!r:.40}")
    if unknown := [key for key in given if key not in active]:
        raise Rejected(f"the curve has no {unknown[0]!r:.40} here; it has {', '.join(active)}")
    flat: Values = {}
    for key, old in active.items():
        value = given.get(key, old)
        if key == "Pt":
            flat |= _flatten_points(block, prefix, value)
        elif isinstance(old, dict):
            flat |= _flatten(block, f"{prefix}{key}.", value, old)
        elif (number := as_number(value)) is None or abs(number) > 1e12:
            raise Rejected(f"{key} must be a number")
        else:
            check_symbol(block.layout.points[prefix + key], key, number)
            flat[prefix + key] = number
    return flat


def _flatten_points(block: Block, prefix: str, rows: Any) -> Values:
    axes = _children(block, f"{prefix}Pt.1.")
    most = _capacity(block, prefix)
    if not isinstance(rows, list) or len(rows) > most:
        raise Rejected(f"Pt must be a list of at most {most} points, each with {', '.join(axes)}")
    flat: Values = {prefix + "ActPt": len(rows)} if prefix + "ActPt" in block.values or rows else {}
    for number, row in enumerate(rows, 1):
        is_pair = isinstance(row, list) and len(row) == len(axes)
        named = dict(zip(axes, row, strict=True)) if is_pair else row
        flat |= _flatten(block, f"{prefix}Pt.{number}.", named, dict.fromkeys(axes))
    return flat


async def write(client: ModbusClient, maker: Maker, block: Block, command: Command) -> Written:
    group = _group(block)
    spare = _spare(block)
    if spare is None:
        raise Rejected("the device has no spare curve to write to")
    flat = _flatten(block, spare, command.value, present(block))
    in_order = sorted(flat, key=lambda name: block.layout.points[name].offset)
    step = {name: flat[name] for name in in_order}
    block, is_stored = await write_steps(client, maker, block, [step])
    if not is_stored:
        return Written(False, {command.control: present(block)})
    wanted = _tree(block, spare)
    request = block.layout.points[f"Adpt{group}Req"]
    with contextlib.suppress(NoAnswer, NotNow):  # the active curve will tell
        await client.write(block.model.address + request.offset, [int(spare.split(".")[1])])
    for delay in _ADOPTION_DELAYS:
        await asyncio.sleep(delay)
        with after_a_write():
            block = await read_block(client, block.model)
        # The result may be left over from an earlier request, so the curve itself is compared.
        if block.values.get(f"Adpt{group}Rslt") == _COMPLETED and present(block) == wanted:
            return Written(True, {command.control: wanted})
    if block.values.get(f"Adpt{group}Rslt") == _FAILED:
        raise Refused("the device did not adopt the curve; check the order and range of its points")
    return Written(False, {command.control: present(block)})
