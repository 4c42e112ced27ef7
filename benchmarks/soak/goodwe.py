"""A GoodWe hybrid whose battery is at rest, and its grid meter."""

from sunwire.simulator.modbus import Unit, words
from sunwire.simulator.plant import Source
from tests.support.loggers import goodwe_et


class Goodwe(Unit):
    functions = (3,)
    number = 247

    def __init__(self, plant):
        super().__init__()
        self.plant = plant
        self.source = plant.add(Source(10_000, 10_000))
        self.registers = goodwe_et().registers
        self.registers |= {35183: 0, 35184: 1}  # A battery that works would rule out a night.
        self.registers |= {35174: 380, 35176: 415, 37003: 220}  # These are the temperatures.

    def answer(self, pdu):
        source, plant = self.source, self.plant
        for address, size, value in (
            (35104, 1, source.ac / 40),
            (35105, 2, source.ac),
            (35122, 1, 10 * source.ac / 231),
            (35125, 1, source.ac),
            (35138, 1, source.ac),
            (35191, 2, source.energy // 100),
            (35193, 2, source.energy_today // 100),
            (35195, 2, source.energy // 100),
            (35199, 1, source.energy_today // 100),
            (36019, 2, -plant.grid),
            (36025, 2, -plant.grid),
            (36104, 4, plant.exported // 10),
            (36120, 4, plant.imported // 10),
        ):
            self.put(address, words(round(value).to_bytes(2 * size, signed=True)))
        return super().answer(pdu)
