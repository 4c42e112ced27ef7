"""Telling a DC input that is only listed from one that rests.

Both read 0, so an input is taken for a placeholder only on further evidence. Should it ever give
anything else, the device is identified again. An input is known by the prefix of its points.
"""

from collections.abc import Iterable

from sunwire.schema.errors import Changed
from sunwire.schema.fields import Values

_COUNTERS = ("DCWhInj", "DCWhAbs")  # of model 714, where 0 is a real value
_SIGNS_OF_LIFE = ("DCA", "DCV", "DCW", "DCWH", *_COUNTERS)


def is_blank(points: Values, prefix: str) -> bool:
    return not any(points.get(prefix + name) for name in _SIGNS_OF_LIFE)


def has_never_counted(points: Values, prefix: str) -> bool:
    """Whether a port's counter is at 0 in a model that does count."""
    counters = {name: value for name, value in points.items() if name.endswith(_COUNTERS)}
    has_counter = any(prefix + name in counters for name in _COUNTERS)
    return has_counter and is_blank(points, prefix) and any(counters.values())


def watched(prefixes: Iterable[str]) -> tuple[str, ...]:
    """The points to poll of placeholders."""
    return tuple(prefix + name for prefix in prefixes for name in _SIGNS_OF_LIFE)


def check_still_blank(points: Values, names: tuple[str, ...]) -> None:
    if any(map(points.get, names)):
        raise Changed("a DC input that was empty has come to life")
