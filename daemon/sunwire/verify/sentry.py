"""The daemon's own watch, which raises one alarm for a contradiction that lasts.

It judges an hour at a time, from a few of the polls. A check has to be wrong in two such rounds
without being right in between, so a night in which nothing can be decided changes nothing. The
alarm ends when that check is right again, has not been wrong for days, or the owner has changed the
configuration that it is about.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

import structlog

from sunwire.config.model import SITE, Config
from sunwire.polling.device import Device
from sunwire.verify.checks import Check, Verdict
from sunwire.verify.judge import judge_device, judge_site
from sunwire.verify.plant import Plant
from sunwire.verify.recorder import Recorder
from sunwire.verify.trace import Trace

ROUND = 3600  # s
_TICK = 60  # s; so often it looks for a reload
_ROUNDS_FOR_ALARM = 2
_DOUBT_KEPT, _ALARM_KEPT = 26 * 3600, 7 * 86400  # s
# Judging a sample takes a good part of the CPU time that its poll has taken. So there is only one
# in so many seconds, and in so many polls.
_LEAST_GAP, _LEAST_POLLS = 60, 12
_SAMPLES_PER_ROUND = 20  # A round of slow devices is longer, so that it has these.
_MOST_DEVICES = 32  # The samples take memory, so those of a larger plant take turns.
_CAUSE = "contradiction"
_ALARM = "its values have contradicted each other for hours; run `sunwire verify {}` to see why"

log = structlog.get_logger()


class _Doubt(NamedTuple):
    rounds: int  # In so many, a check has been wrong.
    last_at: float


class _Doubts(dict[tuple[str, frozenset[str]], _Doubt]):
    """By each check's name and keys. It is a companion of the device's record."""


async def keep_watch(plant: Callable[[], Plant]) -> None:
    """`plant` gives that of the present configuration."""
    while True:
        names = [*plant().config.devices]
        for first in range(0, max(len(names), 1), _MOST_DEVICES):
            try:
                await _watch_one_round(plant, names[first : first + _MOST_DEVICES])
            except Exception:  # A bug in a check must not stop the daemon.
                log.exception("internal error; please report this")
                await asyncio.sleep(ROUND)


def gap_for(interval: float) -> float:
    return max(_LEAST_GAP, _LEAST_POLLS * interval)


async def _watch_one_round(present: Callable[[], Plant], names: Sequence[str]) -> None:
    plant = present()
    intervals = [device.interval for name in names if (device := plant.device(name))]
    gap = gap_for(min(intervals, default=0))
    is_whole = len(names) == len(plant.config.devices)
    recorder = Recorder([*names, SITE] if is_whole else names, gap)
    plant.observers.append(recorder)
    site_had_alarm = False
    try:
        for _ in range(round(max(ROUND, _SAMPLES_PER_ROUND * gap) / _TICK)):
            await asyncio.sleep(_TICK)
            site = plant.device(SITE)
            site_had_alarm |= site is not None and site.health.has_alarm("site")
            if changed := _reconfigured(plant.config, present().config):
                _forget(present(), changed)
                return
    finally:
        plant.observers.remove(recorder)
    checks: list[Check] = []
    for name in names:
        if trace := recorder.traces.get(name):
            checks += judge_device(name, trace)
            await asyncio.sleep(0)  # The polls go on meanwhile.
    # The site has an alarm of its own for a house that uses less than nothing.
    if SITE in recorder.traces and not site_had_alarm:
        of_site = judge_site(plant.config, recorder.traces, checks)
        checks += [each for each in of_site if each.name == "meter"]
    for name, trace in recorder.traces.items():
        if device := plant.device(name):
            _count(device, [each for each in checks if each.device == name], trace)


def _reconfigured(old: Config, new: Config) -> list[str]:
    if new is old:
        return []
    ids = [
        name for name in old.devices | new.devices if old.devices.get(name) != new.devices.get(name)
    ]
    return [*ids, SITE] if ids or old.site != new.site else []


def _forget(plant: Plant, ids: Sequence[str]) -> None:
    for device in filter(None, map(plant.device, ids)):
        device.record.companion(_Doubts).clear()
        device.set_alarms(_CAUSE, [])


def _count(device: Device, checks: Sequence[Check], trace: Trace) -> None:
    doubts, now = device.record.companion(_Doubts), asyncio.get_running_loop().time()
    for check in checks:
        about = (check.name, frozenset(check.keys))
        if check.verdict is Verdict.WRONG:
            doubts[about] = _Doubt(doubts.get(about, _Doubt(0, now)).rounds + 1, now)
        elif check.verdict is Verdict.RIGHT:
            doubts.pop(about, None)
    for about, doubt in [*doubts.items()]:
        # Two chances that are days apart are no lasting contradiction.
        kept_for = _ALARM_KEPT if doubt.rounds >= _ROUNDS_FOR_ALARM else _DOUBT_KEPT
        # A value that is within its range gets no check that would say so.
        is_in_range = about[0] == "range" and now > doubt.last_at and all(trace.is_at_work)
        if now > doubt.last_at + kept_for or is_in_range:
            del doubts[about]
    has_lasted = any(each.rounds >= _ROUNDS_FOR_ALARM for each in doubts.values())
    device.set_alarms(_CAUSE, [_ALARM.format(device.id)] if has_lasted else [])
