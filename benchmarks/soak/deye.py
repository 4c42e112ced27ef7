"""A Deye single-phase hybrid without a battery, and its grid meter: a device of the library."""

from sunwire.simulator.modbus import Unit, words
from sunwire.simulator.plant import Source


class Deye(Unit):
    functions = (3,)
    serial = b"2103040506"

    def __init__(self, plant):
        super().__init__()
        self.plant, self.source = plant, plant.add(Source(3600, 3600))
        self.put(0, [3, 0, 0, *words(self.serial), *[0] * 8, 36000, *[0] * 183])
        self.registers |= {59: 2, 79: 5000, 91: 1415, 109: 3000, 150: 2320, 154: 2310, 193: 5000}

    def answer(self, pdu):
        source, plant = self.source, self.plant
        live = {175: source.ac, 186: source.ac, 172: plant.grid}
        live |= {164: 100 * source.ac / 231, 110: source.ac / 30, 108: source.energy_today // 100}
        for low, high, energy in (
            (96, 97, source.energy),
            (78, 80, plant.imported),
            (81, 82, plant.exported),
        ):
            live[high], live[low] = divmod(energy // 100, 65536)
        self.registers |= {at: round(value) % 65536 for at, value in live.items()}
        return super().answer(pdu)


class SecondDeye(Deye):
    """The daemon would take two with the same serial number for one."""

    serial = b"2103040507"
