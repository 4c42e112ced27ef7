"""A single-phase Deye hybrid of 5 kW."""

from sunwire.simulator.hybrids.hybrid import PV_VOLTAGE, Hybrid, shorts, text, zeros
from sunwire.simulator.plant import Battery, Plant

_CHARGE_CURRENT, _DISCHARGE_CURRENT, _MIN_SOC, _FEED_IN_LIMIT = 210, 211, 219, 245
_RATING = 5000
_BATTERY_VOLTAGE = 52


class DeyeSinglePhase(Hybrid):
    functions = (3, 16)
    is_low_word_first = True
    writable = {  # noqa: RUF012 - nobody changes it
        _CHARGE_CURRENT: range(121),
        _DISCHARGE_CURRENT: range(121),
        _MIN_SOC: range(101),
        _FEED_IN_LIMIT: range(8001),
    }

    def __init__(self, plant: Plant, serial: str = "2103040506") -> None:
        super().__init__(plant, _RATING, Battery(10000, 5000))
        self.registers = zeros((0, 250)) | text(3, serial) | self.long(16, 10 * _RATING)
        self.registers |= {0: 3, 18: 0x0201, 59: 2, 91: 1385, 182: 1215}
        self.registers |= {183: 100 * _BATTERY_VOLTAGE, _CHARGE_CURRENT: 90, _DISCHARGE_CURRENT: 85}
        self.registers |= {_MIN_SOC: 20, _FEED_IN_LIMIT: 5000}
        self.obey()

    def obey(self) -> None:
        registers = self.registers
        self.battery.window = (
            -registers[_CHARGE_CURRENT] * _BATTERY_VOLTAGE,
            registers[_DISCHARGE_CURRENT] * _BATTERY_VOLTAGE,
        )
        self.battery.reserve = registers[_MIN_SOC] / 100
        self.source.feed_in_limit = registers[_FEED_IN_LIMIT]

    def refresh(self) -> None:
        source, plant, battery = self.source, self.plant, self.battery
        registers = self.registers
        volts = plant.voltage()
        half = source.pv / 2
        for first in (109, 111):
            registers |= shorts({first: 10 * PV_VOLTAGE, first + 1: 10 * half / PV_VOLTAGE})
        registers |= shorts({186: half, 187: half, 108: source.energy_today // 100})
        registers |= shorts({175: source.ac, 154: 10 * volts, 164: 100 * source.ac / volts})
        registers |= shorts({79: 100 * plant.frequency, 193: 100 * plant.frequency})
        registers |= shorts({190: battery.power, 184: 100 * battery.level})
        registers |= self.long(72, battery.charged // 100) | self.long(
            74, battery.discharged // 100
        )
        registers |= self.long(96, self.pv_energy // 100) | self.long(81, plant.exported // 100)
        # The frequency lies between the two words of the import.
        high, low = divmod(plant.imported // 100, 2**16)
        registers |= shorts({78: low, 80: high, 150: 10 * volts, 172: plant.grid})
