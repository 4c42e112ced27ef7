"""The `conext_rl` driver."""

import contextlib
import re
from functools import cache, partial
from pathlib import Path

from msgspec import structs

from sunwire.drivers.base import Family, Link
from sunwire.drivers.conext_rl.look import MODES, ConextLook
from sunwire.drivers.register_map import mapfile
from sunwire.drivers.register_map.driver import Chosen, RegisterMap
from sunwire.drivers.writing import after_a_write
from sunwire.protocol import modbus_identification
from sunwire.schema.commands import Command, Written
from sunwire.schema.controls import CONTROLS, Control
from sunwire.schema.device import Identity, Reading, text
from sunwire.schema.errors import DeviceError, Rejected
from sunwire.schema.fields import Values
from sunwire.schema.look import Controls, Look

_PRODUCT = re.compile(r"PVSNVC(\d{4})")
_MOST_VAR = {3000: 1700, 4000: 2300, 5000: 2800}
# The registers behind the common controls.
_LIMIT = ("active_power_basis", "active_power_percent")
_REACTIVE = ("reactive_mode", "fixed_cos_phi", "fixed_var")
_BEHIND = {"read": (), "control": _LIMIT, "installer": _LIMIT + _REACTIVE}
_RELEASE: Values = {"reactive_mode": "off"}
_GRID_FUNCTIONS = ("cos_phi_by_power", "var_by_voltage")
_COMMON = ("power_limit", "power_factor_setpoint", "reactive_power_setpoint")


@cache
def _map() -> mapfile.Map:
    return mapfile.load(Path(__file__).with_name("map.toml"))


class ConextRl(RegisterMap):
    def __init__(self, link: Link, options: object) -> None:
        super().__init__(link, Chosen(_map()), _BEHIND[link.access])

    async def identify(self) -> Identity:
        reply = await self._client.call(modbus_identification.question())
        objects = modbus_identification.objects(reply)
        maker, product = (text(objects.get(number, b"")) or "" for number in (0, 1))
        match = _PRODUCT.match(product)
        if not match:
            raise DeviceError(f"this is no Conext RL, but {maker!r} {product!r}; check the driver")
        identity = await super().identify()
        rating = int(match[1])
        return structs.replace(
            identity,
            manufacturer=maker,
            model=identity.model or product,
            rated_power=rating,
            controls=_controls(rating),
        )

    async def read(self) -> Reading:
        values, kept, _ = await super().read()
        if values["vendor_status"] == "0":
            raise DeviceError("the inverter answers with zeros only")
        return Reading(values | _common(values), (*kept, *_COMMON))

    async def dump(self) -> Values:
        identification = await self._client.call(modbus_identification.question())
        return await super().dump() | {"identification": identification.hex()}

    async def look(self, control: str, group: Controls) -> Look:
        is_reactive = group[control].group is not None
        keys = _LIMIT if control in ("power_limit", *_LIMIT) else (control,)
        held = await self._read_keys(_REACTIVE if is_reactive else keys)
        send = partial(self._write_steps, held)
        return ConextLook(group, held | _common(held), _map().controls, send)

    async def _write_steps(self, held: Values, command: Command, formers: Values) -> Written:
        _protect_installers_modes(command, held)
        verified = True
        values: Values = {}
        steps = _with_former_mode(_steps(command), command, held | formers, formers)
        for step in _with_formers(steps, formers):
            with after_a_write(bool(values)):
                written = await self._write(step, command.lifetime)
            verified = written.verified
            values |= written.values
            if not verified:
                break
        for behind in (_LIMIT, _REACTIVE):
            if values.keys() & behind and not values.keys() >= {*behind}:
                with after_a_write():
                    values |= await self._read_keys(behind)
        return Written(verified, values | _common(values))


def _protect_installers_modes(command: Command, held: Values) -> None:
    name = command.control
    if name == "power_limit":
        if command.lifetime and _common(held)[name] is None:
            raise Rejected(
                "the inverter is limited to a share of its present output, which a timed limit "
                "could not return to; send an untimed power_limit first"
            )
    elif name in _COMMON and _steps(command) == [_RELEASE]:
        mode = held["reactive_mode"]
        if mode in _GRID_FUNCTIONS:
            raise Rejected(f"no setpoint is in force, but {mode}; set reactive_mode to end that")


def _steps(command: Command) -> list[Values]:
    """A mode is turned on with its value, or after it."""
    name, value = command.control, command.value
    if name == "power_limit":
        return [{"active_power_basis": "rated", "active_power_percent": value}]
    if name == "power_factor_setpoint" and abs(value) != 1:
        return [{"reactive_mode": "fixed_cos_phi", "fixed_cos_phi": value}]
    if name == "reactive_power_setpoint" and value:
        return [{"fixed_var": value}, {"reactive_mode": "fixed_var"}]
    return [_RELEASE if name in _COMMON else {name: value}]


def _with_former_mode(
    steps: list[Values], command: Command, held: Values, formers: Values
) -> list[Values]:
    """The former mode goes back wherever it gives the value that is asked for, as 100 % does."""
    mode = MODES.get(command.control)
    if mode not in formers:
        return steps
    *first, of_mode = steps
    restoring = [*first, of_mode | {mode: formers[mode]}]
    after = held | {key: value for step in restoring for key, value in step.items()}
    return restoring if _common(after)[command.control] == command.value else steps


def _with_formers(steps: list[Values], formers: Values) -> list[Values]:
    """The values behind the modes go back with the mode or after it, unless it sets them itself."""
    named = {key for step in steps for key in step}
    *first, of_mode = steps
    after = []
    for key in formers.keys() - named - {*MODES.values()}:
        with contextlib.suppress(Rejected):  # A unit may hold a value that it would not take.
            former = {key: _map().controls[key].check(formers[key])}
            if key == "fixed_cos_phi":
                of_mode = of_mode | former  # They are neighbours.
            else:
                after.append(former)
    return [*first, of_mode, *after]


def _common(held: Values) -> Values:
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


def _controls(rating: int) -> dict[str, Control]:
    controls = {name: CONTROLS[name] for name in _COMMON} | _map().controls
    most_var = _MOST_VAR.get(rating, max(_MOST_VAR.values()))
    changes: dict[str, Values] = {
        "power_factor_setpoint": {"group": "reactive"},
        "reactive_power_setpoint": {"group": "reactive", "min": -53, "max": 53},
        "reactive_mode": {"group": "reactive"},
        "active_power_reference": {"max": rating},
        "reactive_power_reference": {"min": -most_var, "max": most_var},
    }
    return {name: structs.replace(each, **changes.get(name, {})) for name, each in controls.items()}


FAMILY = Family(
    ConextRl, units=range(1, 255), stores_limit=True, likely_units=range(1, 11), scan_timeout=0.4
)
