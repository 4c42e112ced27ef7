"""Each fault is put into a real map or a simulated plant, and the whole daemon reads it."""

import math
import re

import pytest
import tomlkit

from sunwire.drivers.register_map import library
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant, Source
from tests.support.falsified_maps import Case, MapPlant, cases_of
from tests.support.verifying import attach_simulated, falsify, verified, with_verdict
from tests.support.virtual import on_virtual_time


@pytest.fixture
def lively(monkeypatch):
    """Clouds pass within a minute, and the house varies on its own."""
    monkeypatch.setattr(Plant, "sun", property(lambda it: 0.5 + 0.3 * math.sin(it.seconds / 4.3)))
    monkeypatch.setattr(Plant, "load", property(lambda it: 1800 + 400 * math.sin(it.seconds / 6.1)))


def texts(outcome):
    return " ".join(each.text for each in with_verdict(outcome, "wrong"))


@on_virtual_time
@pytest.mark.parametrize("key", ["pv_power", "ac_power", "battery_power"])
@pytest.mark.parametrize(
    ("factor", "cause", "cure"),
    [
        (10, "{} is 10 times too large", "multiply the `scale` of {} by 0.1"),
        (0.1, "{} is 10 times too small", "multiply the `scale` of {} by 10"),
        (-1, "{} has the wrong sign", "add `negate = true` to {}"),
    ],
)
async def test_a_minute_shows_a_tenfold_or_reversed_power(world, lively, key, factor, cause, cure):
    await attach_simulated(world, "goodwe-et")
    falsify(world, "goodwe-et", key, factor)
    await world.start(20)
    outcome = await verified(world, seconds=60)
    assert cause.format(key) in texts(outcome)
    assert cure.format(key) in texts(outcome)
    assert {each.device for each in with_verdict(outcome, "wrong")} == {"goodwe"}
    assert not [
        it for it in with_verdict(outcome, "right") if it.device == "goodwe" and key in it.keys
    ]


@on_virtual_time
@pytest.mark.parametrize("factor", [10, 0.1])
async def test_a_counter_that_is_ten_times_off_is_caught_although_the_guard_holds_it_back(
    world, factor
):
    await attach_simulated(world, "goodwe-et")
    falsify(world, "goodwe-et", "pv_energy", factor)
    await world.start(20)
    [wrong] = with_verdict(await verified(world, seconds=600), "wrong")
    assert (wrong.name, wrong.keys) == ("counter", ["pv_energy", "pv_power"])
    assert f"multiply the `scale` of pv_energy by {1 / factor:g}" in wrong.text
    rise, flowed = map(float, re.findall(r"([\d.]+) Wh", wrong.text))
    assert rise / flowed == pytest.approx(factor, rel=0.1)


@on_virtual_time
async def test_counters_that_count_the_other_direction(world, tmp_path):
    await attach_simulated(world, "huawei-sun2000")
    text = library.path("huawei-sun2000").read_text()
    swapped = re.sub(
        r"(?<=battery_energy_)(dis)?charged", lambda it: "charged" if it[1] else "discharged", text
    )
    (tmp_path / "own.toml").write_text(swapped)
    world.tables["devices.huawei"]["map"] = "own.toml"
    await world.start(20)
    outcome = await verified(world, "huawei", seconds=120)
    assert "battery_energy_discharged has the wrong direction" in texts(outcome)


@on_virtual_time
async def test_the_level_alone_shows_a_reversed_battery(world, tmp_path):
    await attach_simulated(world, "goodwe-et")
    registers = {
        "battery_power": {"address": 35182, "type": "int32", "negate": True},
        "battery_soc": {"address": 37007},
    }
    (tmp_path / "own.toml").write_text(tomlkit.dumps({"kind": "inverter", "registers": registers}))
    world.tables["devices.goodwe"]["map"] = "own.toml"
    await world.start(20)
    [wrong] = with_verdict(await verified(world, "goodwe", seconds=400), "wrong")
    assert wrong.name == "level"
    assert "battery_power has the wrong sign" in wrong.text


@on_virtual_time
async def test_a_value_from_a_wrong_address(world, lively, tmp_path):
    await attach_simulated(world, "goodwe-et")
    # The second is the hours that it has run.
    registers = {"ac_power": {"address": 35138}, "pv_power": {"address": 35198}}
    (tmp_path / "own.toml").write_text(tomlkit.dumps({"kind": "inverter", "registers": registers}))
    world.tables["devices.goodwe"]["map"] = "own.toml"
    await world.start(20)
    [wrong] = with_verdict(await verified(world, "goodwe"), "wrong")
    assert "pv_power 9125 W does not fit" in wrong.text
    assert "`address`" in wrong.text


@pytest.mark.parametrize("name", ["deye-micro", "eastron-sdm630", "huawei-sun2000"])
def test_ten_minutes_show_each_falsified_main_value(name):
    plant = MapPlant(name, seed=0)
    caught = {
        case: any(each.verdict == "wrong" for each in plant.checks(case))
        for case in [Case(name, "", None), *cases_of(name)]
    }
    assert [case for case, is_caught in caught.items() if not is_caught] == [Case(name, "", None)]


# The site.


class Clamps:
    """The plant as a meter sees it whose clamps are not where they should be."""

    def __init__(self, plant, reading):
        self._plant = plant
        self._reading = reading

    grid = property(lambda self: self._reading(self._plant))
    # Counters that did not follow would give it away by themselves.
    imported = exported = 0

    def __getattr__(self, name):
        return getattr(self._plant, name)


async def start_site(world, reading=lambda plant: plant.grid, **meter):
    await world.attach("roof", Symo(world.plant))
    await world.attach("meter", Meter(Clamps(world.plant, reading)), **meter)
    world.tables["site"] = {"grid_meter": "meter"}
    await world.start(20)


@on_virtual_time
async def test_a_true_meter_follows_the_inverters(world, lively):
    await start_site(world)
    outcome = await verified(world, "site")
    assert {it.name for it in with_verdict(outcome, "right") if it.device == "site"} == {
        "house",
        "meter",
    }


@on_virtual_time
async def test_the_line_that_it_names_mends_a_reversed_clamp(world, lively):
    await start_site(world, lambda plant: -plant.grid)
    assert "add `invert = true` to [devices.meter]" in texts(await verified(world))
    world.tables["devices.meter"]["invert"] = True
    await world.reload()
    outcome = await verified(world)
    assert with_verdict(outcome, "wrong") == []
    assert with_verdict(outcome, "right", "meter")


@on_virtual_time
async def test_a_reversed_clamp_shows_at_night_too(world):
    world.plant.fixed_sun = 0
    bus = await attach_simulated(world, "goodwe-et")
    bus.units[247].battery.level = 0
    world.tables["devices.goodwe_meter"]["invert"] = True
    await world.start(20)
    [wrong] = with_verdict(await verified(world), "wrong")
    assert "the house uses -2000 W" in wrong.text
    assert "remove `invert = true` from [devices.goodwe_meter]" in wrong.text


@on_virtual_time
async def test_an_export_beside_a_silent_inverter_may_be_its_own(world):
    world.plant.fixed_sun = 0
    await start_site(world, invert=True)
    [check] = [each for each in (await verified(world)).checks if each.device == "site"]
    assert check.verdict == "undecided"
    assert "If it is dark" in check.text


@on_virtual_time
@pytest.mark.parametrize(
    ("reading", "cure"),
    [
        (lambda plant: 0, "clamps are fitted"),
        (lambda plant: plant.load, "does not pass this meter"),
        (lambda plant: plant.grid * 10, "meter's scale"),
        (lambda plant: plant.grid / 10, "meter's scale"),
    ],
    ids=["no clamp", "before the house", "tenfold", "a tenth"],
)
async def test_a_meter_that_does_not_show_the_grid(world, lively, reading, cure):
    await start_site(world, reading)
    assert cure in texts(await verified(world, seconds=120))


@on_virtual_time
async def test_an_inverter_that_is_not_read(world, lively):
    world.plant.add(Source(8000, 8000))
    await start_site(world)
    assert "add the inverter that sunwire does not read" in texts(await verified(world))


@on_virtual_time
async def test_a_meter_without_a_site_is_told_the_line_to_add(world):
    await start_site(world)
    del world.tables["site"]
    await world.reload()
    [check] = [each for each in (await verified(world)).checks if each.device == "site"]
    assert check.verdict == "undecided"
    assert '`grid_meter = "meter"`' in check.text
