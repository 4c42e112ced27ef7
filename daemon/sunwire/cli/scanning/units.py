"""Which unit ids a sweep tries, and in what order."""

from collections import deque

from sunwire.config.model import LOGGER_PORT
from sunwire.drivers.base import Candidate, Family, Framing
from sunwire.line.line import Port
from sunwire.line.serial import SerialPort
from sunwire.line.tcp import TcpPort

_ALL_UNITS = range(1, 248)


class UnitQueue:
    """The ids that the owner named, or else a family's likely ones and then the unlikely ones."""

    def __init__(self, family: Family, framing: Framing, named: list[int] | None) -> None:
        self._usable = [unit for unit in family.units if _can_be_asked(unit, framing)]
        self._are_named = bool(named)
        self.likely = deque(unit for unit in named or family.likely_units if unit in self._usable)
        self.unlikely: deque[int] = deque()
        if framing == "tcp" and not named:
            # A gateway refuses an absent unit at once, so there all the others are worth a try.
            self.unlikely.extend(_ALL_UNITS)

    def __len__(self) -> int:
        return len(self.likely) + len(self.unlikely)

    def pop(self) -> int:
        return self.likely.popleft() if self.likely else self.unlikely.popleft()

    def found_at(self, unit: int) -> None:
        """Devices of a kind have neighbouring ids, so the following id is tried next."""
        if not self._are_named and unit + 1 in self._usable:
            self.likely.appendleft(unit + 1)


def likeliest_first(candidates: list[Candidate], port: Port, framing: Framing) -> list[Candidate]:
    """Behind a logger, its own makes come first. GoodWe's dongle fits no other make."""
    if framing == "goodwe_udp":
        return [each for each in candidates if each.logger == framing]
    if is_ethernet_stick(port, framing):
        return sorted(candidates, key=lambda each: each.logger != "solarman")
    return candidates


def is_ethernet_stick(port: Port, framing: Framing) -> bool:
    """Those of Solarman speak plain Modbus TCP on the loggers' port."""
    return framing == "tcp" and isinstance(port, TcpPort) and port.port == LOGGER_PORT


def candidates_by_unit(
    candidates: list[Candidate], port: Port, framing: Framing, named: list[int] | None
) -> dict[int, list[Candidate]]:
    """Each candidate at the ids that the owner named, or else where it usually is."""
    by_unit: dict[int, list[Candidate]] = {}
    for candidate in candidates:
        for unit in named or _usual_units(candidate, port):
            if _can_be_asked(unit, framing):
                by_unit.setdefault(unit, []).append(candidate)
    return by_unit


def _usual_units(candidate: Candidate, port: Port) -> list[int]:
    if isinstance(port, SerialPort) and port.baudrate != candidate.baudrate:
        return []
    # A device that has id 0 over TCP has id 1 on RTU.
    return [0, 1] if candidate.unit == 0 else [candidate.unit]


def _can_be_asked(unit: int, framing: Framing) -> bool:
    """On RTU, 0 is the broadcast address."""
    return unit != 0 or framing == "tcp"
