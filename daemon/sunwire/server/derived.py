"""The AC values that a device does not tell, and that follow from those that it does.

Clients take a mandatory point that is "not implemented" for a number, such as 655.35 A, or for 0.
But nothing is assumed: a current does not follow from a power without its power factor.
"""

from collections.abc import Iterator

from sunwire.schema.fields import Values
from sunwire.schema.numbers import mean, total
from sunwire.server.served import has_phases

_PHASES = ("l1", "l2", "l3")
# Below this, a power factor is too coarse to divide by.
_LEAST_POWER_FACTOR = 0.2


def completed(told: Values, *, is_inverter: bool) -> Values:
    values = dict(told)
    if is_inverter and told.get("status") == "sleeping":
        # It is off the grid, so no current flows. Its voltage and frequency stay unknown.
        values |= {key: 0 for key in _currents_and_powers(told) if told.get(key) is None}
    if has_phases(values):
        _add_totals(values)
    elif is_inverter:
        _add_current(values)
        _add_only_phase(values)
    elif told.keys() & {"ac_current", "ac_current_l1"}:
        # A meter that tells neither may well have three phases, and give only their sums.
        _add_only_phase(values)
    return values


def _currents_and_powers(told: Values) -> Iterator[str]:
    yield "ac_current"
    yield "ac_power"
    if has_phases(told):
        yield from (f"ac_current_{phase}" for phase in _PHASES)


def _add_totals(values: Values) -> None:
    currents = [values.get(f"ac_current_{phase}") for phase in _PHASES]
    if values.get("ac_current") is None and None not in currents:
        values["ac_current"] = total([abs(each or 0) for each in currents])
    volts = [values.get(f"ac_voltage_{phase}") for phase in _PHASES]
    if values.get("ac_voltage") is None and None not in volts:
        values["ac_voltage"] = mean([each or 0 for each in volts])


def _add_current(values: Values) -> None:
    apparent = values.get("ac_apparent_power")
    power = values.get("ac_power")
    factor = abs(values.get("power_factor") or 0)
    if apparent is None and power is not None and factor >= _LEAST_POWER_FACTOR:
        apparent = power / factor
    volts = values.get("ac_voltage")
    if values.get("ac_current") is None and apparent is not None and volts:
        values["ac_current"] = abs(apparent) / volts


def _add_only_phase(values: Values) -> None:
    for whole in ("ac_current", "ac_power", "ac_voltage"):
        phase = f"{whole}_l1"
        if values.get(phase) is None and whole in values:
            values[phase] = values[whole]
        elif values.get(whole) is None and phase in values:
            values[whole] = values[phase]
