"""Devices that ignore a read, hang up on it, or are busy."""

import asyncio
import random

import pytest

from sunwire.drivers.base import Purpose
from sunwire.schema.errors import NoAnswer, NotNow
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.modbus import TcpBus
from tests.support.sunspec import frozen, handmade
from tests.support.virtual import MemoryPort, now, on_virtual_time
from tests.support.wires import capture

METERS_COMMON_MODEL = 40121  # of a SolarEdge


def touches(request, address):
    """For a Modbus TCP request."""
    return 0 <= address - int.from_bytes(request[8:10]) < int.from_bytes(request[10:12])


def exception(request, code):
    return request[:4] + bytes([0, 3, request[6], 0x83, code])


def busy(wire, code, when):
    wire.fault = lambda request, reply: [exception(request, code) if when(request) else reply]


@on_virtual_time
@pytest.mark.parametrize(
    ("kind", "address"),
    [(Symo, 213), (Symo, 499), (Symo, 40160), (Symo, 40303), (Gen24, 40160), (Gen24, 40190)],
    ids=["state code", "site totals", "121", "end of chain", "121 of a GEN24", "122"],
)
async def test_an_ignored_read_is_done_without_and_rarely_repeated(virtual, still, kind, address):
    port = MemoryPort(TcpBus({1: frozen(kind(still))}), is_mute=lambda it: touches(it, address))
    virtual.add("it", port, interval=30)
    await asyncio.sleep(3600)
    states = [state for _, state in virtual.states["it"]]
    assert len(states) >= 118
    assert all(state["status"] == "running" and state["pv_power"] for state in states)
    assert sum(touches(request, address) for _, request in port.sent) == 3


@pytest.mark.parametrize("way", ["hangs up", "behind a gateway"])
async def test_a_model_that_gets_no_answer_in_other_ways(rig, still, way):
    wire = await rig.attach("it", Gen24(still))

    def fault(request, reply):
        if not touches(request, 40160):
            return [reply]
        if way == "behind a gateway":
            return [exception(request, 11)]
        for peer in [*wire.peers]:
            peer.close()
        return []

    wire.fault = fault
    assert (await rig.read("it"))["battery_soc"] == 60


@on_virtual_time
async def test_an_ignored_model_between_two_polled_ones(virtual):
    unit = handmade("ACME", {101: {"W": 5, "St": 4}, 11: {}, 713: {"WHRtg": 9000, "SoC": 50}})
    address = unit.slots[11]["Spd"].address
    port = MemoryPort(TcpBus({1: unit}), is_mute=lambda request: touches(request, address))
    virtual.add("it", port, interval=30)
    await asyncio.sleep(3600)
    assert {state["battery_soc"] for _, state in virtual.states["it"]} == {50}
    assert sum(touches(request, address) for _, request in port.sent) == 3


@on_virtual_time
@pytest.mark.parametrize("seconds", [0.001, 100], ids=["one lost frame", "an outage"])
@pytest.mark.parametrize("address", [40253, 40260, 40350])
async def test_trouble_that_begins_at_an_optional_read_costs_no_model(
    virtual, still, address, seconds
):
    began = []

    def is_mute(request):
        if not began and touches(request, address):
            began.append(now())
        return bool(began) and now() < began[0] + seconds

    virtual.add("it", MemoryPort(TcpBus({1: Gen24(still)}), is_mute=is_mute))
    await asyncio.sleep(200)
    running = [state for _, state in virtual.states["it"] if state["status"] == "running"]
    assert {(state["pv_power"], state["battery_soc"]) for state in running} == {(7019.5, 60)}


@on_virtual_time
async def test_new_firmware_is_asked_anew(virtual, still):
    gen24 = Gen24(still)
    port = MemoryPort(TcpBus({1: gen24}), is_mute=lambda request: touches(request, 40350))
    virtual.add("it", port)
    await asyncio.sleep(60)
    assert "battery_soc" not in virtual.state("it")
    port.is_mute = lambda request: False
    gen24.firmware = "2.0"
    gen24.build(floats=False)
    await asyncio.sleep(10)
    assert virtual.state("it")["battery_soc"] == 60


async def test_a_chain_that_ends_in_silence_may_hide_a_battery(rig):
    unit = handmade("ACME", {103: {"W": 900, "DCW": 950, "St": 4}, 713: {"WHRtg": 9000}})
    wire = await rig.attach("it", unit, timeout=0.2)
    header = unit.slots[713]["ID"].address
    wire.fault = lambda request, reply: [] if touches(request, header) else [reply]
    state = await rig.read("it")
    assert (state["ac_power"], "pv_power" in state) == (900, False)


async def test_silence_at_the_inverter_model_is_an_outage(rig, still):
    wire = await rig.attach("it", Gen24(still), timeout=0.2)
    wire.fault = lambda request, reply: [] if touches(request, 40083) else [reply]
    with pytest.raises(NoAnswer):
        await rig.read("it")


@pytest.mark.parametrize(
    ("purpose", "code", "address"),
    [
        (Purpose.SCAN, 4, 40000),
        (Purpose.SCAN, 6, 40000),
        (Purpose.SCAN, 4, 40083),
        (Purpose.ONCE, 4, 40260),
        (Purpose.ONCE, 6, 40260),
    ],
)
async def test_a_busy_device_is_told_as_busy(rig, still, purpose, code, address):
    wire = await rig.attach("it", Gen24(still))
    busy(wire, code, lambda request: touches(request, address))
    with pytest.raises(NotNow):
        await rig.driver("it", purpose).identify()


async def test_a_device_that_gets_busy_during_the_walk_does_not_lose_its_meter(rig):
    wire = await rig.attach("it", capture("solaredge-se7k-with-meter"))
    busy(wire, 4, lambda _: any(touches(each, METERS_COMMON_MODEL) for each in wire.requests))
    with pytest.raises(NotNow):
        await rig.driver("it", Purpose.SCAN).identify()


async def test_scan_finds_the_meter_of_a_device_that_is_often_busy(rig):
    wire = await rig.serve(TcpBus({1: capture("solaredge-se7k-with-meter")}))
    rng = random.Random(1)
    busy(wire, 4, lambda _: rng.random() < 0.44)
    assert "subdevice = 2" in (await rig.cli("scan", f"127.0.0.1:{wire.port}", "--units", "1")).out


async def test_scan_says_when_exception_4_may_hide_a_meter(rig):
    wire = await rig.serve(TcpBus({1: capture("solaredge-se7k-with-meter")}))
    busy(wire, 4, lambda request: touches(request, METERS_COMMON_MODEL))
    done = await rig.cli("scan", f"127.0.0.1:{wire.port}", "--units", "1")
    assert ("sunspec" in done.out, "busy" in done.err) == (True, True)
