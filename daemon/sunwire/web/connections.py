"""How many connections the page has. Idle ones must not use up the daemon's descriptors.

A newcomer is never turned away, or whoever holds connections open would lock the owner out. It
takes the place of one that is idle, from the address that has the most.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Iterator

MOST_CONNECTIONS = 64


class Connections:
    def __init__(self) -> None:
        # Each with its address. The one that was used longest ago is first.
        self._peers: dict[asyncio.Transport, str] = {}
        self._busy: set[asyncio.Transport] = set()

    def admitting(self, make_handler: Callable[[], asyncio.Protocol]) -> asyncio.Protocol:
        """The protocol for a new connection. It is counted, and then left to its handler."""
        return _Entrance(self._admit, make_handler)

    @contextlib.contextmanager
    def in_use(self, transport: asyncio.Transport) -> Iterator[None]:
        self._busy.add(transport)
        try:
            yield
        finally:
            self._busy.discard(transport)
            if transport in self._peers:
                self._peers[transport] = self._peers.pop(transport)

    def _admit(self, transport: asyncio.Transport) -> None:
        # One that is closing has its descriptor until its peer has read all that was sent.
        self._peers = {it: peer for it, peer in self._peers.items() if _has_descriptor(it)}
        if len(self._peers) >= MOST_CONNECTIONS:
            counts = Counter(self._peers.values())
            spare = min(self._peers, key=lambda it: (-counts[self._peers[it]], it in self._busy))
            del self._peers[spare]
            spare.abort()
        peer, *_ = transport.get_extra_info("peername") or [""]
        self._peers[transport] = peer


def _has_descriptor(transport: asyncio.Transport) -> bool:
    return bool(transport.get_extra_info("socket").fileno() >= 0)


class _Entrance(asyncio.Protocol):
    def __init__(
        self,
        admit: Callable[[asyncio.Transport], None],
        make_handler: Callable[[], asyncio.Protocol],
    ) -> None:
        self._admit = admit
        self._make_handler = make_handler

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._admit(transport)
        handler = self._make_handler()
        transport.set_protocol(handler)
        handler.connection_made(transport)
