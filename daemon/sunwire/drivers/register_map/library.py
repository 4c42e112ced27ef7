"""The maps that ship with sunwire."""

from functools import cache
from pathlib import Path

from sunwire.drivers.register_map import mapfile
from sunwire.drivers.register_map.mapfile import Map

_FOLDER = Path(__file__).with_name("maps")
# In the order in which `scan` tries them: a unit that stays silent gets only the first few.
NAMES = (
    "sungrow-sh",
    "deye-single-phase",
    "deye-three-phase",
    "deye-micro",
    "solis-hybrid",
    "goodwe-et",
    "goodwe-dt",
    "huawei-sun2000",
    "growatt-xh",
    "solax-hybrid-g4",
    "carlo-gavazzi-em540",
    "eastron-sdm630",
    "eastron-sdm120",
    "shelly-pro-3em",
)


def path(name: str) -> Path:
    return _FOLDER / f"{name}.toml"


@cache
def load(name: str) -> Map:
    return mapfile.load(path(name))
