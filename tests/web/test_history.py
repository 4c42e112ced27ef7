"""The minutes, on virtual time. The file is read with SQLite itself."""

import asyncio
import contextlib
import sqlite3
import time
from datetime import date, datetime, timedelta

import pytest

from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.web import days, history_file
from sunwire.web.history_file import Minute
from tests.support.broker import free_port
from tests.support.virtual import on_virtual_time
from tests.support.world import DAY, NOON

pytestmark = on_virtual_time
NOONS_MINUTE = int(NOON // 60)


@pytest.fixture
async def plant(world):
    await world.attach("roof", Symo(world.plant), interval=10)
    await world.attach("meter", Meter(world.plant), interval=10)
    world.tables["site"] = {"grid_meter": "meter"}
    world.tables["http"] = {"listen": f"127.0.0.1:{free_port()}"}
    world.file = world.state_dir / "history.sqlite"
    return world


def on_file(file, column):
    """By the minutes since noon."""
    with contextlib.closing(sqlite3.connect(file)) as database:
        rows = database.execute(f"SELECT minute, {column} FROM minutes").fetchall()
    return {minute - NOONS_MINUTE: value for minute, value in rows}


def history(world):
    return world.daemon._page._history


async def curve(world, key):
    """Today's, from noon on."""
    return (await days.curve(history(world), world.date()))["series"][key][12 * 60 :]


async def test_minutes_outlast_a_restart_and_the_time_between_is_a_gap(plant):
    await plant.start(170)
    await plant.stop()
    await asyncio.sleep(130)
    await plant.start(70)
    assert await curve(plant, "load_power") == [2000, 2000, 2000, None, None, 2000, 2000]


async def test_the_file_is_written_twice_an_hour(plant):
    plant.tables["devices.roof"]["interval"] = plant.tables["devices.meter"]["interval"] = 600
    await plant.start(1790)
    assert not plant.file.exists()
    await asyncio.sleep(20)
    first = plant.file.read_bytes()
    await asyncio.sleep(1780)
    assert (plant.file.read_bytes(), len(on_file(plant.file, "pv_power"))) == (first, 29)


async def test_an_outage_of_half_a_minute_is_a_gap_but_a_reload_is_none(plant):
    plant.tables["devices.roof"]["interval"] = 1
    await plant.start(70)
    plant.unit_at("roof").is_present = False
    await asyncio.sleep(25)
    plant.unit_at("roof").is_present = True
    await asyncio.sleep(95)
    plant.tables["devices.roof"]["name"] = "Roof"
    await plant.reload(20)
    assert [each is None for each in await curve(plant, "pv_power")] == [False, True, False, False]


async def test_only_eight_days_are_kept_and_one_leap_of_the_clock_loses_none(plant):
    ages = (9 * 1440, 8 * 1440 - 10, 1)
    history_file.add(plant.file, [Minute(NOONS_MINUTE - age, 1) for age in ages])
    plant.turn_clock(365 * DAY)
    await plant.start(30)
    await plant.stop()
    assert [*on_file(plant.file, "pv_power")] == [-ages[1], -1, 365 * 1440]


async def test_minutes_by_a_wrong_clock_are_dropped_when_it_is_set(plant):
    plant.turn_clock(-3600)
    await plant.start(130)
    plant.turn_clock(3600)
    await asyncio.sleep(60)
    await plant.stop()
    assert [*on_file(plant.file, "pv_power")] == [2, 3]


def text_in_a_number(file):
    history_file.add(file, [Minute(NOONS_MINUTE - 1, "much")])


def cut_short(file):
    history_file.add(file, [Minute(NOONS_MINUTE - age, 1) for age in range(1, 700)])
    file.write_bytes(file.read_bytes()[:6000])


def other_table(file):
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.execute("CREATE TABLE minutes (other)")


@pytest.mark.parametrize(
    "damage",
    [lambda file: file.write_text("no database"), text_in_a_number, cut_short, other_table],
)
async def test_a_damaged_file_is_set_aside_and_all_goes_on(plant, damage):
    plant.state_dir.mkdir()
    damage(plant.file)
    damaged = plant.file.read_bytes()
    await plant.start(70)
    assert (await curve(plant, "load_power"), plant.state("site")["load_power"]) == (
        [2000] * 2,
        2000,
    )
    await plant.stop()
    assert on_file(plant.file, "load_power") == {0: 2000, 1: 2000}
    assert plant.file.with_name("history.sqlite.corrupt").read_bytes() == damaged


async def test_minutes_wait_while_the_file_cannot_be_opened(plant, capsys):
    plant.file.mkdir(parents=True)
    await plant.start(70)
    assert [await curve(plant, "load_power") for _ in range(3)] == [[2000, 2000]] * 3
    plant.file.rmdir()
    await plant.stop()
    assert on_file(plant.file, "load_power") == {0: 2000, 1: 2000}
    assert capsys.readouterr().out.count("history cannot be used") == 1


async def test_the_history_follows_the_state_file(plant):
    await plant.start(70)
    await plant.stop()
    plant.tables["mqtt"]["base_topic"] = "solar"
    await plant.start(60)
    plant.tables["mqtt"]["base_topic"] = "sun"
    await plant.reload(30)
    assert await curve(plant, "load_power") == [2000] * 3


async def test_a_days_totals_are_the_sites_and_say_where_they_end(plant):
    plant.turn_clock(12 * 3600 - 360)
    await plant.start(479)
    *_, yesterday, today = (await days.week(history(plant)))["days"]
    # The house takes 2000 W, which is 200 Wh in the six minutes until midnight.
    assert (yesterday["load_energy_today"], yesterday["until"]) == (
        pytest.approx(200, abs=12),
        None,
    )
    assert (today["load_energy_today"], today["until"]) == (pytest.approx(67, abs=12), "00:01")


async def test_without_a_site_the_suns_energy_is_added_up_from_the_curve(plant):
    del plant.tables["site"]
    history_file.add(plant.file, [Minute(NOONS_MINUTE - 1440 + at, 3000) for at in range(120)])
    await plant.start(10)
    week = (await days.week(history(plant)))["days"]
    assert [each["day"] for each in week] == [plant.date() - timedelta(7 - n) for n in range(8)]
    assert (week[-2]["pv_energy_today"], week[-2]["is_from_curve"]) == (6000, True)


async def test_the_curve_goes_by_the_clock_when_summer_time_begins(plant, monkeypatch):
    await plant.start(0)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        first = int(datetime(2027, 3, 28).timestamp() // 60)
        history_file.add(plant.file, [Minute(first + at, at) for at in range(24 * 60)])
        powers = (await days.curve(history(plant), date(2027, 3, 28)))["series"]["pv_power"]
    time.tzset()
    assert (len(powers), powers[119:121], powers[180]) == (1440, [119, None], 120)
