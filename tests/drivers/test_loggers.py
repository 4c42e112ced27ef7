"""The whole daemon behind each Wi-Fi logger, on virtual time."""

import asyncio
import random

import pytest

from sunwire.simulator.hybrids.goodwe import GoodweEt
from sunwire.simulator.modbus import Refusal, RtuBus, Unit, with_crc
from tests.support.loggers import (
    BANNER,
    SolarmanHabits,
    UdpHabits,
    deye,
    goodwe_et,
    logger_bus,
    other_values,
    with_habits,
)
from tests.support.virtual import on_virtual_time
from tests.support.wires import FaultyWire

pytestmark = on_virtual_time
HYBRIDS = {"solarman": (deye, "deye-single-phase"), "goodwe_udp": (goodwe_et, "goodwe-et")}
both_loggers = pytest.mark.parametrize("framing", HYBRIDS)
SETTING_MAP = """
write_function = {function}
[registers]
ac_power = {{ address = 0 }}
power_limit = {{ address = 9, access = "control", min = 0, max = 100 }}
"""


@pytest.fixture
async def plug(world):
    """Puts a unit behind a logger, as the device `roof`."""
    wires = []

    async def plug(framing, unit=None, **keys):
        build, name = HYBRIDS[framing]
        wire = FaultyWire(logger_bus(framing, unit or build()))
        [wire.unit] = wire.bus.inverters.units.values()
        await wire.listen()
        wires.append(wire)
        table = {"driver": "register_map", "map": name, "framing": framing}
        world.tables["devices.roof"] = table | {"host": "127.0.0.1", "port": wire.port} | keys
        return wire

    yield plug
    for wire in wires:
        wire.close()


def add_meter(world):
    world.tables["devices.meter"] = world.tables["devices.roof"] | {"subdevice": 2}


def lose_next_request(wire, fits):
    """It never reaches the device."""

    def serve(request, send):
        if fits(request):
            del wire.serve
        else:
            FaultyWire.serve(wire, request, send)

    wire.serve = serve


def distinct_states(world, name="roof"):
    states = [state | {"time": None} for state in world.on(f"{name}/state")]
    return [state for index, state in enumerate(states) if state not in states[:index]]


def share_arrived(world):
    polls = [poller.counts for poller in world.daemon.pollers]
    return 1 - sum(each.failed for each in polls) / sum(each.begun for each in polls)


@pytest.mark.parametrize(
    ("framing", "habit"),
    [
        *(("solarman", habit) for habit in SolarmanHabits.ALL),
        *(("goodwe_udp", habit) for habit in ("foreign_reply", "trailing_bytes", "fragments")),
    ],
)
async def test_a_habit_that_loses_nothing_costs_no_poll_and_no_request(world, plug, framing, habit):
    wire = with_habits(await plug(framing), 1, only=[habit])
    await world.start(12)
    wire.requests.clear()
    await asyncio.sleep(50)
    [state] = distinct_states(world)
    assert (state["ac_power"], state["pv_energy"], share_arrived(world)) == (1234, 77700, 1)
    assert len(wire.requests) == 10 * 2


@pytest.mark.parametrize(("framing", "share"), [("solarman", 0.2), ("goodwe_udp", 0.1)])
async def test_all_habits_together_give_no_false_value(world, plug, framing, share):
    with_habits(await plug(framing), share)
    add_meter(world)
    await world.start(1500)
    [roof], [meter] = distinct_states(world), distinct_states(world, "meter")
    assert (roof["ac_power"], abs(meter["ac_power"])) == (1234, 321)
    assert share_arrived(world) >= 0.98


async def test_a_swapped_stick_costs_no_poll(world, plug):
    wire = await plug("solarman")
    await world.start()
    wire.bus.serial = 1700000001
    for peer in [*wire.peers]:
        peer.close()
    wire.unit.registers[175] = 999
    await asyncio.sleep(10)
    assert (world.state("roof")["ac_power"], share_arrived(world)) == (999, 1)
    assert int.from_bytes(wire.requests[-1][7:11], "little") == 1700000001


async def test_a_banner_in_place_of_the_first_reply_costs_no_poll(world, plug):
    (await plug("solarman")).once(lambda request, reply: [BANNER])
    await world.start(15)
    assert [state["ac_power"] for state in distinct_states(world)] == [1234]


@both_loggers
@pytest.mark.parametrize("asleep", ["the logger", "only the inverter"])
async def test_a_night_is_sleep(world, plug, framing, asleep):
    wire = await plug(framing)
    wire.unit.registers |= {175: 0, 35138: 0, 35183: 0, 37007: 5}  # Its battery is empty.
    await world.start()
    wire.unit.is_present = False
    if asleep == "the logger":
        wire.close()
    await asyncio.sleep(600)
    night = world.state("roof")
    assert (night["status"], night["ac_power"], night["pv_energy"]) == ("sleeping", 0, 77700)
    wire.unit.is_present = True
    if asleep == "the logger":
        await wire.listen(wire.port)
    await asyncio.sleep(30)
    assert world.state("roof")["status"] == "running"


@pytest.mark.parametrize("meter_registers", [45, 58, 125])
async def test_a_goodwe_and_its_meter_take_three_requests_of_distinct_sizes(
    world, plug, meter_registers
):
    wire = await plug("goodwe_udp", goodwe_et(meter_registers))
    add_meter(world)
    await world.start(22)
    wire.requests.clear()
    await asyncio.sleep(50)
    assert len(wire.requests) == 10 * 3
    assert len({request[4:6] for request in wire.requests}) == 3
    assert (world.state("meter")["ac_power"], world.state("roof")["battery_soc"]) == (-321, 96)


async def test_a_goodwes_controls_are_not_read_in_a_size_that_other_programs_use(world, plug):
    wire = await plug("goodwe_udp", GoodweEt(world.plant))
    world.tables["devices.roof"]["access"] = "control"
    await world.start(22)
    wire.requests.clear()
    assert (await world.command("roof", "battery_power_setpoint", -2000))["status"] == "ok"
    await asyncio.sleep(20)
    sizes = {int.from_bytes(request[4:6]) for request in wire.requests if request[1] == 3}
    assert sizes.isdisjoint({1, 2, 4})  # These are evcc's, for single values.


async def test_a_foreign_reply_of_the_same_size_is_noticed_by_the_true_one(world, plug):
    wire = await plug("goodwe_udp")
    await world.start()
    for _ in range(10):
        wire.once(lambda request, reply: [b"\xaa\x55" + other_values(reply[2:]), 0.02, reply])
        await asyncio.sleep(5)
    assert (len(distinct_states(world)), share_arrived(world)) == (1, 1)


async def test_a_foreign_exception_does_not_cost_an_optional_value(world, plug):
    wire = await plug("goodwe_udp")
    await world.start()
    refusal = b"\xaa\x55" + with_crc(b"\xf7\x83\x02")
    wire.once(lambda request, reply: [refusal], when=lambda request: request[2] == 0x90)
    await asyncio.sleep(20)
    assert [state["battery_soc"] for state in distinct_states(world)] == [96]


async def test_a_late_reply_that_goes_to_the_newest_port_fits_no_other_request(world, plug):
    wire = await plug("goodwe_udp")
    add_meter(world)
    await world.start(20)
    replies = []

    def after_all_earlier_replies(request, reply):
        earlier = [each for each in replies[-3:] if each != reply]
        replies.append(reply)
        return [*earlier, UdpHabits.LATE / 2, reply]

    wire.fault = after_all_earlier_replies
    await asyncio.sleep(60)
    assert (len(distinct_states(world)), len(distinct_states(world, "meter"))) == (1, 1)


@both_loggers
@pytest.mark.parametrize("function", [6, 16])
@pytest.mark.parametrize("lost", ["nothing", "the reply", "the request"])
async def test_a_write_lands_once(world, plug, tmp_path, framing, function, lost):
    (tmp_path / "own.toml").write_text(SETTING_MAP.format(function=function))
    unit = Unit()
    unit.put(0, [500, *[0] * 8, 100])
    wire = await plug(framing, unit, map="own.toml", access="control")
    await world.start()
    function_at = 27 if framing == "solarman" else 1

    def is_write(request):
        return request[function_at] == function

    if lost == "the reply":
        wire.once(lambda request, reply: [], when=is_write)
    elif lost == "the request":
        lose_next_request(wire, is_write)
    result = await world.command("roof", "power_limit", 60)
    assert (result["status"], result["value"], list(unit.writes)) == ("ok", 60, [(9, [60])])


@pytest.fixture
async def limited(world, plug, tmp_path):
    """Starts the daemon on a unit that has a `power_limit` of 100 in register 9."""

    async def limited(framing):
        (tmp_path / "own.toml").write_text(SETTING_MAP.format(function=16))
        unit = Unit()
        unit.put(0, [500, *[0] * 8, 100])
        wire = await plug(framing, unit, map="own.toml", access="control")
        wire.is_write = lambda request: request[27 if framing == "solarman" else 1] == 16
        await world.start()
        return wire

    return limited


@both_loggers
async def test_commands_in_quick_succession_are_written_once_each(world, limited, framing):
    wire = await limited(framing)
    for value in (60, 50, 40):
        await world.command("roof", "power_limit", value)
    assert list(wire.unit.writes) == [(9, [60]), (9, [50]), (9, [40])]


@both_loggers
async def test_a_refused_write_is_sent_once(world, limited, framing):
    def refuse(address, values):
        raise Refusal(3)

    wire = await limited(framing)
    wire.unit.write = refuse
    result = await world.command("roof", "power_limit", 60)
    assert (result["status"], sum(map(wire.is_write, wire.requests))) == ("failed", 1)


async def test_a_write_that_lands_despite_a_stray_refusal_still_ends(world, limited):
    wire = await limited("goodwe_udp")
    wire.once(lambda request, reply: [b"\xaa\x55" + with_crc(b"\x01\x90\x03")], when=wire.is_write)
    assert (await world.command("roof", "power_limit", 60, 30))["status"] == "ok"
    await asyncio.sleep(40)
    assert list(wire.unit.writes) == [(9, [60]), (9, [100])]


@both_loggers
async def test_a_lost_write_is_not_repeated_after_its_lifetime(world, limited, framing):
    wire = await limited(framing)
    lose_next_request(wire, wire.is_write)
    world.send("roof", "power_limit", 0, 1)
    await asyncio.sleep(60)
    assert (9, [0]) not in wire.unit.writes


async def test_a_copy_of_an_earlier_read_back_proves_no_write(world, limited):
    wire = await limited("goodwe_udp")
    await world.command("roof", "power_limit", 60)
    await world.command("roof", "power_limit", 30)

    def answer_with_copy(request, send):
        del wire.serve
        send(b"\xaa\x55" + with_crc(b"\x01\x03\x02\x00\x3c"))

    def lose_write(request, send):
        if wire.is_write(request):
            wire.serve = answer_with_copy
        else:
            FaultyWire.serve(wire, request, send)

    wire.serve = lose_write
    result = await world.command("roof", "power_limit", 60)
    assert (result["status"], wire.unit.registers[9]) == ("ok", 60)


@pytest.mark.parametrize(("habit", "share"), [("late", 0.15), ("doubled", 0.3)])
async def test_single_registers_are_not_mixed_up_by_a_dongle_that_answers_the_newest_port(
    world, plug, tmp_path, habit, share
):
    registers = {"ac_power": 100, "ac_voltage": 200, "temperature": 300}
    entries = [f"{key} = {{ address = {address} }}" for key, address in registers.items()]
    (tmp_path / "own.toml").write_text("\n".join(["[registers]", *entries]))
    unit = Unit()
    unit.registers = {100: 150, 200: 230, 300: 41}
    wire = await plug("goodwe_udp", unit, map="own.toml")
    rng, senders = random.Random(1), []

    def serve(request, send):
        senders.append(send)
        reply = wire.bus.answer(request)
        delays = [0.1]
        if rng.random() < share:
            delays = [rng.uniform(1, 2.5)] if habit == "late" else [0.1, 0.17]
        for delay in delays:
            asyncio.get_running_loop().call_later(delay, lambda: senders[-1](reply))

    wire.serve = serve
    await world.start(1000)
    told = {tuple(state[key] for key in registers) for state in world.on("roof/state")}
    assert told - {(None, None, None)} == {(150, 230, 41)}
    assert len(world.on("roof/state")) > 100


async def test_foreign_exceptions_and_single_values_ahead_of_a_slow_reply(world, plug):
    wire = await plug("goodwe_udp")
    rng = random.Random(1)
    foreign = [b"\xaa\x55" + with_crc(each) for each in (b"\xf7\x83\x02", b"\xf7\x03\x02\x00\x5a")]
    wire.fault = lambda request, reply: [*(it for it in foreign if rng.random() < 0.1), 0.1, reply]
    await world.start(2000)
    assert [state["battery_soc"] for state in distinct_states(world)] == [96]


async def test_a_heartbeat_tells_the_serial_number_of_a_stick_that_ignores_a_wrong_one(world, plug):
    wire = await plug("solarman")
    serial = wire.bus.serial.to_bytes(4, "little")
    wire.fault = lambda request, reply: [
        reply if request[7:11] == serial else wire.bus.heartbeat(1)
    ]
    await world.start(20)
    assert world.state("roof")["ac_power"] == 1234


async def test_a_meter_is_recognised_by_what_its_inverter_has_just_read(world, plug):
    wire = await plug("goodwe_udp")
    add_meter(world)
    await world.start(4)
    assert world.state("meter")["ac_power"] == -321
    assert len(set(wire.requests)) == len(wire.requests)


@pytest.mark.parametrize("framing", ["rtu", "goodwe_udp"])
async def test_a_reply_that_turned_out_doubtful_is_not_shared(world, framing):
    """The true reply follows the false one so late that only the next request finds it."""
    unit = deye()
    wire = FaultyWire(RtuBus({1: unit}) if framing == "rtu" else logger_bus(framing, unit))
    await wire.listen()
    world.defer(wire.close)
    table = {"driver": "register_map", "map": "deye-single-phase", "framing": framing}
    world.tables["devices.roof"] = table | {"host": "127.0.0.1", "port": wire.port}
    add_meter(world)
    await world.start(12)
    wire.requests.clear()
    held_back = []

    def replay_once(request, reply):
        if len(wire.requests) == 1:
            held_back.append(reply)
            unit.registers |= {79: 4990, 91: 1300}
            replayed = wire.bus.answer(request)
            unit.registers |= {79: 5000, 91: 1415}
            return [replayed]
        return [held_back.pop(), reply] if held_back else [reply]

    wire.fault = replay_once
    await asyncio.sleep(12)
    assert {state["temperature"] for state in world.on("roof/state")} == {41.5}
    assert {state["ac_frequency"] for state in world.on("meter/state")} == {50}
