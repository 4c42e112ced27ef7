"""How far a counter can rise in a given time.

A 5 kW inverter was last read 5 minutes ago. With the headroom, and the time by which its counter
may lag, it can have made 2 * 5 kW * 10 minutes, which is 1,667 Wh. A larger rise is a leap.
"""

import math
from collections.abc import Iterable

from sunwire.schema.fields import Field

# This stands in for a rating that is not known. A larger device shows its size by its power.
UNKNOWN_RATING = 50_000  # W
WATT_HOURS = {"Wh": 1, "kWh": 1_000, "MWh": 1_000_000}

# A Pi has no clock while it is off, so the time since the last run may be unknown. A rise is then
# allowed that takes so many hours at full load: those of a sunny day, or of a month.
UNSEEN_HOURS_OF_A_RESTART = 8
UNSEEN_HOURS_OF_A_REBOOT = 240
# Over so many hours, UNKNOWN_RATING would let almost anything pass.
_USUAL_RATING = 10_000  # W
# An inverter mostly runs far below full load, so its operating hours rise that much faster.
_WORKING_HOURS_PER_FULL_LOAD_HOUR = 3

# Panels and batteries can exceed an inverter's AC rating, so this multiple of it is allowed.
_HEADROOM = 2
# A Datamanager brings its counters up to date only every few minutes.
_LAG = 300  # s
# The Fronius Interface Protocol counts with 16 bits of mantissa, so a large counter stands still
# for long, and then rises by one of these steps.
_COARSE_STEPS = (100, 1_000, 10_000, 100_000)  # Wh
# One step of such a counter of hours is at most this share of its value.
_COARSEST_SHARE = 1 / 5000


def can_follow(
    last: float, sample: float, field: Field, power: float | None, seconds: float
) -> bool:
    """Whether a device of this power can have taken a counter from `last` to `sample` in time."""
    rise = sample - last
    if rise <= 0:
        return rise == 0
    hours = (seconds + _LAG) / 3600
    if field.unit == "h":
        # A counter of whole hours can tick over at any moment, and a coarse one by a whole step.
        return rise <= _HEADROOM * hours + 1 + sample * _COARSEST_SHARE
    if field.unit not in WATT_HOURS:
        return True  # Nothing tells how fast it may rise.
    scale = WATT_HOURS[field.unit]
    is_within_power = rise * scale <= _HEADROOM * (power or UNKNOWN_RATING) * hours
    return is_within_power or _is_one_coarse_step(rise * scale, sample * scale)


def can_follow_unseen(
    last: float, sample: float, field: Field, power: float | None, full_load_hours: float
) -> bool:
    """Like `can_follow`, across a gap whose length no clock tells."""
    hours = full_load_hours
    if field.unit == "h":
        hours *= _WORKING_HOURS_PER_FULL_LOAD_HOUR
    # These hours are generous already, so the headroom is taken out again.
    return can_follow(last, sample, field, power or _USUAL_RATING, 3600 * hours / _HEADROOM)


def known_power(rating: float | None, powers: Iterable[float | None]) -> float | None:
    """The most that a device is known to handle: its rating, or what it reports if that is more."""
    reported = max((abs(each) for each in powers if each), default=0)
    if rating:
        return max(rating, reported)
    return reported if reported > UNKNOWN_RATING else None


def _is_one_coarse_step(rise: float, value: float) -> bool:
    return rise in _COARSE_STEPS and math.fmod(value, rise) == 0
