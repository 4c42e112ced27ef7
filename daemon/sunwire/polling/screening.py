"""What happens to any driver's values before they are believed."""

import re

import structlog

from sunwire.polling.device import Device
from sunwire.schema import plausible
from sunwire.schema.device import AT_REST, INVERTERS
from sunwire.schema.fields import Values
from sunwire.schema.interning import interned, interned_table
from sunwire.schema.keys import TURNED

# This is what sets the key of a part apart from that of its sum or mean: the 2 in `pv2_power`, or
# the `_l1` in `ac_voltage_l1`.
_PART = re.compile(r"(?<=^pv)\d+(?=_power$)|(?<=^ac_voltage)_l\d$|(?<=^ac_current)_l\d$")
# A sum or mean that is above this share of an impossible part may well have that part in it.
_TAINTED_SHARE = 1 / 4
# An inverter that rests may give 0 for these in place of a reading, as a Huawei and a KACO do.
_UNMEASURED_AT_REST = re.compile(
    r"temperature(?!_battery).*|ac_(line_)?voltage(_l\d)?|ac_frequency"
)

log = structlog.get_logger()


def inverted(values: Values) -> Values:
    """A meter's values, as if it were fitted the other way round."""
    turned = {}
    for key, value in values.items():
        if value and key.startswith("ac_power") and isinstance(value, int | float):
            value = -value
        elif value and key.startswith("ac_current") and isinstance(value, int | float):
            value = abs(value)  # Some meters give it the power's sign, and others none.
        turned[TURNED.get(key, key)] = value
    return turned


def _unmeasured_at_rest(device: Device) -> list[str]:
    is_inverter = device.identity is not None and device.identity.kind in INVERTERS
    return [key for key in device.fields if is_inverter and _UNMEASURED_AT_REST.fullmatch(key)]


class Bounds:
    """Makes null what is physically impossible, and a 0 that stands for no reading."""

    def __init__(self, device: Device) -> None:
        assert device.identity
        spans = {
            key: plausible.of_field(key, each, device.identity)
            for key, each in device.fields.items()
        }
        spans |= {name: plausible.of_control(each) for name, each in device.controls.items()}
        self._spans = interned_table({key: span for key, span in spans.items() if span})
        self._unmeasured_at_rest = interned(tuple(_unmeasured_at_rest(device)))
        self._id = device.id
        self._has_warned = False

    def allow(self, key: str, value: float) -> bool:
        if key not in self._spans:
            return True
        low, high = self._spans[key]
        return low <= value <= high

    def screen(self, values: Values) -> None:
        for key, (low, high) in self._spans.items():
            value = values.get(key)
            if value is not None and not low <= value <= high:
                self._withhold(values, key, value)
        if values.get("status") in AT_REST:
            self._withhold_placeholders(values)

    def _withhold_placeholders(self, values: Values) -> None:
        zeros = [key for key in self._unmeasured_at_rest if values.get(key) == 0]
        # One that waits, and measures its temperature, may well be waiting for the mains.
        if values["status"] != "sleeping" and values.get("temperature"):
            zeros = [key for key in zeros if key.startswith("temperature")]
        values |= dict.fromkeys(zeros)

    def _withhold(self, values: Values, key: str, value: float) -> None:
        values[key] = None
        # A mean or sum that has this part in it may itself look possible.
        whole = _PART.sub("", key)
        if abs(values.get(whole) or 0) > _TAINTED_SHARE * abs(value):
            values[whole] = None
        if not self._has_warned:
            self._has_warned = True
            problem = "an impossible value is withheld; if this lasts, check its scale"
            log.warning(problem, device=self._id, key=key, value=value)
