"""Owners' units, from their registers to the states that the daemon publishes."""

import asyncio
import struct
from itertools import pairwise

import pytest

from sunwire.config.load import load
from sunwire.schema.errors import ConfigError
from sunwire.simulator.modbus import TcpBus
from tests.support import hybrids
from tests.support.modbus import code, connect, serve
from tests.support.sunspec import handmade
from tests.support.virtual import now, on_virtual_time
from tests.support.wires import FaultyWire, case, case_names

pytestmark = on_virtual_time

MAPS = {
    "deye-12k": "deye-three-phase",
    "deye-micro": "deye-micro",
    "deye-single": "deye-single-phase",
    "eastron-sdm120": "eastron-sdm120",
    "eastron-sdm630": "eastron-sdm630",
    "growatt": "growatt-xh",
    "huawei": "huawei-sun2000",
    "solax": "solax-hybrid-g4",
    "solis": "solis-hybrid",
}
MICRO, NO_CLAMP = "deye-micro-4-panels", "deye-single-phase-no-clamp"
MOD, SOLAX = "growatt-mod-10ktl3-xh-apx", "solax-x3-hybrid-g4-15k"


async def attach(world, name, changes=(), meter=None, **keys):
    """With `meter`, the unit's meter is a device too, and has these further keys."""
    unit = case(name)
    if "gaps read 0" in unit.facts["note"]:
        unit.inputs = dict.fromkeys(range(max(unit.inputs)), 0) | unit.inputs
    (unit.inputs or unit.registers).update(changes)
    found = next((each for start, each in MAPS.items() if name.startswith(start)), None)
    table = {"driver": "register_map", "map": found} if found else {"driver": "sunspec"}
    table |= {"framing": "tcp", "unit": 1}
    await world.attach_bus("roof", TcpBus({1: unit}), FaultyWire, **table | keys)
    if meter is not None:
        world.tables["devices.meter"] = world.tables["devices.roof"] | {"subdevice": 2} | meter
    return unit


async def state_of(world, name, changes=()):
    await attach(world, name, changes)
    await world.start(60)
    return world.state("roof")


@pytest.mark.parametrize("name", case_names("owners"))
async def test_each_gives_its_truth(world, name):
    facts = case(name).facts
    await attach(world, name, meter={} if "meter_truth" in facts else None)
    await world.start(90)
    for device, truth in (("roof", facts["truth"]), ("meter", facts.get("meter_truth", {}))):
        for key, value in truth.items():
            expected = pytest.approx(value, rel=1e-3) if isinstance(value, float) else value
            assert world.state(device).get(key) == expected, world.daemon.pollers[0].device.error
    for key, allowed in facts.get("either", {}).items():
        assert world.state("roof").get(key) in allowed


@pytest.mark.parametrize("words", [{101: 4}, {101: 6}, {59: 2, 103: 2}, {86: 0, 103: 2}])
async def test_a_microinverters_unknown_words_are_no_alarm_and_no_fault(world, words):
    state = await state_of(world, MICRO, words)
    assert (state["alarms"], state["status"] == "fault") == ([], False)


async def test_an_input_that_has_not_counted_holds_up_no_yield(world):
    state = await state_of(world, MICRO, {77: 0, 78: 0})
    assert state["pv_energy"] == 47_200 + 44_100 + 62_400


async def test_a_microinverters_zeros_at_dawn_are_no_yield(world):
    unit = await attach(world, MICRO)
    await world.start()
    for addresses in ((77, 78), range(63, 79)):
        unit.registers |= dict.fromkeys(addresses, 0)
        await asyncio.sleep(20)
    states = world.on("roof/state")
    assert {(state["pv_energy"], state["pv4_energy"]) for state in states} == {(203_000, 49_300)}


async def test_a_growatt_without_the_first_block_is_read_soon(world):
    await attach(world, MOD, meter={})
    await world.start(30)
    assert (world.state("roof")["ac_power"], world.state("meter")["ac_power"]) == (5359.3, -4965.9)


async def test_an_unused_input_is_no_sign_of_a_false_block(world):
    """This Growatt serves its first block, and zeros in place of the copy."""
    first_block = {0: 1, 2: 31000, 3: 3000, 36: 30000, 37: 5000, 38: 2300, 56: 12345, 92: 13000}
    state = await state_of(world, MOD, dict.fromkeys(range(3200), 0) | first_block)
    assert (state["ac_power"], state["pv_power"], state["pv2_voltage"]) == (3000, 3100, 0)


async def test_a_dead_phase_costs_no_client_its_meter(world):
    unit = await attach(world, "eastron-sdm630-basjes")
    port = serve(world, {126: {"device": "roof"}})
    await world.start(30)
    unit.inputs |= dict.fromkeys((4, 5, 10, 11, 16, 17), 0)
    await asyncio.sleep(20)
    client = await connect(world, port)
    assert await code(client.read(40071, 124)) == 0


async def test_a_growatt_that_counts_eight_trackers_shows_those_with_a_voltage(world):
    state = await state_of(world, MOD, {3011: 3000, 3012: 10, 3014: 3000})
    assert (state["pv3_power"], "pv4_power" in state) == (300, False)


@pytest.mark.parametrize("mode", [*range(20, 27), 28])
async def test_a_rebranded_solax_runs_in_the_newer_modes(world, mode):
    unit = await attach(world, SOLAX, {9: mode})
    unit.registers |= dict.fromkeys(range(7, 14), 0x4142)
    await world.start(60)
    assert world.state("roof")["status"] == "running"


@pytest.mark.parametrize(
    ("status", "tenths", "volts", "degrees"),
    [
        (0xA000, 0, None, None),
        (0xA000, 215, None, 21.5),
        (2, 0, None, None),
        (2, 215, 0, 21.5),
        (0x300, 0, 0, 0),
    ],
    ids=["asleep", "asleep and warm", "standby", "a blackout", "a fault"],
)
async def test_zeros_at_rest_are_no_readings(world, status, tenths, volts, degrees):
    state = await state_of(world, "huawei-3ktl-l1-night", {32089: status, 32087: tenths})
    assert (state["ac_voltage"], state["ac_frequency"]) == (volts, volts)
    assert (state["temperature"], state["ac_power"]) == (degrees, 0)


async def test_a_sleeping_solaredge_keeps_its_mains_and_loses_its_0_degrees(world):
    points = {"W": 0, "Hz": 50, "TmpSnk": 0, "St": 2, "W_SF": 0, "Hz_SF": 0, "Tmp_SF": 0}
    await world.attach("roof", handmade("SolarEdge", {101: points}))
    await world.start(60)
    assert (world.state("roof")["ac_frequency"], world.state("roof")["temperature"]) == (50, None)


async def test_a_sunspec_inverter_that_runs_on_zeros_alone_gives_no_reading(world):
    points = {"W": 0, "Hz": 0, "St": 4, "W_SF": 0, "Hz_SF": 0}
    await world.attach("roof", handmade("Acme", {101: points}))
    await world.start()
    assert world.state("roof")["status"] == "offline"


@pytest.mark.parametrize(
    ("name", "address"),
    [
        (NO_CLAMP, 175),
        (NO_CLAMP, 59),
        ("deye-12k-sg04lp3-grid-charging", 636),
        ("solis-hybrid-f5-charging", 33079),
        ("solis-hybrid-f5-charging", 33263),
        ("huawei-l1-dusk", 32080),
        ("huawei-luna-charging", 32016),
        (MOD, 3171),
        (SOLAX, 22),
        (SOLAX, 108),
    ],
)
async def test_a_block_of_zeros_from_a_running_unit_is_no_reading(world, name, address):
    def zeros_for_that_block(request, reply):
        first, count = struct.unpack_from(">HH", request, 8)
        return [reply[:9] + bytes(2 * count) if first <= address < first + count else reply]

    await attach(world, name, meter={})
    await world.start(90)
    before = {device: world.state(device) for device in ("roof", "meter")}
    since = len(world.messages)
    world.wire_of("roof").fault = zeros_for_that_block
    await asyncio.sleep(60)
    for device, true in before.items():
        states = world.on(f"{device}/state", since)
        assert states or true["status"] == "offline"
        for key in true.keys() - {"time", "status"}:
            assert all(state[key] in (true[key], None) for state in states), key
        assert {state["status"] for state in states} <= {"running", "offline", None}


@pytest.mark.parametrize(("keys", "watts"), [({}, -20), ({"variant": "No_Clamp"}, 1254)])
async def test_an_owner_without_a_clamp_chooses_the_other_register(world, keys, watts):
    await attach(world, NO_CLAMP, meter=keys)
    await world.start(30)
    assert world.state("meter")["ac_power"] == watts


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ("map = 'deye-single-phase'\nvariant = 'no_clamp'", "table with `subdevice = 2`"),
        ("map = 'deye-single-phase'\nsubdevice = 2\nvariant = 'no-clamp'", "mean `no_clamp`"),
        ("map = 'goodwe-et'\nvariant = 'no_clamp'", "remove it"),
    ],
)
async def test_a_variant_that_is_not_there_is_explained(tmp_path, keys, cure):
    path = tmp_path / "sunwire.toml"
    path.write_text(f"[devices.it]\ndriver = 'register_map'\nhost = '127.0.0.1'\n{keys}")
    with pytest.raises(ConfigError, match=cure):
        load(path)


@pytest.mark.parametrize(("name", "gap"), [(MOD, 0.85), (SOLAX, 1)])
async def test_the_makers_least_gap_is_kept(world, name, gap):
    await attach(world, name, meter={})
    times = []
    world.wire_of("roof").fault = lambda request, reply: times.append(now()) or [reply]
    await world.start(90)
    assert min(later - earlier for earlier, later in pairwise(times)) >= gap - 1e-6
    for device in ("roof", "meter"):
        assert world.state(device)["status"] == "running"


@pytest.mark.parametrize(("minutes", "most_writes"), [(1, 50), (2, 15), (5, 6), (30, 6)])
async def test_a_solis_setpoint_is_renewed_within_its_own_timeout(world, minutes, most_writes):
    unit = await hybrids.attach(world, hybrids.SOLIS)
    unit.registers[43282] = minutes
    await world.start(30)
    await world.command("roof", hybrids.SETPOINT, -2000, 1000)
    since = len(world.messages)
    await asyncio.sleep(900)
    assert {state[hybrids.SETPOINT] for state in world.on("roof/state", since)} == {-2000}
    assert 4 <= len(hybrids.take_writes(unit)) <= most_writes
