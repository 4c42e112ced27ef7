import pytest

from sunwire.config.load import load
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.broker import until
from tests.support.home_assistant import probe
from tests.support.plant import Sensor, make_slow
from tests.support.wires import capture


async def test_totals_of_real_captures(rig):
    gen24, meter = capture("fronius-symo-gen24-10.0"), capture("fronius-smart-meter-ts65a-3")
    units = {
        "a": gen24,
        "b": capture("fronius-symo-8.2-3-m"),
        "night": capture("sma-sunny-boy-3.6-night"),
    }
    for name, unit in (units | {"meter": meter}).items():
        await rig.attach(name, unit)
    rig.tables["site"] = {"grid_meter": "meter"}
    await rig.start()
    await rig.state("site", pv_power=3757.19, battery_power=60, grid_power=30, load_power=3702.1)
    units["b"].is_present = False
    await rig.state("site", pv_power=None, battery_power=60, grid_power=30, load_power=None)
    meter.is_present = False
    await rig.state("site", grid_power=None)


async def test_a_sleeping_inverter_is_0_wind_is_no_pv_and_a_meter_may_count_backwards(rig):
    plant = Plant(clock=lambda: 0, fixed_sun=0.01, fixed_load=500)
    await rig.attach("roof", symo := Symo(plant))
    await rig.attach("wind", SolarInvert(plant, "wind"), "solarinvert", framing="tcp")
    await rig.attach("meter", Meter(plant))
    rig.tables["site"] = {"grid_meter": "meter", "grid_invert": True}
    await rig.start()
    await rig.state("site", pv_power=75, grid_power=-419)
    rig.tables["site"]["grid_invert"] = symo.is_present = False
    await rig.daemon.reload(load(rig.write()))
    await rig.state("site", pv_power=0, battery_power=0, load_power=425)


@pytest.mark.parametrize(
    ("key", "payload"),
    [
        (None, "-250.5"),
        ("em:0.p", '{"em:0.p": -250.5}'),
        ("ENERGY.Power.1", '{"ENERGY": {"Power": [1, -250.5]}}'),
    ],
)
async def test_the_grid_from_a_topic_unless_it_is_retained_or_stale(rig, still, key, payload):
    await rig.attach("roof", Symo(still))
    rig.tables["site"] = {"grid_topic": "other/meter", "grid_timeout": 1} | (
        {"grid_key": key} if key else {}
    )
    await rig.start_broker()
    rig.mqtt.client.publish("other/meter", payload.replace("250", "999"), retain=True)
    await rig.mqtt.wait("other/meter")
    await rig.start()
    await rig.state("site", pv_power=5849.5)
    for message in ("nan", "{", '{"ENERGY": 5}', b"\xff", payload):
        rig.mqtt.client.publish("other/meter", message)
    await rig.state("site", grid_power=-250.5, load_power=5599.5)
    await rig.state("site", grid_power=None)
    assert {state["grid_power"] for state in rig.mqtt.on("sunwire/site/state")} == {None, -250.5}


async def test_a_topic_in_kilowatts(rig, still):
    await rig.attach("roof", Symo(still))
    rig.tables["site"] = {"grid_topic": "p1/power", "grid_scale": 1000}
    await rig.start()
    await rig.state("site", pv_power=5849.5)
    for message in ("1e17", "-1.003"):
        rig.mqtt.client.publish("p1/power", message)
    assert (await rig.state("site", lambda state: state["grid_power"], since=0))[
        "grid_power"
    ] == -1003


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "reversed"])
async def test_a_late_meter_through_the_real_daemon(rig, fault):
    plant = Plant(fixed_sun=1, fixed_load=2000)
    await rig.attach("roof", symo := Symo(plant), access="control", interval=0.5)
    make_slow(plant, symo.source, dead_time=0.3, ramp=50)
    sensor = Sensor(plant, lag=1.5, fault=(lambda grid: -grid) if fault else None)
    await rig.attach("meter", Meter(sensor), interval=0.5)
    rig.tables["site"] = {"grid_meter": "meter"}
    rig.tables["site.export_limit"] = {"devices": ["roof"], "fallback": 15}
    await rig.spawn()

    def runs_until(condition):
        plant.advance()
        sensor.sample()
        return condition()

    if fault:
        await until(lambda: runs_until(lambda: symo.source.limit == 15), 60)
        assert "grid_invert" in (await rig.event("site", "alarm"))["message"]
        return
    for plant.fixed_load in (2000, 5000):
        await until(lambda: runs_until(lambda: 0 < sensor.grid < 150 and 0 < plant.grid < 150))
    assert min(words[0] for _, words in symo.writes) > 2000  # it never overshot


@pytest.fixture
async def limited(rig):
    plant = Plant(fixed_sun=1, fixed_load=1000)
    await rig.attach("roof", gen24 := Gen24(plant), access="control", interval=0.2)
    gen24.source.battery.level, gen24.source.lag = 1, 0.05
    await rig.attach("meter", Meter(plant), interval=0.2)
    rig.tables["site"] = {"grid_meter": "meter"}
    rig.tables["site.export_limit"] = {"devices": ["roof"], "limit": 4000, "settle": 0.3}


def exporting(watts):
    return lambda state: abs((state["grid_power"] or 1e9) + watts) < 200


async def test_the_limit_and_its_switch_survive_a_restart_until_the_file_changes(rig, limited):
    await rig.spawn()
    await rig.state("site", exporting(4000), export_limit_status="limiting")
    assert (await rig.command("site", "export_limit", 2000))["status"] == "ok"
    await rig.state("site", exporting(2000))
    assert (await rig.command("site", "export_limit_enabled", False))["status"] == "ok"
    await rig.kill()
    await rig.spawn()
    await rig.state("site", exporting(8000), export_limit=2000, export_limit_enabled=False)
    await rig.kill()
    rig.tables["site.export_limit"]["limit"] = 3000
    await rig.spawn()
    await rig.state("site", export_limit=3000, export_limit_enabled=False)
    await rig.command("site", "export_limit", 0, 0.2)
    assert (await rig.event("site", "command_expired"))["value"] == 3000


@pytest.mark.slow
async def test_home_assistant_shows_the_site_and_sets_its_limit(rig, limited):
    await rig.start()
    await rig.state("site", exporting(4000))
    expected = {"number.site_export_limit": "500", "switch.site_export_limit_enabled": "on"}
    seen = await probe(
        rig,
        ("number.set_value", {"entity_id": "number.site_export_limit", "value": 500}),
        ready=lambda states: expected.items() <= states.items(),
    )
    assert seen["entities"]["sensor.site_load_power"]["device_class"] == "power"
    await rig.state("site", exporting(500))
