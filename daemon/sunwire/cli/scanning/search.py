"""Probing one target for devices. Nothing here writes."""

import asyncio
import sys
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sunwire import drivers
from sunwire.cli.scanning.notes import Notes
from sunwire.cli.scanning.units import (
    UnitQueue,
    candidates_by_unit,
    is_ethernet_stick,
    likeliest_first,
)
from sunwire.drivers.base import LOGGER_FRAMINGS, Candidate, Driver, Family, Framing, Link, Purpose
from sunwire.line.line import Line, Port
from sunwire.line.serial import SerialPort
from sunwire.protocol.modbus import GATEWAY_TIMEOUT, NO_PATH
from sunwire.schema.device import Identity
from sunwire.schema.errors import DeviceError, ErrorReply, LineDown, NoAnswer, NotNow
from sunwire.schema.fields import Values

_FIRST_TCP_TIMEOUT = 10  # s; a Datamanager can take so long
_TCP_TIMEOUT = 2  # s
_BUDGET = 15  # s; unlikely unit ids are tried only for so long
_MOST_SILENCES = 2  # A booting SolarInvert must not be addressed more often.
# A Solarman takes two seconds to say that its inverter lacks a register. So each map gets one try,
# and then the logger's own makes get some more, in case that was bad luck.
_SECOND_ROUND_TRIES = 3
_TRIES_AT_FURTHER_UNITS = 2  # Behind a logger, there is seldom more than one.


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
        self.notes = Notes()
        self._units = units
        self._timeout = timeout
        self._progress = progress
        self._trace = trace
        self._is_quiet = is_quiet
        self._silences: Counter[tuple[Port, Framing, int]] = Counter()
        self._answering: Sweep | None = None  # the first sweep that got a well-formed reply
        self._strangers: dict[int, None] = {}  # units that answer, but were not recognised
        self._done: set[Sweep] = set()
        self._ignores_unit_id = False
        self._now = asyncio.get_running_loop().time

    @property
    def has_answered(self) -> bool:
        return self._answering is not None

    async def run(self, sweeps: list[Sweep]) -> None:
        """Each sweep as planned; then each family at the speed at which something answered."""
        for sweep in sweeps:
            if not self.found and self._may_be_there(sweep):
                await self._sweep(sweep)
        for sweep in sweeps:
            known = self.found[0].sweep if self.found else self._answering
            if known and self._may_find_more(sweep, known):
                await self._sweep(sweep._replace(port=known.port))

    def _may_find_more(self, sweep: Sweep, known: Sweep) -> bool:
        """Families can share an RTU line. Over TCP, only unrecognised units are left to try."""
        if not self._may_be_there(sweep):
            return False
        if known.framing == "rtu":
            return True
        if known.framing in LOGGER_FRAMINGS:
            return False  # A logger has one inverter.
        return bool(self._strangers and drivers.family(sweep.driver).candidates)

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
        if sweep.framing in LOGGER_FRAMINGS:
            line.taps.append(lambda data: self.notes.add_logger(sweep.framing))
        try:
            if family.discover:
                await self._ask_the_line(sweep, family, link)
            elif family.candidates and sweep.framing == "solarman":
                await self._try_behind_solarman(sweep, family.candidates(), link)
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
        self.notes.add_interface(family.protocol)
        for unit, options in present:
            if self._units is None or unit in self._units:
                await self._probe(sweep, replace(link, unit=unit, timeout=self._timeout), options)

    async def _try_units(self, sweep: Sweep, family: Family, link: Link) -> None:
        started = self._now()
        queue = UnitQueue(family, sweep.framing, self._units)
        tried = {each.unit for each in self.found}
        self._progress.reset(len(queue.likely))
        while self._is_worth_going_on(queue):
            if not queue.likely and self._is_over_budget(started):
                first = queue.unlikely[0]
                self._say(f"Unit ids from {first} on were not all tried; name them with --units")
                return
            unit = queue.pop()
            if unit in tried or self._must_rest(sweep, unit) or self._is_long_shot(sweep, unit):
                continue
            link = self._with_timeout(link, is_first_try=not tried)
            if tried:
                link = replace(link, first_tries=_TRIES_AT_FURTHER_UNITS)
            tried.add(unit)
            self._show_progress(unit, total=len(tried) + len(queue))
            if await self._probe(sweep, replace(link, unit=unit), {}):
                queue.found_at(unit)

    def _is_worth_going_on(self, queue: UnitQueue) -> bool:
        """Unlikely ids are only for a target that answers, and that tells its ids apart."""
        if queue.likely:
            return True
        return bool(queue.unlikely) and self._answering is not None and not self._ignores_unit_id

    def _is_long_shot(self, sweep: Sweep, unit: int) -> bool:
        """Behind a logger, each absent id costs seconds. It is skipped if another has answered."""
        is_another_waiting = bool(self._strangers) and unit not in self._strangers
        return sweep.framing in LOGGER_FRAMINGS and is_another_waiting

    def _is_over_budget(self, started: float) -> bool:
        return self._now() - started > _BUDGET

    def _with_timeout(self, link: Link, *, is_first_try: bool) -> Link:
        """On RTU the family's own timeout stands, and the owner's `--timeout` does everywhere."""
        if link.framing == "rtu" or self._timeout:
            return link
        if link.framing in LOGGER_FRAMINGS:
            return replace(link, timeout=None)  # The logger's own default applies.
        return replace(link, timeout=_FIRST_TCP_TIMEOUT if is_first_try else _TCP_TIMEOUT)

    def _show_progress(self, unit: int, total: int) -> None:
        self._progress.total = total
        self._progress.set_description_str(f"unit {unit}", refresh=False)
        self._progress.update()

    async def _try_candidates(self, sweep: Sweep, candidates: list[Candidate], link: Link) -> None:
        """Each at its usual unit id and speed, and all of them at a unit that answers."""
        started = self._now()
        candidates = likeliest_first(candidates, sweep.port, sweep.framing)
        usual = self._usual_candidates(sweep, candidates)
        link = self._with_timeout(link, is_first_try=False)
        if sweep.framing == "tcp" and self._silences:
            # The device may ignore a new connection at first, and it has few tries left.
            link.line.connect_wait = max(each.connect_wait for each in candidates)
        for unit in self._in_order_of_promise(usual):
            if self._is_complete(sweep) or (unit not in usual and self._is_over_budget(started)):
                return
            self._progress.set_description_str(f"unit {unit}")
            began_at, found_before = self._now(), len(self.found)
            await self._try_at(sweep, replace(link, unit=unit), usual.get(unit, []), candidates)
            if len(self.found) > found_before:
                # A slow make, such as a SolaX, must not use up the time of the next unit.
                started += self._now() - began_at

    async def _try_behind_solarman(
        self, sweep: Sweep, candidates: list[Candidate], link: Link
    ) -> None:
        own_makes = [each for each in candidates if each.logger == "solarman"]
        others = [each for each in candidates if each not in own_makes]
        await self._try_candidates(sweep, own_makes, replace(link, first_tries=1))
        if not self.found and not self.notes.misses:
            await self._try_candidates(sweep, others, replace(link, first_tries=1))
        if not self.found:
            await self._try_candidates(
                sweep, own_makes, replace(link, first_tries=_SECOND_ROUND_TRIES)
            )

    def _is_complete(self, sweep: Sweep) -> bool:
        """A logger is plugged into one inverter, unless the owner names several."""
        is_loggers_only = sweep.framing in LOGGER_FRAMINGS and not self._units
        return self._ignores_unit_id or (is_loggers_only and bool(self.found))

    def _usual_candidates(
        self, sweep: Sweep, candidates: list[Candidate]
    ) -> dict[int, list[Candidate]]:
        """Once a device is found over TCP, only the units that have answered are still tried."""
        if sweep.framing == "tcp" and self.found:
            return {}
        return candidates_by_unit(candidates, sweep.port, sweep.framing, self._units)

    def _in_order_of_promise(self, usual: Collection[int]) -> list[int]:
        """The usual ids that have answered, the other usual ids, and then the other strangers."""
        answered = [unit for unit in usual if unit in self._strangers]
        return list(dict.fromkeys([*answered, *usual, *self._strangers]))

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
        if sweep.framing in LOGGER_FRAMINGS or is_ethernet_stick(sweep.port, sweep.framing):
            return False  # Behind a logger, a device may be silent at each register that it lacks.
        speeds = drivers.family("solarinvert").baudrates
        is_heard = not isinstance(sweep.port, SerialPort) or sweep.port.baudrate in speeds
        is_silent = self._silences[sweep.port, sweep.framing, unit] >= _MOST_SILENCES
        return is_heard and is_silent and unit not in self._strangers

    async def _probe(self, sweep: Sweep, link: Link, options: Values) -> bool:
        """Whether a new device is there. Further devices at its unit id are probed too."""
        family = drivers.family(sweep.driver)
        driver = family.create(link, family.prepare(family.options(**options), Path()))
        identity = await self._identify(sweep, link.unit, driver, options)
        if identity is None:
            return False
        if "subdevice" not in options:
            self.notes.forget_miss(link.unit)
        found = Found(sweep, link.unit, options, identity)
        if self._was_found_at_another_id(found):
            self._ignores_unit_id = True
            return False
        self.found.append(found)
        self._say(f"  unit {link.unit}: {found.description}")
        if "subdevice" not in options:
            for sibling in driver.siblings():
                await self._probe(sweep, replace(link, first_tries=None), options | sibling)
        self._strangers.pop(link.unit, None)
        return True

    async def _identify(
        self, sweep: Sweep, unit: int, driver: Driver, options: Values
    ) -> Identity | None:
        """Also notes what the attempt has shown of the line and of the unit."""
        identity = None
        try:
            identity = await driver.identify()
        except LineDown:
            raise
        except NoAnswer as error:
            self._note_miss(unit, options, error)
            self._silences[sweep.port, sweep.framing, unit] += 1
            return None
        except DeviceError as error:
            self._note_unrecognised(sweep, unit, error)
            self._note_miss(unit, options, error)
        if self._answering is None:
            self._answering = sweep
        return identity

    def _note_unrecognised(self, sweep: Sweep, unit: int, error: DeviceError) -> None:
        is_from_gateway = isinstance(error, NotNow) and error.code in (NO_PATH, GATEWAY_TIMEOUT)
        if not is_from_gateway:
            self._strangers[unit] = None
        is_expected = isinstance(error, ErrorReply) or drivers.family(sweep.driver).candidates
        if not is_expected:
            self.notes.add_odd_reply(unit, error)

    def _note_miss(self, unit: int, options: Values, error: DeviceError) -> None:
        is_taken = any(found.unit == unit for found in self.found)
        if not is_taken or "subdevice" in options:
            self.notes.add_miss(unit, options, error)

    def _was_found_at_another_id(self, new: Found) -> bool:
        """On a network, a device may answer to every unit id. Only a serial number proves that."""
        if new.sweep.framing not in ("tcp", "goodwe_udp") or not new.identity.serial_number:
            return False
        return any(
            each.identity == new.identity and each.options == new.options for each in self.found
        )
