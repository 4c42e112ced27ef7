"""Replays what `sunwire dump` prints and a report holds. Writes are stored, and have no effect."""

import time
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from sunwire.schema.errors import ConfigError
from sunwire.simulator.modbus import Unit, words
from sunwire.tomlfile.reading import read_text

_MARKER = words(b"SunS")
_USUAL_BASES = frozenset({0, 40000, 50000})


class Capture(msgspec.Struct):
    blocks: dict[int, str]
    unit: int = 1
    driver: str = "sunspec"
    map: str = "map.toml"
    input_blocks: dict[int, str] = {}
    identification: str | None = None  # the reply to function 43
    subdevice: int = 1
    variant: str | None = None
    recognition: dict[str, Any] | None = None  # What the rules made of a unit that none took.
    relatives: list[str] = []  # The built-in maps that it is a near miss for.
    seconds: float = 0  # In a report, this is its time since the watch began.

    def __post_init__(self) -> None:
        self.tables()  # A mistake in them is then told like any other in the file.
        bytes.fromhex(self.identification or "")

    def tables(self) -> tuple[dict[int, int], dict[int, int]]:
        """The holding and the input registers."""
        return _registers(self.blocks), _registers(self.input_blocks)


def _registers(blocks: dict[int, str]) -> dict[int, int]:
    registers: dict[int, int] = {}
    for address, digits in blocks.items():
        data = bytes.fromhex(digits)
        if len(data) % 2:
            raise ValueError(f"block {address} ends in half a register")
        registers.update(enumerate(words(data), address))
    return registers


class Reported(msgspec.Struct):
    """One device of a report."""

    dumps: list[Capture] = []
    invert: bool = False
    manufacturer: str | None = None
    model: str | None = None
    firmware: str | None = None


class _ReportedSite(msgspec.Struct, omit_defaults=True):
    grid_meter: str
    grid_invert: bool = False


class Report(msgspec.Struct):
    report: Literal[1]
    devices: dict[Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9_-]+\Z")], Reported]
    site: _ReportedSite | None = None


class _Either(msgspec.Struct):
    report: int | None = None


def read_capture(path: Path) -> Capture | Report:
    text = read_text(path)
    is_report = False
    try:
        is_report = msgspec.json.decode(text, type=_Either).report is not None
        loaded: Capture | Report = msgspec.json.decode(text, type=Report if is_report else Capture)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        if is_report or '"report"' in text[:100]:
            cure = "take it as `--report` has written it, and with a sunwire that is no older"
            raise ConfigError(f"{path}: is no report that can be read ({error}); {cure}") from None
        raise ConfigError(
            f"{path}: is no capture ({error}); it needs `unit`, and `blocks` that map "
            "addresses to hex, as `sunwire dump` prints them"
        ) from None
    return loaded


class Replay(Unit):
    """It goes on to each later capture at that one's time, and stays at the last."""

    def __init__(self, first: Capture, *later: Capture) -> None:
        super().__init__()
        self._later = [*later]
        self._began_at = time.monotonic() - first.seconds
        self.registers, self.inputs = first.tables()
        self._identification = bytes.fromhex(first.identification or "")
        self.number = first.unit
        self.driver = first.driver
        self.map = first.map
        self.variant = first.variant
        self.relatives = first.relatives
        self.is_of_stranger = first.recognition is not None

    @property
    def options(self) -> dict[str, object]:
        """What its driver has to be told."""
        if self.driver == "register_map":
            return {"map": self.map} | ({"variant": self.variant} if self.variant else {})
        bases = self.sunspec_bases
        if self.driver == "sunspec" and bases and _USUAL_BASES.isdisjoint(bases):
            return {"base_address": bases[0]}
        return {}

    @property
    def sunspec_bases(self) -> list[int]:
        registers = self.registers
        return [at for at in registers if [registers[at], registers.get(at + 1)] == _MARKER]

    def answer(self, pdu: bytes) -> bytes:
        while self._later and time.monotonic() >= self._began_at + self._later[0].seconds:
            holding, inputs = self._later.pop(0).tables()
            self.registers |= holding
            self.inputs |= inputs
        if pdu[0] == 0x2B and self._identification:
            return self._identification
        return super().answer(pdu)
