"""An upper bound on the time that a regular expression can take. Pure.

Python's matcher backtracks and cannot be interrupted, so a slow pattern would stop the whole
daemon. Each part of a pattern has a number of ways in which it can match, and what follows is tried
once for each. A choice that the next character settles counts as one way, since all its other ways
end at once. That keeps a pattern such as `[0-9]+-[0-9]+-[0-9]+` cheap.
"""

import re
from collections.abc import Sequence
from functools import cache
from re import _parser  # type: ignore[attr-defined]
from typing import Any, NamedTuple

MAX_NESTING = 20
ENDLESS = 10**12  # steps

_RUN_SPEED = 10  # A repeat of one character is a tight loop, which takes so many in a step.
# A letter, a digit, a space and a sign stand for all that is beyond ASCII.
_ALPHABET = "".join(map(chr, range(128))) + "\u00e9\u0663\u2003\u20ac"
_ANY = frozenset(_ALPHABET)
_END = frozenset({"the end of the text"})
_CHARACTERS = ("LITERAL", "NOT_LITERAL", "ANY", "IN")
_REPEATS = ("MAX_REPEAT", "MIN_REPEAT", "POSSESSIVE_REPEAT")
_CATEGORIES = {
    "CATEGORY_DIGIT": r"\d",
    "CATEGORY_NOT_DIGIT": r"\D",
    "CATEGORY_SPACE": r"\s",
    "CATEGORY_NOT_SPACE": r"\S",
    "CATEGORY_WORD": r"\w",
    "CATEGORY_NOT_WORD": r"\W",
}

_Items = Sequence[tuple[Any, Any]]  # the parser's operations, each with its argument


class _Start(NamedTuple):
    """How a part of a pattern can begin."""

    characters: frozenset[str] = frozenset()
    tests: int = 0  # the steps that it takes to turn down any other character
    can_be_empty: bool = True

    def then(self, following: "_Start") -> "_Start":
        if not self.can_be_empty:
            return self
        characters = self.characters | following.characters
        return _Start(characters, self.tests + following.tests, following.can_be_empty)


class _Cost(NamedTuple):
    ways: int = 1
    steps: int = 1


def steps(pattern: str, length: int) -> int:
    """The most that a text of this length can take. Raises `re.error` for a wrong pattern."""
    try:
        re.compile(pattern)
        items = _parser.parse(pattern)
    except (OverflowError, ValueError) as error:
        raise re.error(str(error)) from None
    except RecursionError:
        return ENDLESS
    if _is_nested_beyond(items, MAX_NESTING):
        return ENDLESS
    return _sequence_cost(items, _Start(_END, 1, can_be_empty=False), length).steps


def _is_nested_beyond(items: _Items, levels: int) -> bool:
    inner = (each for kind, argument in items for each in _parts(kind.name, argument))
    return levels < 0 or any(_is_nested_beyond(each, levels - 1) for each in inner)


def _parts(kind: str, argument: Any) -> list[_Items]:
    if kind == "BRANCH":
        return list(argument[1])
    if kind == "ATOMIC_GROUP":
        return [argument]
    if kind in (*_REPEATS, "SUBPATTERN", "ASSERT", "ASSERT_NOT"):
        return [argument[-1]]
    return []


def _sequence_cost(items: _Items, following: _Start, length: int) -> _Cost:
    rest = _Cost()
    for kind, argument in reversed(list(items)):
        cost = _item_cost(kind.name, argument, following, length)
        ways = cost.ways * rest.ways
        total = cost.steps + cost.ways * rest.steps
        rest = _Cost(min(ways, ENDLESS), min(total, ENDLESS))
        following = _item_start(kind.name, argument).then(following)
    return rest


def _item_cost(kind: str, argument: Any, following: _Start, length: int) -> _Cost:
    parts = _parts(kind, argument)
    if kind in (*_CHARACTERS, "AT", "FAILURE"):
        return _Cost()
    if kind in ("SUBPATTERN", "ATOMIC_GROUP", "BRANCH"):
        return _choice_cost(parts, following, length)
    if kind in ("ASSERT", "ASSERT_NOT"):
        return _Cost(steps=_sequence_cost(parts[0], _Start(_ANY | _END, 1), length).steps)
    if kind in _REPEATS:
        least, most, body = argument
        return _repeat_cost(least, most, body, following, length)
    return _Cost(steps=ENDLESS)  # What a back-reference matches cannot be told beforehand.


def _choice_cost(options: list[_Items], following: _Start, length: int) -> _Cost:
    costs = [_sequence_cost(option, following, length) for option in options]
    starts = [_sequence_start(option).then(following) for option in options]
    characters = [character for start in starts for character in start.characters]
    is_settled = len(set(characters)) == len(characters)
    ways = [cost.ways for cost in costs]
    total = sum(cost.steps for cost in costs) + sum(start.tests for start in starts)
    return _Cost(max(ways) if is_settled else sum(ways), total)


def _repeat_cost(least: int, most: int, body: _Items, following: _Start, length: int) -> _Cost:
    if most <= 1:
        return _choice_cost([body] if least else [body, []], following, length)
    start = _sequence_start(body)
    if start.can_be_empty:
        return _Cost(steps=ENDLESS)  # The length of the text would not limit its rounds.
    rounds = min(most, length)
    is_settled = start.characters.isdisjoint(following.characters)
    stops = 1 if is_settled else max(rounds - least, 0) + 1
    if len(body) == 1 and body[0][0].name in _CHARACTERS:
        return _Cost(stops, 1 + rounds * following.tests // _RUN_SPEED)
    after_a_round = start._replace(can_be_empty=True).then(following)
    one = _sequence_cost(body, after_a_round, length)
    # More rounds than these would only make the number slow to work out.
    ways = min(one.ways ** min(rounds, ENDLESS.bit_length()), ENDLESS)
    return _Cost(ways * stops, ways * rounds * (one.steps + after_a_round.tests))


def _sequence_start(items: _Items) -> _Start:
    start = _Start()
    for kind, argument in items:
        start = start.then(_item_start(kind.name, argument))
        if not start.can_be_empty:
            break
    return start


def _item_start(kind: str, argument: Any) -> _Start:
    if kind in _CHARACTERS:
        return _Start(_characters(kind, argument), 1, can_be_empty=False)
    if kind in ("ASSERT", "ASSERT_NOT"):
        return _Start(_ANY, 1)  # It does its work whatever the next character is.
    options = [_sequence_start(part) for part in _parts(kind, argument)] or [_Start(tests=1)]
    if kind in _REPEATS and argument[0] == 0:
        options.append(_Start(tests=1))
    empty_ways = sum(option.can_be_empty for option in options)
    characters = frozenset[str]().union(*(option.characters for option in options))
    if empty_ways > 1:
        characters = _ANY  # Several empty ways multiply the work before any character is seen.
    return _Start(characters, sum(option.tests for option in options), empty_ways > 0)


def _characters(kind: str, argument: Any) -> frozenset[str]:
    """At least those that it matches, in either letter case, since a flag may ignore the case."""
    if kind == "LITERAL":
        return _characters("RANGE", (argument, argument))
    if kind == "RANGE":
        low, high = argument
        if high >= 128:
            return _ANY
        text = _ALPHABET[low : high + 1]
        return frozenset(text + text.swapcase())
    if kind == "CATEGORY":
        return _category(argument.name)
    if kind == "NOT_LITERAL":
        return _ANY - _surely_matched("LITERAL", argument)
    if kind != "IN":
        return _ANY
    members = [(member.name, value) for member, value in argument]
    if members[0][0] == "NEGATE":
        return _ANY.difference(*(_surely_matched(*member) for member in members[1:]))
    return frozenset[str]().union(*(_characters(*member) for member in members))


def _surely_matched(kind: str, argument: Any) -> frozenset[str]:
    if kind == "CATEGORY":
        return _category(argument.name)
    low, high = argument if kind == "RANGE" else (argument, argument)
    return frozenset(_ALPHABET[:128][low : high + 1])


@cache
def _category(name: str) -> frozenset[str]:
    return frozenset(re.findall(_CATEGORIES[name], _ALPHABET))
