"""The shape that every mapping from models to the schema has."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping

from sunwire.drivers.sunspec.chain import Block
from sunwire.protocol.sunspec.points import flags
from sunwire.schema.fields import Field, Values

Points = Mapping[int, Values]  # by model id; points that are not implemented are absent


class Section(ABC):
    """One aspect of a device, such as its AC side or its battery."""

    wanted: Mapping[int, tuple[str, ...]]  # the points to poll, by model id
    own_fields: Mapping[str, Field] = {}

    @abstractmethod
    def fill(self, points: Points, state: Values) -> None: ...


def by_model(wishes: Iterable[tuple[int, tuple[str, ...]]]) -> dict[int, tuple[str, ...]]:
    """Joins the points that are wanted of each model."""
    wanted: dict[int, tuple[str, ...]] = {}
    for model_id, names in wishes:
        wanted[model_id] = wanted.get(model_id, ()) + names
    return wanted


def copy(table: Mapping[str, str], points: Values, state: Values) -> None:
    """Applies a table of point names to keys. Of two points for one key, the later wins."""
    for name, key in table.items():
        if name in points:
            state[key] = points[name]


def add_alarms(state: Values, block: Block, points: Values, name: str, prefix: str = "") -> None:
    if name in points:
        alarms = state.setdefault("alarms", [])
        if points[name]:
            alarms += [prefix + flag for flag in flags(block.layout.points[name], points[name])]


def repeats(block: Block, group: str, point: str) -> list[str]:
    """The prefix of each whole repeat of a group: `module.1.`, `module.2.`."""
    prefixes: list[str] = []
    while (prefix := f"{group}.{len(prefixes) + 1}.") + point in block.layout.points:
        prefixes.append(prefix)
    return prefixes
