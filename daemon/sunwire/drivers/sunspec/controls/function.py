"""The shape of a control, and the one way in which points are written and verified."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.sunspec import points
from sunwire.drivers.sunspec.chain import Block, read_block
from sunwire.drivers.sunspec.unit import Unit
from sunwire.drivers.writing import after_a_write, write_and_read_back
from sunwire.protocol.modbus import MAX_WRITE, to_words
from sunwire.schema.commands import Command
from sunwire.schema.controls import Control
from sunwire.schema.errors import Refused, Rejected
from sunwire.schema.fields import Values

_FRONIUS_LONGEST_TIMER = 28800


@dataclass(frozen=True)
class Function:
    """Controls that are served by one model."""

    model_id: int
    controls: dict[str, Control]
    # What to write, given the model as it is now: steps in order, each of points in real units.
    steps: Callable[[Command, Block], list[Values]]
    present: Callable[[Values], Values]  # the controls' values, given the model's points
    polled: tuple[str, ...] = ()


def revert_time(command: Command, unit: Unit, longest: int = 65534) -> int:
    """0 clears the timer. A lifetime that it cannot hold is left to the daemon alone."""
    seconds = math.ceil(command.lifetime or 0)
    return seconds if seconds <= (_FRONIUS_LONGEST_TIMER if unit.is_fronius else longest) else 0


def resolution(block: Block, name: str) -> float:
    exponent = points.exponent(block.layout.points[name], block.values) or 0
    return float(f"1e{exponent}") if exponent < 0 else 10**exponent


async def write_steps(
    client: ModbusClient, block: Block, steps: list[Values], *, is_write_only: bool = False
) -> tuple[Block, bool]:
    """The model as read back, and whether it holds what was written.

    A switch is not thrown after its value was ignored, unless the model shows no value anyway.
    """
    requests = [request for step in steps for request in _requests(block, step)]  # may reject
    read, verified = partial(read_block, client, block.model), True
    for index, request in enumerate(requests):
        with after_a_write(index > 0):
            sending = _send(client, block, request)
            block = await write_and_read_back(sending, read, partial(_holds, request=request))
        verified &= _holds(block, request)
        if not verified and not is_write_only:
            break
    return block, verified


async def _send(client: ModbusClient, block: Block, request: dict[str, bytes]) -> None:
    address = block.model.address + block.layout.points[next(iter(request))].offset
    try:
        await client.write(address, to_words(b"".join(request.values())))
    except Refused as error:
        hint = 'check that "Inverter control via Modbus" is on in the device\'s web interface'
        raise Refused(f"{error}; {hint}, and allows this address", error.code) from None


def _requests(block: Block, step: Values) -> Iterator[dict[str, bytes]]:
    """One request for each run of neighbouring points."""
    request: dict[str, bytes] = {}
    start = end = 0
    for name, value in step.items():
        point = block.layout.points[name]
        if request and (point.offset != end or point.end - start > MAX_WRITE):
            yield request
            request = {}
        exponent = points.exponent(point, block.values)
        if exponent is None:
            raise Rejected(
                f"the device gives no scale factor for {name} now; try again when it runs"
            )
        if (data := points.encode(point, value, exponent)) is None:
            raise Rejected(f"{value} does not fit {name} at the device's scale")
        start = start if request else point.offset
        request[name], end = data, point.end
    if request:
        yield request


def _holds(block: Block, request: dict[str, bytes]) -> bool:
    return all(
        block.raw(name) == data or (len(request) > 1 and _is_excused(block, name, data))
        for name, data in request.items()
    )


def _is_excused(block: Block, name: str, data: bytes) -> bool:
    """Beside a value, a timer may be unsupported or counting. But a leftover one must be gone."""
    if not name.endswith(("WinTms", "RmpTms", "RvrtTms")):
        return False
    return name not in block.values or any(data) or not name.endswith("RvrtTms")
