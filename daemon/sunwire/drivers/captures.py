"""Register images for bug reports."""

from collections.abc import Mapping


def masked(serial: bytes | bytearray) -> bytes:
    """As long as the serial number, and padded alike."""
    return bytes(ord("X") if byte > ord(" ") else byte for byte in serial)


def blocks(reads: Mapping[int, bytes]) -> dict[str, str]:
    """A capture's `blocks`, in which neighbouring reads are joined."""
    joined: dict[int, bytes] = {}
    start = 0
    end = None
    for address, data in sorted(reads.items()):
        if address != end:
            start = address
        joined[start] = joined.get(start, b"") + data
        end = address + len(data) // 2
    return {str(address): data.hex().upper() for address, data in joined.items()}


def without_digits(serial: bytes) -> bytes:
    """For a serial number whose letters name the model."""
    return serial.translate(bytes.maketrans(b"123456789", b"0" * 9))
