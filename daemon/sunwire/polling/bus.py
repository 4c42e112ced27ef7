"""The devices that share one line, and how they share its time."""

import asyncio
from dataclasses import dataclass, field

from sunwire.line.line import Line


@dataclass(eq=False)
class Bus:
    line: Line
    is_shared: bool = False  # It has more than one device.
    # Polls take turns whole, so that the values of one state are of one moment.
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    offline_ids: set[str] = field(default_factory=set)
    # Reads for other programs queue here first, so that a poll waits for at most one of them.
    relay_turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    next_relay_at: float = 0
