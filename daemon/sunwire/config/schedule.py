"""The `[schedule.*]` tables."""

import re
from datetime import time
from typing import Annotated, Any

from msgspec import Meta, Struct, field

from sunwire.config.devices import ID, for_any_device
from sunwire.config.model import SCHEDULE, SITE, DeviceConfig, Entry, SiteConfig, Text
from sunwire.schema.controls import CONTROLS, SETPOINT, Form
from sunwire.schema.errors import Rejected
from sunwire.tomlfile.checking import Checker, suggestion

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_EVERY_DAY = tuple(range(len(DAYS)))
_DAY_SETS = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}
_SHORTEST_DAY_NAME = 2  # letters
_TIME = re.compile(r"(?P<hour>[01]?\d|2[0-3])[:.](?P<minute>[0-5]\d)(:(?P<second>[0-5]\d))?", re.A)
_MOST_ENTRIES = 100
_EXAMPLE = "such as { battery_power_setpoint = -3000 }"


class EntryTable(Struct, frozen=True):
    device: Text
    start: Any = field(default=None, name="from")
    end: Any = field(default=None, name="to")
    days: Any = None
    settings: Any = field(default=None, name="set")
    until_soc: Annotated[float, Meta(ge=0, le=100)] | None = None


def load_schedule(
    checker: Checker,
    tables: Any,
    devices: dict[str, DeviceConfig],
    ids: list[str],
    site: SiteConfig | None,
) -> tuple[Entry, ...]:
    if not isinstance(tables, dict) or not all(isinstance(it, dict) for it in tables.values()):
        checker.note(SCHEDULE, "needs a table with an id for each entry, such as [schedule.night]")
        return ()
    if len(tables) > _MOST_ENTRIES:
        checker.note(SCHEDULE, f"has over {_MOST_ENTRIES} entries; join some with `days`")
        return ()
    if tables and SCHEDULE in map(str.lower, ids):
        checker.note(f"devices.{SCHEDULE}", "the schedule's switches take this id; choose another")
    entries = []
    for entry_id, table in tables.items():
        if not ID.fullmatch(entry_id):
            checker.note(f"{SCHEDULE}.{entry_id!r}", "an id has only letters, digits, _ and -")
        elif entry := load_entry(checker, entry_id, table):
            _check_device(checker, entry, devices, ids, site)
            entries.append(entry)
    return tuple(entries)


def load_entry(checker: Checker, entry_id: str, raw: Any) -> Entry | None:
    where = f"{SCHEDULE}.{entry_id}"
    given = checker.lowered(where, raw)
    if given.pop("enabled", None) is not None:
        cure = f"to turn it off, run: sunwire set {SCHEDULE} {entry_id}_enabled OFF"
        checker.note(f"{where}.enabled", f"is a switch, and no key; {cure}")
    for name in given.keys() & CONTROLS.keys():
        checker.note(f"{where}.{name}", f"put it inside `set`, {_EXAMPLE}")
        del given[name]
    table = checker.convert(where, given, EntryTable)
    if table is None:
        return None
    start = _time(checker, f"{where}.from", table.start)
    end = _time(checker, f"{where}.to", table.end)
    days = _days(checker, f"{where}.days", table.days)
    settings = _settings(checker, f"{where}.set", table.settings)
    if table.until_soc is not None and settings and not settings.get(SETPOINT):
        checker.note(f"{where}.until_soc", f"goes with a {SETPOINT} that charges or discharges")
    return Entry(entry_id, table.device, start, end, days, settings, table.until_soc)


def _time(checker: Checker, where: str, given: Any) -> time:
    """TOML has a time of its own, which is written without quotes."""
    if isinstance(given, time):
        return given
    text = given.strip() if isinstance(given, str) else ""
    if text == "24:00":
        return time()
    if parts := _TIME.fullmatch(text):
        return time(int(parts["hour"]), int(parts["minute"]), int(parts["second"] or 0))
    lack = "is missing; add it, as" if given is None else "must be"
    checker.note(where, f'{lack} a local time on the 24-hour clock, such as "02:00"')
    return time()


def _days(checker: Checker, where: str, given: Any) -> tuple[int, ...]:
    if given is None:
        return _EVERY_DAY
    texts = given if isinstance(given, list) else [given]
    words = [word.strip().lower() for text in texts for word in str(text).split(",")]
    runs = [_run_of_days(_DAY_SETS.get(word, word)) for word in words]
    if not (runs and all(runs)):
        checker.note(where, 'must name days in English, such as ["sat", "sun"] or "mon-fri"')
    return tuple(sorted({day for run in runs for day in run}))


def _run_of_days(word: str) -> list[int]:
    """For one day, or for a range such as `fri-mon`. It is empty for any other word."""
    ends = [day_number(name) for name in word.split("-", 1)]
    first, last = ends[0], ends[-1]
    if first is None or last is None:
        return []
    return [(first + step) % len(DAYS) for step in range((last - first) % len(DAYS) + 1)]


def day_number(given: str) -> int | None:
    name = given.strip().lower()
    fitting = (number for number, day in enumerate(DAYS) if day.startswith(name))
    return next(fitting, None) if len(name) >= _SHORTEST_DAY_NAME else None


def _settings(checker: Checker, where: str, given: Any) -> dict[str, Any]:
    """Checks what can be checked without the device, and leaves out what is wrong."""
    if not (isinstance(given, dict) and given):
        lack = "is missing; add it, as" if given is None else "must be"
        checker.note(where, f"{lack} a table of controls and values, {_EXAMPLE}")
        return {}
    settings = {}
    for key, value in given.items():
        name = key.lower() if key.lower() in CONTROLS else key
        if name.lower() == "until_soc":
            checker.note(f"{where}.until_soc", "is no control; give it a line of its own")
        elif name not in CONTROLS:
            settings[name] = value
        elif CONTROLS[name].form is Form.BUTTON:
            checker.note(f"{where}.{name}", "cannot be undone, so it cannot be scheduled")
        else:
            try:
                settings[name] = for_any_device(CONTROLS[name]).check(value)
            except Rejected as error:
                checker.note(f"{where}.{name}", str(error))
    of_battery = [name for name in settings if name in CONTROLS and CONTROLS[name].group]
    if len(of_battery) > 1:
        checker.note(where, f"a battery follows only one of {' and '.join(of_battery)}; keep one")
    return settings


def _check_device(
    checker: Checker,
    entry: Entry,
    devices: dict[str, DeviceConfig],
    ids: list[str],
    site: SiteConfig | None,
) -> None:
    where = f"{SCHEDULE}.{entry.id}"
    device = devices.get(entry.device)
    if entry.device == SITE and site is None:
        checker.note(f"{where}.device", "there is no site; add a [site] table")
    elif entry.device != SITE and entry.device not in ids:
        cure = suggestion(entry.device, ids)
        checker.note(f"{where}.device", f"there is no device {entry.device!r}; {cure}")
    elif device and device.table.access == "read":
        checker.note(f"devices.{device.id}", f'needs `access = "control"` for [{where}]')
    table = device.table if device else None
    if table and (table.access == "installer" or table.driver == "register_map"):
        return  # It may have controls of its own.
    for name in entry.settings.keys() - CONTROLS.keys():
        checker.note(f"{where}.set", f"{name!r:.60} is no control; {suggestion(name, CONTROLS)}")
