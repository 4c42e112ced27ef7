"""The writes that put a control's registers back as a timed command has found them.

A value alone cannot always do that. An export limit that is switched off has none, and no action
writes the battery mode `custom`.
"""

from collections.abc import Sequence

from sunwire.drivers.register_map.actions import SAVED, Declared, Write
from sunwire.drivers.register_map.conditions import holds
from sunwire.drivers.register_map.values import Evaluation
from sunwire.schema.controls import Control


def writes_of_a_return(declared: Declared, control: Control, evaluation: Evaluation) -> list[Write]:
    """In the order in which they are made."""
    actions = [action for action in declared.actions if holds(action.when, evaluation.value)]
    if control.group:
        # The action for `auto` has the order in which the device leaves a forced mode.
        return next((each.writes for each in actions if each.value == control.release), [])
    writes = {write.key: write for action in actions for write in action.writes}.values()
    # They go in reverse, so that a switch is off before its value changes. A trigger keeps its
    # place, since an unlock code has to come first and a commit last.
    backwards = reversed([write for write in writes if not write.is_trigger])
    return [write if write.is_trigger else next(backwards) for write in writes]


def keys_to_remember(writes: Sequence[Write]) -> list[str]:
    """The other writes of a return are made as in any command."""
    return [each.key for each in writes if not (each.is_trigger or each.save or each.to == SAVED)]
