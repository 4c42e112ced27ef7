"""Conditions in a map: keys, each with the values that it may have."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sunwire.drivers.register_map.matcher import Matcher
from sunwire.tomlfile.checking import Checker

Condition = dict[str, Any]
FORMS = "true, false, a number, a text pattern, { min = 1, max = 9 }, or a list of these"
_MOST_PATTERN_LETTERS = 10_000


@dataclass(frozen=True)
class _Pattern:
    source: str  # An inverter and its meter know their common map by its `repr`.
    compiled: re.Pattern[str] = field(repr=False)
    matcher: Matcher = field(repr=False, compare=False)


class MapChecker(Checker):
    """It also reads conditions, since the patterns of one map share their limits."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._matcher = Matcher()
        self._patterns: dict[str, _Pattern] = {}
        self._letters = 0

    def condition(self, where: str, given: Any) -> Condition:
        """A bare key means that it has a value."""
        table = {given.lower(): True} if isinstance(given, str) else self.lowered(where, given)
        condition = {}
        for key, allowed in table.items():
            if not is_well_formed(allowed):
                self.note(where, f"{key!r} must be {FORMS}")
            try:
                condition[key] = self._with_patterns(allowed)
            except ValueError as error:
                self.note(where, f"{key!r} must be {FORMS} ({error})")
        return condition

    def _with_patterns(self, allowed: Any) -> Any:
        if isinstance(allowed, list):
            return [self._with_patterns(each) for each in allowed]
        if not isinstance(allowed, str):
            return allowed
        if allowed not in self._patterns:
            self._letters += len(allowed)
            if self._letters > _MOST_PATTERN_LETTERS:
                limit = f"{_MOST_PATTERN_LETTERS:,} letters"
                self.note("", f"its patterns are over the limit of {limit}; shorten them")
                return False
            self._patterns[allowed] = _Pattern(
                allowed, self._matcher.compile(allowed), self._matcher
            )
        return self._patterns[allowed]


def matches(value: Any, allowed: Any) -> bool:
    """Raises DeviceError if a pattern takes too long."""
    if isinstance(allowed, bool):
        return (value is not None) == allowed
    if isinstance(allowed, list):
        return any(matches(value, each) for each in allowed)
    if isinstance(allowed, _Pattern):
        return isinstance(value, str) and allowed.matcher.fits(allowed.compiled, value)
    if isinstance(allowed, dict):
        is_number = isinstance(value, int | float)
        return is_number and bool(allowed.get("min", value) <= value <= allowed.get("max", value))
    return bool(value == allowed)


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
