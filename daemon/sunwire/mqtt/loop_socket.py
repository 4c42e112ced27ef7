"""A connection's socket, as the event loop watches it on paho's behalf."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import Any


class LoopSocket:
    def __init__(self, opened: Any, on_readable: Callable[[], None]) -> None:
        self.is_full = False
        self._socket = opened
        self._descriptor = self._socket.fileno()  # A closed socket no longer tells it.
        self._loop = asyncio.get_running_loop()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(self._descriptor, on_readable)

    def has_decrypted_bytes(self) -> bool:
        """What TLS has already decrypted does not make the socket readable again."""
        return isinstance(self._socket, ssl.SSLSocket) and self._socket.pending() > 0

    def set_full(self, is_full: bool, on_writable: Callable[[], None]) -> None:
        if is_full == self.is_full:
            return
        self.is_full = is_full
        if is_full:
            self._loop.add_writer(self._descriptor, on_writable)
        else:
            self._loop.remove_writer(self._descriptor)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._loop.remove_writer(self._descriptor)
        self._socket.close()
