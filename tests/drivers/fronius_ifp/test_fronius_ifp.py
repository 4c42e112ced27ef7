import asyncio
import json

import pytest
from structlog.testing import capture_logs

from sunwire.config.load import load
from sunwire.drivers.base import Purpose
from sunwire.drivers.fronius_ifp import models
from sunwire.schema.errors import DeviceError
from sunwire.simulator.ifp import Inverter, SensorCard, SolarNet, frame
from sunwire.simulator.plant import Plant
from tests.support.broker import until
from tests.support.virtual import MemoryPort, on_virtual_time
from tests.support.wires import FaultyWire, echo

H = bytes.fromhex


class Scripted:
    """Answers with given bytes, and as the simulated inverter otherwise."""

    def __init__(self, plant, answers, **more):
        self.inner, self.answers, self.plant = Inverter(plant, **more), answers, plant
        self.is_awake = True

    def answer(self, command, data):
        return (
            H(self.answers[command])
            if command in self.answers
            else self.inner.answer(command, data)
        )


async def attach(rig, inverter, system="card", serial=True, **keys):
    wire = await rig.serve(SolarNet(system, {1: inverter}), serial=serial)
    rig.add("ig", wire, "fronius_ifp", **keys)
    return wire


async def read_everything(rig, name="ig"):
    driver = rig.driver(name, Purpose.ONCE)
    identity = await driver.identify()
    return identity, (await driver.read()).values, await driver.read_all()


@pytest.mark.parametrize("serial", [True, False], ids=["serial", "gateway"])
@pytest.mark.parametrize("system", ["ring", "card", "easy"])
async def test_each_system_version(rig, still, system, serial):
    inverter = Inverter(still)
    await attach(rig, inverter, system, serial, timeout=0.5)
    identity, state, about = await read_everything(rig)
    assert (identity.model, identity.rated_power) == ("Symo 5.0-3-M", 5000)
    assert identity.firmware == ("4.22.0.0" if system == "ring" else None)
    assert (state["ac_power"], state["energy_total"]) == (int(inverter.source.ac), 31_456_789)
    assert (state["status"], state["vendor_status"]) == ("running", "Operating")
    assert about["active_inverters"] == [1]
    assert ("date" in about, about.get("solar_net")) == (
        (True, "ok") if system == "card" else (False, None)
    )


async def test_every_measurement_has_its_key(rig):
    answers = {command: f"{command:04X}00" for command in range(0x10, 0x36)}
    await attach(
        rig, Scripted(Plant(), answers | {0x31: "FF9CFF", 0x2A: "177000"}, is_recent=False)
    )
    identity, state, _ = await read_everything(rig)
    statistics = ("earnings", "ac_power_max", "ac_voltage_max", "ac_voltage_min", "dc_voltage_max")
    keys = [
        "ac_power",
        "energy_total",
        "energy_today",
        "energy_year",
        "ac_current",
        "ac_line_voltage",
    ]
    expected = {
        key: command
        for command, key in enumerate([*keys, "ac_frequency", "dc_current", "dc_voltage"], 0x10)
    }
    for first, period in ((0x19, "today"), (0x1F, "year"), (0x25, "total")):
        expected |= {f"{key}_{period}": command for command, key in enumerate(statistics, first)}
    for phase in (1, 2, 3):
        expected |= {f"ac_current_l{phase}": 0x2A + phase, f"ac_voltage_l{phase}": 0x2D + phase}
    expected |= {"operating_hours_today": 0.5, "operating_hours_year": 0.6, "operating_hours": 100}
    expected |= {
        "fan_front_left": 0x32,
        "fan_front_right": 0x33,
        "fan_rear_left": 0x34,
        "fan_rear_right": 0x35,
    }
    assert state == expected | {"temperature_ambient": -10, "ac_voltage": 0x2F, "status": "running"}
    assert (identity.model, identity.rated_power) == ("IG Plus 150-3", None)


@pytest.mark.parametrize(
    ("type_byte", "voltage"), [("FC", 231), ("F6", None)], ids=["IG 30", "IG 300"]
)
async def test_0x15_is_the_ac_voltage_on_one_phase_only(rig, still, type_byte, voltage):
    no_phases = dict.fromkeys(range(0x2B, 0x31), "00000B")
    await attach(rig, Scripted(still, no_phases | {2: type_byte, 0x15: "00E700"}))
    assert (await read_everything(rig))[1].get("ac_voltage") == voltage


async def test_a_later_reply_of_another_length_falls_back(rig, still):
    await attach(rig, Scripted(still, {0x36: "0100001234", 0x37: "0202"}))
    _, state, _ = await read_everything(rig)
    assert (state["energy_total"], "vendor_status" in state) == (31_456_000, False)


async def test_exponent_0x0b_is_no_value(rig, still):
    await attach(rig, Scripted(still, {0x10: "12340B"}, is_recent=False))
    _, state, _ = await read_everything(rig)
    assert (state["ac_power"], state["status"]) == (None, "starting")


@pytest.mark.parametrize("fault", [None, echo])
async def test_a_query_that_comes_back_is_not_4608_watts(rig, still, fault):
    inverter = Inverter(still)
    wire = await attach(rig, inverter, "ring")
    wire.fault = fault
    driver = rig.driver("ig")
    await driver.identify()
    assert (await driver.read()).values["ac_power"] == int(inverter.source.ac)
    inverter.is_present = False
    with pytest.raises(DeviceError, match="no such device"):
        await driver.read()
    assert (await driver.read_all())["active_inverters"] == []


async def test_a_duplicate_number_is_explained(rig, still):
    wire = await attach(rig, Inverter(still), "ring")
    wire.once(lambda *_: [frame(1, 1, 0x0E, b"\x02\x0a")], lambda request: request[6] == 2)
    done = await rig.cli("read", "-c", rig.write())
    assert (done.code, "same IG number" in done.err) == (1, True)


@pytest.mark.parametrize(("unit", "expected"), [("celsius", 50), ("F", 10)])
async def test_every_sensor_card_value(rig, still, unit, expected):
    card = Scripted(still, {2: "FE"} | dict.fromkeys(range(0xE0, 0xFA), "003200"))
    wire = await rig.serve(SolarNet("card", {}, {3: card}), serial=True)
    rig.add("card", wire, "fronius_ifp", kind="sensor_card", unit=3, temperature_unit=unit)
    _, state, about = await read_everything(rig, "card")
    assert (state.pop("status"), state.pop("alarms"), len(state)) == ("running", [], 26)
    assert state == {key: expected if "temperature" in key else 50 for key in state}
    assert (about["active_sensor_cards"], about["active_inverters"]) == ([3], [])


async def test_the_simulated_sensor_card_has_its_records_in_the_manuals_order(rig, still):
    wire = await rig.serve(SolarNet("card", {}, {0: SensorCard(still)}), serial=True)
    rig.add("card", wire, "fronius_ifp", kind="sensor_card", unit=0)
    state = json.loads((await rig.cli("read", "--json", "-c", rig.write())).out)["card"]
    assert (state["temperature_1_min_year"], state["temperature_1_max_total"]) == (-14, 71)
    assert (state["irradiance_max_year"], "temperature_2" in state) == (1190, False)


@pytest.mark.parametrize(
    ("system", "sent"),
    [("ring", "02 00 00 07 55 01"), ("easy", "02 00 00 0D 55 02"), ("card", "02 00 00 0D 55")],
)
async def test_error_forwarding_and_state_frames(rig, still, system, sent):
    inverter = Inverter(still)
    wire = await attach(rig, inverter, system, error_forwarding=True, timeout=0.5)
    await rig.start()
    await rig.state("ig")
    assert inverter.forwards_errors
    assert any(request[3:].startswith(H(sent)) for request in wire.requests)
    wire.once(lambda _, reply: [frame(1, 1, 0x0F, H("012D02")), reply], lambda r: r[6] == 0x10)
    event = await rig.event("ig", "alarm")
    assert (event["message"], event["code"], event["module"]) == (
        "State 301: AC overcurrent",
        301,
        1,
    )
    await rig.state("ig")
    assert {state["ac_power"] for state in rig.mqtt.on("sunwire/ig/state")} == {
        int(inverter.source.ac)
    }


async def test_a_state_frame_between_polls_and_no_forwarding_unless_asked(rig, still):
    inverter = Inverter(still)
    wire = await attach(rig, inverter)
    driver = rig.driver("ig")
    await driver.identify()
    next(iter(wire.peers)).send(frame(1, 2, 0x0F, H("012D00")) + frame(1, 1, 0x0F, H("021282")))
    [event] = await until(lambda: driver.test.events)
    assert (event.details, inverter.forwards_errors) == ({"code": 530, "fan": 2}, False)


@on_virtual_time
async def test_unsupported_queries_stop_but_night_is_not_unsupported(virtual):
    plant = Plant(clock=lambda: 0, fixed_sun=0.004)
    port = MemoryPort(SolarNet("ring", {1: Inverter(plant, is_recent=False)}))
    net_answer = port.bus.answer

    def half_awake(request):  # tells a power of 0, and refuses the rest as if it did not know it
        if request[6] > 0x10:
            return frame(1, 1, 0x0E, bytes([request[6], 9]))
        return frame(1, 1, 0x10, bytes(3)) if request[6] == 0x10 else net_answer(request)

    port.bus.answer = half_awake
    virtual.add("ig", port, "fronius_ifp", interval=5)
    await asyncio.sleep(300)
    port.bus.answer = net_answer
    await asyncio.sleep(300)
    assert (virtual.state("ig")["dc_voltage"], virtual.state("ig")["dc_voltage_max_total"]) == (
        410,
        498,
    )
    port.sent.clear()
    await asyncio.sleep(100)
    asked = [request[6] for _, request in port.sent]
    assert not {*asked} & {*range(0x1F, 0x25), *range(0x31, 0x38)}
    assert len(asked) == 20 * (14 + 2)  # the live values, and two statistics
    plant.fixed_sun = 0
    await asyncio.sleep(60)
    assert (virtual.state("ig")["status"], virtual.state("ig")["ac_power"]) == ("sleeping", 0)


@on_virtual_time
async def test_two_seconds_then_one_repeat(virtual, still):
    port = MemoryPort(SolarNet("ring", {}), is_mute=lambda request: True)
    virtual.add("ig", port, "fronius_ifp", interval=30)
    await asyncio.sleep(20)
    (first, request), (second, repeat) = port.sent
    assert (second - first, repeat) == (pytest.approx(2.1), request)


@on_virtual_time
async def test_a_ring_of_100_is_served_in_turn_and_takes_a_command_at_once(virtual, still):
    inverters = {number: Inverter(still) for number in range(100)}
    port = MemoryPort(SolarNet("ring", inverters), latency=0.012)
    for number in inverters:
        virtual.add(f"ig{number}", port, "fronius_ifp", unit=number, access="control")
    await asyncio.sleep(70)
    assert min(len(states) for states in virtual.states.values()) >= 2
    before = len(port.sent)
    assert (await virtual.command("ig57", "power_limit", 50)).status == "ok"
    assert port.sent[before][1][6] == 0x9F


def test_names():
    assert [models.model(byte) for byte in (0xFE, 0xD7, 0x63, 0x48, 0x01)] == [
        "IG 15",
        "IG Plus 120-3",
        "Symo Hybrid 5.0-3-S",
        "Eco 27.0-3-S",
        "Type 0x01",
    ]


@on_virtual_time
@pytest.mark.parametrize("ignored", [{0x14}, {0x36}, {*range(0x2B, 0x38)}], ids=len)
async def test_an_unanswered_query_does_not_end_the_poll(virtual, still, ignored):
    port = MemoryPort(SolarNet("ring", {1: Inverter(still)}))
    port.is_mute = lambda request: request[6] in ignored
    virtual.add("ig", port, "fronius_ifp")
    await asyncio.sleep(25)
    first = virtual.states["ig"][0][1]
    assert (first["energy_total"] // 1000, first["dc_voltage"]) == (31_456, 410)


@pytest.mark.parametrize(
    ("code", "status", "alarms"),
    [
        (0, "standby", []),
        (306, "standby", []),
        (307, "standby", []),
        (457, "fault", ["State 457: grid relay sticks"]),
    ],
)
async def test_a_failure_is_asked_for_its_cause(rig, still, code, status, alarms):
    inverter = Inverter(still)
    inverter.state_code, inverter.source.ac, inverter.source.is_on = code, 0, False
    wire = await attach(rig, inverter)
    state = await rig.read("ig")
    assert (state["status"], state["alarms"], state["state_code"]) == (status, alarms, code)
    assert any(request[6] == 0x38 for request in wire.requests) == bool(code)


async def test_one_lost_reply_does_not_make_dusk_a_fault(rig, still):
    inverter = Inverter(still)
    inverter.state_code, inverter.source.ac, inverter.source.is_on = 306, 0, False
    wire = await attach(rig, inverter, timeout=0.3)
    wire.once(lambda *_: [], lambda request: request[6] == 0x38)
    assert (await rig.read("ig"))["status"] == "standby"


async def test_state_frames_of_other_devices_outlast_the_first_inverter(rig, still):
    wire = await rig.serve(SolarNet("card", {1: Inverter(still), 2: Inverter(still)}), serial=True)
    for number in (1, 2):
        rig.add(f"ig{number}", wire, "fronius_ifp", unit=number)
    await rig.start()
    await rig.state("ig1", status="running")
    del rig.tables["devices.ig1"]
    rig.daemon.reload(load(rig.write()))
    await until(lambda: not rig.mqtt.latest.get("sunwire/ig1/info"))
    wire.once(lambda _, reply: [frame(5, 2, 0x0F, H("038700")), reply])
    assert (await rig.event("ig2", "alarm"))["code"] == 903


async def test_state_frames_of_other_devices_and_of_dusk(rig, still):
    wire = await attach(rig, Inverter(still))
    driver = rig.driver("ig")
    await driver.identify()
    next(iter(wire.peers)).send(frame(1, 1, 0x0F, H("013200")) + frame(5, 2, 0x0F, H("038700")))
    [event] = await until(lambda: driver.test.events)
    assert event.details == {"code": 903, "device_type": 5, "number": 2}


@on_virtual_time
@pytest.mark.parametrize(
    "reply", [None, frame(0, 0, 0x0D, H("0002")), frame(0, 0, 0x0E, H("0D09"))]
)
async def test_error_forwarding_that_is_not_confirmed_is_reported(virtual, still, reply):
    net = SolarNet("card", {1: Inverter(still)})
    answer = net.answer
    net.answer = lambda request: reply if request[6] == 0x0D else answer(request)
    with capture_logs() as logs:
        virtual.add("ig", MemoryPort(net), "fronius_ifp", options={"error_forwarding": True})
        await asyncio.sleep(60)
    [warning] = [each["event"] for each in logs if each["log_level"] == "warning"]
    assert ("error forwarding" in warning, virtual.state("ig")["status"]) == (True, "running")


@on_virtual_time
@pytest.mark.parametrize(("system", "sent"), [("ring", "07 00 01"), ("easy", "0D 00 02")])
@pytest.mark.parametrize("way", ["reload", "restart"])
async def test_error_forwarding_is_turned_off_again_once(world, system, sent, way):
    inverter, keys = Inverter(world.plant), {"driver": "fronius_ifp", "error_forwarding": True}
    wire = await world.attach_bus("ig", SolarNet(system, {1: inverter}), FaultyWire, **keys)
    await world.start()
    assert inverter.forwards_errors
    del world.tables["devices.ig"]["error_forwarding"]
    for _ in range(2):
        if way == "restart":
            await world.stop()
        await (world.start() if way == "restart" else world.reload())
    assert not inverter.forwards_errors
    assert sum(request[6:-1] == H(sent) for request in wire.requests) == 1


@on_virtual_time
async def test_an_interface_card_forwards_errors_until_no_inverter_wants_that(world):
    inverters = {number: Inverter(world.plant) for number in (1, 2)}
    keys = {"driver": "fronius_ifp", "error_forwarding": True}
    await world.attach_bus("ig", SolarNet("card", inverters), **keys)
    world.tables["devices.barn"] = world.tables["devices.ig"] | {"unit": 2}
    await world.start()
    for name, forwards in (("ig", True), ("barn", False)):
        world.tables[f"devices.{name}"]["error_forwarding"] = False
        await world.reload()
        assert inverters[2].forwards_errors == forwards
