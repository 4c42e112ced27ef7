"""Between the common controls and the Conext's own registers. A step is one write."""

import contextlib

from sunwire.schema.commands import Command
from sunwire.schema.errors import Rejected
from sunwire.schema.fields import Values
from sunwire.schema.look import Controls

COMMON = ("power_limit", "power_factor_setpoint", "reactive_power_setpoint")
MODES = {"active_power_basis", "reactive_mode"}
RELEASE: Values = {"reactive_mode": "off"}


def common(held: Values) -> Values:
    values: Values = {}
    if "active_power_percent" in held:
        # A share of the present output is no limit in % of the rating.
        is_limit = held["active_power_basis"] == "rated" or held["active_power_percent"] == 100
        values["power_limit"] = held["active_power_percent"] if is_limit else None
    if "reactive_mode" in held:
        mode = held["reactive_mode"]
        cos_phi = held["fixed_cos_phi"]
        fixed = 1 if cos_phi == -1 else cos_phi
        values["power_factor_setpoint"] = {"off": 1, "fixed_cos_phi": fixed}.get(mode)
        values["reactive_power_setpoint"] = {"off": 0, "fixed_var": held["fixed_var"]}.get(mode)
    return values


def steps_for(command: Command) -> list[Values]:
    """A mode is turned on with its value, or after it."""
    name, value = command.control, command.value
    if name == "power_limit":
        return [{"active_power_basis": "rated", "active_power_percent": value}]
    if name == "power_factor_setpoint" and abs(value) != 1:
        return [{"reactive_mode": "fixed_cos_phi", "fixed_cos_phi": value}]
    if name == "reactive_power_setpoint" and value:
        return [{"fixed_var": value}, {"reactive_mode": "fixed_var"}]
    return [RELEASE if name in COMMON else {name: value}]


def written_by(command: Command) -> Values:
    return {key: value for step in steps_for(command) for key, value in step.items()}


def with_formers(
    command: Command, held: Values, formers: Values, registers: Controls
) -> list[Values]:
    """The steps of a command that also puts back these registers, unless it sets them itself.

    A former mode goes back wherever it gives the value that is asked for, as it does for 100 %.
    The values behind the modes go back with the mode or after it.
    """
    *first, of_mode = steps_for(command)
    written = written_by(command)
    modes = {key: formers[key] for key in MODES & formers.keys()}
    if common(held | formers | written | modes).get(command.control) == command.value:
        of_mode = of_mode | modes
    after = []
    for key in formers.keys() - written.keys() - MODES:
        with contextlib.suppress(Rejected):  # A unit may hold a value that it would not take.
            former = {key: registers[key].check(formers[key])}
            if key == "fixed_cos_phi":
                of_mode = of_mode | former  # They are neighbours.
            else:
                after.append(former)
    return [*first, of_mode, *after]
