"""The keys that belong together."""

from sunwire.schema.fields import Values
from sunwire.schema.numbers import as_number

OPPOSITES = {"energy_import": "energy_export", "energy_export": "energy_import"}
TURNED = OPPOSITES | {f"{key}_today": f"{other}_today" for key, other in OPPOSITES.items()}
BATTERY_COUNTERS = ("battery_energy_charged", "battery_energy_discharged")
BATTERY_SIGNS = {"battery_power", "battery_soc"}  # a device with one of these has a battery
# counter: the power that gives it, and the sign of that
FROM_POWER = {
    "pv_energy": ("pv_power", 1),
    "battery_energy_charged": ("battery_power", -1),
    "battery_energy_discharged": ("battery_power", 1),
}

SITE_POWERS = ("pv_power", "battery_power", "grid_power", "load_power")
LOAD_ENERGY = "load_energy"
SITE_DAILY = ("pv_energy", *OPPOSITES, LOAD_ENERGY)  # each also has a key that ends in _today
SITE_COUNTERS = (*SITE_DAILY, *BATTERY_COUNTERS)
SITE_KEYS = ("status", *SITE_POWERS, *SITE_COUNTERS, *(f"{key}_today" for key in SITE_DAILY))

CONTINUED = "continued"  # a state's key for the counters that differ from the device's own
_MOST = 1e12


def continued(state: Values, key: str) -> float | None:
    """A counter as it goes on across swaps. The state may be from the broker, and so anything."""
    counters = state.get(CONTINUED)
    shown = as_number((counters if isinstance(counters, dict) else state).get(key))
    return shown if shown is not None and 0 <= shown <= _MOST else None
