"""One driver per family: registers in, schema out."""

import importlib

from sunwire.drivers.base import Family

_MODULES = {
    "sunspec": "sunwire.drivers.sunspec.driver",
}
NAMES = tuple(_MODULES)


def family(name: str) -> Family:
    """Imported on demand, so that a plant pays memory only for the families it has."""
    found: Family = importlib.import_module(_MODULES[name]).FAMILY
    return found
