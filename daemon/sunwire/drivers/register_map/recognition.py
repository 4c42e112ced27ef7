"""Whether a device is the one that a map describes, and how close it comes if not."""

import re
from collections.abc import Awaitable, Callable
from typing import Any

from sunwire.drivers.register_map.conditions import Condition, matches
from sunwire.drivers.register_map.header import Header
from sunwire.schema.errors import Unrecognised
from sunwire.schema.fields import Values

# Registers that hold something else hardly ever read as such a text.
_NAME = re.compile(r"[A-Za-z0-9][ -~]{5,}")


async def recognise(header: Header, ask: Callable[[str], Awaitable[Any]]) -> None:
    """Raises Unrecognised unless the device meets one of the map's conditions.

    `ask` reads the value of a key, and returns None if the device has none.
    """
    told: Values = {}
    for way in header.recognise:
        for key in way:
            if key not in told:
                told[key] = await ask(key)
            if told[key] is None and not matches(None, way[key]):
                break  # A stranger is soon left alone.
        if not _misfits(way, told):
            return
    if told:
        name = " ".join(filter(None, (header.manufacturer, header.model)))
        raise Unrecognised(
            f"this is no {name or 'device of this map'} ({_listed(told)}); check `map` and `unit`, "
            "or set `recognise = false` if you are sure",
            _near_miss(header.recognise, told),
        )


def _misfits(way: Condition, told: Values) -> list[str]:
    return [key for key in way if key not in told or not matches(told[key], way[key])]


def _near_miss(ways: list[Condition], told: Values) -> str | None:
    """What does not fit in the closest way, if the device has the map's layout at all."""
    likely = [way for way in ways if any(_is_telling(told.get(key), way[key]) for key in way)]
    if not likely:
        return None
    closest = min(likely, key=lambda way: len(_misfits(way, told)))
    return _listed({key: told[key] for key in _misfits(closest, told) if key in told})


def _is_telling(value: Any, allowed: Any) -> bool:
    """A name in the right place is a sign. So is a number that fits, unless any would."""
    if isinstance(value, str):
        return _NAME.fullmatch(value) is not None
    return bool(value) and allowed is not True and matches(value, allowed)


def _listed(values: Values) -> str:
    return ", ".join(f"{key.lstrip('_')} = {value!r}" for key, value in values.items())
