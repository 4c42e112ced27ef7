"""A Schneider Conext RL 3000 E."""

from collections.abc import Container

from sunwire.simulator.modbus import ILLEGAL_ADDRESS, Refusal, Unit, words
from sunwire.simulator.plant import Plant, Source

_COS_PHI = {*range(-100, -79), *range(80, 101)}
_PERCENT, _VAR, _VOLTS, _HERTZ = range(101), range(-53, 54), range(1000, 2641), range(4700, 6301)
_ANY = range(-32768, 65536)
# first address: each register's default, and the raw values that it takes
_RUNS: dict[int, list[tuple[int, Container[int]]]] = {
    0xF9ED: [(30000, range(60001)), (2415, range(2300, 2531)), (2300, range(2254, 2301))],
    0xF9F0: [(20, range(10, 101)), (15, range(5, 96))],
    0xF9FB: [(0, range(-37, 38))],
    0xFA19: [(30, range(31))],
    0xFA1B: [(0, range(-17, 18))],
    0xFA25: [(85, range(20, 91)), (40, range(91))],
    0xFA60: [(0, range(5)), (100, _COS_PHI), (90, _COS_PHI), (90, _COS_PHI)],
    0xFA64: [(0, _PERCENT), (100, _PERCENT), (0, _VAR), (44, _VAR), (-44, _VAR)],
    0xFA69: [(1840, _VOLTS), (2530, _VOLTS), (2300, _VOLTS), (2300, _VOLTS), (0, range(301))],
    0xFA6E: [(1000, range(1, 6001)), (0, range(3)), (0, range(2))],
    0xFA71: [(5020, _HERTZ), (5150, _HERTZ), (5005, _HERTZ), (400, range(400, 1001))],
    0xFA75: [
        (60, range(301)),
        (1, range(2)),
        (2, range(11)),
        (10, range(11)),
        (-10, range(-10, 1)),
    ],
    0xFA7A: [(20, range(501)), (40, range(501)), (150, range(501)), (24, range(20, 51))],
    0xFAF0: [(0, range(2)), (100, _PERCENT)],
    0xFAF5: [(0, range(5)), *[(0, _ANY)] * 3, (0, range(2)), (0, range(526)), *[(0, _ANY)] * 4],
}
_SETTINGS = {at: each for first, run in _RUNS.items() for at, each in enumerate(run, first)}
_ACCEPTED = {address: accepted for address, (_, accepted) in _SETTINGS.items()}
_TEXTS = {
    0x01: ("PVSNVC3000", 9),
    0x14: ("RL30140006", 10),
    0x82: ("DSP 1.08", 10),
    0x96: ("RED 1.02", 10),
    0xAA: ("COM 1.11", 10),
}
_OBJECTS = (b"Schneider Electric", b"PVSNVC3000", b"000.000")


class Conext(Unit):
    functions = (3, 16)

    def __init__(self, plant: Plant) -> None:
        super().__init__()
        self.plant = plant
        self.alarm = 0
        self.source = plant.add(Source(3000, 3100, energy=18_765_400))
        self.registers = {address: default % 65536 for address, (default, _) in _SETTINGS.items()}
        for address, (text, length) in _TEXTS.items():
            self.put(address, words(text.encode().ljust(2 * length, b"\0")))

    def is_awake(self) -> bool:
        self.plant.advance()
        return self.is_present and self.plant.sun > 0

    def answer(self, pdu: bytes) -> bytes:
        if pdu[0] == 0x2B:
            objects = (bytes([number, len(text)]) + text for number, text in enumerate(_OBJECTS))
            return bytes([0x2B, 0x0E, 1, 1, 0, 0, len(_OBJECTS)]) + b"".join(objects)
        if pdu[:3] == b"\x08\0\0":
            return pdu
        self.refresh()
        return super().answer(pdu)

    def write(self, address: int, values: list[int]) -> None:
        for at, value in enumerate(values, address):
            accepted = _ACCEPTED.get(at, ())
            as_negative = value - 65536
            if value not in accepted and as_negative not in accepted:
                raise Refusal(ILLEGAL_ADDRESS)  # also for a value out of range
        super().write(address, values)
        self.source.limit = self.registers[0xFAF1]

    def refresh(self) -> None:
        source = self.source
        volts = self.plant.voltage()
        power = round(source.ac / 100)
        half = source.pv / 2
        energies = (source.energy, source.energy_today, 14200, 9800, 17100, 3300, 12600, 15900)
        self.put(0x0802, words(b"".join(int(each / 100).to_bytes(4) for each in energies)))
        self.put(0x081E, [0, 31200])
        self.put(0x1700, [0x16 if self.alarm else 3, 352, 410, 405, 448])
        self.put(
            0x17FF, [3600, round(half / 36), round(half / 100), round(self.plant.frequency * 10)]
        )
        self.put(0x1828, [self.alarm, 3400, round(half / 34)])
        self.registers |= {
            0x17F1: power,
            0x17F4: 0,
            0x17F8: round(volts * 10),
            0x17FB: round(source.ac / volts * 10),
            0x180D: 3850,
            0x181B: power,
            0x182F: round(half / 100),
        }
