"""What a write to model 123 asks of the power limit. Nothing here does I/O.

A Victron GX writes the limit's five registers, and evcc one at a time. open-dynamic-export writes
the whole model, with zeros in its header and its scale factors, and an echo of the other points.
"""

from collections.abc import Sequence

from sunwire.protocol.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, to_words
from sunwire.schema.errors import Refused

# These are offsets from the model's id.
_CONN_REVERT_TIME, _CONN = 3, 4
_PERCENT, _WINDOW, _REVERT_TIME, _RAMP, _ENABLE = _LIMIT = range(5, 10)
# The values and switches of the power factor and the reactive power. Their times have no effect.
_POWER_FACTOR_AND_VARS = (10, 14, 15, 16, 17, 21, 22)
_NOT_IMPLEMENTED = 0xFFFF


def limit_words(offset: int, words: Sequence[int], model: bytes) -> list[int]:
    """The limit's five registers after this write. `model` is as the client would read it now."""
    shown = to_words(model)
    written = dict(enumerate(words, offset))
    if min(written) < 0 or max(written) >= len(shown) or written.keys().isdisjoint(_LIMIT):
        raise Refused("only the limit can be written", ILLEGAL_ADDRESS)
    # A 0 turns a function off, and these are never on.
    if any(written.get(at, 0) not in (0, shown[at]) for at in _POWER_FACTOR_AND_VARS):
        raise Refused("no power factor or reactive power can be written", ILLEGAL_ADDRESS)
    if written.get(_CONN, 1) > 1:
        raise Refused("out of range", ILLEGAL_VALUE)
    after = [written.get(at, shown[at]) for at in range(len(shown))]
    if after[_CONN] == 0:
        return _no_output(after)
    return [after[at] for at in _LIMIT]


def _no_output(after: Sequence[int]) -> list[int]:
    """A client that disconnects turns its limit off with the same write, which is no lift.

    `control` allows only a limit, so one of 0 % stands in. A refusal would not do, since the last
    limit would then run out, and the inverter would be back at full power.
    """
    revert_time = after[_CONN_REVERT_TIME]
    if revert_time == _NOT_IMPLEMENTED:
        revert_time = after[_REVERT_TIME]
    return [0, 0, revert_time, 0, 1]
