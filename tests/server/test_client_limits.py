"""The request sequences of a Victron GX and of evcc, as their sources have them."""

import asyncio

import pytest

from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Symo
from tests.support.broker import until
from tests.support.modbus import code, connect, serve
from tests.support.virtual import now, on_virtual_time

PCT, ENA = 40155, 40159


async def started(rig, unit):
    await rig.attach("roof", unit, access="control")
    port = serve(rig, {126: {"device": "roof", "control": True}, 127: {"device": "roof"}})
    await rig.start()
    await rig.state("roof")
    return await connect(rig, port), port


async def test_victron(rig, still):
    client, _ = await started(rig, symo := Symo(still))
    chain = await client.chain()
    assert await client.read(chain[120] + 19, 1) == [0]
    assert await client.read(chain[123] + 23, 1) == [0xFFFE]
    assert len(await client.read(chain[103], 52)) == 52
    for _ in range(20):
        await client.write(chain[123] + 5, 4250, 0, 120, 0, 1)
    await rig.state("roof", power_limit=42.5)
    assert await client.read(PCT, 5) == [4250, 0, 120, 0, 1]
    await client.write(chain[123] + 9, 0)
    await rig.state("roof", power_limit=100)
    assert list(symo.writes) == [(40232, [4250, 0, 120, 0, 1]), (40232, [10000, 0, 0, 0, 0])]


async def test_evcc_writes_point_by_point_and_the_lowest_limit_wins(rig, still):
    client, port = await started(rig, symo := Symo(still))
    await rig.command("roof", "power_limit", 50)
    await client.write(PCT, 6000)
    assert await client.read(PCT, 5) == [6000, 0, 0, 0, 0]
    await client.write(ENA, 1)
    assert (await client.read(PCT, 5), len(symo.writes)) == ([6000, 0, 0, 0, 1], 1)
    assert await client.read(PCT, 1, 127) == [5000]
    await rig.command("roof", "power_limit", 80)
    await rig.state("roof", power_limit=60)

    await rig.stop()
    await rig.start()
    await rig.state("roof", power_limit=60)
    client = await connect(rig, port)
    assert await client.read(PCT, 5) == [6000, 0, 0, 0, 1]
    await client.write(PCT, 10000)
    await client.write(ENA, 0)
    await rig.state("roof", power_limit=80)


async def test_the_revert_time_is_the_lifetime(rig, still):
    client, _ = await started(rig, Symo(still))
    await rig.command("roof", "power_limit", 70)
    await client.write(PCT, 3000, 0, 2, 0, 1)
    await rig.event("roof", "command_expired")
    await rig.state("roof", power_limit=70)
    assert await client.read(ENA, 1) == [0]


async def test_a_restart_keeps_what_the_client_wrote(rig, still):
    client, port = await started(rig, symo := Symo(still))
    await rig.command("roof", "power_limit", 30)
    await client.write(PCT, 7000, 0, 600, 0, 1)
    await rig.stop()
    await rig.start()
    await rig.state("roof", lambda state: state["ac_power"])
    client = await connect(rig, port)
    assert await client.read(PCT, 5) == [7000, 0, 600, 0, 1]
    await rig.command("roof", "power_limit", 100)
    await until(lambda: symo.source.limit == 70)


@on_virtual_time
@pytest.mark.parametrize(("enabled", "after"), [(0, 100), (1, 60)])
async def test_a_write_that_waits_goes_through_after_a_restart(world, enabled, after):
    conext = await world.attach("roof", Conext(world.plant), access="control")
    port = serve(world, {126: {"device": "roof", "control": True, "min_write_interval": 4}})
    await world.start()
    client = await connect(world, port)
    began = now()
    await client.write(PCT, 2000, 0, 0, 0, 1)
    await client.write(PCT, 6000, 0, 0, 0, enabled)
    await world.stop()
    await world.start(seconds=0)
    await until(lambda: conext.registers[0xFAF1] == after)
    assert now() - began > 4


async def test_a_claim_ends_when_its_unit_loses_control(rig, still):
    client, _ = await started(rig, Symo(still))
    await client.write(PCT, 3000, 0, 0, 0, 1)
    await rig.state("roof", power_limit=30)
    await rig.stop()
    del rig.tables["modbus_server.units.126"]
    await rig.start()
    assert await rig.state("roof", power_limit=100)


async def test_every_other_write_is_refused(rig, still):
    client, _ = await started(rig, symo := Symo(still))
    for expected, address, words in (
        (2, PCT - 1, [0]),
        (2, PCT, [3000, 0, 0, 0, 1, 900]),
        (2, 40004, [1]),
        (3, PCT, [10001, 0, 0, 0, 1]),
        (3, ENA, [2]),
    ):
        assert await code(client.write(address, *words)) == expected
    assert await code(client.write(PCT, 3000, 0, 0, 0, 1, unit=127)) == 1
    symo.is_present = False
    await rig.state("roof", status="offline")
    assert await code(client.write(PCT, 3000, 0, 0, 0, 1)) == 6
    assert (await client.read(PCT, 5), list(symo.writes)) == ([10000, 0, 0, 0, 0], [])


@on_virtual_time
async def test_permanent_memory_is_spared_while_the_client_renews(world):
    conext = await world.attach("roof", Conext(world.plant), access="control", interval=1)
    port = serve(world, {126: {"device": "roof", "control": True, "min_write_interval": 3600}})
    await world.start()
    client = await connect(world, port)
    await client.write(PCT, 5000, 0, 3, 0, 1)
    await until(lambda: world.state("roof")["power_limit"] == 50)
    count = len(conext.writes)
    for percent in range(4000, 4035):  # for longer than the revert time
        await client.write(PCT, percent, 0, 3, 0, 1)
        assert await client.read(PCT, 1) == [percent]
        await asyncio.sleep(0.5)
    assert len(conext.writes) == count
    await until(lambda: len(conext.writes) > count)
    await until(lambda: world.state("roof")["power_limit"] == 100)
