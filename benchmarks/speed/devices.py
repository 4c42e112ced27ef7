"""Devices that cost little and keep time, each in a thread or a process of its own."""

import asyncio
import os
import socket
import threading
import time
import tty
from functools import cache

from sunwire.simulator.fronius import Gen24
from sunwire.simulator.modbus import TcpBus
from sunwire.simulator.plant import Plant
from sunwire.simulator.wire import Wire


def frozen_gen24():
    unit = Gen24(Plant(clock=lambda: 0))
    unit.refresh()
    unit.refresh = lambda: None
    unit.put(max(unit.registers) + 1, [0] * 100)  # modbus4mqtt reads in whole hundreds
    return unit


class CachedBus(TcpBus):
    def __init__(self):
        super().__init__(dict.fromkeys(range(1, 11), frozen_gen24()))
        self._cached = cache(lambda rest: TcpBus.answer(self, b"\0\0" + rest)[2:])

    def answer(self, request):
        return request[:2] + self._cached(request[2:])


def serve_buses(count, pipe):
    """A process's whole job: `count` ports with ten GEN24s on each."""

    async def main():
        bus = CachedBus()
        wires = [Wire(bus) for _ in range(count)]
        for wire in wires:
            await wire.listen()
        pipe.send([wire.port for wire in wires])
        await asyncio.Event().wait()

    asyncio.run(main())


class TimedGen24:
    """Notes when each request arrives."""

    def __init__(self, latency=0):
        self.arrivals = []
        self._latency, self._bus = latency, TcpBus({1: frozen_gen24()})
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with self._server, self._server.accept()[0] as link:
            while request := link.recv(300):
                self.arrivals.append((time.perf_counter(), request[7:]))
                time.sleep(self._latency)
                link.sendall(self._bus.answer(request))


class PacedLine:
    """A pseudo-terminal on which each frame takes as long as it would on the wire."""

    def __init__(self, bus, baudrate, has_gaps):
        self.exchanges = []  # start, end, and the time that the wire itself needs
        self._bus, self._byte = bus, 10 / baudrate
        self.gap = max(3.5 * self._byte, 0.00175) if has_gaps else 0
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.path = os.ttyname(self._far)
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while request := os.read(self._near, 300):
            start = time.perf_counter()
            reply = self._bus.answer(request)
            needed = (len(request) + len(reply)) * self._byte + self.gap
            time.sleep(max(0, start + needed - time.perf_counter() - 0.001))
            while time.perf_counter() < start + needed:
                pass
            self.exchanges.append((start, time.perf_counter(), needed))
            os.write(self._near, reply)
