"""What a write to model 123 asks of the power limit. Nothing here does I/O.

A Victron GX writes the limit's five registers, and evcc one at a time. open-dynamic-export writes
the whole model, with zeros in its header and its scale factors, and an echo of the other points.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sunwire.protocol.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, to_words
from sunwire.schema.errors import Refused

# These are offsets from the model's id.
_CONN_REVERT_TIME, _CONN = 3, 4
_PERCENT, _WINDOW, _REVERT_TIME, _RAMP, _ENABLE = _LIMIT = range(5, 10)
# The values and switches of the power factor and the reactive power. Their times have no effect.
_POWER_FACTOR_AND_VARS = (10, 14, 15, 16, 17, 21, 22)
_NOT_IMPLEMENTED = 0xFFFF
_ONLY_THE_LIMIT = "only WMaxLimPct to WMaxLim_Ena can be written; have the client set a limit"
_NO_REACTIVE_POWER = "it comes with a power factor or reactive power; turn those off in the client"


class Wish(NamedTuple):
    """Each of these is the limit's five registers."""

    limit: list[int]  # These are as the write has left them.
    stand_in: list[int] | None  # While the client wants a disconnection, these apply instead.


def wish_of(offset: int, words: Sequence[int], model: bytes) -> Wish:
    """`model` is as the client would read it now. Raises Refused, with the cure."""
    shown = to_words(model)
    written = dict(enumerate(words, offset))
    is_inside = min(written) >= 0 and max(written) < len(shown)
    reconnects = shown[_CONN] == 0 and written.get(_CONN) == 1
    if not is_inside or (written.keys().isdisjoint(_LIMIT) and not reconnects):
        raise Refused(_ONLY_THE_LIMIT, ILLEGAL_ADDRESS)
    # A 0 turns a function off, and these are never on.
    if any(written.get(at, 0) not in (0, shown[at]) for at in _POWER_FACTOR_AND_VARS):
        raise Refused(_NO_REACTIVE_POWER, ILLEGAL_ADDRESS)
    if written.get(_CONN, 1) > 1:
        raise Refused("Conn is out of range; it is 0 or 1", ILLEGAL_VALUE)
    after = [written.get(at, shown[at]) for at in range(len(shown))]
    stand_in = _no_output(after) if after[_CONN] == 0 else None
    return Wish([after[at] for at in _LIMIT], stand_in)


def _no_output(after: Sequence[int]) -> list[int]:
    """A client that disconnects turns its limit off with the same write, which is no lift.

    `control` allows only a limit, so one of 0 % stands in. A refusal would not do, since the last
    limit would then run out, and the inverter would be back at full power.
    """
    revert_time = after[_CONN_REVERT_TIME]
    if revert_time == _NOT_IMPLEMENTED:
        revert_time = after[_REVERT_TIME]
    return [0, 0, revert_time, 0, 1]
