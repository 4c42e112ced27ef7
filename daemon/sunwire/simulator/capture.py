"""Replays a capture, such as `sunwire dump` prints. Writes are stored, and have no effect."""

from pathlib import Path

import msgspec

from sunwire.schema.errors import ConfigError
from sunwire.simulator.modbus import Unit, words
from sunwire.tomlfile.reading import read_text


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
        self.number, self.driver, self.map = capture.unit, capture.driver, capture.map

    def answer(self, pdu: bytes) -> bytes:
        if pdu[0] == 0x2B and self._identification:
            return self._identification
        return super().answer(pdu)
