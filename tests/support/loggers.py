"""Wi-Fi loggers with the habits of real ones, and two small hybrids to put behind them."""

import random

from sunwire.simulator.loggers import GoodweBus, SolarmanBus
from sunwire.simulator.modbus import RtuBus, Unit, with_crc, words
from tests.support.wires import FaultyWire

BANNER = b"AT+YZCMPVER=MW3_16U_5408_5.0B-S\r\n\r\n"
RTU_IN_REPLY = slice(25, -2)
SEQUENCE = 5


def deye():
    unit = Unit()
    unit.put(0, [3, 0, 0, *words(b"2103040506"), *[0] * 8, 36000, *[0] * 183])
    unit.registers |= {59: 2, 79: 5000, 91: 1415, 109: 3000, 150: 2320, 154: 2310, 193: 5000}
    unit.registers |= {175: 1234, 186: 1300, 96: 777, 172: 321, 78: 55, 81: 66}
    return unit


def goodwe_et(meter_registers=125):
    """The meter's block is 45, 58 or 125 registers long, by firmware."""
    unit = Unit()
    unit.number = 247
    for start, size in ((35000, 33), (35100, 125), (36000, meter_registers), (37000, 24)):
        unit.put(start, [0] * size)
    unit.put(35000, [2, 10000, 254, *words(b"9010KETU000W0001GW10K-ET  ")])
    unit.registers |= {35103: 4000, 35106: 1300, 35121: 2310, 35123: 5000, 35138: 1234, 35187: 1}
    unit.registers |= {35180: 2500, 35183: 200, 35184: 2, 35192: 777, 35196: 700, 37007: 96}
    unit.registers |= {36004: 1, 36014: 5000, 36015: 0x447A, 36017: 0x44FA, 36026: 321}
    return unit


def logger_bus(framing, unit):
    inverters = RtuBus({getattr(unit, "number", 1): unit})
    return SolarmanBus(inverters) if framing == "solarman" else GoodweBus(inverters)


def other_values(rtu):
    """A sound reply of the same length, in which every register is 9999."""
    return with_crc(rtu[:3] + (9999).to_bytes(2) * (rtu[2] // 2)) if rtu[1] in (3, 4) else rtu


class SolarmanHabits:
    """Each takes the pieces that would be sent, of which the last is the reply."""

    def __init__(self, bus, rng):
        self._bus = bus
        self._rng = rng

    def double_crc(self, request, pieces):
        return [self._bus.reply(request[SEQUENCE], pieces[-1][RTU_IN_REPLY] + b"\0\0")]

    def heartbeat(self, request, pieces):
        return [self._bus.heartbeat(request[SEQUENCE]), 0.01, *pieces]

    def banner(self, request, pieces):
        return [BANNER, 0.01, *pieces]

    def foreign_reply(self, request, pieces):
        """The cloud's, another client's, or our own last one."""
        sequence = self._rng.choice([0, request[SEQUENCE] - 1, request[SEQUENCE] ^ 0x40]) % 256
        return [self._bus.reply(sequence, other_values(pieces[-1][RTU_IN_REPLY])), 0.01, *pieces]

    def joined(self, request, pieces):
        return [*pieces[:-1], self._bus.heartbeat(request[SEQUENCE]) + pieces[-1]]

    def split(self, request, pieces):
        cut = self._rng.randrange(1, len(pieces[-1]))
        return [*pieces[:-1], pieces[-1][:cut], 0.01, pieces[-1][cut:]]

    ALL = ("double_crc", "foreign_reply", "heartbeat", "banner", "joined", "split")


class UdpHabits:
    LATE = 1.3  # s

    def __init__(self, bus, rng):
        self._rng = rng

    def foreign_reply(self, request, pieces):
        """Another client reads one value, or one of the blocks that other programs use."""
        sizes = [size for size in (1, 2, 24, 125) if size != int.from_bytes(request[4:6])]
        size = self._rng.choice(sizes)
        reply = with_crc(bytes([request[0], 3, 2 * size]) + (9999).to_bytes(2) * size)
        return [b"\xaa\x55" + reply, 0.01, *pieces]

    def trailing_bytes(self, request, pieces):
        return [*pieces[:-1], pieces[-1] + b"\xff\xff\xff"]

    def fragments(self, request, pieces):
        cut = min(40, len(pieces[-1]) - 2)
        return [*pieces[:-1], pieces[-1][:cut], 0.01, pieces[-1][cut:]]

    def truncated(self, request, pieces):
        return [*pieces[:-1], pieces[-1][: -max(4, len(pieces[-1]) // 2)]]

    def late(self, request, pieces):
        return [self.LATE, *pieces]

    def lost(self, request, pieces):
        return []

    ALL = ("foreign_reply", "trailing_bytes", "fragments", "truncated", "late", "lost")


def with_habits(wire: FaultyWire, share, seed=1, only=None):
    """Each request meets each habit with this probability, and so may meet several."""
    rng = random.Random(seed)
    habits = (SolarmanHabits if isinstance(wire.bus, SolarmanBus) else UdpHabits)(wire.bus, rng)

    def fault(request, reply):
        pieces = [reply] if reply else []
        for name in only or habits.ALL:
            if rng.random() < share and pieces:
                pieces = getattr(habits, name)(request, pieces)
        return pieces

    wire.fault = fault
    return wire
