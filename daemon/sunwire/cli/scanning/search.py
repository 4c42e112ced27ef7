"""Probing one target for devices. Nothing here writes."""

import asyncio
import sys
from collections import Counter, deque
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sunwire import drivers
from sunwire.drivers.base import Candidate, Family, Framing, Link, Purpose
from sunwire.line.line import Line, Port
from sunwire.line.serial import SerialPort
from sunwire.protocol.modbus import GATEWAY_TIMEOUT, NO_PATH
from sunwire.schema.device import Identity
from sunwire.schema.errors import DeviceError, ErrorReply, LineDown, NoAnswer, NotNow
from sunwire.schema.fields import Values

_FIRST_TCP_TIMEOUT, _TCP_TIMEOUT = 10, 2
_BUDGET = 15  # s; unlikely unit ids are tried only for so long
_MOST_SILENCES = 2  # a booting SolarInvert must not be addressed more often


class Sweep(NamedTuple):
    driver: str
    port: Port
    framing: Framing


class Found(NamedTuple):
    sweep: Sweep
    unit: int
    options: Values
    identity: Identity

    @property
    def description(self) -> str:
        identity = self.identity
        name = " ".join(filter(None, (identity.manufacturer, identity.model))) or identity.kind
        return f"{name}, serial number {identity.serial_number}" if identity.serial_number else name


class Search:
    def __init__(
        self,
        units: list[int] | None,
        timeout: float | None,
        progress: Any,
        *,
        trace: bool,
        is_quiet: bool = False,
    ) -> None:
        self.found: list[Found] = []
        self.notes: dict[str, None] = {}  # what answered without being a device
        self._units = units
        self._timeout = timeout
        self._progress = progress
        self._trace, self._is_quiet = trace, is_quiet
        self._silences: Counter[tuple[Port, Framing, int]] = Counter()
        self._answering: Sweep | None = None  # the first sweep that got a well-formed reply
        self._strangers: dict[int, None] = {}  # units that answer, but were not recognised
        self._done: set[Sweep] = set()
        self._ignores_unit_id = False
        self._now = asyncio.get_running_loop().time

    async def run(self, sweeps: list[Sweep]) -> None:
        """Each sweep as planned; then each family at the speed at which something answered."""
        for sweep in sweeps:
            if not self.found and self._may_be_there(sweep):
                await self._sweep(sweep)
        for sweep in sweeps:
            known = self.found[0].sweep if self.found else self._answering
            has_strangers = self._strangers and drivers.family(sweep.driver).candidates
            if known and (known.framing == "rtu" or has_strangers) and self._may_be_there(sweep):
                await self._sweep(sweep._replace(port=known.port))

    def _may_be_there(self, sweep: Sweep) -> bool:
        """A line has one framing and one protocol."""
        if (known := self._answering) is None:
            # One silent TCP sweep is enough, but for the library's own unit ids.
            return (
                sweep.framing == "rtu"
                or not self._done
                or bool(drivers.family(sweep.driver).candidates)
            )
        protocols = {drivers.family(each.driver).protocol for each in (sweep, known)}
        return sweep.framing == known.framing and len(protocols) == 1

    async def _sweep(self, sweep: Sweep) -> None:
        family = drivers.family(sweep.driver)
        if sweep in self._done:
            return
        self._done.add(sweep)
        line = Line(sweep.port, trace=self._trace)
        link = Link(
            line, 0, sweep.framing, self._timeout or family.scan_timeout, purpose=Purpose.SCAN
        )
        medium = (
            sweep.port.settings if isinstance(sweep.port, SerialPort) else sweep.framing.upper()
        )
        self._say(f"Looking for {sweep.driver} on {sweep.port} ({medium})")
        try:
            if family.discover:
                await self._ask_the_line(sweep, family, link)
            elif family.candidates:
                await self._try_candidates(sweep, family.candidates(), link)
            else:
                await self._try_units(sweep, family, link)
        finally:
            line.close()
            await asyncio.sleep(0)  # lets a serial port close before it is opened at another speed

    def _say(self, text: str) -> None:
        if not self._is_quiet:
            self._progress.write(text, file=sys.stderr)

    async def _ask_the_line(self, sweep: Sweep, family: Family, link: Link) -> None:
        assert family.discover
        try:
            present = await family.discover(link)
        except LineDown:
            raise
        except DeviceError:
            return
        self._answering = sweep
        self.notes[f"A {family.protocol} interface answers, but names no active device."] = None
        for unit, options in present:
            if self._units is None or unit in self._units:
                await self._probe(sweep, replace(link, unit=unit, timeout=self._timeout), options)

    async def _try_units(self, sweep: Sweep, family: Family, link: Link) -> None:
        is_tcp, started = sweep.framing == "tcp", self._now()
        usable = [each for each in family.units if each or is_tcp]  # on RTU, 0 is a broadcast
        queue = deque(unit for unit in self._units or family.likely_units if unit in usable)
        # A gateway refuses an absent unit at once, so there all the others are worth a try.
        unlikely = deque(range(1, 248) if is_tcp and not self._units else ())
        tried = {each.unit for each in self.found}
        self._progress.reset(len(queue))
        while queue or (unlikely and self._answering and not self._ignores_unit_id):
            if not queue and self._now() - started > _BUDGET:
                self._say(
                    f"Unit ids from {unlikely[0]} on were not all tried; name them with --units"
                )
                return
            unit = (queue or unlikely).popleft()
            if unit in tried or self._must_rest(sweep, unit):
                continue
            if is_tcp and not self._timeout:
                link = replace(link, timeout=_TCP_TIMEOUT if tried else _FIRST_TCP_TIMEOUT)
            tried.add(unit)
            self._progress.total = len(tried) + len(queue) + len(unlikely)
            self._progress.set_description_str(f"unit {unit}", refresh=False)
            self._progress.update()
            is_there = await self._probe(sweep, replace(link, unit=unit), {})
            if is_there and not self._units and unit + 1 in usable:
                queue.appendleft(unit + 1)  # devices of a kind have neighbouring ids

    async def _try_candidates(self, sweep: Sweep, candidates: list[Candidate], link: Link) -> None:
        """Each at its usual unit id and speed, and all of them at a unit that answers."""
        is_tcp, started = sweep.framing == "tcp", self._now()
        speed = sweep.port.baudrate if isinstance(sweep.port, SerialPort) else None
        usual: dict[int, list[Candidate]] = {}
        for each in candidates if not (is_tcp and self.found) else ():
            for unit in self._units or dict.fromkeys([each.unit, each.unit or 1]):
                if (unit or is_tcp) and (self._units or speed in (None, each.baudrate)):
                    usual.setdefault(unit, []).append(each)
        if is_tcp and not self._timeout:
            link = replace(link, timeout=_TCP_TIMEOUT)
        if is_tcp and self._silences:  # it may ignore a new connection, and has few tries left
            link.line.connect_wait = max(each.connect_wait for each in candidates)
        queue = [*sorted(usual, key=lambda unit: unit not in self._strangers), *self._strangers]
        for unit in dict.fromkeys(queue):
            if self._ignores_unit_id or (unit not in usual and self._now() - started > _BUDGET):
                return
            self._progress.set_description_str(f"unit {unit}")
            await self._try_at(sweep, replace(link, unit=unit), usual.get(unit, []), candidates)

    async def _try_at(
        self, sweep: Sweep, link: Link, usual: list[Candidate], others: list[Candidate]
    ) -> None:
        for each in [*usual, *(each for each in others if each not in usual)]:
            is_taken = any(found.unit == link.unit for found in self.found)
            if is_taken or self._ignores_unit_id or self._must_rest(sweep, link.unit):
                return
            if each in usual or link.unit in self._strangers:
                await self._probe(sweep, replace(link, pause=each.pause), each.options)

    def _must_rest(self, sweep: Sweep, unit: int) -> bool:
        """Whether this may be a booting SolarInvert. At another speed, one hears nothing."""
        speeds = drivers.family("solarinvert").baudrates
        is_heard = not isinstance(sweep.port, SerialPort) or sweep.port.baudrate in speeds
        is_silent = self._silences[sweep.port, sweep.framing, unit] >= _MOST_SILENCES
        return is_heard and is_silent and unit not in self._strangers

    async def _probe(self, sweep: Sweep, link: Link, options: Values) -> bool:
        family = drivers.family(sweep.driver)
        driver = family.create(link, family.prepare(family.options(**options), Path()))
        try:
            identity = await driver.identify()
        except LineDown:
            raise
        except NoAnswer:
            self._silences[sweep.port, sweep.framing, link.unit] += 1
            return False
        except DeviceError as error:
            self._answering = self._answering or sweep
            if not (isinstance(error, NotNow) and error.code in (NO_PATH, GATEWAY_TIMEOUT)):
                self._strangers[link.unit] = None
            if not (isinstance(error, ErrorReply) or family.candidates) and len(self.notes) < 3:
                self.notes[f"Unit {link.unit}: {error}."] = None
            return False
        self._answering = self._answering or sweep
        found = Found(sweep, link.unit, options, identity)
        twins = (
            each for each in self.found if (each.identity, each.options) == (identity, options)
        )
        if sweep.framing == "tcp" and identity.serial_number and next(twins, None):
            self._ignores_unit_id = True
            return False
        self.found.append(found)
        self._say(f"  unit {link.unit}: {found.description}")
        for sibling in () if "subdevice" in options else driver.siblings():
            await self._probe(sweep, link, options | sibling)
        self._strangers.pop(link.unit, None)
        return True
