"""Busy devices and gateways, on virtual time."""

import asyncio
import random

import pytest

from sunwire.simulator import ifp
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.modbus import Refusal, RtuBus, TcpBus
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.virtual import MemoryPort, now, on_virtual_time

pytestmark = on_virtual_time


def trouble(unit, code, when):
    answer = unit.answer

    def troubled(pdu):
        if when(pdu):
            raise Refusal(code)
        return answer(pdu)

    unit.answer = troubled
    return unit


def touches(pdu, address):
    return 0 <= address - int.from_bytes(pdu[1:3]) < int.from_bytes(pdu[3:5])


@pytest.mark.parametrize("code", [4, 5, 6, 10, 11])
@pytest.mark.parametrize(
    ("kind", "driver"), [(Gen24, "sunspec"), (Conext, "conext_rl"), (SolarInvert, "solarinvert")]
)
async def test_one_request_in_ten_fails(virtual, still, kind, driver, code):
    if kind is SolarInvert and code == 11:
        code = 6  # to a booting one, no request may be repeated twice
    rng = random.Random(code)
    unit = trouble(kind(still), code, lambda pdu: rng.random() < 0.1)
    virtual.add("it", MemoryPort(RtuBus({1: unit})), driver, "rtu")
    await asyncio.sleep(999)
    statuses = [state["status"] for _, state in virtual.states["it"]]
    assert (len(statuses) >= 198, {*statuses[1:]}) == (True, {"running"})


async def test_a_busy_interface_card(virtual, still):
    rng, net = random.Random(1), ifp.SolarNet("card", {1: ifp.Inverter(still)})
    answer = net.answer
    net.answer = lambda request: (
        ifp.frame(*request[4:6], 0x0E, bytes([request[6], 4]))
        if rng.random() < 0.1
        else answer(request)
    )
    virtual.add("it", MemoryPort(net), "fronius_ifp")
    await asyncio.sleep(299)
    assert [state["dc_voltage"] for _, state in virtual.states["it"]] == [410] * 60


async def test_a_busy_write_is_repeated(virtual, still):
    busy = iter([True, True])
    unit = trouble(Gen24(still), 6, lambda pdu: pdu[0] == 16 and next(busy, False))
    virtual.add("it", MemoryPort(TcpBus({1: unit})), access="control")
    await asyncio.sleep(1)
    assert ((await virtual.command("it", "power_limit", 50)).status, len(unit.writes)) == ("ok", 1)


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize(
    ("kind", "driver", "most"), [(Gen24, "sunspec", 3), (Conext, "conext_rl", 12)]
)
async def test_after_a_short_gap_the_identity_is_only_confirmed(
    virtual, still, kind, driver, most, is_swapped
):
    port = MemoryPort(TcpBus({1: (unit := kind(still))}))
    virtual.add("it", port, driver, timeout=1)
    await asyncio.sleep(3)
    port.is_mute = lambda request: True
    await asyncio.sleep(5)
    port.is_mute, port.sent = lambda request: False, []
    if is_swapped:
        unit.put(40052 if kind is Gen24 else 0x14, [0x5858])
    await asyncio.sleep(5)
    assert (len(virtual.states["it"]), len(virtual.events)) == (2, is_swapped)
    assert (len(port.sent) > most) == is_swapped


async def test_a_sleeping_unit_is_asked_once_a_try(virtual, still):
    port = MemoryPort(TcpBus({}))
    virtual.add("it", port)
    await asyncio.sleep(100)
    assert len(port.sent) == virtual.pollers["it"].counts.begun


@pytest.mark.parametrize("seconds", [4, 45, 300])
@pytest.mark.parametrize("start", [0, 840], ids=["at the start", "at the routine walk"])
@pytest.mark.parametrize("address", [None, 40230, 40253, 40260, 40350])
async def test_exception_4_drops_no_model_for_long(virtual, still, address, start, seconds):
    span = [now() + start, now() + start + seconds]
    unit = trouble(
        Gen24(still),
        4,
        lambda pdu: span[0] <= now() < span[1] and (not address or touches(pdu, address)),
    )
    virtual.add("it", MemoryPort(TcpBus({1: unit})), access="control")
    virtual.pollers["it"].identifier.period = 840
    if start:
        await asyncio.sleep(start - 5)
        assert (await virtual.command("it", "power_limit", 30, 15)).status == "ok"
    await asyncio.sleep(span[1] + 30 - now())
    state = virtual.state("it")
    assert (state["pv_power"], state["battery_soc"], state["power_limit"]) == (7019.5, 60, 100)
    assert {state.get("pv_power") for _, state in virtual.states["it"]} <= {7019.5, None}


async def test_a_device_that_gives_exception_4_for_all_that_it_lacks(virtual, still):
    symo = Symo(still)
    symo.refresh()
    symo.refresh = lambda: None
    symo.registers = {at - 40000: word for at, word in symo.registers.items() if at >= 40000}
    del symo.registers[303], symo.registers[304]  # the end block
    trouble(symo, 4, lambda pdu: int.from_bytes(pdu[1:3]) + int.from_bytes(pdu[3:5]) > 303)
    virtual.add("it", MemoryPort(TcpBus({1: symo})))
    await asyncio.sleep(35)
    virtual.states.clear()
    await asyncio.sleep(2000)
    assert [state["ac_power"] for _, state in virtual.states["it"]][:390] == [5850] * 390
