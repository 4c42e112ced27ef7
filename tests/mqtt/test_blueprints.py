"""The blueprints, and the way back to auto, in a real Home Assistant."""

import asyncio
import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from tests.support.home_assistant import Recorder, probe
from tests.support.hybrids import GOODWE, MODE, SETPOINT

BLUEPRINTS = Path(__file__).parents[2] / "config/blueprints"
LIFETIME = 8  # s; the form allows no less than 90, which would only make the tests slow

pytestmark = pytest.mark.slow


async def attach(rig, make, plant, **keys):
    keys |= {"access": "installer", "interval": 0.5}
    if make == "gen24":
        await rig.attach("roof", unit := Gen24(plant), **keys)
    else:
        await rig.attach("roof", unit := HYBRIDS[make](plant), "register_map", map=make, **keys)
    return unit


async def run_blueprint(rig, name, *all_inputs):
    home_assistant = Recorder(rig)
    shutil.copytree(BLUEPRINTS, rig.folder / "ha/blueprints/automation/sunwire")
    automations = [
        {"use_blueprint": {"path": f"sunwire/{name}.yaml", "input": each | {"lifetime": LIFETIME}}}
        for each in all_inputs
    ]
    (rig.folder / "ha/automations.json").write_text(json.dumps(automations))
    await rig.start()
    await rig.state("roof", since=0)
    await home_assistant.start()
    await home_assistant.shows(roof_status="running")
    return home_assistant


async def repeat_until(home_assistant, awaitable):
    """This stands in for the trigger of each minute."""
    waiting = asyncio.ensure_future(awaitable)
    while not waiting.done():
        await home_assistant.ask("trigger")
        await asyncio.wait([waiting], timeout=1)
    return waiting.result()


async def first_notification(home_assistant):
    await home_assistant.ask("set sensor.price -1")
    async with asyncio.timeout(60):
        while not (notifications := await home_assistant.ask("notifications")):
            await home_assistant.ask("trigger")
            await asyncio.sleep(0.5)
    assert await home_assistant.ask("complaints") == []
    return notifications[0]


def clock(hours):
    return f"{datetime.now(UTC) + timedelta(hours=hours):%H:%M:%S}"


@pytest.mark.parametrize("make", ["gen24", GOODWE])
async def test_charging_in_a_window_up_to_a_level(rig, make):
    unit = await attach(rig, make, Plant(fixed_sun=0, fixed_load=500))
    inputs = {"device": "roof", "level_sensor": "sensor.roof_battery_soc", "target": 70}
    # The open window spans midnight whatever the time is, since it lacks only one hour of the day.
    is_open = inputs | {"start": clock(-0.1), "end": clock(-1.1), "power": 3000}
    is_closed = inputs | {"start": clock(1), "end": clock(2), "power": 1234}
    home_assistant = await run_blueprint(rig, "charge-in-window", is_open, is_closed)

    await repeat_until(home_assistant, rig.state("roof", lambda it: it["battery_power"] < -2950))
    unit.source.battery.level = 0.705
    await repeat_until(home_assistant, rig.state("roof", battery_mode="hold"))
    unit.source.battery.level = 0.5
    await repeat_until(home_assistant, rig.state("roof", battery_power_setpoint=-3000))
    assert await home_assistant.ask("complaints") == []
    assert await home_assistant.ask("notifications") == []
    await home_assistant.kill()
    await rig.state("roof", lambda it: it["battery_power"] > 450, battery_mode="auto")
    results = rig.mqtt.on("sunwire/roof/result")
    assert {(each["status"], each["value"]) for each in results} == {("ok", -3000), ("ok", 0)}


@pytest.mark.parametrize("make", ["gen24", GOODWE])
async def test_no_export_at_negative_prices(rig, make):
    plant = Plant(fixed_sun=1, fixed_load=2000)
    unit = await attach(rig, make, plant)
    unit.source.battery.level = 1
    await rig.attach("meter", Meter(plant), interval=0.5)
    rig.tables["site"] = {"grid_meter": "meter"}
    if make == "gen24":
        rig.tables["site.export_limit"] = {"devices": ["roof"], "limit": 9000, "enabled": False}
    inputs = {"price_sensor": "sensor.price", "device": "site" if make == "gen24" else "roof"}
    home_assistant = await run_blueprint(rig, "no-export-at-negative-prices", inputs)

    for price in ("unavailable", "0.0", "0.12"):
        await home_assistant.ask(f"set sensor.price {price}")
        await home_assistant.ask("trigger")
    await rig.state("site", lambda it: (it["grid_power"] or 0) < -6000)
    assert not any("/set/" in topic for topic, *_ in rig.mqtt.messages)
    await home_assistant.ask("set sensor.price -0.02")
    await rig.mqtt.wait(f"sunwire/{inputs['device']}/result")
    await repeat_until(home_assistant, rig.state("site", lambda it: abs(it["grid_power"]) < 200))
    assert await home_assistant.ask("complaints") == []
    assert await home_assistant.ask("notifications") == []
    await home_assistant.kill()
    await rig.state("site", lambda it: it["grid_power"] < -6000)


@pytest.mark.parametrize(
    ("name", "inputs", "message"),
    [
        ("charge-in-window", {"device": "roof", "power": 50000}, "from -10000 to 10000"),
        ("no-export-at-negative-prices", {"price_sensor": "sensor.price"}, "no such device"),
    ],
)
async def test_a_command_that_is_turned_down_gives_a_notification(
    rig, still, name, inputs, message
):
    await attach(rig, GOODWE, still)
    if "power" in inputs:
        window = {"start": clock(-0.1), "end": clock(1)}
        inputs = inputs | window | {"level_sensor": "sensor.roof_battery_soc"}
    assert message in await first_notification(await run_blueprint(rig, name, inputs))


async def test_an_export_limit_that_cannot_act_gives_a_notification(rig, still):
    await attach(rig, GOODWE, still)
    await rig.attach("meter", Meter(still), interval=0.5)
    rig.tables["site"] = {"grid_meter": "meter"}
    rig.tables["site.export_limit"] = {"devices": ["roof"], "min_write_interval": 60}
    inputs = {"price_sensor": "sensor.price"}
    home_assistant = await run_blueprint(rig, "no-export-at-negative-prices", inputs)
    assert "cannot act on roof" in await first_notification(home_assistant)


async def test_a_button_ends_a_setpoint(rig, still):
    await attach(rig, GOODWE, still)
    await rig.start()
    await rig.state("roof", since=0)
    seen = await probe(
        rig,
        ("number.set_value", {"entity_id": f"number.roof_{SETPOINT}", "value": 0}),
        ("button.press", {"entity_id": "button.roof_battery_auto"}),
        ready=lambda states: states.get("button.roof_battery_auto", "unknown")[0].isdigit(),
    )
    results = rig.mqtt.on("sunwire/roof/result")[-2:]
    assert [(each["control"], each["value"]) for each in results] == [(SETPOINT, 0), (MODE, "auto")]
    name = seen["entities"][f"number.roof_{SETPOINT}"]["attributes"]["friendly_name"]
    assert "0 holds the battery" in name
