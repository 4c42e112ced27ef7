"""A year of nights, outages, crashes and swaps, in steps of a quarter of an hour."""

import math
import random
import time
from collections import Counter, deque
from datetime import date, datetime

import pytest

from sunwire.config.model import SiteTable
from sunwire.polling.device import Device, Presence
from sunwire.polling.state_builder import StateBuilder
from sunwire.schema.device import Identity, Reading, timestamp
from sunwire.service.recovery import Recovery
from sunwire.site.counters import CounterSources
from sunwire.site.grid import Grid, GridMemory
from sunwire.state.store import Store
from tests.support.virtual import on_virtual_time

STEP = 900
START = datetime(2027, 1, 1).timestamp()
# device: its counters, and the flow of the plant that each counts
COUNTERS = {
    "hybrid": {
        "pv1_energy": "hybrid",
        "battery_energy_charged": "charged",
        "battery_energy_discharged": "discharged",
    },
    "roof": {"energy_total": "roof"},
    "small": {"energy_today": "small"},
    "meter": {"energy_import": "import", "energy_export": "export"},
}


def flows(hour, rng):
    sun = max(math.sin(math.pi * (hour - 6) / 13), 0) * rng.uniform(0.1, 1) * (6 < hour < 19)
    watts = {"hybrid": 9000 * sun, "roof": 5000 * sun, "small": 900 * sun}
    surplus = sum(watts.values()) - rng.uniform(300, 2500)
    watts |= {"charged": max(surplus, 0) / 3, "discharged": max(-surplus, 0) / 2}
    return watts | {"export": 2 * watts["charged"], "import": watts["discharged"]}


class Run:
    """The daemon's parts that deal with energy, from a start to a crash."""

    def __init__(self, path, now, last_states):
        self.store = store = Store(path)
        recovery = Recovery(store, {}, now)
        self.devices = {
            name: Device(name, name, STEP, "read", (), store.device(name)) for name in COUNTERS
        }
        self.builders = {
            name: StateBuilder(device, now, invert=False) for name, device in self.devices.items()
        }
        *members, meter = self.devices.values()
        grid = Grid(SiteTable(grid_meter="meter"), meter, GridMemory())
        record = store.device("site")
        self.site = recovery.site = CounterSources(record, members, grid, has_pv_topics=False)
        for name, state in last_states.items():
            recovery.take_state(name, state)
        recovery.merge()

    async def poll(self, name, serial, values, now):
        device, builder = self.devices[name], self.builders[name]
        device.presence = Presence.OFFLINE if values is None else Presence.ONLINE
        if values is None:
            device.state = builder.silent()
            return
        kind, rating = ("meter", None) if name == "meter" else ("inverter", 10_000)
        identity = Identity(
            kind, serial_number=serial, rated_power=rating, counts_only_days=name == "small"
        )
        builder.identified(identity, now)
        for second in range(3 if name == "small" and values["energy_today"] < 300 else 1):
            device.state = builder.answered(Reading({"status": "running"} | values), now + second)
        if builder.take_need_to_save():
            await self.store.save()


@pytest.mark.slow
@on_virtual_time
async def test_each_site_counter_ends_within_a_thousandth(virtual, tmp_path, monkeypatch):
    path = tmp_path / "year.json"
    writes = deque(maxlen=1)

    async def put_off(write):
        """Of the year's 17,000 saves, only the last one before each crash is ever read."""
        writes.append(write)

    monkeypatch.setattr("sunwire.state.store.in_thread", put_off)
    monkeypatch.setattr(time, "time", lambda: START + now)
    rng, now, truth, today = random.Random(1), 0, Counter(), Counter()
    held = {
        name: dict.fromkeys(keys, 0 if name == "small" else 3e6) for name, keys in COUNTERS.items()
    }
    serials, away, last = dict.fromkeys(COUNTERS, "first"), Counter(), {}
    run, happened = Run(path, now, {}), Counter()
    for step in range(365 * 96):
        now = step * STEP
        moment = datetime.fromtimestamp(START + now)
        watts = flows(moment.hour + moment.minute / 60, rng) if step else Counter()
        if date.fromtimestamp(START + now - STEP) != moment.date():
            held["small"]["energy_today"], today = 0, Counter()
        truth.update(made := {flow: each / 4 for flow, each in watts.items()})
        today.update(made)
        for name, keys in COUNTERS.items():
            held[name] = {key: held[name][key] + made.get(flow, 0) for key, flow in keys.items()}
            if rng.random() < 0.001:
                away[name] = step + rng.randrange(1, 8 if name == "small" else 400)
                happened["outage"] += 1
        if rng.random() < 0.001 and step < 364 * 96:
            run.store.close()
            [last_write] = writes
            last_write()
            run, away["daemon"] = Run(path, now, last), step + rng.randrange(16)
            happened["crash"] += 1
        if step < away["daemon"]:
            continue
        for name in COUNTERS:
            is_asleep = name in ("roof", "small") and step and not 6 <= moment.hour <= 19
            is_away = is_asleep or (step < away[name] and step < 364 * 96)
            await run.poll(name, serials[name], None if is_away else dict(held[name]), now)
            if not is_away and name != "small" and rng.random() < 0.0002:
                serials[name], held[name] = (
                    str(step),
                    {key: rng.uniform(1, 2e7) for key in held[name]},
                )
                await run.poll(name, serials[name], dict(held[name]), now + 60)
                happened["swap"] += 1
        site = run.site.advance()
        for key, value in site.items():
            assert "today" in key or value is None or value >= (last.get("site", site)[key] or 0)
        last = {name: device.state for name, device in run.devices.items()}
        last["site"] = site | {"time": timestamp()}
        if step % 2:
            await run.store.save()
    run.store.close()
    assert min(happened[each] for each in ("outage", "crash", "swap")) > 10
    check(site, truth, today)


def check(site, truth, today):
    expected = {
        "battery_energy_charged": truth["charged"],
        "battery_energy_discharged": truth["discharged"],
    }
    for ending, made in (("", truth), ("_today", today)):
        expected[f"pv_energy{ending}"] = made["hybrid"] + made["roof"] + made["small"]
        expected |= {f"energy_{flow}{ending}": made[flow] for flow in ("import", "export")}
    for key, value in expected.items():  # a day's first step is still yesterday's
        assert site[key] == pytest.approx(value, rel=0.001, abs=400 * ("today" in key)), key
