"""The packages that owners use today write the same registers, where they do the same thing."""

import goodwe
import pytest
from goodwe.inverter import EMSMode
from huawei_solar import AsyncHuaweiSolar
from huawei_solar import register_names as names
from huawei_solar import register_values as values

from sunwire.schema.commands import Command
from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.modbus import TcpBus
from tests.support.hybrids import GOODWE, HUAWEI, MODE, SETPOINT
from tests.support.loggers import logger_bus


def words_written(unit):
    return [pair for address, words in unit.writes for pair in enumerate(words, address)]


async def ours(rig, make, unit, bus, command):
    wire = await rig.serve(bus)
    rig.add("roof", wire, "register_map", map=make, unit=unit.number, access="installer")
    driver = rig.driver("roof")
    controls = (await driver.identify()).controls
    group = controls[command.control].group
    members = {
        name: each
        for name, each in controls.items()
        if name == command.control or (group and each.group == group)
    }
    look = await driver.look(command.control, members)
    assert (await look.write(command)).verified
    return words_written(unit)


@pytest.mark.parametrize(
    ("command", "method", "arguments"),
    [
        (Command(SETPOINT, -2500), "set_ems_mode", (EMSMode.CHARGE_BATTERY, 2500)),
        (Command(SETPOINT, 1200), "set_ems_mode", (EMSMode.DISCHARGE_BATTERY, 1200)),
        (Command(MODE, "hold"), "set_ems_mode", (EMSMode.BATTERY_STANDBY,)),
        (Command("battery_min_soc", 35), "set_ongrid_battery_dod", (65,)),
        (Command("feed_in_limit", 3000), "set_grid_export_limit", (3000,)),
    ],
)
async def test_goodwe(rig, still, command, method, arguments):
    mine, theirs = HYBRIDS[GOODWE](still), HYBRIDS[GOODWE](still)
    mine.registers[47509] = 1  # The package leaves this switch to a call of its own.
    inverter = goodwe.ET("127.0.0.1", 8899)
    # The package speaks UDP only to port 8899, so its protocol is set by hand.
    inverter._protocol._port = (await rig.serve(logger_bus("goodwe_udp", theirs))).port
    await getattr(inverter, method)(*arguments)
    written = await ours(rig, GOODWE, mine, logger_bus("goodwe_udp", mine), command)
    assert written == words_written(theirs)


def forcing(power_name, watts, order):
    return [
        (power_name, watts),
        (names.STORAGE_FORCED_CHARGING_AND_DISCHARGING_PERIOD, 15),
        (
            names.STORAGE_FORCIBLE_CHARGE_DISCHARGE_SETTING_MODE,
            values.StorageForcibleChargeDischargeTargetMode.TIME,
        ),
        (
            names.STORAGE_FORCIBLE_CHARGE_DISCHARGE_WRITE,
            values.StorageForcibleChargeDischarge[order],
        ),
    ]


IN_WATTS = values.ActivePowerControlMode.POWER_LIMITED_GRID_CONNECTION_WATT


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        (
            Command(SETPOINT, -2500, 900),
            forcing(names.STORAGE_FORCIBLE_CHARGE_POWER, 2500, "CHARGE"),
        ),
        (
            Command(SETPOINT, 1200, 841),
            forcing(names.STORAGE_FORCIBLE_DISCHARGE_POWER, 1200, "DISCHARGE"),
        ),
        (Command(MODE, "charge_only"), [(names.STORAGE_MAXIMUM_DISCHARGING_POWER, 0)]),
        (Command("battery_min_soc", 12.5), [(names.STORAGE_DISCHARGING_CUTOFF_CAPACITY, 12.5)]),
        (
            Command("feed_in_limit", 3000),
            [
                (names.MAXIMUM_FEED_GRID_POWER_WATT, 3000),
                (names.ACTIVE_POWER_CONTROL_MODE, IN_WATTS),
            ],
        ),
    ],
)
async def test_huawei_solar(rig, still, command, settings):
    mine, theirs = HYBRIDS[HUAWEI](still), HYBRIDS[HUAWEI](still)
    mine.registers[47246] = 1  # The package writes this one even if it is unchanged.
    wire = await rig.serve(TcpBus({1: theirs}))
    client = await AsyncHuaweiSolar.create("127.0.0.1", wire.port, slave_id=1)
    try:
        for name, value in settings:
            await client.set(name, value)
    finally:
        await client.stop()
    await ours(rig, HUAWEI, mine, TcpBus({1: mine}), command)
    assert [each for each in mine.requests if each[0] != 3] == list(theirs.requests)
