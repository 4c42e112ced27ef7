"""The keys of a state, from the samples of all batteries of one inverter."""

from collections.abc import Sequence

from sunwire.drivers.sunspec.solaredge.registers import Sample
from sunwire.schema.fields import Values
from sunwire.schema.numbers import mean, tidy, total

_FAULT = 5
_STATUSES: dict[int | None, str] = {
    0: "off",
    1: "holding",  # standby
    3: "charging",
    4: "discharging",
    6: "holding",
    7: "holding",  # idle
    10: "holding",  # saving power
}
_AT_REST = 50  # W; a battery may use this much for itself


def fill(state: Values, samples: Sequence[Sample], ratings: Sequence[float | None]) -> None:
    """Of all but the power, this adds only what is known, since a key that once appears stays."""
    power = total([each.power for each in samples])
    # Without this key, the site would take all of the inverter's output for sun.
    state["battery_power"] = power
    found = {
        "battery_soc": _level([each.level for each in samples], ratings),
        "battery_capacity": None if power is None else total(ratings),
        "battery_status": _status(samples, power),
        "battery_voltage": _mean([each.voltage for each in samples]),
        "temperature_battery": _highest([each.temperature for each in samples]),
        # The counters rest at 0 after each of their frequent resets, which is no lifetime's energy.
        "battery_energy_charged": total([each.charged for each in samples]) or None,
        "battery_energy_discharged": total([each.discharged for each in samples]) or None,
    }
    state.update({key: value for key, value in found.items() if value is not None})
    alarms = state.setdefault("alarms", [])
    alarms += [f"Battery {n}: fault" for n, each in enumerate(samples, 1) if each.status == _FAULT]


def pv_power(dc_power: float | None, battery_power: float | None) -> float | None:
    """The losses between battery and inverter make the difference a little negative at night."""
    if dc_power is None or battery_power is None:
        return None
    return max(tidy(dc_power - battery_power), 0)


def _level(levels: list[float | None], ratings: Sequence[float | None]) -> float | None:
    """Each battery counts by its size."""
    if len(levels) == 1:
        return None if levels[0] is None else round(levels[0], 2)
    stored = 0.0
    capacity = 0.0
    for level, rating in zip(levels, ratings, strict=True):
        if level is None or rating is None:
            return None
        stored += level * rating
        capacity += rating
    return round(stored / capacity, 2)


def _status(samples: Sequence[Sample], power: float | None) -> str | None:
    """The power decides where there is any, since batteries may differ and codes may be new."""
    if power is not None and abs(power) > _AT_REST:
        return "discharging" if power > 0 else "charging"
    statuses = {_STATUSES.get(each.status) for each in samples}
    return statuses.pop() if len(statuses) == 1 else None


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return mean(known) if known else None


def _highest(values: list[float | None]) -> float | None:
    return max((round(value, 2) for value in values if value is not None), default=None)
