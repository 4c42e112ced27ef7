"""Simulated buses with the faults of real lines."""

import asyncio
import json
import os
from pathlib import Path

import pytest

from sunwire.simulator.capture import Replay, read_capture
from sunwire.simulator.wire import Wire

CAPTURES = os.environ.get("SUNWIRE_CAPTURES")
CASES = os.environ.get("SUNWIRE_CASES")


def capture_path(name):
    if not CAPTURES:
        pytest.skip("SUNWIRE_CAPTURES does not name a folder of captures")
    return Path(CAPTURES, f"{name}.json")


def case(name, kind=Replay):
    """An image from the folder of cases, with what its file says of it as `facts`."""
    if not CASES:
        pytest.skip("SUNWIRE_CASES does not name a folder of cases")
    [path] = Path(CASES).glob(f"*/{name}.json")
    unit = kind(read_capture(path))
    unit.facts = json.loads(path.read_text())
    return unit


def case_names(folder):
    return [path.stem for path in sorted(Path(CASES).glob(f"{folder}/*.json"))] if CASES else ["?"]


def capture(name, kind=Replay):
    path = capture_path(name)
    unit = kind(read_capture(path))
    unit.expected = json.loads(path.read_text())["expected"]
    return unit


class FaultyWire(Wire):
    """`fault(request, reply)` returns what is sent instead: bytes, and pauses in seconds."""

    def __init__(self, bus):
        super().__init__(bus)
        self.fault = None
        self.requests = []
        self._sending = set()

    def serve(self, request, send):
        self.requests.append(request)
        if self.fault is None:
            super().serve(request, send)
            return
        task = asyncio.create_task(self._send(self.fault(request, self.bus.answer(request)), send))
        self._sending.add(task)
        task.add_done_callback(self._sending.discard)

    async def _send(self, pieces, send):
        for piece in pieces:
            if isinstance(piece, bytes):
                send(piece)
            elif piece:
                await asyncio.sleep(piece)

    def once(self, fault, when=lambda request: True):
        def first_time(request, reply):
            if not when(request):
                return [reply]
            self.fault = None
            return fault(request, reply)

        self.fault = first_time

    def close(self):
        for task in self._sending:
            task.cancel()
        super().close()


class SlowWire(FaultyWire):
    """Each reply takes `latency()` seconds, and `is_lost()` is asked of requests and replies."""

    def __init__(self, bus):
        super().__init__(bus)
        self.latency = lambda: 0
        self.is_lost = lambda: False
        self.fault = lambda request, reply: [] if self.is_lost() else [self.latency(), reply]

    def serve(self, request, send):
        if not self.is_lost():
            super().serve(request, send)
        self.requests.clear()


def echo(request, reply):
    return [request, 0.002, reply]


def silence(request, reply):
    return []


def byte_by_byte(request, reply):
    return [piece for byte in reply or b"" for piece in (bytes([byte]), 0.0005)]
