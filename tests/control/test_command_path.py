import asyncio
import json

import pytest
from structlog.testing import capture_logs

from sunwire.simulator.fronius import Gen24
from sunwire.simulator.modbus import TcpBus
from sunwire.simulator.plant import Plant
from tests.support.broker import until
from tests.support.home_assistant import probe
from tests.support.virtual import MemoryPort, on_virtual_time


@pytest.fixture
async def gen24(rig, still):
    unit = Gen24(still)
    unit.wire = await rig.attach("roof", unit, access="control", interval=3600)
    await rig.start()
    await rig.state("roof", since=0)
    unit.requests.clear()
    return unit


async def test_a_rejected_command_sends_nothing(rig, gen24):
    limits = [
        "101",
        "-1",
        "nan",
        "1e999",
        "1_0",
        "abc",
        "",
        "true",
        "[50]",
        b"\xff",
        "{",
        "[" * 9000,
    ]
    limits += ['{"value": 50, "for": 0}', '{"value": 50, "for": "x"}', '{"value": 50, "four": 9}']
    limits += ['{"for": 5}', '{"value": null}', '{"value": true}', "50" + " " * 16384]
    cases = [("power_limit", each) for each in limits]
    cases += [
        ("power_limt", "5"),
        ("power_factor_setpoint", "1"),
        ("121.WMax", "5"),
        ("enabled", "2"),
    ]
    cases += [("battery_mode", "custom"), ("battery_power_setpoint", "5001")]
    cases += [
        ("battery_window", '{"min": 5, "max": 1}'),
        ("battery_mode", '{"value": "hold", "ramp": 5}'),
    ]
    for control, payload in cases:
        result = await rig.send("roof", control, payload)
        assert (result["status"], bool(result["error"])) == ("rejected", True), (control, payload)
    assert "cannot be chosen" in rig.mqtt.on("sunwire/roof/result")[-4]["error"]  # custom
    assert (await rig.send("nobody", "power_limit", "5"))["status"] == "rejected"
    assert not gen24.requests
    assert len(rig.mqtt.on("sunwire/roof/result")) == len(cases)


async def test_read_access_and_retained_commands_write_nothing(rig, still):
    await rig.attach("roof", controlled := Gen24(still), access="control")
    await rig.attach("barn", watched := Gen24(still))
    await rig.start_broker()
    rig.mqtt.client.publish(
        "sunwire/roof/set/power_limit", '{"value": 5, "id": "old"}', retain=True
    )
    await rig.mqtt.wait("sunwire/roof/set/power_limit")
    await rig.start()
    result = await rig.mqtt.wait("sunwire/roof/result")
    assert (result["id"], result["status"], "retained" in result["error"]) == (
        "old",
        "rejected",
        True,
    )
    await rig.state("barn")
    assert 'access = "control"' in (await rig.command("barn", "power_limit", 5))["error"]
    assert not controlled.writes + watched.writes


async def test_a_burst_collapses_to_the_latest_with_one_result_each(rig, gen24):
    gen24.wire.fault = lambda request, reply: [0.05, reply]
    for value in range(50):
        rig.mqtt.client.publish(
            "sunwire/roof/set/power_limit", json.dumps({"value": value, "id": value})
        )
    await rig.mqtt.wait("sunwire/roof/result", lambda result: result["id"] == 49)
    results = rig.mqtt.on("sunwire/roof/result")
    assert sorted(result["id"] for result in results) == list(range(50))
    done = [result["id"] * 100 for result in results if result["status"] == "ok"]
    assert [words[0] for _, words in gen24.writes] == done
    assert (done[-1], {result["status"] for result in results}) == (4900, {"ok", "superseded"})


async def test_a_command_does_not_wait_for_an_offline_device(rig, still):
    await rig.attach("roof", unit := Gen24(still), access="control")
    await rig.start()
    await rig.state("roof")
    unit.is_present = False
    await rig.state("roof", status="offline")
    assert (await rig.command("roof", "power_limit", 5))["status"] == "failed"
    unit.is_present = True
    await rig.state("roof", power_limit=100)
    assert not unit.writes


async def test_each_write_is_logged(rig, gen24):
    with capture_logs() as logs:
        await rig.command("roof", "power_limit", 33.333)
    [entry] = [each for each in logs if each["event"] == "written"]
    assert (entry["control"], entry["asked"], entry["read_back"]) == ("power_limit", 33.333, 33.33)


@on_virtual_time
async def test_a_command_waits_for_one_request_and_an_older_poll_does_not_undo_it(virtual, still):
    port = MemoryPort(TcpBus({1: Gen24(still), 2: Gen24(still)}), latency=0.5)
    for unit in (1, 2):
        virtual.add(f"d{unit}", port, unit=unit, interval=60, access="control")
    await asyncio.sleep(60.75)  # the second of three requests, which has the limit, is in flight
    before = len(port.sent)
    await virtual.command("d1", "power_limit", 50)
    assert [request[7] for _, request in port.sent[before:]][:3] == [3, 16, 3]
    await asyncio.sleep(10)
    assert virtual.state("d1")["power_limit"] == 50


async def test_sunwire_set(rig, gen24):
    done = await rig.cli("set", "roof", "power_limit", "60", "--for", "900")
    assert (done.code, done.out) == (0, "ok: power_limit is 60.0\n")
    assert list(gen24.writes) == [(40232, [6000, 0, 900, 0, 1])]
    assert (await rig.cli("set", "roof", "battery_power_setpoint", "-500")).code == 0
    assert (await rig.cli("set", "roof", "battery_window", '{"min": 0, "max": 500}')).code == 0
    done = await rig.cli("set", "roof", "power_limit", "600")
    assert (done.code, "from 0 to 100 %" in done.err) == (2, True)
    await rig.stop()
    done = await rig.cli("set", "roof", "power_limit", "60")
    assert (done.code, "no sunwire is online" in done.err) == (1, True)


@pytest.mark.slow
async def test_home_assistant_sets_a_limit_and_a_battery_mode(rig):
    unit = Gen24(Plant(fixed_sun=1))
    await rig.attach("roof", unit, access="control", interval=0.5)
    await rig.start()
    await rig.state("roof")
    expected = {
        "number.roof_power_limit": "42.5",
        "select.roof_battery_mode": "hold",
        "switch.roof_grid_charging": "off",
        "sensor.roof_status": "throttled",
    }
    await probe(
        rig,
        ("select.select_option", {"entity_id": "select.roof_battery_mode", "option": "hold"}),
        ("number.set_value", {"entity_id": "number.roof_power_limit", "value": 42.5}),
        ("switch.turn_off", {"entity_id": "switch.roof_grid_charging"}),
        ready=lambda states: expected.items() <= states.items(),
    )
    await until(lambda: abs(unit.source.ac - 4250) < 50 and abs(unit.source.battery.power) < 50)
