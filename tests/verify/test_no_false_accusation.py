"""`make bench-verify` runs a thousand of these plants."""

import pytest

from sunwire.cli.replays import replayed
from sunwire.simulator.catalog import CATALOG, Style
from tests.maps.test_outside_images import IMAGES
from tests.support.honest_plants import checks_of_seed
from tests.support.verifying import attach_simulated, verified, with_verdict
from tests.support.virtual import on_virtual_time


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_no_honest_plant_is_called_wrong(first):
    checks = [each for seed in range(first, first + 20) for each in checks_of_seed(seed)]
    assert [each.text for each in checks if each.verdict == "wrong"] == []
    assert {each.name for each in checks if each.verdict == "right"} >= {"balance", "counter"}


@on_virtual_time
@pytest.mark.parametrize("what", CATALOG)
async def test_no_simulated_device_is_called_wrong(world, what):
    await attach_simulated(world, what)
    await world.start(20)
    outcome = await verified(world, seconds=400)
    assert with_verdict(outcome, "wrong") == []
    assert with_verdict(outcome, "right")


@on_virtual_time
@pytest.mark.skipif(not IMAGES, reason="SUNWIRE_CASES and SUNWIRE_CAPTURES name no folders")
@pytest.mark.parametrize("path", IMAGES or [None], ids=lambda path: path and path.stem)
async def test_no_capture_is_called_wrong_and_its_counters_are_not_called_right(world, path):
    bus, devices, _ = replayed(path, Style())
    await world.attach_bus("capture", bus, framing="tcp", **devices["capture"])
    # A SunSpec chain may have a meter too.
    world.tables["devices.meter"] = world.tables["devices.capture"] | {"subdevice": 2}
    if devices["capture"]["driver"] == "register_map" and "capture_meter" not in devices:
        del world.tables["devices.meter"]
    else:
        world.tables["site"] = {"grid_meter": "meter"}
    await world.start(40)
    outcome = await verified(world, seconds=120)
    assert "capture" in outcome.models
    assert with_verdict(outcome, "wrong") == []
    assert not {each.name for each in with_verdict(outcome, "right")} & {
        "counter",
        "level",
        "house",
    }


@on_virtual_time
async def test_nothing_is_called_right_that_has_not_flowed(world):
    world.plant.fixed_sun, world.plant.fixed_load = 0, 20
    await attach_simulated(world, "goodwe-et")
    await world.start(20)
    outcome = await verified(world, seconds=600)
    assert {each.verdict for each in outcome.checks} == {"undecided"}
    assert all("ry " in each.text or "atch for" in each.text for each in outcome.checks)


@on_virtual_time
async def test_a_battery_at_rest_is_not_proved_by_the_balance(world):
    bus = await attach_simulated(world, "goodwe-et")
    bus.units[247].battery.level = 1
    await world.start(20)
    outcome = await verified(world)
    [balance] = with_verdict(outcome, "right", "balance")
    assert balance.keys == ["pv_power", "ac_power"]
    assert not [each for each in with_verdict(outcome, "right") if "battery_power" in each.keys]
