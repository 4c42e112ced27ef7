"""The inverters that are regulated in one step, taken together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sunwire.export_limit.allocation import allocate
from sunwire.export_limit.inverter import Inverter, Leeway

Limits = dict[str, float]  # In %, by the inverter's id.


@dataclass(frozen=True)
class Fleet:
    inverters: Mapping[str, Inverter]

    @property
    def limits(self) -> Limits:
        return {name: each.limit for name, each in self.inverters.items()}

    @property
    def output(self) -> float:
        return sum(each.output for each in self.inverters.values())

    @property
    def generation(self) -> float:
        """A hybrid that takes up another's output lowers its own, but generates no less."""
        return sum(each.output + each.charging for each in self.inverters.values())

    @property
    def change_to_come(self) -> float:
        return sum(each.expected - each.output for each in self.inverters.values())

    @property
    def leeway(self) -> Leeway:
        return Leeway.of(self.inverters.values())

    @property
    def is_at_rest(self) -> bool:
        return not any(each.is_moving for each in self.inverters.values())

    @property
    def is_curtailed(self) -> bool:
        return any(each.is_curtailed for each in self.inverters.values())

    @property
    def rests_at_floor(self) -> bool:
        """A floor of 0 does not count, since nothing could be done about that."""
        inverters = self.inverters.values()
        has_floor = any(each.floor for each in inverters)
        return has_floor and all(each.rests_at_floor for each in inverters)

    @property
    def all_wear(self) -> bool:
        """Whether each inverter's memory wears, so that no change is free."""
        return all(each.wears for each in self.inverters.values())

    def for_nudges(self) -> "Fleet":
        """An inverter whose memory wears is nudged only where there is no other."""
        if self.all_wear:
            return self
        spared = {
            name: replace(each, is_locked=True)
            for name, each in self.inverters.items()
            if each.wears
        }
        return Fleet({**self.inverters, **spared})

    def watts_to(self, limits: Limits) -> float:
        """By how many W these limits allow more than the present ones."""
        pairs = self.inverters.items()
        return sum(each.rating * (limits[name] - each.limit) / 100 for name, each in pairs)

    def limits_for(self, change: float) -> Limits:
        """The limits that change the output by so many W."""
        if change == 0:
            return self.limits
        limits = allocate(list(self.inverters.values()), change)
        return dict(zip(self.inverters, limits, strict=True))
