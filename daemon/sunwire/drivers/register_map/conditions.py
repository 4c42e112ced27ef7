"""Conditions in a map: keys, each with the values that it may have."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from sunwire.tomlfile.checking import Checker

Condition = dict[str, Any]
FORMS = "true, false, a number, a text pattern, { min = 1, max = 9 }, or a list of these"


def parse(checker: Checker, where: str, given: Any) -> Condition:
    """A bare key means that it has a value."""
    condition = {given.lower(): True} if isinstance(given, str) else checker.lowered(where, given)
    for key, allowed in condition.items():
        if not is_well_formed(allowed):
            checker.note(where, f"{key!r} must be {FORMS}")
    return condition


def matches(value: Any, allowed: Any) -> bool:
    if isinstance(allowed, bool):
        return (value is not None) == allowed
    if isinstance(allowed, list):
        return any(matches(value, each) for each in allowed)
    if isinstance(allowed, str):
        return isinstance(value, str) and _fits(allowed, value)
    if isinstance(allowed, dict):
        is_number = isinstance(value, int | float)
        return is_number and bool(allowed.get("min", value) <= value <= allowed.get("max", value))
    return bool(value == allowed)


@lru_cache(maxsize=1024)
def _fits(pattern: str, text: str) -> bool:
    """The same texts come back at each poll, and many entries may ask the same of them."""
    return bool(re.fullmatch(pattern, text))


def holds(condition: Condition, value_of: Callable[[str], Any]) -> bool:
    return all(matches(value_of(key), allowed) for key, allowed in condition.items())


def is_well_formed(allowed: Any) -> bool:
    if isinstance(allowed, list):
        return all(map(is_well_formed, allowed))
    if isinstance(allowed, dict):
        return {*allowed} <= {"min", "max"} and all(
            type(each) in (int, float) for each in allowed.values()
        )
    return isinstance(allowed, int | float | str)


def patterns_in(allowed: Any) -> Iterator[str]:
    if isinstance(allowed, str):
        yield allowed
    elif isinstance(allowed, list):
        for each in allowed:
            yield from patterns_in(each)
