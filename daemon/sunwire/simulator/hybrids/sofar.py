"""A three-phase Sofar HYD 10KTL-3PH."""

import struct
from collections.abc import Sequence

from sunwire.simulator.hybrids.hybrid import FREE, PV_VOLTAGE, Hybrid, shorts, text, zeros
from sunwire.simulator.modbus import ILLEGAL_VALUE, Refusal
from sunwire.simulator.plant import Battery, Plant

_MODE = 4368
_TIME_OF_USE, _PASSIVE = 1, 3
_MODES = range(8)  # In all but the passive one, the battery follows the house here.
_TIMEOUT = 4484  # It is off, and cannot be set here.
_ORDER = range(4487, 4493)
_RESERVE = 0.1


class SofarHyd(Hybrid):
    functions = (3, 16)
    writable = {  # noqa: RUF012 - nobody changes it
        _MODE: _MODES,
        **dict.fromkeys(_ORDER, range(2**16)),
    }

    def __init__(self, plant: Plant, serial: str = "SP1ES110N12345") -> None:
        super().__init__(plant, 10000, Battery(10000, 6000, reserve=_RESERVE))
        registers = zeros((1028, 1067), (1093, 1100), (1156, 1199), (1412, 1447), (1540, 1560))
        registers |= zeros((1668, 1691), (_TIMEOUT, _ORDER[-1])) | text(1093, serial)
        registers |= {1028: 2, 1048: 38, 1067: 1500, 1540: 4096, 1543: 21}
        self.registers = registers | {_MODE: _TIME_OF_USE}
        self.obey()

    def write(self, address: int, values: list[int]) -> None:
        written = range(address, address + len(values))
        if any(at in _ORDER for at in written):
            if written != _ORDER:
                raise Refusal(ILLEGAL_VALUE)
            least, most = _charging_bounds(values)
            if least > most:
                raise Refusal(ILLEGAL_VALUE)
        super().write(address, values)

    def obey(self) -> None:
        least, most = _charging_bounds([self.registers[at] for at in _ORDER])
        self.battery.window = (-most, -least) if self.registers[_MODE] == _PASSIVE else FREE

    def refresh(self) -> None:
        """It counts charging and export as positive, and its powers in steps of 10 W."""
        source, plant, battery = self.source, self.plant, self.battery
        registers = self.registers
        half, third = source.pv / 2, source.ac / 3
        for first in (1412, 1415):
            registers |= shorts({first: 10 * PV_VOLTAGE, first + 1: 100 * half / PV_VOLTAGE})
            registers |= shorts({first + 2: half / 10})
        for phase, first in enumerate((1165, 1176, 1187)):
            volts = plant.voltage(phase)
            registers |= shorts({first: 10 * volts, first + 1: 100 * abs(third) / volts})
            registers |= shorts({first + 2: third / 10, first + 6: -plant.grid / 3 / 10})
        registers |= shorts({1156: 100 * plant.frequency, 1157: source.ac / 10})
        registers |= shorts({1160: -plant.grid / 10, 1199: plant.load / 10})
        registers |= shorts({1542: -battery.power / 10, 1544: 100 * battery.level})
        registers |= self.long(1668, source.pv_today // 10)
        registers |= self.long(1670, self.pv_energy // 100)
        registers |= self.long(1678, plant.imported // 100) | self.long(1682, plant.exported // 100)
        registers |= self.long(1686, battery.charged // 100)
        registers |= self.long(1690, battery.discharged // 100)


def _charging_bounds(order: Sequence[int]) -> tuple[int, int]:
    """The least and the most power. The grid's comes first, and is always taken as 0 here."""
    _, least, most = struct.unpack(">3i", struct.pack(">6H", *order))
    return least, most
