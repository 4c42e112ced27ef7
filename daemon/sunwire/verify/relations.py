"""Which of a device's values have to agree at any one time, and how closely."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from itertools import accumulate
from statistics import fmean, pstdev

from sunwire.schema.device import INVERTERS
from sunwire.verify.checks import REVERSED, Fault
from sunwire.verify.trace import Trace

Row = Sequence[float]  # The values of a relation's keys at one time.

BY_DAY = "by day, with some sun"
WITH_FLOW = "while a few hundred watts flow"

# A meter or an inverter is only this exact.
_NOISE = 60  # W
_CURRENT_STEP = 0.15  # A; most give tenths, and some cut the rest off
# An inverter loses up to a tenth. Its own needs come on top, and weigh most at low power.
_LOSSES = 0.12
_MOST_OWN_NEEDS = 120  # W, and a hundredth of its rating
_USUAL_OWN_NEEDS = 200  # W, where the rating is unknown
_USUAL_RATING = 15_000  # W


class Gap(Flag):
    """What may flow without being measured, so that the parts differ from their whole."""

    NONE = 0
    MORE = auto()  # The parts come to more.
    LESS = auto()


@dataclass(frozen=True)
class Relation:
    """`whole` is the sum of `parts`, or their product."""

    name: str
    whole: str
    parts: Sequence[str]
    is_product: bool = False
    # The parts may come to this much more or less: watts, and a share of the largest power.
    more: tuple[float, float] = (_NOISE, 0.08)
    less: tuple[float, float] = (_NOISE, 0.08)
    # From this share on, they differ by more than any other way of counting would explain.
    gross: float = 0.25
    gap: Gap = Gap.NONE
    widest_gap: float = math.inf  # W
    excuse: str = ""  # What it is that may flow without being measured.
    when: str = WITH_FLOW  # The time at which it can be judged.

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.parts, self.whole)

    def total(self, row: Row) -> float:
        """Of the parts."""
        return row[0] * row[1] if self.is_product else sum(row[:-1])

    def sides(self, rows: Sequence[Row]) -> tuple[list[float], list[float]]:
        """The parts' total in each row, and the whole in each."""
        return [*map(self.total, rows)], [row[-1] for row in rows]

    def difference(self, row: Row) -> float:
        return self.total(row) - row[-1]

    def largest(self, row: Row) -> float:
        return max(self.total(row), row[-1]) if self.is_product else max(map(abs, row))

    def band(self, row: Row) -> tuple[float, float]:
        """The differences that are no contradiction."""
        largest = self.largest(row)
        rounding = _CURRENT_STEP * row[0] if self.is_product else 0
        less, more = (watts + share * largest + rounding for watts, share in (self.less, self.more))
        return -less, more

    def excess(self, row: Row) -> float:
        """By how much the difference is beyond the band. It is 0 if the row fits."""
        difference = self.difference(row)
        least, most = self.band(row)
        return difference - min(max(difference, least), most)

    def is_busy(self, row: Row) -> bool:
        """Whether so much flows that losses and rounding cannot be most of it."""
        return self.largest(row) > 2 * self.band(row)[1]

    def mended(self, row: Row, fault: Fault) -> Row:
        values = [*row]
        values[self.keys.index(fault.key)] *= fault.factor
        return values

    def tests(self, key: str, rows: Sequence[Row], times: float) -> bool:
        """Whether so many of these fitting rows would not fit with another scale or sign."""
        faults = [Fault(key, each) for each in (10, 0.1, *(() if self.is_product else [REVERSED]))]
        counts = accumulate(all(self.excess(self.mended(row, it)) for it in faults) for row in rows)
        return any(count >= times for count in counts)

    def lies_apart(self, rows: Sequence[Row], spreads: float) -> bool:
        """Whether the two sides differ on the whole by so many times what they vary by.

        Values that are merely of different instants do not.
        """
        return abs(fmean(map(self.excess, rows))) > spreads * max(map(pstdev, self.sides(rows)))

    def may_hide(self, excess: float) -> bool:
        return (Gap.MORE if excess > 0 else Gap.LESS) in self.gap


def relations_of(trace: Trace) -> Iterator[Relation]:
    if trace.identity.kind in INVERTERS and trace.has("ac_power"):
        yield from _balance(trace)
    phases = trace.matching(r"ac_power_l\d")
    if phases and trace.has("ac_power"):
        # Some three-phase units tell the power of only one phase.
        gap = Gap.NONE if len(phases) == 3 else Gap.MORE | Gap.LESS
        yield Relation("phases", "ac_power", phases, gap=gap, excuse="a phase that is not read")
    strings = trace.matching(r"pv\d+_power")
    if strings and trace.has("pv_power"):
        excuse = "a string that is not read"
        yield Relation("strings", "pv_power", strings, gap=Gap.LESS, excuse=excuse, when=BY_DAY)
    yield from _products(trace, strings, phases)


def _balance(trace: Trace) -> Iterator[Relation]:
    sources = [key for key in ("pv_power", "battery_power") if trace.has(key)]
    if not sources or (trace.has_battery and len(sources) == 1 and trace.has("dc_power")):
        sources = ["dc_power"]
    if not trace.has(*sources):
        return
    rating = trace.identity.rated_power
    own_needs = min(_MOST_OWN_NEEDS, rating / 20) + rating / 100 if rating else _USUAL_OWN_NEEDS
    is_hybrid = trace.has_battery
    yield Relation(
        "balance",
        "ac_power",
        sources,
        more=(own_needs, _LOSSES),
        less=(_NOISE, 0.05),
        gap=Gap.MORE | Gap.LESS if is_hybrid else Gap.NONE,
        widest_gap=rating or _USUAL_RATING,
        excuse="a backup or generator port",
        when="by day, or with the battery working" if is_hybrid else BY_DAY,
    )


def _products(trace: Trace, strings: list[str], phases: list[str]) -> Iterator[Relation]:
    has_currents = any(trace.has(key.replace("power", "current")) for key in phases)
    # A hybrid may measure its current on the other side of its backup port.
    ac_gap = Gap.MORE | Gap.LESS if trace.has_battery else Gap.MORE
    for whole in (*(phases if has_currents else ["ac_power"]), *strings, "dc_power"):
        parts = [whole.replace("power", each) for each in ("voltage", "current")]
        is_ac = whole.startswith("ac")
        if trace.has(whole, *parts):
            yield Relation(
                "voltage_and_current",
                whole,
                parts,
                is_product=True,
                more=(20, 0.15),
                less=(20, 0.15),
                # A current may be that of one of three phases, or of one of two strings.
                gross=0.6,
                gap=ac_gap if is_ac else Gap.NONE,
                excuse="reactive current, or a current that takes another way",
                when=WITH_FLOW if is_ac else BY_DAY,
            )
