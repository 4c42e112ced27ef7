"""What dbus-fronius, evcc, open-dynamic-export and ha-sunspec ask, in the order of their sources.

The offsets count from a model's id, as the SunSpec specification has them.
"""

import asyncio
import socket

import pytest
from structlog.testing import capture_logs

from sunwire.simulator.catalog import HYBRIDS
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from tests.support import hybrids
from tests.support.broker import free_port
from tests.support.hybrids import GOODWE, HUAWEI, SUNGROW
from tests.support.modbus import Client, code, connect, serve
from tests.support.sunspec import handmade
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time

NOT_IMPLEMENTED, NO_SCALE_FACTOR = 0xFFFF, 0x8000
LIMIT, LIMIT_SCALE, RESERVE, RESERVE_SCALE = 5, 23, 10, 56
CONTROL = {"device": "roof", "control": True}
BATTERY_CONTROL = {"device": "roof", "battery_control": True}


async def start(world, units, **keys):
    port = serve(world, units, **keys)
    await world.start(20)
    return await connect(world, port)


def warnings(logged):
    return [each["event"] for each in logged if each["log_level"] == "warning"]


# Victron's dbus-fronius.


async def victron_finds(client, unit=None):
    """Returns whether it takes the unit for one that it can limit, and the address of its limit."""
    chain = await client.chain(unit)
    assert await client.read(chain[120] + 19, 1, unit) == [0]  # It skips a unit with `WHRtg`.
    assert len(await client.read(chain.get(103) or chain[101], 52, unit)) == 52
    can_limit = await client.read(chain[123] + LIMIT_SCALE, 1, unit) != [NO_SCALE_FACTOR]
    return can_limit, chain[123] + LIMIT


async def test_a_victron_goes_on_regulating_through_a_reload_that_adds_a_unit(world):
    symo = await world.attach("roof", Symo(world.plant), access="control")
    client = await start(world, {126: CONTROL})
    _, limit = await victron_finds(client)
    await client.write(limit, 3000, 0, 120, 0, 1)
    await world.attach("barn", Symo(world.plant), access="control")
    world.tables["modbus_server.units.127"] = {"device": "barn", "control": True}
    reload = asyncio.ensure_future(world.reload())
    while not reload.done():
        assert await client.read(limit, 5) == [3000, 0, 120, 0, 1]
        assert await code(client.read(40070, 52)) == 0
        await asyncio.sleep(0.05)
    assert [words[0] for _, words in symo.writes] == [3000]
    assert await victron_finds(client, 127) == (True, limit)
    await client.write(limit, 2000, 0, 120, 0, 1)
    assert symo.source.limit == 20


async def test_a_reload_ends_only_the_connections_and_claims_that_allow_has_lost(world):
    roof = await world.attach("roof", Symo(world.plant), access="control")
    barn = await world.attach("barn", Symo(world.plant), access="control")
    units = {126: CONTROL, 127: {"device": "barn", "control": True}}
    port = serve(world, units, allow=["127.0.0.0/8"])
    await world.start()
    kept, lost = await connect(world, port), await connect(world, port, 127, "127.0.0.2")
    for client in (kept, lost):
        await client.write(40155, 3000, 0, 0, 0, 1)
    world.tables["modbus_server"]["allow"] = ["127.0.0.1"]
    await world.reload()
    assert await lost.is_closed()
    assert await kept.read(40155, 5) == [3000, 0, 0, 0, 1]
    assert (roof.source.limit, barn.source.limit) == (30, 100)


async def test_a_new_port_closes_the_connections_to_the_old_one(world):
    await world.attach("roof", Symo(world.plant))
    client = await start(world, {126: {"device": "roof"}})
    port = free_port()
    world.tables["modbus_server"]["listen"] = f"127.0.0.1:{port}"
    await world.reload()
    assert await client.is_closed()
    assert 103 in await (await connect(world, port)).chain()


@pytest.mark.parametrize(
    ("access", "cure"), [("control", "`control = true`"), ("read", '`access = "control"`')]
)
async def test_a_refused_limit_is_reported_once_with_its_cure(world, access, cure):
    symo = await world.attach("roof", Symo(world.plant), access=access)
    client = await start(world, {126: {"device": "roof"}})
    with capture_logs() as logged:
        for percent in range(1000, 1010):
            assert await code(client.write(40155, percent, 0, 120, 0, 1)) == 1
            await asyncio.sleep(1)
    [event] = world.events("command_refused")
    assert cure in event["message"]
    assert (warnings(logged), list(symo.writes)) == ([event["message"]], [])


@pytest.mark.parametrize("access", ["read", "control"])
async def test_a_device_without_a_limit_looks_neither_limitable_nor_curtailed(world, access):
    await hybrids.attach(world, GOODWE, access=access)
    client = await start(world, {126: {"device": "roof"}})
    can_limit, limit = await victron_finds(client)
    percent, *_, is_enabled = await client.read(limit, 5)
    assert (can_limit, percent, is_enabled) == (False, NOT_IMPLEMENTED, 0)


async def test_a_victron_accepts_a_hybrid(world):
    await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, {126: CONTROL | BATTERY_CONTROL})
    assert await victron_finds(client) == (True, 40155)
    assert list(await client.chain())[-3:] == [121, 122, 802]


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_any_ipv6_address_takes_ipv4_too(world, host):
    await world.attach("roof", Symo(world.plant))
    port = serve(world, {126: {"device": "roof"}}, allow=["127.0.0.1", "::1"])
    world.tables["modbus_server"]["listen"] = f"[::]:{port}"
    await world.start()
    client = await Client.connect(port, host=host)
    world.defer(client.close)
    assert 103 in await client.chain()


# evcc.


@pytest.mark.parametrize("make", ["gen24", GOODWE, SUNGROW, HUAWEI])
async def test_evcc_reads_a_battery_and_sets_its_reserve(world, make):
    if make == "gen24":
        await world.attach("roof", Gen24(world.plant), access="control")
    else:
        await hybrids.attach(world, make)
    table = BATTERY_CONTROL if make == "gen24" else BATTERY_CONTROL | {"min_write_interval": 1}
    client = await start(world, {126: table})
    battery, state = await client.model(802), world.state("roof")
    assert battery.SoC.cvalue == pytest.approx(state["battery_soc"], abs=0.2)
    assert battery.W.cvalue == pytest.approx(state["battery_power"], abs=20)
    assert battery.W.cvalue < -1000  # The sun is charging it.
    assert battery.WHRtg.cvalue == state.get("battery_capacity")

    owners_reserve = state["battery_min_soc"]
    # Its integer setter reads the whole model, applies the scale factor, and writes the one point.
    words = await client.read(battery.model_addr + 2, 62)
    scale_factor = int.from_bytes(words[RESERVE_SCALE - 2].to_bytes(2), signed=True)
    await client.write(battery.model_addr + RESERVE, round(18 / 10**scale_factor))
    await asyncio.sleep(10)
    assert world.state("roof")["battery_min_soc"] == 18
    assert (await client.model(802)).SoCRsvMin.cvalue == 18

    world.tables["modbus_server.units.126"] = {"device": "roof"}
    await world.reload()
    assert world.state("roof")["battery_min_soc"] == owners_reserve


async def test_control_alone_leaves_the_battery_alone(world):
    gen24 = await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, {126: CONTROL, 127: BATTERY_CONTROL})
    chain = await client.chain()
    assert await code(client.write(chain[802] + RESERVE, 5000)) == 2
    assert await code(client.write(chain[123] + LIMIT, 3000, 0, 0, 0, 1, unit=127)) == 1
    assert await code(client.write(chain[802] + RESERVE - 1, 9000, 5000, unit=127)) == 2
    assert await code(client.write(chain[802] + RESERVE, 10001, unit=127)) == 3
    await asyncio.sleep(5)
    assert list(gen24.writes) == []
    assert "`battery_control = true`" in world.events("command_refused")[0]["message"]


async def test_a_reserve_that_waits_for_its_turn_outlives_a_crash(world):
    await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, {126: BATTERY_CONTROL | {"min_write_interval": 30}})
    address = (await client.chain())[802] + RESERVE
    for level in (4000, 5000, 6000):
        await client.write(address, level)
    assert world.state("roof")["battery_min_soc"] == 40
    await world.crash()
    await world.start(40)
    assert world.state("roof")["battery_min_soc"] == 60


@pytest.mark.parametrize("trackers", [1, 2, 3, 4])
async def test_evcc_gets_a_hybrids_true_pv_power_with_any_number_of_trackers(world, trackers):
    each = 3456 // trackers
    modules = {"N": trackers + 2, "DCW_SF": 0}
    names = [*(f"MPPT {n + 1}" for n in range(trackers)), "StCha 3", "StDisCha 4"]
    for number, (name, watts) in enumerate(zip(names, [*[each] * trackers, 2625, 0], strict=True)):
        module = {"ID": number + 1, "IDStr": name, "DCW": watts}
        modules |= {f"{number + 1}.{key}": value for key, value in module.items()}
    storage = {"WChaMax": 5000, "WChaMax_SF": 0, "ChaState": 50, "ChaState_SF": 0}
    models = {103: {"W": 831, "W_SF": 0, "St": 4}, 160: modules, 124: storage}
    await world.attach("roof", handmade("Fronius", models, "Symo GEN24 10.0"))
    client = await start(world, {126: {"device": "roof"}, 127: {"device": "roof", "as": "pv"}})
    whole, panels = [await client.model(101, unit) for unit in (126, 127)]
    assert (whole.W.cvalue, panels.W.cvalue) == (831, 3456)
    assert 802 not in await client.chain(127)


@pytest.mark.parametrize("is_inverted", [False, True])
async def test_the_site_has_its_meters_phases_and_goes_stale_with_it(world, is_inverted):
    await world.attach("roof", Symo(world.plant))
    meter = await world.attach("meter", Meter(world.plant))
    world.tables["site"] = {"grid_meter": "meter", "grid_invert": is_inverted}
    with capture_logs() as logged:
        client = await start(world, {126: {"device": "site"}})
    site, state = await client.model(213), world.state("meter")
    sign = -1 if is_inverted else 1
    for phase, key in (("A", "l1"), ("B", "l2"), ("C", "l3")):
        amperes, watts = site.points[f"Aph{phase}"].value, site.points[f"Wph{phase}"].value
        assert abs(amperes) == pytest.approx(abs(state[f"ac_current_{key}"]), abs=0.1)
        assert watts == pytest.approx(sign * state[f"ac_power_{key}"], abs=1)
    assert warnings(logged) == []
    meter.is_present = False
    await asyncio.sleep(60)
    for address in (40071, 40097, 40129, 40137):  # the current, the power, and both counters
        assert await code(client.read(address, 2)) == 6


async def test_a_meter_without_currents_gets_one_warning(world):
    await world.attach("meter", handmade("Acme", {203: {"W": 500, "W_SF": 0}}))
    with capture_logs() as logged:
        await start(world, {126: {"device": "meter"}})
        await world.reload()
    [warning] = warnings(logged)
    assert "no phase currents" in warning


# open-dynamic-export.


async def whole_controls(client, is_connected, percent, is_enabled):
    """It sends zeros for the header and the scale factors, and echoes what it does not set."""
    address = (await client.chain())[123]
    words = [0, 0, *await client.read(address + 2, 21), 0, 0, 0]
    words[3:6] = [60, int(is_connected), percent]
    words[7], words[9] = 60, int(is_enabled)
    words[12], words[14] = 60, 0
    words[19], words[22] = 60, 0
    await client.write(address, *words)


async def test_open_dynamic_export_polls_and_limits(world):
    symo = await world.attach("roof", Symo(world.plant), access="control")
    await world.attach("meter", Meter(world.plant))
    client = await start(world, {126: CONTROL, 240: {"device": "meter", "model": 203}})
    assert (await client.model(121)).WMax.cvalue == 8200
    assert (await client.model(122)).PVConn.value == 0b111  # connected, available and operating
    meter, state = await client.model(203, 240), world.state("meter")
    assert meter.W.cvalue == pytest.approx(state["ac_power"], abs=1)
    assert meter.PhVphA.cvalue == pytest.approx(state["ac_voltage_l1"], abs=1)
    assert meter.VAR.cvalue is not None

    for is_connected, percent, is_enabled, expected in [
        (True, 4000, True, 40),
        (False, 4000, False, 0),
        (True, 2500, True, 25),
        (True, 10000, False, 100),
        (False, 10000, False, 0),
    ]:
        await whole_controls(client, is_connected, percent, is_enabled)
        await asyncio.sleep(5)
        assert symo.source.limit == expected
    await asyncio.sleep(60)
    assert (symo.source.limit, symo.source.is_on) == (100, True)


async def test_mandatory_points_are_filled_only_where_they_follow(world):
    await world.attach("roof", Conext(world.plant))
    phases = {"AphA": 2, "AphB": 3, "AphC": 4, "A_SF": 0, "W": 2000, "W_SF": 0, "St": 4}
    await world.attach("barn", handmade("Acme", {103: phases}))
    await world.attach("shed", handmade("Acme", {101: {"W": 2000, "W_SF": 0, "St": 4}}))
    units = {126: {"device": "roof"}, 127: {"device": "barn"}, 128: {"device": "shed"}}
    client = await start(world, units)
    single = await client.model(101)
    assert single.AphA.cvalue == single.A.cvalue == world.state("roof")["ac_current"]
    assert single.PhVphA.cvalue == pytest.approx(world.state("roof")["ac_voltage"], abs=2)
    assert (await client.model(103, 127)).A.cvalue == 9
    assert (await client.model(101, 128)).A.cvalue is None


# ha-sunspec, which walks the chain with pysunspec2, and reads each model whole.


async def test_ha_sunspec_reads_each_model_of_each_kind_of_unit(world):
    await world.attach("roof", Gen24(world.plant))
    await world.attach("meter", Meter(world.plant))
    world.tables["site"] = {"grid_meter": "meter"}
    units = {
        126: {"device": "roof"},
        127: {"device": "roof", "as": "pv"},
        128: {"device": "roof", "as": "meter", "model": 203},
        129: {"device": "site", "model": 203},
    }
    client = await start(world, units)
    found = {
        unit: {number: await client.model(number, unit) for number in await client.chain(unit)}
        for unit in units
    }
    assert [list(models) for models in found.values()] == [
        [1, 103, 120, 123, 160, 121, 122, 802],
        [1, 103, 120, 123, 160, 121, 122],
        [1, 203],
        [1, 203],
    ]
    assert not any(model.error_info for models in found.values() for model in models.values())
    assert len({models[1].SN.value for models in found.values()}) == len(units)
    assert found[128][203].W.cvalue == pytest.approx(-found[126][103].W.cvalue, abs=20)


# What reloads, restarts and gaps in the values do to these clients.


async def with_paced_reserve(world):
    """The client's 40 % is in force, and its 95 % waits for its turn."""
    await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, {126: BATTERY_CONTROL | {"min_write_interval": 300}})
    address = (await client.chain())[802] + RESERVE
    for level in (4000, 9500):
        await client.write(address, level)


async def test_a_waiting_reserve_is_not_written_days_later(world):
    await with_paced_reserve(world)
    table = world.tables["modbus_server.units.126"]
    world.tables["modbus_server.units.126"] = {"device": "roof"}
    await world.reload(1000)
    world.tables["modbus_server.units.126"] = table
    await world.reload(400)
    assert world.state("roof")["battery_min_soc"] == 5


async def test_a_waiting_reserve_gives_way_to_the_owners_newer_one(world):
    await with_paced_reserve(world)
    await world.command("roof", "battery_min_soc", 15)
    await asyncio.sleep(400)
    assert world.state("roof")["battery_min_soc"] == 15


async def test_a_restart_lets_no_reserve_come_early(world):
    await with_paced_reserve(world)
    await world.stop()
    await world.start(200)
    assert world.state("roof")["battery_min_soc"] == 40
    await asyncio.sleep(120)
    assert world.state("roof")["battery_min_soc"] == 95


async def test_a_reserve_outlasts_the_owners_timed_one_of_the_same_level(world):
    await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, {126: BATTERY_CONTROL})
    await world.command("roof", "battery_min_soc", 50, 60)
    await client.write((await client.chain())[802] + RESERVE, 5000)
    await asyncio.sleep(100)
    assert world.state("roof")["battery_min_soc"] == 50


async def test_reserves_out_of_range_are_reported_once(world):
    await hybrids.attach(world, HUAWEI)
    client = await start(world, {126: BATTERY_CONTROL})
    address = (await client.chain())[802] + RESERVE
    assert {await code(client.write(address, level)) for level in range(5000, 6000, 100)} == {3}
    await asyncio.sleep(1)
    assert len(world.events("command_refused")) == 1


async def test_no_cure_is_offered_that_a_device_cannot_take(world):
    await hybrids.attach(world, GOODWE, access="read")
    client = await start(world, {126: {"device": "roof"}})
    assert await code(client.write(40155, 3000, 0, 120, 0, 1)) == 1
    await asyncio.sleep(1)
    assert "has no power_limit" in world.events("command_refused")[0]["message"]


async def test_an_open_connection_gets_the_chain_of_a_units_new_device(world):
    await world.attach("roof", Gen24(world.plant))
    await world.attach("barn", Conext(world.plant))
    client = await start(world, {126: {"device": "roof"}})
    assert {103, 802} <= set(await client.chain())
    world.tables["modbus_server.units.126"] = {"device": "barn"}
    await world.reload()
    assert {101, 103, 802} & set(await client.chain()) == {101}


async def test_evcc_takes_no_current_that_goes_missing_for_0(world):
    points = {"W": 500, "W_SF": 0, "A_SF": 0, "AphA": 1, "AphB": 1, "AphC": 1}
    meter = await world.attach("meter", handmade("Acme", {203: points}))
    client = await start(world, {126: {"device": "meter"}})
    with capture_logs() as logged:
        meter.set(203, {"AphC": None, "A_SF": 0})
        await asyncio.sleep(30)
    assert await code(client.read(40071, 124)) == 6  # It reads this for each point.
    assert await code(client.read(40097, 2)) == 0  # This is the power alone.
    assert ["no phase currents" in each for each in warnings(logged)] == [True]
    meter.set(203, {"AphC": 1, "A_SF": 0})
    await asyncio.sleep(10)
    assert await code(client.read(40071, 124)) == 0


async def test_a_meter_that_tells_only_sums_gets_no_phase_current(world):
    points = {"W": 6900, "W_SF": 0, "VA": 6900, "VA_SF": 0, "PhV": 230, "V_SF": 0}
    await world.attach("meter", handmade("Acme", {203: points}))
    client = await start(world, {126: {"device": "meter", "model": 203}})
    meter = await client.model(203)
    assert (meter.W.cvalue, meter.AphA.cvalue, meter.WphA.cvalue) == (6900, None, None)


async def test_a_battery_without_a_power_is_not_served_as_idle(world):
    storage = {"WChaMax": 5000, "WChaMax_SF": 0, "ChaState": 50, "ChaState_SF": 0}
    await world.attach("roof", handmade("Acme", {103: {"W": 831, "W_SF": 0}, 124: storage}))
    client = await start(world, {126: {"device": "roof"}})
    assert 802 not in await client.chain()


async def test_battery_control_is_not_advised_for_a_hybrid_without_a_reserve(world):
    unit = HYBRIDS[GOODWE](world.plant)
    del unit.registers[45356]
    await hybrids.attach(world, GOODWE, unit)
    with capture_logs() as logged:
        client = await start(world, {126: {"device": "roof"}, 127: BATTERY_CONTROL})
    assert ["remove `battery_control`" in each for each in warnings(logged)] == [True]
    assert await code(client.write((await client.chain())[802] + RESERVE, 5000)) == 1
    await asyncio.sleep(1)
    assert "has no battery_min_soc" in world.events("command_refused")[0]["message"]


async def test_a_hybrids_panels_have_its_temperature(world):
    await world.attach("roof", Gen24(world.plant))
    client = await start(world, {126: {"device": "roof", "as": "pv"}})
    told = world.state("roof")["temperature_cabinet"]
    assert (await client.model(103)).TmpCab.cvalue == pytest.approx(told, abs=0.5)
