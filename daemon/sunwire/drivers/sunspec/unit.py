"""One SunSpec device as it was identified: its models, its maker and its nameplate."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sunwire.drivers.sunspec import makers
from sunwire.drivers.sunspec.chain import COMMON, Block, Model
from sunwire.schema.device import DeviceKind
from sunwire.schema.errors import DeviceError
from sunwire.schema.fields import Values
from sunwire.schema.plausible import is_rating

INVERTER_MODELS = (101, 102, 103, 111, 112, 113, 701)
METER_MODELS = (201, 202, 203, 204, 211, 212, 213, 214)
SENSOR_MODELS = (302, 303, 307)
COMBINER = 403
SOLAR_MODULE = 502
NAMEPLATE, SETTINGS, STATUS, CONTROLS, STORAGE, TRACKERS = 120, 121, 122, 123, 124, 160
DER_AC, DER_CAPACITY, DER_SERVICE, DER_CONTROLS, DER_STORAGE, DER_DC = 701, 702, 703, 704, 713, 714
BATTERY = 802
BATTERY_RATINGS = ("AHRtg", "WHRtg", "WChaRteMax", "WDisChaRteMax")

_KINDS: dict[DeviceKind, tuple[int, ...]] = {
    "inverter": INVERTER_MODELS,
    "meter": METER_MODELS,
    "string_combiner": (COMBINER,),
    "sensor": SENSOR_MODELS,
}
# A device is of no use without its common model, and one of those that tell its kind.
KIND_MODELS = frozenset(model_id for model_ids in _KINDS.values() for model_id in model_ids)
_OF_AN_INVERTER = {*range(NAMEPLATE, 200), *range(DER_AC, 900)}
_PV_WITH_STORAGE = 82
_STORAGE_POINTS = {  # the ratings and the level
    STORAGE: (("WChaMax",), "ChaState"),
    DER_STORAGE: (("WHRtg",), "SoC"),
    BATTERY: (BATTERY_RATINGS, "SoC"),
}


def devices(chain: list[Model]) -> list[list[Model]]:
    """The models of each device, in the order of `subdevice`. Every common model starts one."""
    found: list[list[Model]] = []
    for model in chain:
        if model.id == COMMON:
            found.append([])
        _owner(model, found).append(model)
    return _with_meters_split_off(found)


def _owner(model: Model, found: list[list[Model]]) -> list[Model]:
    """A SolarEdge lists its 700 models after its meter, with no common model between."""
    latest = found[-1]
    if model.id in _OF_AN_INVERTER and _has(latest, METER_MODELS):
        return next(filter(_is_inverter, reversed(found)), latest)
    return latest


def _with_meters_split_off(found: list[list[Model]]) -> list[list[Model]]:
    """A KACO hybrid has its meter among its own models. Such meters go last, to renumber nobody."""
    hosts = []
    meters = []
    for models in found:
        if _is_inverter(models) and _has(models, METER_MODELS):
            common = models[0]
            hosts.append([model for model in models if model.id not in METER_MODELS])
            meters.append([common, *(model for model in models if model.id in METER_MODELS)])
        else:
            hosts.append(models)
    return hosts + meters


def _has(models: list[Model], model_ids: tuple[int, ...]) -> bool:
    return any(model.id in model_ids for model in models)


def _is_inverter(models: list[Model]) -> bool:
    return _has(models, INVERTER_MODELS)


def shows_battery(points: Values, ratings: tuple[str, ...], level: str) -> bool:
    """A storage model is listed without a battery too: with ratings of 0, or a level of 0 alone."""
    told = [points[name] for name in ratings if name in points]
    return any(told) if told else bool(points.get(level))


@dataclass(frozen=True)
class Unit:
    models: list[Model]
    blocks: dict[int, Block]  # the models that are of use and could be read
    host_maker: str  # of the chain's first device
    unit_id: int
    is_cut_short: bool  # The chain ended in silence, so it may have further models.

    def value(self, model_id: int, point: str) -> Any:
        return self.blocks[model_id].values.get(point) if model_id in self.blocks else None

    def first(self, model_ids: Iterable[int]) -> int | None:
        return next((model_id for model_id in model_ids if model_id in self.blocks), None)

    @cached_property
    def kind(self) -> DeviceKind:
        for kind, model_ids in _KINDS.items():
            if self.first(model_ids):
                return kind
        found = ", ".join(str(model.id) for model in self.models)
        raise DeviceError(f"none of its models ({found}) is a readable inverter, meter or sensor")

    @cached_property
    def maker(self) -> makers.Maker:
        model = self.value(COMMON, "Md") or ""
        return makers.choose(self.host_maker, model, self.kind, self.unit_id, self.has_battery)

    @cached_property
    def may_have_battery(self) -> bool:
        return self.has_battery or self._may_hide_storage_model

    @cached_property
    def lacks_battery(self) -> bool:
        """Whether no storage model shows one. The nameplate only tells that it could have one."""
        return not (self.storage_shows_battery or self._may_hide_storage_model)

    @cached_property
    def storage_shows_battery(self) -> bool:
        return any(
            shows_battery(self.blocks[model_id].values, ratings, level)
            for model_id, (ratings, level) in _STORAGE_POINTS.items()
            if model_id in self.blocks
        )

    @property
    def _may_hide_storage_model(self) -> bool:
        unread = {model.id for model in self.models} - self.blocks.keys()
        return self.is_cut_short or not unread.isdisjoint(_STORAGE_POINTS)

    @cached_property
    def has_battery(self) -> bool:
        return bool(
            self.value(STORAGE, "WChaMax")
            or self.value(STORAGE, "ChaState")
            or self.value(DER_STORAGE, "WHRtg")
            or self.value(NAMEPLATE, "DERTyp") == _PV_WITH_STORAGE
        )

    @property
    def rated_power(self) -> float | None:
        places = ((NAMEPLATE, "WRtg"), (DER_CAPACITY, "WMaxRtg"), (SETTINGS, "WMax"))
        return next(filter(is_rating, (self.value(*place) for place in places)), None)

    def least_power_factor(self, model_id: int, *points: str) -> float | None:
        """A KACO's ratings are junk."""
        sizes = [abs(self.value(model_id, point) or 0) for point in points]
        return max((size for size in sizes if 0 < size <= 1), default=None)
