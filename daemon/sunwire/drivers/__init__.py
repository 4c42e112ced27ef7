"""One driver per family: registers in, schema out."""

import importlib

from sunwire.drivers.base import Family

_MODULES = {
    "sunspec": "sunwire.drivers.sunspec.driver",
    "fronius_ifp": "sunwire.drivers.fronius_ifp.driver",
    "solarinvert": "sunwire.drivers.solarinvert.driver",
    "conext_rl": "sunwire.drivers.conext_rl.driver",
    "register_map": "sunwire.drivers.register_map.driver",
}
NAMES = tuple(_MODULES)


def family(name: str) -> Family:
    """Imported on demand, so that a plant pays memory only for the families it has."""
    found: Family = importlib.import_module(_MODULES[name]).FAMILY
    return found
