"""Knowing whether a write took effect."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from sunwire.protocol.modbus import BUSY, DEVICE_FAILURE
from sunwire.schema.errors import (
    DeviceError,
    ErrorReply,
    LineDown,
    NoAnswer,
    NotNow,
    NotShown,
    OutcomeUnknown,
    PerhapsRefused,
    Refused,
    Rejected,
)

T = TypeVar("T")

_READ_BACK_DELAYS = (0.1, 0.3)  # a gateway may take a moment to show what was written


@contextlib.contextmanager
def after_a_write(has_written: bool = True) -> Iterator[None]:
    """Once something was written, no failure may claim that nothing has changed."""
    try:
        yield
    except (DeviceError, Rejected) as error:
        if not has_written:
            raise
        raise as_unknown(error) from None


def as_unknown(error: DeviceError | Rejected) -> OutcomeUnknown:
    if isinstance(error, OutcomeUnknown):
        return error
    return OutcomeUnknown(f"the command may have been carried out, or a part of it: {error}")


async def acknowledged(write: Awaitable[object]) -> None:
    """A write that stands or falls with its reply."""
    try:
        await write
    except (NoAnswer, NotNow, PerhapsRefused) as error:
        with after_a_write(not isinstance(error, LineDown)):
            raise


async def write_and_read_back(
    write: Awaitable[object],
    read: Callable[[], Awaitable[T]],
    took: Callable[[T], bool],
    *,
    reading_is_proof: bool = True,
) -> T:
    """What the device holds after a write. A lost reply is settled by reading, not by repeating.

    Reading is no proof where the device may show the value whether or not the write has landed.
    """
    doubt = None
    try:
        await write
    except LineDown:
        raise
    except (NoAnswer, NotNow, OutcomeUnknown, PerhapsRefused) as error:
        doubt = error
    with after_a_write():
        held = await read()
        for delay in _READ_BACK_DELAYS:
            if took(held):
                break
            await asyncio.sleep(delay)
            held = await read()
    if doubt and not (reading_is_proof and took(held)):
        if isinstance(doubt, ErrorReply) and _is_from_device(doubt):
            raise Refused(str(doubt), doubt.code)
        raise NotShown("the write went unanswered, and the device does not show it; send it again")
    return held


def _is_from_device(error: ErrorReply) -> bool:
    """Then the write is not under way any more, as it may be after a gateway's exception."""
    return isinstance(error, PerhapsRefused) or error.code in (DEVICE_FAILURE, BUSY)
