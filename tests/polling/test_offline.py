import pytest
from structlog.testing import capture_logs

from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from tests.support.broker import free_port, until


async def test_a_device_that_stops_answering_goes_offline_once_and_comes_back(rig, still):
    symo = Symo(still)
    wire = await rig.attach("roof", symo, port=free_port())
    with capture_logs() as logs:
        await rig.start()
        before = await rig.state("roof")
        wire.close()
        state = await rig.state("roof", status="offline")
        [poller] = rig.daemon.pollers
        await until(lambda: poller.counts.failed > 5)
    assert (state["ac_power"], state["ac_voltage"], state["alarms"]) == (None, None, None)
    assert (state["energy_total"], state.keys()) == (before["energy_total"], before.keys())
    assert rig.mqtt.on("sunwire/roof/availability") == ["online", "offline"]
    assert [each["status"] for each in rig.mqtt.on("sunwire/roof/state")].count("offline") == 1
    assert [each["event"] for each in logs if each["log_level"] == "warning"] == ["offline"]
    await wire.listen(wire.port)
    await rig.state("roof", ac_power=before["ac_power"])


@pytest.mark.parametrize(
    ("kind", "sun", "status"),
    [
        (Symo, 0.021, "sleeping"),
        (Symo, 0.023, "offline"),
        (Gen24, 0.3, "offline"),
        (Meter, 0, "offline"),
    ],
)
async def test_only_an_idle_inverter_falls_asleep(rig, kind, sun, status):
    unit = kind(Plant(clock=lambda: 0, fixed_sun=sun, fixed_load=10))  # the GEN24 only charges
    await rig.attach("it", unit)
    await rig.start()
    await rig.state("it")
    unit.is_present = False
    state = await rig.state("it", lambda state: state["ac_voltage"] is None)
    assert (state["status"], state["ac_power"]) == (status, 0 if status == "sleeping" else None)


async def test_a_crash_at_night_loses_nothing(rig):
    symo = Symo(Plant(clock=lambda: 0, fixed_sun=0.01))
    await rig.attach("roof", symo)
    await rig.spawn()
    await rig.state("roof")
    symo.source.energy += 7
    await rig.state("roof", energy_total=10_698_007)
    symo.is_present = False
    asleep = await rig.state("roof", status="sleeping")
    await rig.saved('"asleep":true')
    await rig.kill()
    await rig.mqtt.wait("sunwire/bridge/availability", lambda word: word == "offline")
    since = rig.mark
    await rig.spawn()
    assert await rig.state("roof") | {"time": asleep["time"]} == asleep
    assert rig.mqtt.on("sunwire/roof/info", since)[0]["serial_number"] == symo.serial


async def test_a_crash_by_day_never_publishes_an_older_counter(rig, still):
    symo = Symo(still)
    await rig.attach("roof", symo)
    await rig.spawn()
    for _ in range(3):
        symo.source.energy += 7
        await rig.state("roof", energy_total=symo.source.energy)
    await rig.saved('"counters"')
    await rig.kill()
    symo.is_present = False
    await rig.spawn()
    assert (await rig.state("roof", status="offline"))["energy_total"] is None


async def test_alarms_come_and_go_as_events(rig, still):
    gen24 = Gen24(still)
    await rig.attach("roof", gen24)
    await rig.start()
    await rig.state("roof")
    gen24.events = 1 << 7
    assert (await rig.event("roof", "alarm"))["message"] == "Over temp"
    gen24.events = 0
    assert (await rig.event("roof", "alarm_cleared"))["message"] == "Over temp"
    assert len(rig.mqtt.on("sunwire/roof/event")) == 2


async def test_the_last_runs_values_are_withdrawn_while_the_first_poll_waits(rig, still):
    wire = await rig.attach("roof", Symo(still), timeout=300)
    await rig.start()
    await rig.state("roof")
    await rig.stop()
    wire.fault = lambda request, reply: []
    await rig.start()
    await rig.state("roof", status="offline", ac_power=None, energy_total=10_698_000)
