"""The controls that a map could declare in 0.3.0, and what that release told of a claim."""

import asyncio
import shutil
from pathlib import Path

import pytest

from sunwire.simulator.modbus import Unit
from tests.support.hybrids import MODE, SETPOINT, start, take_writes
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time

SETTINGS = {10: 0, 13: 450, 21: 90, 22: 10, 23: 800}


@pytest.fixture
def unit(world):
    shutil.copy(Path(__file__).with_name("map-3.toml"), world.path.parent)
    unit = Unit()
    unit.registers = dict.fromkeys(range(24), 0) | {0: 55} | SETTINGS
    return unit


@pytest.mark.parametrize(
    ("control", "value", "writes"),
    [
        (MODE, "charge_only", [(13, 0)]),
        (SETPOINT, -1200, [(11, 1200), (12, 2), (10, 1)]),
        ("power_limit", 40, [(20, 77), (21, 40)]),
        ("battery_min_soc", 30, [(22, 30)]),
        ("fan", 1500, [(23, 1500)]),
    ],
)
async def test_each_declared_control_is_written_and_ends(world, unit, control, value, writes):
    await start(world, "map-3.toml", unit)
    result = await world.command("roof", control, value, 100)
    assert (result["status"], take_writes(unit)) == ("ok", writes)
    await asyncio.sleep(110)
    assert SETTINGS.items() <= unit.registers.items()
    [event] = world.events("command_expired")
    assert event.keys() >= {"time", "type", "message", "control", "value", "status"}


async def test_the_note_of_a_result_and_the_keys_of_a_claim(world, unit):
    await start(world, "map-3.toml", unit)
    result = await world.command("roof", SETPOINT, -1200, 100)
    assert result["note"] == "only the sun charges"
    claim = world.on("roof/claims")[-1][SETPOINT]
    assert claim.pop("until").startswith("2027-06-01T")
    then = {"control": MODE, "value": "auto"}
    assert {"holder": "owner", "value": -1200, "then": then, "outranked": []} == claim
