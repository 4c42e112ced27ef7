"""Searching one port. It has one framing and one speed, so the first way that answers is it."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import zip_longest

from sunwire.config.model import LOGGER_PORT, MODBUS_PORTS
from sunwire.drivers.base import Framing
from sunwire.drivers.modbus_client import once_reconnected
from sunwire.line.serial import SerialPort
from sunwire.line.tcp import TcpPort
from sunwire.line.udp import UdpPort
from sunwire.scan import greeting, loggers, probes
from sunwire.scan.boot_guard import BootGuard
from sunwire.scan.events import Note, Stranger, Tell, Way
from sunwire.scan.finds import Finds
from sunwire.scan.greeting import Greeting, Knock
from sunwire.scan.notes import Notes
from sunwire.scan.prober import RECONNECT_DELAYS, Prober
from sunwire.scan.probes import Probe
from sunwire.scan.scope import Scope
from sunwire.scan.sweep import Sweep
from sunwire.schema.errors import LineDown

# A Solarman turns down a first request at once. But one has also been seen to take 7 s. So it is
# asked again if nothing else has answered, and with the most patience on its own port.
_QUICK_STICK_PATIENCE = 1  # s
_STICK_PATIENCE = 2  # s
_STICK_PATIENCE_AT_ITS_PORT = 8  # s
_QUICK_LINE_PATIENCE = 0.3  # s; for a family whose line can be asked who is there
_MOST_STRANGERS = 8
_BETWEEN_CONNECTIONS = 0.1  # s; a device with only one has to notice that it is free again


class Search:
    """A search of a port raises LineDown if that cannot be opened."""

    def __init__(self, scope: Scope, tell: Tell) -> None:
        self.finds = Finds(tell)
        self.notes = Notes()
        self._scope = scope
        self._tell = tell
        self._probes = probes.within(scope)
        self._sweeps: dict[Way, Sweep] = {}

    @property
    def heard_way(self) -> Way | None:
        return next((way for way, each in self._sweeps.items() if each.prober.is_heard), None)

    @property
    def strangers(self) -> list[Stranger]:
        """Some devices answer to any unit id, so those that have answered first stand for all."""
        taken = {unit for each in self.finds for unit in (each.unit, each.other_unit)}
        found = [
            Stranger(way, unit)
            for way, sweep in self._sweeps.items()
            for unit in sweep.prober.answering
            if unit not in taken and not sweep.has_settled(unit)
        ]
        return found[:_MOST_STRANGERS]

    async def conclude(self, search: Awaitable[None]) -> LineDown | None:
        """Awaits a search, and tells what it has noticed. Returns why it has ended early."""
        failure = None
        try:
            await search
        except LineDown as error:
            failure = error
        for stranger in self.strangers:
            self._tell(stranger)
        if self.finds:
            if failure:
                self._tell(Note(f"The search ended early: {failure}"))
            for text in self.notes.misses:
                self._tell(Note(text))
        return failure

    async def serial_port(self, path: str) -> None:
        """Each probe at its usual speed, then at its others, and all at the speed that answers."""
        scope = self._scope
        # Rank 0 has the first speed of each family or map, and so on.
        passes: dict[tuple[int, str, int], list[Probe]] = {}
        for probe in self._probes:
            for rank, speed in enumerate(scope.baudrates or probe.baudrates):
                passes.setdefault((rank, probe.driver, speed), []).append(probe)
        for (_, driver, speed), of_pass in sorted(passes.items(), key=lambda each: each[0][0]):
            way = Way(SerialPort(path, speed, scope.parity, 1, scope.has_rts), "rtu")
            if self._sweep_of(way).prober.is_heard:
                of_pass = [each for each in self._probes if each.driver == driver]
            await self._sweep(way, of_pass)
            if self.finds:
                break
        if right_way := next((each.way for each in self.finds), self.heard_way):
            await self._sweep(right_way, self._probes_of(right_way))

    async def udp_port(self, port: UdpPort) -> None:
        """It has to be known to be a GoodWe dongle."""
        way = Way(port, "goodwe_udp")
        await self._sweep(way, self._probes_of(way))

    async def tcp_port(self, port: TcpPort) -> None:
        ways = self._ways_of(port)
        self._tell(Note(f"Looking for devices on {port}"))
        try:
            await self._greet(port, ways)
            # A Solarman has answered its greeting, unless the owner knows better.
            possible = [way for way in ways if way.framing != "solarman" or len(ways) == 1]
            for stage in (self._in_breadth, self._in_depth):
                for way in [self.heard_way] if self.heard_way else possible:
                    if self.heard_way in (None, way):
                        await stage(way, self._probes_of(way))
        finally:
            await self._close()

    def _ways_of(self, port: TcpPort) -> list[Way]:
        """The likeliest comes first."""
        framings: list[Framing] = ["tcp", "rtu", "solarman"]
        if self._scope.framing:
            framings = [self._scope.framing]
        elif port.port == LOGGER_PORT:
            framings = ["solarman", "tcp", "rtu"]
        elif port.port in MODBUS_PORTS:
            framings.remove("solarman")
        ways = [Way(port, each) for each in framings]
        return [way for way in ways if self._probes_of(way)]

    async def _greet(self, port: TcpPort, ways: list[Way]) -> None:
        """Each way gets its likeliest knocks before any gets its others."""
        by_way = [[(way, step) for step in self._greetings(way)] for way in ways]
        steps = [each for row in zip_longest(*by_way) for each in row if each]
        stick = Way(port, "solarman")
        if stick in ways and len(ways) > 1:
            patience = _STICK_PATIENCE_AT_ITS_PORT if port.port == LOGGER_PORT else _STICK_PATIENCE
            steps.append((stick, partial(self._greet_stick, stick, patience)))
        for number, (way, step) in enumerate(steps):
            if self.heard_way not in (None, way):
                continue
            await (once_reconnected(step, RECONNECT_DELAYS) if number else step())
            prober = self._sweep_of(way).prober
            if prober.answering or (prober.is_heard and way.framing != "tcp"):
                return
            if not prober.is_heard:
                # Bytes of another framing could leave a device's parser out of step.
                await prober.close()
                await asyncio.sleep(_BETWEEN_CONNECTIONS)

    def _greetings(self, way: Way) -> list[Callable[[], Awaitable[None]]]:
        if way.framing == "solarman":
            return [partial(self._greet_stick, way, _QUICK_STICK_PATIENCE)]
        of_way = self._probes_of(way)
        with_units = [each for each in of_way if not each.family.discover]
        first, others = greeting.batches(with_units, way.framing, self._scope.units)
        of_lines = [each for each in of_way if each.family.discover]
        return [
            partial(self._knock, way, first, of_lines),
            partial(self._knock, way, others, []),
        ]

    async def _knock(self, way: Way, knocks: list[Knock], of_lines: list[Probe]) -> None:
        sweep = self._sweep_of(way)
        await Greeting(sweep.prober, self._scope).knock(knocks)
        for probe in of_lines:
            if not sweep.prober.is_heard:
                await sweep.ask_the_line(probe, _QUICK_LINE_PATIENCE)

    async def _greet_stick(self, way: Way, patience: float) -> None:
        assert isinstance(way.port, TcpPort)
        timeout = self._scope.timeout or patience
        if await loggers.is_solarman(way.port, timeout, self._scope.trace):
            self._sweep_of(way).prober.note_logger()
            await asyncio.sleep(_BETWEEN_CONNECTIONS)

    async def _sweep(self, way: Way, of_way: Sequence[Probe]) -> None:
        try:
            await self._in_breadth(way, of_way)
            await self._in_depth(way, of_way)
        finally:
            await self._close()

    async def _in_breadth(self, way: Way, of_way: Sequence[Probe]) -> None:
        medium = way.port.settings if isinstance(way.port, SerialPort) else way.framing.upper()
        names = ", ".join(dict.fromkeys(each.driver for each in of_way))
        self._tell(Note(f"Looking for {names} on {way.port} ({medium})"))
        await self._close(but_for=way)
        await self._sweep_of(way).in_breadth(of_way)

    async def _in_depth(self, way: Way, of_way: Sequence[Probe]) -> None:
        await self._close(but_for=way)
        await self._sweep_of(way).in_depth(of_way)

    async def _close(self, but_for: Way | None = None) -> None:
        for way, sweep in self._sweeps.items():
            if way != but_for:
                await sweep.prober.close()

    def _probes_of(self, way: Way) -> list[Probe]:
        return probes.for_way(self._probes, way, self._scope)

    def _sweep_of(self, way: Way) -> Sweep:
        if way not in self._sweeps:
            prober = Prober(way, self._scope, self.notes, BootGuard(way, self._scope))
            self._sweeps[way] = Sweep(prober, self._scope, self.finds, self.notes, self._tell)
        return self._sweeps[way]
