"""Finding a SolarEdge's batteries, and polling them in step with its DC power.

The panels' power is the DC power less the batteries', and the two come in different requests. If a
kettle is switched on between them at night, the difference looks like 2 kW of sun. So the DC power
is read before and after the batteries, and they are only subtracted from one that has held.
"""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from sunwire.drivers.modbus_client import ModbusClient
from sunwire.drivers.sunspec.probing import Prober
from sunwire.drivers.sunspec.section import Points
from sunwire.drivers.sunspec.silences import Silences
from sunwire.drivers.sunspec.solaredge import keys, registers
from sunwire.drivers.sunspec.solaredge.registers import MEASUREMENTS, POWER, SLOTS, Sample, in_slot
from sunwire.drivers.sunspec.unit import INVERTER_MODELS, Unit
from sunwire.schema.errors import NotNow, Refused
from sunwire.schema.fields import Values

_ATTEMPTS = 3
# The DC power has held if it has moved by no more than these watts, or this share of the sun's.
_STEADY_WATTS = 50
_STEADY_SHARE = 0.05


@dataclass
class _Battery:
    slot: int
    rated_energy: float | None = None
    has_holes: bool = False  # Its measurements are refused as a whole, and given one by one.


class Poll(NamedTuple):
    points: Points
    samples: list[Sample]
    is_steady: bool


class Batteries:
    """Of one unit, across its walks.

    A battery that was found is never dropped. While it restarts it looks absent, and a sum without
    it would be false.
    """

    _inverter_model: int

    def __init__(self, client: ModbusClient, silences: Silences, *, is_polled: bool) -> None:
        self._client = client
        self._silences = silences
        self._is_polled = is_polled
        self._found: dict[int, _Battery] = {}  # by slot

    @property
    def exist(self) -> bool:
        return bool(self._found)

    async def search(self, unit: Unit, prober: Prober) -> None:
        self._inverter_model = unit.first(INVERTER_MODELS) or 0
        for slot in SLOTS:
            span = in_slot(registers.RATED_ENERGY, slot)
            rating = registers.number(await prober.read(span.start, len(span)))
            if rating is not None and rating > 0:
                self._found[slot] = _Battery(slot, rating)
            elif rating == 0 and slot == SLOTS[0] and await self._works_without_rating(slot):
                self._found.setdefault(slot, _Battery(slot))
            elif prober.unanswered:
                return  # Each further slot would cost as many timeouts.

    async def poll(self, points: Points, read_points: Callable[[], Awaitable[Points]]) -> Poll:
        """`points` have just been read, and `read_points` reads them again."""
        for _ in range(_ATTEMPTS):
            before = points
            samples = [await self._sample(battery) for battery in self._batteries()]
            points = await read_points()
            if self._has_held(before, points, samples):
                return Poll(points, samples, is_steady=True)
        return Poll(points, samples, is_steady=False)

    def fill(self, poll: Poll, state: Values) -> None:
        keys.fill(state, poll.samples, [each.rated_energy for each in self._batteries()])
        if state.get("battery_power") is not None:
            dc_power = state.get("dc_power") if poll.is_steady else None
            state["pv_power"] = keys.pv_power(dc_power, state["battery_power"])

    def _batteries(self) -> list[_Battery]:
        return [self._found[slot] for slot in sorted(self._found)]

    def _has_held(self, before: Points, after: Points, samples: list[Sample]) -> bool:
        first = before[self._inverter_model].get("DCW")
        last = after[self._inverter_model].get("DCW")
        if first is None or last is None:
            return first is last
        sun = min(first, last) - sum(each.power or 0 for each in samples)
        return bool(abs(last - first) <= max(_STEADY_WATTS, _STEADY_SHARE * sun))

    async def _works_without_rating(self, slot: int) -> bool:
        """A Home Battery 400V on firmware 4.24 was reported to be rated at 0 Wh."""
        sample = await self._sample(_Battery(slot))
        return bool(sample.level and sample.voltage)

    async def _sample(self, battery: _Battery) -> Sample:
        try:
            return registers.sample(await self._read_parts(battery))
        except NotNow:
            if not self._is_polled:
                raise  # A single reading has no next poll to make up for it.
            return Sample()

    async def _read_parts(self, battery: _Battery) -> dict[range, bytes | None]:
        if not battery.has_holes:
            with contextlib.suppress(Refused):
                return _cut_up(await self._read(MEASUREMENTS, battery))
        try:
            parts = {POWER: await self._read(POWER, battery)}
        except Refused:
            return {}
        battery.has_holes = True
        for part in registers.BESIDES_POWER:
            with contextlib.suppress(Refused):
                parts[part] = await self._read(part, battery)
        return parts

    async def _read(self, part: range, battery: _Battery) -> bytes | None:
        span = in_slot(part, battery.slot)
        return await self._silences.ask(span, partial(self._client.read, span.start, len(span)))


def _cut_up(measurements: bytes | None) -> dict[range, bytes | None]:
    if measurements is None:
        return {}
    parts = (POWER, *registers.BESIDES_POWER)
    return {part: registers.cut(measurements, MEASUREMENTS, part) for part in parts}
