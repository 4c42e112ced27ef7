"""Going through the unit ids on one way.

First each family asks at its usual ids, which is the breadth. As soon as an id answers anything, it
gets all probes, so that a device shows long before the last silent id has been waited for. Some
makes are silent at registers that they lack. For those, the silent ids then get each map that is
usual there, which is the depth.
"""

import asyncio
from collections.abc import Sequence

from sunwire.drivers.base import LOGGER_FRAMINGS
from sunwire.scan import probes
from sunwire.scan.events import Found, Note, Progress, Tell
from sunwire.scan.finds import Finds
from sunwire.scan.notes import Notes
from sunwire.scan.prober import Effort, Prober
from sunwire.scan.probes import Probe
from sunwire.scan.scope import Scope
from sunwire.schema.fields import Values

_ALL_UNITS = range(1, 248)
_BUDGET = 15  # s; after so long in breadth, no unlikely unit id is tried any more
_IMPROBABLE_UNIT = 213
# Every map at each of 247 named ids takes an hour. So that is only for when nothing has been found.
_MOST_NAMED_IN_DEPTH = 8


class Sweep:
    """It remembers what it has tried, so it can be run again with further probes."""

    def __init__(
        self, prober: Prober, scope: Scope, finds: Finds, notes: Notes, tell: Tell
    ) -> None:
        self.prober = prober
        self._framing = prober.way.framing
        self._scope = scope
        self._finds = finds
        self._notes = notes
        self._tell = tell
        self._settled: set[int] = set()  # At these ids, nothing more is to be found.
        self._is_over = False  # Nothing more is to be found at any id.
        self._now = asyncio.get_running_loop().time

    def has_settled(self, unit: int) -> bool:
        return self._is_over or unit in self._settled

    async def in_breadth(self, of_way: Sequence[Probe]) -> None:
        prober = self.prober
        for probe in of_way:
            if probe.family.discover and not prober.is_heard:
                await self.ask_the_line(probe)
        by_unit = _by_unit(of_way)
        if self._framing == "tcp" and not prober.is_heard:
            # It may be a device that ignores a new connection at first.
            prober.line.connect_wait = max(each.connect_wait for each in by_unit)
        for unit in [*prober.answering]:
            await self._visit(unit, [], by_unit)
        await self._at_silent_ids(self._loggers_makes(by_unit), by_unit)
        give_up_at = self._now() + _BUDGET
        await self._at_likely_ids(by_unit)
        if self._framing == "tcp" and prober.is_heard and not self._scope.units:
            await self._at_unlikely_ids(by_unit, give_up_at)

    async def in_depth(self, of_way: Sequence[Probe]) -> None:
        by_unit = _by_unit(of_way)
        await self._at_silent_ids(by_unit, by_unit)
        if self._framing in LOGGER_FRAMINGS and not self._finds:
            own = self._loggers_makes(by_unit)
            for unit in probes.likely_units(own):
                await self._repeat_unanswered(unit, own)  # Their one try may have been lost.

    def _loggers_makes(self, of_way: Sequence[Probe]) -> list[Probe]:
        logger = probes.logger_of(self.prober.way)
        return [each for each in of_way if logger and each.logger == logger]

    async def ask_the_line(self, probe: Probe, timeout: float | None = None) -> None:
        present = await self.prober.discover(probe, timeout)
        for unit, options in present:
            is_wanted = not self._scope.units or unit in self._scope.units
            if is_wanted and (
                found := await self.prober.identify(probe, unit, Effort.HASTY, options)
            ):
                self._finds.add(found[0])
        self._is_over |= self.prober.is_heard  # A line has one protocol.

    async def _at_likely_ids(self, of_way: Sequence[Probe]) -> None:
        """One map stands for all of them, at the ids that no other family has asked."""
        families = [each for each in of_way if not each.is_map]
        maps = [each for each in of_way if each.is_map]
        # A unit that answers, and is no device, may be a part of one, as a Sigenergy's unit 1 is.
        has_stranger = bool(self.prober.answering) and not self._finds
        in_order = [*maps, *families] if has_stranger else [*families, *maps]
        asks = [(unit, probe) for probe in in_order for unit in probe.units]
        for done, (unit, probe) in enumerate(asks):
            is_repeat = probe.is_map and self.prober.has_tried(unit)
            if probes.can_ask(probe, unit, self._framing) and not is_repeat:
                self._tell(Progress(f"unit {unit}", done, len(asks)))
                await self._visit(unit, self._worth_trying([probe]), of_way)

    async def _at_silent_ids(self, openers: Sequence[Probe], of_way: Sequence[Probe]) -> None:
        units = probes.likely_units(openers)
        for done, unit in enumerate(units):
            if self._finds and not self._may_hide_another():
                return
            self._tell(Progress(f"unit {unit}", done, len(units)))
            for probe in self._worth_trying(probes.usual_at(unit, openers, self._framing)):
                if self._is_untried(unit, probe) and unit not in self.prober.answering:
                    if not self._finds:
                        await self.prober.boot_guard.wait_out_boot(unit)
                    await self._visit(unit, [probe], of_way)

    def _may_hide_another(self) -> bool:
        """Whether silent ids are still worth each map, now that a device is found."""
        if self._scope.units:
            return len(self._scope.units) <= _MOST_NAMED_IN_DEPTH
        lacks_inverter = all(each.identity.kind == "meter" for each in self._finds)
        return self._framing == "rtu" or self.prober.has_gateway or lacks_inverter

    async def _at_unlikely_ids(self, of_way: Sequence[Probe], give_up_at: float) -> None:
        """A gateway refuses an absent unit at once, so there all the ids are worth a try."""
        opener = next((each for each in of_way if each.fits_any_make), of_way[0])
        for unit in _ALL_UNITS:
            if self._is_over:
                return
            if not self._is_untried(unit, opener):
                continue
            if self._now() > give_up_at:
                self._tell(Note(f"Unit ids from {unit} on were not all tried; name any of those."))
                return
            self._tell(Progress(f"unit {unit}", unit, len(_ALL_UNITS)))
            began_at, finds_before = self._now(), len(self._finds)
            await self._visit(unit, [opener], of_way)
            if len(self._finds) > finds_before:
                # A slow make, such as a SolaX, must not use up the time of the next unit.
                give_up_at += self._now() - began_at

    def _worth_trying(self, openers: Sequence[Probe]) -> Sequence[Probe]:
        """An RTU line is often shared by several makes. Over a network, silence costs more."""
        if self._framing == "rtu" or self._scope.units:
            return openers
        if self._finds:
            found = {each.driver for each in self._finds}
            return [each for each in openers if each.fits_any_make or each.driver in found]
        if self.prober.is_heard or self._scope.drivers:
            return openers
        return [each for each in openers if each.fits_any_make or each.is_map]

    async def _visit(self, unit: int, openers: Sequence[Probe], of_way: Sequence[Probe]) -> None:
        """Devices of a kind have neighbouring ids, so after a find the following id is next."""
        while probe := await self._identify(unit, openers, of_way):
            unit += 1
            openers = [probe]
            if self._scope.units or not probes.can_ask(probe, unit, self._framing):
                return

    async def _identify(
        self, unit: int, openers: Sequence[Probe], of_way: Sequence[Probe]
    ) -> Probe | None:
        """Returns the probe that has found a device there."""
        for probe in openers:
            if unit in self.prober.answering or self.prober.boot_guard.forbids(unit):
                break
            if self._is_untried(unit, probe) and await self._try(probe, unit, Effort.HASTY):
                return probe
        if unit not in self.prober.answering:
            return None
        likeliest = probes.likeliest_at(unit, of_way, self._framing)
        for probe in likeliest:
            if self._is_untried(unit, probe) and await self._try(probe, unit, Effort.HASTY):
                return probe
        return await self._repeat_unanswered(unit, likeliest)

    def _is_untried(self, unit: int, probe: Probe) -> bool:
        """Whether this try could still find something."""
        return not (self.has_settled(unit) or (unit, probe) in self.prober.tried)

    async def _repeat_unanswered(self, unit: int, candidates: Sequence[Probe]) -> Probe | None:
        for probe in candidates:
            was_unanswered = (unit, probe) in self.prober.unanswered
            if was_unanswered and await self._try(probe, unit, Effort.CAREFUL):
                return probe
        return None

    async def _try(self, probe: Probe, unit: int, effort: Effort) -> bool:
        """Whether a new device is there. Further devices at its unit id are taken too."""
        if self.has_settled(unit):
            return False
        identified = await self.prober.identify(probe, unit, effort, {})
        if identified is None:
            return False
        found, driver = identified
        self._settled.add(unit)
        self._notes.forget_miss(unit)
        if await self._answers_to_any_id(probe, found):
            self._is_over = True
            return False
        if twin := self._finds.twin_of(found):
            if not await self._is_better(found, twin):
                self._finds.note_other_unit(twin, unit)
                return False
            self._finds.withdraw(twin.unit)
            found = found._replace(other_unit=twin.unit)
        self._finds.add(found)
        await self._add_siblings(probe, unit, driver.siblings())
        # A logger is plugged into one inverter, unless the owner names several.
        is_behind_logger = self._framing in LOGGER_FRAMINGS and probe.is_map
        self._is_over |= is_behind_logger and not self._scope.units
        return True

    async def _add_siblings(self, probe: Probe, unit: int, siblings: list[Values]) -> None:
        for options in siblings:
            if identified := await self.prober.identify(probe, unit, Effort.CAREFUL, options):
                self._finds.add(identified[0])

    async def _answers_to_any_id(self, probe: Probe, found: Found) -> bool:
        """On a network, a device may. Without a serial number, it takes a third id to show that."""
        if self._framing not in ("tcp", "goodwe_udp") or not self._finds.has_lookalike(found):
            return False
        if found.identity.serial_number:
            return True
        third = await self.prober.identify(probe, _IMPROBABLE_UNIT, Effort.HASTY, {})
        return third is not None and third[0].identity == found.identity

    async def _is_better(self, found: Found, twin: Found) -> bool:
        """The way that shows more of the battery is, or else SunSpec for its controls."""
        merit, twins_merit = [
            (await self.prober.battery_keys(each), "map" not in each.options)
            for each in (found, twin)
        ]
        return merit > twins_merit


def _by_unit(of_way: Sequence[Probe]) -> list[Probe]:
    """Without the families whose line is asked as a whole."""
    return [each for each in of_way if not each.family.discover]
