"""Identical devices hold one copy of what they have in common. Nobody may change that copy."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, TypeVar

H = TypeVar("H", bound=Hashable)
V = TypeVar("V")


def interned(value: H) -> H:
    first: H = _first(value)
    return first


def interned_table(table: Mapping[str, V]) -> dict[str, V]:
    return _table(tuple(table.items()))


@lru_cache(maxsize=256, typed=True)
def _first(value: Hashable) -> Any:
    return value


@lru_cache(maxsize=256)
def _table(items: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    return dict(items)
