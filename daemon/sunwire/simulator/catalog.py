"""The simulated buses that `sunwire simulate` and `sunwire demo` offer."""

from collections.abc import Callable
from typing import NamedTuple

from sunwire.schema.fields import Values
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter, SensorCard, StringControl
from sunwire.simulator.modbus import RtuBus, TcpBus, Unit
from sunwire.simulator.plant import Plant
from sunwire.simulator.wire import Bus


class Style(NamedTuple):
    rtu: bool = False
    floats: bool = False


class Simulated(NamedTuple):
    bus: Bus
    devices: dict[str, Values]  # the configuration of each, without its host or port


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


CATALOG: dict[str, Callable[[Plant, Style], Simulated]] = {
    "gen24": _gen24,
    "datamanager": _datamanager,
}
SERIAL_BY_DEFAULT: tuple[str, ...] = ()
