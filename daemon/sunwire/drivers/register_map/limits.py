"""How large and involved a map may be, so that none can stall the daemon or exhaust its stack."""

import re
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from sunwire.drivers.register_map import conditions, patterns
from sunwire.tomlfile.checking import Checker

_MAX_VALUES = 30_000
_MAX_HEADER_VALUES = 1_000  # These are gone through again for each entry.
_MAX_CHAIN = 50
_MAX_PATTERN_CHARACTERS = 10_000
_MAX_STEPS_OF_ONE = 2_000_000
_MAX_STEPS_OF_ALL = 10_000_000


class Pattern(NamedTuple):
    where: str
    key: str
    text: str
    longest_value: int  # The key's value has at most so many characters.


def check_size(checker: Checker, tables: dict[str, Any]) -> None:
    if _count(tables) > _MAX_VALUES:
        checker.note("", f"has more than the limit of {_MAX_VALUES:,} values; leave some out")
    for name in ("recognise", "spans"):
        if _count(tables.get(name)) > _MAX_HEADER_VALUES:
            checker.note(name, f"has more than the limit of {_MAX_HEADER_VALUES:,} values")


def _count(value: Any) -> int:
    """A table or a list counts as a value too."""
    if isinstance(value, dict):
        value = [*value.values()]
    return 1 + sum(map(_count, value)) if isinstance(value, list) else 1


def check_chains(checker: Checker, where: str, needs: Mapping[str, list[str]]) -> None:
    """Raises `CycleError` if a key depends on itself."""
    depths: dict[str, int] = {}
    for key in TopologicalSorter(needs).static_order():
        depths[key] = max((depths[need] + 1 for need in needs.get(key, [])), default=0)
        if depths[key] > _MAX_CHAIN:
            problem = f"depends on a chain of keys that is longer than the limit of {_MAX_CHAIN}"
            checker.note(where, f"{key!r} {problem}; let it name the first ones directly")
            return


def check_patterns(checker: Checker, found: Iterable[Pattern]) -> None:
    """A pattern that is tried on one key in several places counts once, as it is matched once."""
    distinct = {(each.key, each.text): each for each in found}.values()
    if sum(len(each.text) for each in distinct) > _MAX_PATTERN_CHARACTERS:
        checker.note("", f"its patterns are over the limit of {_MAX_PATTERN_CHARACTERS:,} letters")
        return
    if sum(_checked_steps(checker, each) for each in distinct) > _MAX_STEPS_OF_ALL:
        problem = f"its patterns together can take over the limit of {_MAX_STEPS_OF_ALL:,} steps"
        checker.note("", f"{problem}; use fewer repeats such as `.*`")


def _checked_steps(checker: Checker, pattern: Pattern) -> int:
    """0 for one that is refused."""
    try:
        steps = patterns.steps(pattern.text, pattern.longest_value)
    except re.error as error:
        checker.note(pattern.where, f"{pattern.key!r} must be {conditions.FORMS} ({error.msg})")
        return 0
    if steps <= _MAX_STEPS_OF_ONE:
        return steps
    checker.note(
        pattern.where,
        f"the pattern for {pattern.key!r} can take more than the limit of {_MAX_STEPS_OF_ONE:,} "
        f"steps on its {pattern.longest_value:,} characters; use fewer repeats and optional parts, "
        f"no repeat of a repeat, no back-reference, and at most {patterns.MAX_NESTING} levels of "
        "nesting",
    )
    return 0
