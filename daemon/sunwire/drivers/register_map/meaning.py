"""What an entry of a map becomes: a field or a control."""

from msgspec import structs

from sunwire.drivers.register_map.register import Register
from sunwire.schema import fields
from sunwire.schema.controls import CONTROLS, Control, Form
from sunwire.schema.fields import Field, Kind, Rank

IDENTITY_KEYS = ("manufacturer", "model", "serial_number", "firmware", "rated_power")
_FLOAT_STEP = 0.001
_YOUNGER_THAN_THE_FORMAT = (
    "grid_connected",
    "isolation_resistance",
    "pv_energy",
    "pv_energy_today",
    "energy_import_today",
    "energy_export_today",
)


def is_standard(key: str, register: Register) -> bool:
    """A map may be older than a key of the schema, and then goes on meaning its own by it."""
    field = fields.lookup(key)
    if field is None or key not in _YOUNGER_THAN_THE_FORMAT:
        return field is not None
    is_plain = register.access == "read" and register.type != "string" and not register.enum
    return is_plain and field.kind is not Kind.FLAG and register.unit in (None, field.unit)


def _label(key: str, register: Register) -> str:
    return register.name or key.replace("_", " ").capitalize()


def field_of(key: str, register: Register) -> Field:
    rank = Rank.HIDDEN if register.slow else Rank.DETAIL
    return Field(_label(key, register), register.unit, _kind(register), rank)


def _kind(register: Register) -> Kind:
    if not register.is_number:
        return Kind.TEXT
    if register.counter:
        return Kind.LIFETIME
    return Kind.RECORD if register.slow else Kind.MEASUREMENT


def form_of(key: str, register: Register) -> Form:
    if key in CONTROLS:
        return CONTROLS[key].form
    return Form.SELECT if register.enum else Form.NUMBER


def control_of(key: str, register: Register) -> Control:
    form = form_of(key, register)
    own = Control(
        _label(key, register), form, unit=register.unit, is_setting=register.access == "installer"
    )
    options = tuple(text.lower() for text in register.enum.values())
    control = structs.replace(
        CONTROLS.get(key, own), access=register.access, options=options, other=None, group=None
    )
    if form is not Form.NUMBER:
        return control
    step = _FLOAT_STEP if register.is_float else register.scale
    span = {"min": register.min, "max": register.max, "least": register.min_magnitude, "step": step}
    return structs.replace(control, **span)
