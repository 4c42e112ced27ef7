"""One SunSpec device as it was identified: its models, its maker and its nameplate."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sunwire.drivers.sunspec.chain import COMMON, Block, Model
from sunwire.schema.device import DeviceKind
from sunwire.schema.errors import DeviceError

INVERTER_MODELS = (101, 102, 103, 111, 112, 113, 701)
METER_MODELS = (201, 202, 203, 204, 211, 212, 213, 214)
SENSOR_MODELS = (302, 303, 307)
COMBINER = 403
NAMEPLATE, SETTINGS, STATUS, CONTROLS, STORAGE, TRACKERS = 120, 121, 122, 123, 124, 160
DER_AC, DER_CAPACITY, DER_SERVICE, DER_CONTROLS, DER_STORAGE, DER_DC = 701, 702, 703, 704, 713, 714

_KINDS: dict[DeviceKind, tuple[int, ...]] = {
    "inverter": INVERTER_MODELS,
    "meter": METER_MODELS,
    "string_combiner": (COMBINER,),
    "sensor": SENSOR_MODELS,
}
_GEN24_FAMILY = re.compile("GEN24|Verto|Tauro", re.IGNORECASE)
_PV_WITH_STORAGE = 82


@dataclass(frozen=True)
class Unit:
    models: list[Model]
    blocks: dict[int, Block]  # the models that are of use and could be read
    host_maker: str  # of the chain's first device, which relays the others

    def value(self, model_id: int, point: str) -> Any:
        return self.blocks[model_id].values.get(point) if model_id in self.blocks else None

    def first(self, model_ids: Iterable[int]) -> int | None:
        return next((model_id for model_id in model_ids if model_id in self.blocks), None)

    def made_by(self, maker: str) -> bool:
        return self.host_maker.lower().startswith(maker.lower())

    @cached_property
    def kind(self) -> DeviceKind:
        for kind, model_ids in _KINDS.items():
            if self.first(model_ids):
                return kind
        found = ", ".join(str(model.id) for model in self.models)
        raise DeviceError(f"none of its models ({found}) is a readable inverter, meter or sensor")

    @cached_property
    def is_fronius(self) -> bool:
        return self.made_by("Fronius")

    @cached_property
    def is_gen24(self) -> bool:
        return self.is_fronius and bool(_GEN24_FAMILY.search(self.value(COMMON, "Md") or ""))

    @cached_property
    def is_datamanager_inverter(self) -> bool:
        return self.is_fronius and self.kind == "inverter" and not self.is_gen24

    @cached_property
    def is_symo_hybrid(self) -> bool:
        named = "hybrid" in (self.value(COMMON, "Md") or "").lower()
        return self.is_datamanager_inverter and (named or self.has_battery)

    @cached_property
    def may_have_battery(self) -> bool:
        unread = {model.id for model in self.models} - self.blocks.keys()
        return self.has_battery or bool(unread & {STORAGE, DER_STORAGE})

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
        return next((rating for place in places if (rating := self.value(*place))), None)
