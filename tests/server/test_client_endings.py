"""What a Modbus client has written ends when it should, and is neither lost nor brought back."""

import asyncio

import pytest

from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24
from tests.support import hybrids
from tests.support.broker import free_port
from tests.support.hybrids import DEYE, GOODWE
from tests.support.modbus import code, connect, serve
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time

# Model 123 begins at 40150, and SoCRsvMin is the tenth register after the id of model 802.
CONTROLS, CONN, LIMIT, RESERVE = 40150, 40154, 40155, 10
BOTH_CONTROLS = {"device": "roof", "control": True, "battery_control": True}


async def start(world, table):
    port = serve(world, {126: table})
    await world.start(20)
    return await connect(world, port)


async def write_reserve(client, percent):
    await client.write((await client.chain())[802] + RESERVE, 100 * percent)


@pytest.mark.parametrize("make", [GOODWE, DEYE])
@pytest.mark.parametrize("outage", [15, 3600])
async def test_the_end_of_a_hold_outlasts_an_outage(world, make, outage):
    unit = await hybrids.attach(world, make, interval=30)
    table = {"device": "roof", "battery_control": True, "min_write_interval": 10}
    client = await start(world, table)
    await write_reserve(client, 95)
    await write_reserve(client, 20)  # It is answered, and waits for its turn.
    unit.is_present = False
    await asyncio.sleep(outage)
    unit.is_present = True
    await asyncio.sleep(120)
    assert world.state("roof")["battery_min_soc"] == 20


async def test_a_reserve_that_got_an_exception_is_not_tried_again(world):
    unit = await hybrids.attach(world, GOODWE)
    client = await start(world, {"device": "roof", "battery_control": True})
    hybrids.on_next_write(unit, 45356, hybrids.refusing(3))
    assert await code(write_reserve(client, 95)) == 4
    await asyncio.sleep(120)
    assert hybrids.take_writes(unit) == [(45356, 95)]  # This is the one that was refused.


@pytest.mark.parametrize(
    ("listen", "stays"),
    [
        ("localhost:{port}", True),
        ("127.0.0.2:{port}", False),
        ("127.0.0.1:{other}", False),
    ],
)
async def test_claims_last_as_long_as_listen_admits_their_client(world, listen, stays):
    await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, BOTH_CONTROLS)
    await client.write(LIMIT, 3000, 0, 0, 0, 1)
    await write_reserve(client, 95)
    table = world.tables["modbus_server"]
    table["listen"] = listen.format(port=table["listen"].partition(":")[2], other=free_port())
    await world.reload(20)
    state = world.state("roof")
    assert (state["power_limit"], state["battery_min_soc"]) == ((30, 95) if stays else (100, 5))
    if stays:
        assert await client.read(LIMIT, 1) == [3000]
    else:
        assert await client.is_closed()


@pytest.mark.parametrize("lost", ["control", "server"])
async def test_a_waiting_limit_does_not_come_back_with_the_right_to_it(world, lost):
    await world.attach("roof", Conext(world.plant), access="control")
    client = await start(world, {"device": "roof", "control": True, "min_write_interval": 300})
    for percent in (5000, 0):
        await client.write(LIMIT, percent, 0, 0, 0, 1)
    before = dict(world.tables)
    if lost == "control":
        world.tables["modbus_server.units.126"] = {"device": "roof"}
    else:
        del world.tables["modbus_server"], world.tables["modbus_server.units.126"]
    await world.reload(20)
    world.tables |= before
    await world.reload(400)
    assert world.state("roof")["power_limit"] == 100


async def write_model_with(client, changes):
    """It reads model 123, changes some points, and writes it back whole."""
    words = await client.read(CONTROLS, 26)
    await client.write(
        CONTROLS, *(changes.get(at, word) for at, word in enumerate(words, CONTROLS))
    )


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize(("registers", "percent"), [([3000, 0, 0, 0, 1], 30), ([0] * 5, 100)])
async def test_conn_1_brings_back_what_conn_0_has_interrupted(world, registers, percent, is_whole):
    gen24 = await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, BOTH_CONTROLS)
    await client.write(LIMIT, *registers)
    await write_model_with(client, {CONN: 0})
    await asyncio.sleep(5)
    assert (gen24.source.limit, await client.read(CONN, 6)) == (0, [0, *registers])
    await (write_model_with(client, {CONN: 1}) if is_whole else client.write(CONN, 1))
    await asyncio.sleep(5)
    assert (gen24.source.limit, await client.read(CONN, 6)) == (percent, [1, *registers])


@pytest.mark.parametrize(
    ("changes", "exception", "cure"),
    [({CONTROLS + 14: 1}, 2, "turn those off"), ({CONN: 0xFFFF}, 3, "it is 0 or 1")],
)
async def test_a_refused_model_is_reported_once(world, changes, exception, cure):
    await world.attach("roof", Gen24(world.plant), access="control")
    client = await start(world, BOTH_CONTROLS)
    for _ in range(3):
        assert await code(write_model_with(client, changes)) == exception
    await asyncio.sleep(1)
    [event] = world.events("command_refused")
    assert cure in event["message"]
