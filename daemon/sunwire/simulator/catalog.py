"""The simulated buses that `sunwire simulate` and `sunwire demo` offer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sunwire.schema.fields import Values
from sunwire.simulator import ifp
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter, SensorCard, StringControl
from sunwire.simulator.hybrids.deye import DeyeSinglePhase, DeyeThreePhase
from sunwire.simulator.hybrids.foxess import FoxessH1
from sunwire.simulator.hybrids.goodwe import GoodweEt
from sunwire.simulator.hybrids.growatt import GrowattSph, GrowattXh
from sunwire.simulator.hybrids.huawei import HuaweiSun2000
from sunwire.simulator.hybrids.hybrid import Hybrid
from sunwire.simulator.hybrids.kostal import Plenticore
from sunwire.simulator.hybrids.sigenergy import SigenStor
from sunwire.simulator.hybrids.sma import SmaHybrid, SunnyIsland
from sunwire.simulator.hybrids.sofar import SofarHyd
from sunwire.simulator.hybrids.solaredge import SolarEdge
from sunwire.simulator.hybrids.solax import SolaxG4
from sunwire.simulator.hybrids.solis import SolisHybrid
from sunwire.simulator.hybrids.sungrow import SungrowSh
from sunwire.simulator.modbus import RtuBus, TcpBus, Unit
from sunwire.simulator.plant import Plant
from sunwire.simulator.solarinvert import SolarInvert
from sunwire.simulator.wire import Bus


class Style(NamedTuple):
    rtu: bool = False
    floats: bool = False


class Simulated(NamedTuple):
    bus: Bus
    devices: dict[str, Values]  # the configuration of each, without its host or port
    site: Values | None = None


def modbus(units: dict[str, tuple[int, Unit]], driver: str, rtu: bool) -> Simulated:
    bus = (RtuBus if rtu else TcpBus)(dict(units.values()))
    return Simulated(bus, {name: {"driver": driver, "unit": n} for name, (n, _) in units.items()})


def _gen24(plant: Plant, style: Style) -> Simulated:
    units: dict[str, tuple[int, Unit]] = {
        "gen24": (1, Gen24(plant, floats=style.floats)),
        "meter": (200, Meter(plant, floats=style.floats)),
    }
    return modbus(units, "sunspec", style.rtu)


def _datamanager(plant: Plant, style: Style) -> Simulated:
    symo = Symo(plant, floats=style.floats)
    units: dict[str, tuple[int, Unit]] = {
        "symo": (1, symo),
        "strings": (101, StringControl(plant, symo.source)),
        "meter": (240, Meter(plant, floats=style.floats)),
        "weather": (245, SensorCard(plant)),
    }
    return modbus(units, "sunspec", style.rtu)


def _solar_net(plant: Plant, style: Style) -> Simulated:
    bus = ifp.SolarNet("card", {1: ifp.Inverter(plant)}, {0: ifp.SensorCard(plant)})
    card = {"driver": "fronius_ifp", "unit": 0, "kind": "sensor_card"}
    return Simulated(bus, {"ifp": {"driver": "fronius_ifp", "unit": 1}, "sensors": card})


def _solarinvert(plant: Plant, style: Style) -> Simulated:
    units: dict[str, tuple[int, Unit]] = {
        "solar": (11, SolarInvert(plant, "solar")),
        "wind": (12, SolarInvert(plant, "wind")),
        "battery": (13, SolarInvert(plant, "battery")),
    }
    simulated = modbus(units, "solarinvert", rtu=True)
    simulated.devices["battery"] |= {"battery_voltage_min": 44, "battery_voltage_max": 56}
    return simulated


def _conext(plant: Plant, style: Style) -> Simulated:
    return modbus({"conext": (1, Conext(plant))}, "conext_rl", style.rtu)


def _hybrid(
    kind: Callable[[Plant], Hybrid], map_name: str, plant: Plant, style: Style
) -> Simulated:
    hybrid = kind(plant)
    bus = (RtuBus if style.rtu else TcpBus)(hybrid.units)
    table = {"driver": "register_map", "map": map_name, "unit": hybrid.number}
    make = map_name.partition("-")[0]
    return Simulated(bus, {make: table, f"{make}_meter": table | {"subdevice": 2}})


def _solaredge(plant: Plant, style: Style) -> Simulated:
    simulated = modbus({"solaredge": (SolarEdge.number, SolarEdge(plant))}, "sunspec", style.rtu)
    simulated.devices["solaredge_meter"] = simulated.devices["solaredge"] | {"subdevice": 2}
    return simulated


def _kostal(plant: Plant, style: Style) -> Simulated:
    kostal = Plenticore(plant)
    units: dict[str, tuple[int, Unit]] = {
        "kostal": (kostal.number, kostal),
        "kostal_meter": (kostal.meter.number, kostal.meter),
    }
    return modbus(units, "sunspec", style.rtu)


# By the name of the map that reads them.
HYBRIDS: dict[str, Callable[[Plant], Hybrid]] = {
    "goodwe-et": GoodweEt,
    "sungrow-sh": SungrowSh,
    "huawei-sun2000": HuaweiSun2000,
    "solis-hybrid": SolisHybrid,
    "deye-single-phase": DeyeSinglePhase,
    "deye-three-phase": DeyeThreePhase,
    "sma-storage": SmaHybrid,
    "solax-hybrid-g4": SolaxG4,
    "growatt-sph": GrowattSph,
    "growatt-xh": GrowattXh,
    "sofar-g3": SofarHyd,
    "sigenergy-sigenstor": SigenStor,
    "foxess-h1": FoxessH1,
}
CATALOG: dict[str, Callable[[Plant, Style], Simulated]] = {
    "gen24": _gen24,
    "datamanager": _datamanager,
    "fronius_ifp": _solar_net,
    "solarinvert": _solarinvert,
    "conext_rl": _conext,
    "solaredge": _solaredge,
    "kostal": _kostal,
    "sunny_island": partial(_hybrid, SunnyIsland, "sma-storage"),
    **{name: partial(_hybrid, kind, name) for name, kind in HYBRIDS.items()},
}
# These show each driver and each kind of device.
FAMILIES = ("gen24", "datamanager", "fronius_ifp", "solarinvert", "conext_rl", "goodwe-et")
SERIAL_BY_DEFAULT = ("fronius_ifp", "solarinvert", "conext_rl")
