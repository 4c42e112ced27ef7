"""The raw frames of each control on the serial families."""

import asyncio
from itertools import pairwise

import pytest

from sunwire.simulator.conext import Conext
from sunwire.simulator.ifp import Inverter, SolarNet
from sunwire.simulator.modbus import RtuBus, with_crc
from sunwire.simulator.plant import Plant
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.virtual import MemoryPort, now, on_virtual_time
from tests.support.wires import echo

H = bytes.fromhex
WINDOW = {"battery_voltage_min": 36.2, "battery_voltage_max": 100}


async def start(rig, unit, driver, **keys):
    wire = await rig.attach("it", unit, driver, serial=True, access="installer", **keys)
    await rig.start()
    await rig.state("it", since=0)
    return wire


def orders(wire):
    return [each[1:-2] for each in wire.requests if each[1] not in (0x31, 0x33, 0x3E, 0x40)]


@pytest.mark.parametrize(
    ("kind", "control", "value", "frame"),
    [
        ("solar", "enabled", False, "34 01 01"),
        ("solar", "enabled", True, "35 01 01"),
        ("wind", "idle", True, "36 01 01"),
        ("wind", "idle", False, "37 01 01"),
        ("solar", "dc_voltage_setpoint", 74.4, "38 02 02E8"),
        ("solar", "dc_voltage_setpoint", 0, "39 01 01"),
        ("battery", "dc_voltage_setpoint", 0, "38 02 0000"),
        ("solar", "dc_voltage_preset", True, "38 02 0000"),
        ("wind", "dc_voltage_preset", False, "39 01 01"),
        ("solar", "power_factor_setpoint", 0.9, "3B 01 50"),
        ("solar", "power_factor_setpoint", -0.9, "3B 01 78"),
        ("solar", "power_factor_setpoint", 1, "3B 01 64"),
        ("solar", "power_limit", 70, "44 01 46"),
        ("solar", "power_limit", 1, "44 01 01"),
        ("battery", "battery_power_setpoint", 300, "3F 0D 012C 016A 03E8 012C 0000000000"),
        ("battery", "battery_power_setpoint", -300, "3F 0D 812C 016A 03E8 012C 0000000000"),
    ],
)
async def test_solarinvert_frames(rig, still, kind, control, value, frame):
    wire = await start(rig, SolarInvert(still, kind), "solarinvert", **WINDOW)
    result = await rig.command("it", control, value)
    assert (result["status"], result["value"], orders(wire)) == ("ok", value, [H(frame)])
    assert (await rig.state("it"))[control] == value


@pytest.mark.parametrize(
    ("kind", "control", "value", "keys"),
    [
        ("wind", "power_limit", 50, {}),
        ("solar", "battery_power_setpoint", 100, WINDOW),
        ("battery", "battery_power_setpoint", 100, {}),
        ("battery", "battery_power_setpoint", 1901, WINDOW),
        ("battery", "dc_voltage_setpoint", 30, WINDOW),
        ("solar", "dc_voltage_setpoint", 1200, {}),
        ("solar", "power_factor_setpoint", 0.89, {}),
    ],
)
async def test_solarinvert_rejections_send_nothing(rig, still, kind, control, value, keys):
    wire = await start(rig, SolarInvert(still, kind), "solarinvert", **keys)
    assert ((await rig.command("it", control, value))["status"], orders(wire)) == ("rejected", [])


async def test_a_stored_limit_is_not_written_again(rig, still):
    wire = await start(rig, SolarInvert(still), "solarinvert")
    for value in (100, 70, 70):
        assert (await rig.command("it", "power_limit", value))["status"] == "ok"
    assert orders(wire) == [H("44 01 46")]


@pytest.mark.parametrize(
    ("answer", "status"),
    [([], "failed"), ([with_crc(H("01 34 01 00"))], "failed"), ([H("01 34 01 01 80 46")], "ok")],
    ids=["echo alone", "acknowledgement of 00", "echo and acknowledgement"],
)
async def test_an_echo_is_no_acknowledgement(rig, still, answer, status):
    wire = await rig.attach(
        "it", SolarInvert(still), "solarinvert", serial=True, access="control", timeout=0.3
    )
    wire.fault = lambda request, reply: (
        [request, *answer] if request[1] == 0x34 else echo(request, reply)
    )
    await rig.start()
    await rig.state("it")
    assert (await rig.command("it", "enabled", "OFF"))["status"] == status


@on_virtual_time
async def test_a_battery_setpoint_is_kept_alive_whatever_the_interval(virtual):
    unit = SolarInvert(Plant(clock=now), "battery")
    port = MemoryPort(RtuBus({1: unit}))
    virtual.add("it", port, "solarinvert", "rtu", WINDOW, interval=300, access="control")
    await asyncio.sleep(1)
    await virtual.command("it", "battery_power_setpoint", -300, 400)
    await asyncio.sleep(390)
    times = [time for time, request in port.sent if request[1] == 0x3F]
    assert max(later - earlier for earlier, later in pairwise([*times, now()])) < 20
    assert virtual.state("it")["battery_power"] == -300
    await asyncio.sleep(200)
    assert [data[:2] for _, data in unit.writes][-2:] == [[0x81, 0x2C], [0, 0]]


@on_virtual_time
async def test_a_setpoint_that_lapsed_is_released_once_the_unit_answers(virtual):
    unit = SolarInvert(Plant(clock=now), "battery")
    virtual.add("it", MemoryPort(RtuBus({1: unit})), "solarinvert", "rtu", WINDOW, access="control")
    await asyncio.sleep(1)
    await virtual.command("it", "battery_power_setpoint", 500)
    unit.is_present = False
    await asyncio.sleep(100)
    unit.is_present = True
    await asyncio.sleep(100)
    assert [bytes(data[:2]) for _, data in unit.writes] == [H("01F4"), H("0000")]
    assert [event.type for event in virtual.events] == ["command_expired"]
    assert virtual.state("it")["battery_power_setpoint"] == 0


@on_virtual_time
@pytest.mark.parametrize(
    ("control", "old", "timed"),
    [("battery_power_setpoint", 500, 200), ("dc_voltage_setpoint", 50, 52)],
)
async def test_a_timed_setpoint_does_not_return_to_one_that_lapsed(virtual, control, old, timed):
    unit = SolarInvert(Plant(clock=now), "battery")
    virtual.add("it", MemoryPort(RtuBus({1: unit})), "solarinvert", "rtu", WINDOW, access="control")
    await asyncio.sleep(1)
    await virtual.command("it", control, old)
    unit.is_present = False
    await asyncio.sleep(100)
    unit.is_present = True
    await asyncio.sleep(100)
    assert (await virtual.command("it", control, timed, 10)).status == "ok"
    await asyncio.sleep(100)
    assert [bytes(data[:2]) for _, data in unit.writes][3:] == [H("0000")]


async def test_steering_a_battery_spares_the_sd_card(rig, still):
    await start(rig, SolarInvert(still, "battery"), "solarinvert", interval=3600, **WINDOW)
    path = rig.folder / "state" / "state.json"
    await rig.command("it", "power_factor_setpoint", 1)  # Its result waits for the saves so far.
    saved = path.read_bytes()
    for watts in (100, 200, -300):
        assert (await rig.command("it", "battery_power_setpoint", watts))["status"] == "ok"
    assert path.read_bytes() == saved


@pytest.mark.parametrize(
    ("control", "own", "timed", "frame"),
    [
        ("enabled", False, True, "34 01 01"),
        ("idle", True, False, "36 01 01"),
        ("dc_voltage_setpoint", 74.4, 80, "38 02 02E8"),
    ],
)
async def test_a_value_that_a_solarinvert_does_not_tell_survives_kill_9(
    rig, still, control, own, timed, frame
):
    wire = await rig.attach("it", SolarInvert(still), "solarinvert", serial=True, access="control")
    await rig.spawn()
    await rig.state("it")
    await rig.command("it", control, own)
    await rig.kill()
    await rig.spawn()
    await rig.state("it", **{control: None}, status="off" if control == "enabled" else "running")
    await rig.command("it", control, timed, 0.1)
    await rig.event("it", "command_expired")
    assert orders(wire)[2:] == [H(frame)]


@pytest.mark.parametrize(
    ("control", "value", "writes"),
    [
        ("power_limit", 60, [(0xFAF0, [0, 60])]),
        ("power_limit", 100, []),
        ("power_factor_setpoint", 0.9, [(0xFA60, [1, 65536 - 90])]),
        ("power_factor_setpoint", -0.8, [(0xFA60, [1, 80])]),
        ("reactive_power_setpoint", 53, [(0xFA66, [53]), (0xFA60, [3])]),
        ("reactive_mode", "cos_phi_by_power", [(0xFA60, [2])]),
        ("cos_phi_lock_out_voltage", 225.4, [(0xF9EF, [2254])]),
        ("start_frequency", 50.3, [(0xFA71, [5030])]),
        ("reactive_power_reference", -1700, [(0xFA1B, [65536 - 17])]),
    ],
)
async def test_conext_writes(rig, still, control, value, writes):
    await start(rig, conext := Conext(still), "conext_rl")
    result = await rig.command("it", control, value)
    assert (result["status"], result["value"], list(conext.writes)) == ("ok", value, writes)
    assert {request[0] for request in conext.requests} <= {3, 16, 0x2B}


async def test_every_conext_setting_takes_both_ends_of_its_range_and_no_more(rig, still):
    await start(rig, conext := Conext(still), "conext_rl", interval=3600, baudrate=115200)
    for name, control in rig.mqtt.latest["sunwire/it/info"]["controls"].items():
        for value in control.get("options") or (control["min"], control["max"]):
            assert (await rig.command("it", name, value))["status"] == "ok", (name, value)
        before = len(conext.requests)
        assert (await rig.command("it", name, control.get("max", 9) + 1))["status"] == "rejected"
        assert len(conext.requests) == before
    assert len({address for address, _ in conext.writes}) == 52


async def test_a_timed_conext_power_factor_returns_to_the_installers_curve(rig, still):
    conext = Conext(still)
    conext.registers[0xFA60] = 2
    await start(rig, conext, "conext_rl")
    await rig.command("it", "power_factor_setpoint", 0.9, 0.1)
    await rig.event("it", "command_expired")
    assert conext.registers[0xFA60] == 2


@pytest.mark.parametrize("is_recent", [True, False])
async def test_the_ifp_limit_is_offered_only_where_it_is_announced(rig, still, is_recent):
    inverter = Inverter(still, is_recent=is_recent)
    wire = await rig.serve(SolarNet("ring", {7: inverter, 8: Inverter(still)}), serial=True)
    rig.add("it", wire, "fronius_ifp", unit=7, access="control", interval=3600)
    await rig.start()
    await rig.state("it")
    result = await rig.command("it", "power_limit", 60)
    sent = [each for each in wire.requests if each[6] == 0x9F]
    assert result["status"] == ("ok" if is_recent else "rejected")
    assert sent == [H("808080 0A 00 00 9F 01 7F 3C 00 7F 00 00 7F 00 07 6A")] * is_recent
    inverter.is_present = False
    assert (await rig.command("it", "power_limit", 50))["status"] == (
        "failed" if is_recent else "rejected"
    )


@pytest.mark.parametrize(("generator", "second_byte"), [(1500, 63), (2375, 40)])
async def test_a_solarinvert_limit_is_in_percent_of_the_rating_whatever_the_panels(
    rig, still, generator, second_byte
):
    unit = SolarInvert(still)
    unit.generator_power = generator
    await start(rig, unit, "solarinvert")
    assert (await rig.command("it", "power_limit", 50, 0.1))["status"] == "unverified"
    await rig.event("it", "command_expired")
    assert unit.stored_limit == 100
    result = await rig.command("it", "power_limit", 50)
    assert (result["status"], result["value"], unit.stored_limit) == ("ok", 50, second_byte)


async def test_a_solarinvert_that_takes_a_moment_to_turn_off(rig, still):
    await start(rig, unit := SolarInvert(still), "solarinvert")
    await rig.command("it", "enabled", False)
    unit.is_on = True
    await rig.state("it", status="running", enabled=False)
    unit.is_on = False
    await rig.state("it", status="off", enabled=False)


async def test_conext_commands_leave_the_installers_modes_alone(rig, still):
    conext = Conext(still)
    conext.registers |= {0xFA60: 4, 0xFAF0: 1, 0xFAF1: 70}
    await start(rig, conext, "conext_rl")
    for command in (
        ("power_factor_setpoint", 1),
        ("reactive_power_setpoint", 0),
        ("power_limit", 50, 60),
    ):
        assert (await rig.command("it", *command))["status"] == "rejected"
    assert not conext.writes


async def test_a_swapped_solarinvert_inherits_nothing(rig, still):
    unit = SolarInvert(still)
    unit.generator_power = 950  # half of its rating
    await start(rig, unit, "solarinvert")
    await rig.command("it", "power_limit", 30)
    await rig.command("it", "idle", True)
    unit.serial, unit.generator_power, unit.stored_limit, unit.idles = 777, 1900, 70, False
    await rig.event("it", "counter_reset")
    state = await rig.state("it")
    assert (state["power_limit"], state["idle"]) == (70, None)
    result = await rig.command("it", "power_limit", 40)
    assert (result["status"], unit.stored_limit) == ("ok", 40)


@on_virtual_time
async def test_the_poll_that_finds_a_swap_shows_no_write_to_the_old_unit(virtual):
    unit = SolarInvert(Plant(clock=now))
    port = MemoryPort(RtuBus({1: unit}), latency=0.5)
    virtual.add("it", port, "solarinvert", "rtu", interval=60, access="control")
    await asyncio.sleep(60.25)  # the poll's first request is in flight
    commanding = asyncio.create_task(virtual.command("it", "idle", True))
    await asyncio.sleep(1)  # the order has arrived, and the poll has not gone on yet
    assert unit.idles
    unit.serial, unit.idles = 777, False
    assert (await commanding).status == "ok"
    await asyncio.sleep(10)
    assert [event.type for event in virtual.events] == ["counter_reset"]
    assert virtual.state("it")["idle"] is None


@on_virtual_time
@pytest.mark.parametrize("interval", [5, 300])
@pytest.mark.parametrize("lifetime", [None, 100])
async def test_a_setpoint_is_not_kept_alive_on_a_swapped_battery(virtual, interval, lifetime):
    unit = SolarInvert(Plant(clock=now), "battery")
    port = MemoryPort(RtuBus({1: unit}))
    virtual.add("it", port, "solarinvert", "rtu", WINDOW, interval=interval, access="control")
    await asyncio.sleep(1)
    await virtual.command("it", "battery_power_setpoint", 500, lifetime)
    unit.serial = 777
    await asyncio.sleep(400)
    assert len(unit.writes) == 1
    assert [event.type for event in virtual.events] == ["counter_reset"]
    assert virtual.state("it")["battery_power_setpoint"] is None


@on_virtual_time
@pytest.mark.parametrize(
    ("lasting", "timed", "volts"),
    [
        ([], ("dc_voltage_preset", True), None),
        ([("dc_voltage_setpoint", 70)], ("dc_voltage_preset", True), 70),
        (
            [("dc_voltage_setpoint", 70), ("dc_voltage_preset", True)],
            ("dc_voltage_setpoint", 80),
            0,
        ),
        (
            [("dc_voltage_preset", True), ("dc_voltage_setpoint", 0)],
            ("dc_voltage_setpoint", 80),
            None,
        ),
    ],
)
async def test_a_solarinverts_preset_and_setpoint_return_to_each_other(
    world, lasting, timed, volts
):
    """0 V is the preset, and None is tracking."""
    unit = SolarInvert(world.plant)
    await world.attach_bus("roof", RtuBus({1: unit}), driver="solarinvert", access="control")
    await world.start()
    for command in lasting:
        await world.command("roof", *command)
    await world.stop()
    await world.start()
    assert (await world.command("roof", *timed, 30))["status"] == "ok"
    assert unit.set_voltage == (0 if timed[1] is True else timed[1])
    await asyncio.sleep(40)
    assert (unit.set_voltage, world.state("roof")["dc_voltage_preset"]) == (volts, volts == 0)
