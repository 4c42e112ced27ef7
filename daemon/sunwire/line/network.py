"""What TCP and UDP ports have in common."""

import asyncio
import socket
from dataclasses import dataclass
from typing import ClassVar

from sunwire.schema.errors import LineDown
from sunwire.threads import in_thread

_LOOK_UP_TIMEOUT = 5.0  # s


@dataclass(frozen=True)
class NetworkPort:
    host: str
    port: int

    byte_time: ClassVar[float] = 0.0
    frame_gap: ClassVar[float] = 0.0
    # After so many requests in a row without a byte, it is closed and opened again.
    silences_before_reopening: ClassVar[int]

    def __str__(self) -> str:
        return self.address

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def key(self) -> str:
        return str(self).lower()

    async def addresses(self) -> list[str]:
        try:
            async with asyncio.timeout(_LOOK_UP_TIMEOUT):
                found = await in_thread(
                    lambda: socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
                )
        except (OSError, UnicodeError):
            raise LineDown(
                f"cannot find the host {self.host!r}; check its spelling, or use its IP address"
            ) from None
        return [str(address) for *_, (address, *_) in found]
