"""The batteries' registers, for a capture."""

from sunwire.drivers import captures
from sunwire.drivers.sunspec.probing import Prober
from sunwire.drivers.sunspec.solaredge import registers
from sunwire.drivers.sunspec.solaredge.registers import NAMEPLATE, SERIAL_NUMBER, in_slot

# Where a block is refused as a whole, the parts of it that the driver reads are tried.
_BLOCKS = {
    NAMEPLATE: (registers.RATED_ENERGY,),
    registers.MEASUREMENTS: (registers.POWER, *registers.BESIDES_POWER),
}


async def read_masked(prober: Prober) -> dict[int, bytes]:
    """By address. `prober` must be a new one, since its first unanswered read ends this."""
    reads: dict[int, bytes] = {}
    for slot in registers.SLOTS:
        for block, parts in _BLOCKS.items():
            whole = await _read(prober, in_slot(block, slot))
            if prober.unanswered:
                return reads
            if whole:
                reads[block.start + slot] = _without_serial(whole) if block == NAMEPLATE else whole
                continue
            for part in parts:
                if data := await _read(prober, in_slot(part, slot)):
                    reads[part.start + slot] = data
    return reads


async def _read(prober: Prober, span: range) -> bytes | None:
    return await prober.read(span.start, len(span))


def _without_serial(nameplate: bytes) -> bytes:
    serial = registers.cut(nameplate, NAMEPLATE, SERIAL_NUMBER)
    start = 2 * (SERIAL_NUMBER.start - NAMEPLATE.start)
    return nameplate[:start] + captures.masked(serial) + nameplate[start + len(serial) :]
