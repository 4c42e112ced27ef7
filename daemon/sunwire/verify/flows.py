"""The power that makes each counter rise, and the energy that it comes to."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

from sunwire.schema.device import INVERTERS
from sunwire.verify.relations import BY_DAY
from sunwire.verify.trace import Series, Trace


class Flow(NamedTuple):
    power: str  # the key
    sign: int
    when: str  # The time at which it flows.
    opposite: str | None = None  # The counter of the other direction.


_OF_A_METER = {
    "energy_import": Flow("ac_power", 1, "while you import", "energy_export"),
    "energy_export": Flow("ac_power", -1, "while you export", "energy_import"),
}
_OF_AN_INVERTER = {
    **dict.fromkeys(("energy", "energy_total", "energy_year"), Flow("ac_power", 1, BY_DAY)),
    "pv_energy": Flow("pv_power", 1, BY_DAY),
    "battery_energy_charged": Flow(
        "battery_power", -1, "while the battery charges", "battery_energy_discharged"
    ),
    "battery_energy_discharged": Flow(
        "battery_power", 1, "while the battery discharges", "battery_energy_charged"
    ),
}


def flow_of(key: str, trace: Trace) -> Flow | None:
    """None if the key is no counter, or the device does not tell its power."""
    table = _OF_AN_INVERTER if trace.identity.kind in INVERTERS else _OF_A_METER
    flow = table.get(key.removesuffix("_today"))
    if re.fullmatch(r"pv\d+_energy", key):
        flow = Flow(key.replace("energy", "power"), 1, BY_DAY)
    return flow if flow and trace.has(flow.power) else None


class Energy:
    """A power added up over time. Before and after its samples, it is taken to stay as it is."""

    def __init__(
        self, times: Series, watts: Series, between: Callable[[float, float], float]
    ) -> None:
        """`between` gives the power from one sample to the next."""
        self._times = times
        self._watts = [watts[0], *(between(*pair) for pair in pairwise(watts)), watts[-1]]
        steps = zip(pairwise(times), self._watts[1:], strict=False)
        self._sums = [0, *accumulate((end - start) * power for (start, end), power in steps)]

    def within(self, start: float, end: float) -> float:
        """In Wh."""
        return (self._until(end) - self._until(start)) / 3600

    def _until(self, moment: float) -> float:
        passed = bisect_right(self._times, moment)
        last = max(passed - 1, 0)
        return self._sums[last] + self._watts[passed] * (moment - self._times[last])


class Energies(NamedTuple):
    """What a counter may have to count."""

    least: Energy
    likely: Energy
    most: Energy
    peak: float  # W
    swing: float  # The W between the lowest and the highest power, whatever its direction.
    times: Series


def energies_of(flow: Flow, trace: Trace) -> Energies | None:
    times, signed = trace.rows(flow.power)
    if len(times) < 2:
        return None
    watts = least = most = [max(flow.sign * each, 0) for each in signed]
    if trace.has_battery and flow.sign > 0 and flow.power in ("ac_power", "pv_power"):
        # Makers differ in whether a hybrid's yield is what its panels make, what leaves it, or
        # both of those with what passes through its other ports.
        sun, battery, output = (_at(times, trace, f"{it}_power") for it in ("pv", "battery", "ac"))
        others = zip(watts, sun, battery, output, strict=True)
        most = [
            max(own, pv + max(stored, 0), ac - min(stored, 0)) for own, pv, stored, ac in others
        ]
        if trace.has("pv_power"):
            least = [max(min(pair), 0) for pair in zip(watts, sun, strict=True)]
    return Energies(
        Energy(times, least, min),
        Energy(times, watts, lambda one, other: (one + other) / 2),
        Energy(times, most, max),
        max(most),
        max(signed) - min(signed),
        times,
    )


def _at(times: Series, trace: Trace, key: str) -> list[float]:
    """A key's values at these times, with 0 for those that are missing."""
    known = dict(zip(trace.times, trace.columns.get(key, ()), strict=False))
    values = (known.get(each, math.nan) for each in times)
    return [0 if math.isnan(value) else value for value in values]
