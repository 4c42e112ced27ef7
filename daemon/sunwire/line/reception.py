"""Picking the reply out of what a line received: echo, noise and stale frames come with it."""

from typing import Protocol

_NOISE = 2  # as many bytes before a reply are a glitch of the line driver, not a damaged echo


class Request(Protocol):
    """All that a line needs to know of a protocol."""

    frame: bytes
    reply_size: int  # the longest reply expected, for its time on the wire
    mirrored: bool  # a true reply may equal the request

    def find(self, received: bytes) -> tuple[int, int] | None:
        """Where the first whole, checked reply to this request starts and ends."""


class Echo:
    """Learns whether an adapter repeats each request, so that an echo never passes for a reply."""

    def __init__(self) -> None:
        self.present: bool | None = None

    def find_reply(self, request: Request, received: bytes) -> tuple[int, int] | None:
        skip = 0
        if not request.mirrored or self.present is not False:
            # An echo may lack its first or last byte. What is left of it is noise to `find`.
            core = request.frame[1:-1]
            if (at := received.find(core)) >= 0:
                skip = at + len(core)
        span = request.find(received[skip:])
        if span is None:
            return None
        start, end = span[0] + skip, span[1] + skip
        if received[start:end] != request.frame:
            if skip:
                self.present = True
            elif start <= _NOISE and self.present is None:
                self.present = False
        return start, end

    def doubt(self) -> None:
        """Bytes came unasked. They may be the true reply, after an echo was taken for it."""
        if self.present is False:
            self.present = None
