"""Replays a capture, such as `sunwire dump` prints. Writes are stored, and have no effect."""

from pathlib import Path

import msgspec

from sunwire.schema.errors import ConfigError
from sunwire.simulator.modbus import Unit, words
from sunwire.tomlfile.reading import read_text

_MARKER = words(b"SunS")
_USUAL_BASES = frozenset({0, 40000, 50000})


class _Capture(msgspec.Struct):
    blocks: dict[int, str]
    unit: int = 1
    driver: str = "sunspec"
    map: str = "map.toml"
    input_blocks: dict[int, str] = {}
    identification: str | None = None  # the reply to function 43


class Replay(Unit):
    def __init__(self, path: Path) -> None:
        super().__init__()
        try:
            capture = msgspec.json.decode(read_text(path), type=_Capture)
            for table, blocks in (
                (self.registers, capture.blocks),
                (self.inputs, capture.input_blocks),
            ):
                for address, digits in blocks.items():
                    data = bytes.fromhex(digits)
                    if len(data) % 2:
                        raise ValueError(f"block {address} ends in half a register")
                    table.update(enumerate(words(data), address))
            self._identification = bytes.fromhex(capture.identification or "")
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise ConfigError(
                f"{path}: is no capture ({error}); it needs `unit`, and `blocks` that map "
                "addresses to hex, as `sunwire dump` prints them"
            ) from None
        self.number = capture.unit
        self.driver = capture.driver
        self.map = capture.map

    @property
    def options(self) -> dict[str, object]:
        """What its driver has to be told."""
        if self.driver == "register_map":
            return {"map": self.map}
        bases = self.sunspec_bases
        if self.driver == "sunspec" and bases and _USUAL_BASES.isdisjoint(bases):
            return {"base_address": bases[0]}
        return {}

    @property
    def sunspec_bases(self) -> list[int]:
        registers = self.registers
        return [at for at in registers if [registers[at], registers.get(at + 1)] == _MARKER]

    def answer(self, pdu: bytes) -> bytes:
        if pdu[0] == 0x2B and self._identification:
            return self._identification
        return super().answer(pdu)
