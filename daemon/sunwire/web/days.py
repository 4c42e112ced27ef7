"""The history as the page draws it: one day's curve, and each day's totals.

Days and times are those of the machine's clock, like the site's `_today` counters and the schedule.
"""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from itertools import groupby

from sunwire.schema.fields import Values
from sunwire.web.flows import TODAY
from sunwire.web.history import History
from sunwire.web.history_file import Minute

_DAYS = 8  # Today, and the seven before it.
_CURVES = ("pv_power", "load_power", "battery_power", "grid_power", "battery_soc")
# A day whose last minute is earlier than this has a total only up to there.
_END_OF_DAY = time(23, 50)


async def curve(history: History, day: date) -> Values:
    """Each series has a value or None for each minute of the clock, up to the last on record."""
    minutes = await history.between(_first_minute(day), _first_minute(day + timedelta(1)))
    # When summer time ends, the repeated hour takes the place of the first.
    by_clock = {(at := _local(each)).hour * 60 + at.minute: each for each in minutes}
    slots = [by_clock.get(number) for number in range(max(by_clock, default=-1) + 1)]
    series = {key: [each and getattr(each, key) for each in slots] for key in _CURVES}
    known = {key: values for key, values in series.items() if {*values} - {None}}
    return {"day": day, "series": known}


async def week(history: History) -> Values:
    today = date.today()
    days = [today - timedelta(back) for back in reversed(range(_DAYS))]
    minutes = await history.between(_first_minute(days[0]), _first_minute(today + timedelta(1)))
    by_day = {day: [*its] for day, its in groupby(minutes, lambda each: _local(each).date())}
    return {"days": [{"day": day} | _totals(by_day.get(day, [])) for day in days]}


def _totals(minutes: Sequence[Minute]) -> Values:
    """The site's counters, since they also have what was made while sunwire was away."""
    counted = [each for each in minutes if any(getattr(each, key) is not None for key in TODAY)]
    if counted:
        last = counted[-1]
        until = _local(last).time()
        totals = {key: getattr(last, key) for key in TODAY if getattr(last, key) is not None}
        return totals | {"until": f"{until:%H:%M}" if until < _END_OF_DAY else None}
    powers = [each.pv_power for each in minutes if each.pv_power is not None]
    return {"pv_energy_today": round(sum(powers) / 60), "is_from_curve": True} if powers else {}


def _first_minute(day: date) -> int:
    return int(datetime.combine(day, time()).timestamp() // 60)


def _local(each: Minute) -> datetime:
    return datetime.fromtimestamp(each.minute * 60)
