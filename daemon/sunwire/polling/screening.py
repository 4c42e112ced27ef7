"""What happens to any driver's values before they are believed."""

import re

import structlog

from sunwire.polling.device import Device
from sunwire.schema import plausible
from sunwire.schema.fields import Values
from sunwire.schema.interning import interned_table
from sunwire.schema.keys import TURNED

_PART = re.compile(r"(?<=^pv)\d+(?=_power$)|(?<=^ac_voltage)_l\d$|(?<=^ac_current)_l\d$")

log = structlog.get_logger()


def inverted(values: Values) -> Values:
    """A meter's values, as if it were fitted the other way round."""
    turned = {}
    for key, value in values.items():
        if value and key.startswith("ac_power") and isinstance(value, int | float):
            value = -value
        elif value and key.startswith("ac_current") and isinstance(value, int | float):
            value = abs(value)  # some meters give it the power's sign, and others none
        turned[TURNED.get(key, key)] = value
    return turned


class Bounds:
    """Makes null what is physically impossible."""

    def __init__(self, device: Device) -> None:
        assert device.identity
        spans = {
            k: plausible.of_field(k, each, device.identity) for k, each in device.fields.items()
        }
        spans |= {name: plausible.of_control(each) for name, each in device.controls.items()}
        self._spans = interned_table({key: span for key, span in spans.items() if span})
        self._id = device.id
        self._has_warned = False

    def allow(self, key: str, value: float) -> bool:
        return key not in self._spans or self._spans[key][0] <= value <= self._spans[key][1]

    def screen(self, values: Values) -> None:
        for key, (low, high) in self._spans.items():
            if (value := values.get(key)) is not None and not low <= value <= high:
                values[key] = None
                # A mean or sum that has this part in it may itself look possible.
                if abs(values.get(whole := _PART.sub("", key)) or 0) > abs(value) / 4:
                    values[whole] = None
                if not self._has_warned:
                    self._has_warned = True
                    problem = "an impossible value is withheld; if this lasts, check its scale"
                    log.warning(problem, device=self._id, key=key, value=value)
