"""The state files that 0.2.0 wrote, in format 2, still mean what they meant.

Its daemon wrote both against the simulators, and only the boot id was replaced. So each test is a
start after a reboot, with a broker that has lost its retained states.
"""

import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.broker import until
from tests.support.modbus import connect, serve

HERE = Path(__file__).parent
WRITTEN_AT = 1_797_832_470  # This Unix time is a few seconds after both files were written.
RETURN_AT = 1_797_836_048  # The timed limits of the barn and the attic end within this second.
SYMO_LIMIT, CONEXT_LIMIT = 40232, 0xFAF0
SERVED_LIMIT, SERVED_ENABLE = 40155, 40159


@pytest.fixture
def start(rig, monkeypatch):
    """Days, timed commands and removed devices go by the wall clock, so it is set to the file's."""

    async def start(file="state-2.json", at=WRITTEN_AT):
        offset = at - time.time()
        real_time = time.time
        monkeypatch.setattr(time, "time", lambda: real_time() + offset)
        (rig.folder / "state").mkdir()
        shutil.copy(HERE / file, rig.folder / "state" / "state.json")
        await rig.start()

    return start


def limited_symo(plant, serial, percent, revert_time=0, ramp_time=0):
    symo = Symo(plant, serial=serial)
    symo.write(SYMO_LIMIT, [round(100 * percent), 0, revert_time, ramp_time, 1])
    return symo


@pytest.fixture
async def farm(rig, still):
    """The devices and the configuration as they were when state-2.json was written."""
    # Only the roof is behind the meter, so that the export is what its limit gave.
    metered = Plant(clock=lambda: 0, fixed_sun=0.9, fixed_load=2000)
    metered.imported = 5_432_240
    metered.exported = 8_766_500
    roof = limited_symo(metered, "28120002", 41.9, revert_time=60)
    roof.source.ac = 0.419 * roof.source.rating

    shed = Symo(still, serial="28120004")
    shed.source.energy = 5500
    shed.source.energy_year = 5000
    shed.source.energy_today = 0

    balcony = SolarInvert(still)
    balcony.source.energy_today = 200
    balcony.set_voltage = 80

    barn = Conext(still)
    barn.write(CONEXT_LIMIT, [0, 30])

    garage = limited_symo(still, "28120005", 60, ramp_time=5)

    await rig.attach("roof", roof, access="control")
    await rig.attach("meter", Meter(metered))
    await rig.attach("shed", shed)
    await rig.attach("balcony", balcony, "solarinvert", serial=True, access="control")
    await rig.attach("barn", barn, "conext_rl", access="control")
    await rig.attach("garage", garage, access="control")
    rig.tables["site"] = {"grid_meter": "meter", "devices": ["roof", "shed", "balcony"]}
    rig.tables["site.export_limit"] = {"devices": ["roof"], "limit": 9000}
    port = serve(rig, {126: {"device": "garage", "control": True}})
    return SimpleNamespace(
        metered=metered, roof=roof, shed=shed, balcony=balcony, barn=barn, garage=garage, port=port
    )


async def test_a_swapped_device_goes_on_counting(rig, farm, start):
    """The first unit stopped at 10 699 000 Wh, and the second one has made 500 Wh since."""
    await start()
    state = await rig.state("shed", since=0, status="running")
    assert state["energy_total"] == 5500
    assert state["continued"]["energy_total"] == 10_699_500
    assert state["continued"]["pv1_energy"] == 6_419_700

    farm.shed.source.energy += 100
    state = await rig.state("shed", energy_total=5600)
    assert state["continued"]["energy_total"] == 10_699_600
    assert rig.mqtt.on("sunwire/shed/event") == []


async def test_a_total_goes_on_from_the_sum_of_its_days(rig, farm, start):
    """It made 3350 Wh yesterday and 200 Wh today, and 50 Wh more while sunwire was stopped."""
    farm.balcony.source.energy_today += 50
    await start()
    state = await rig.state("balcony", since=0, energy_today=250)
    assert state["energy_total"] == 3600


async def test_a_write_only_value_is_returned_to(rig, farm, start):
    """The device does not tell its setpoint, so only the file knows of the 80 V."""
    await start()
    await rig.state("balcony", since=0, status="running")
    await rig.command("balcony", "dc_voltage_setpoint", 90, 0.1)
    event = await rig.event("balcony", "command_expired")
    assert event["value"] == 80
    assert farm.balcony.set_voltage == 80


async def test_the_site_goes_on_from_its_sums_and_its_day(rig, farm, start):
    """It had 1950 Wh of sun, 140 Wh of import and 1100 Wh of export, partly from yesterday."""
    # This is made while sunwire is stopped, and must be added exactly once.
    farm.shed.source.energy += 100
    farm.balcony.source.energy_today += 50
    farm.metered.imported += 10
    farm.metered.exported += 20
    await start()
    state = await rig.state("site", since=0, pv_energy=2100, energy_import=150, energy_export=1120)
    assert state["pv_energy_today"] == 850
    assert state["energy_import_today"] == 50
    assert state["energy_export_today"] == 320


async def test_the_site_splits_a_gap_across_midnight(rig, farm, start):
    """The marks tell when the gap began. In any time zone, at most a quarter of it is today's."""
    farm.metered.exported += 1000
    await start(at=WRITTEN_AT + 4 * 86400)
    state = await rig.state("site", since=0, energy_export=2100)
    assert 0 < state["energy_export_today"] <= 250


async def test_an_export_limit_from_a_command_stands(rig, farm, start):
    await start()
    state = await rig.state("site", since=0)
    assert state["export_limit"] == 1500
    assert state["export_limit_enabled"] is True


async def test_an_export_limit_from_a_command_yields_to_a_new_configuration(rig, farm, start):
    rig.tables["site.export_limit"]["limit"] = 5000
    await start()
    state = await rig.state("site", since=0)
    assert state["export_limit"] == 5000


@pytest.mark.parametrize("at", [RETURN_AT - 2, RETURN_AT + 600], ids=["pending", "overdue"])
async def test_a_timed_limit_returns(rig, farm, start, at):
    """The owner had set 70 %, and then 30 % for an hour."""
    await start(at=at)
    await until(lambda: farm.barn.writes)
    assert time.time() >= RETURN_AT
    event = await rig.event("barn", "command_expired")
    assert event["value"] == 70
    assert list(farm.barn.writes) == [(CONEXT_LIMIT, [0, 70])]


async def test_the_regulator_gives_way_to_the_owners_ceiling(rig, farm, start):
    """The owner had set 90 %, and the regulator held the inverter at 41.9 %."""
    await start()
    await rig.state("site", since=0, export_limit_status="limiting")
    assert farm.roof.source.limit < 50

    await rig.command("site", "export_limit_enabled", False)
    await rig.state("roof", power_limit=90)
    assert farm.roof.source.limit == 90


async def test_a_modbus_client_keeps_its_limit_and_its_registers(rig, farm, start):
    """The owner had set 80 %, and the client 60 % with a ramp of 5 s and no revert time."""
    await start()
    await rig.state("garage", since=0, power_limit=60)
    client = await connect(rig, farm.port)
    assert await client.read(SERVED_LIMIT, 5) == [6000, 0, 0, 5, 1]
    assert farm.garage.source.limit == 60

    await client.write(SERVED_ENABLE, 0)
    await until(lambda: farm.garage.source.limit == 80)


async def test_a_removed_device_gets_its_claims_under_a_new_id(rig, still, farm, start):
    """As `attic`, it had been set to 75 %, and then to 20 % for an hour."""
    attic = limited_symo(still, "28120006", 20, revert_time=3600)
    await rig.attach("loft", attic, access="control")
    await start(at=RETURN_AT - 2)
    event = await rig.event("loft", "command_expired")
    assert event["value"] == 75
    assert attic.source.limit == 75


@pytest.fixture
async def crashed_shed(rig, still):
    """The inverter of state-2-crashed.json, which has been away since the first of two crashes.

    The file has it at 10 749 000 Wh and the site at 51 000 Wh. Both had published 2000 Wh more,
    which the run between the crashes read back from the broker.
    """
    shed = Symo(still, serial="28120003")
    shed.source.energy = 10_751_000
    shed.is_present = False
    await rig.attach("shed", shed)
    await rig.attach("meter", Meter(still))
    rig.tables["site"] = {"name": "Site"}
    return shed


async def test_after_a_crash_the_site_keeps_its_floor(rig, crashed_shed, start):
    await start("state-2-crashed.json")
    state = await rig.state("site", lambda state: state["pv_energy"] is not None, since=0)
    assert state["pv_energy"] == 53_000

    # What the floor stood in for must not be counted again when the inverter is back.
    crashed_shed.source.energy += 100
    crashed_shed.is_present = True
    state = await rig.state("site", lambda state: state["pv_energy"] != 53_000)
    assert state["pv_energy"] == 53_100


async def test_after_a_crash_a_new_unit_goes_on_from_what_was_recalled(rig, crashed_shed, start):
    """The old unit never answers again, so only the file knows of its last 2000 Wh."""
    crashed_shed.serial = "28120004"
    crashed_shed.source.energy = 5000
    crashed_shed.build(floats=False)
    crashed_shed.is_present = True
    await start("state-2-crashed.json")
    state = await rig.state("shed", since=0, energy_total=5000)
    assert state["continued"]["energy_total"] == 10_751_000
