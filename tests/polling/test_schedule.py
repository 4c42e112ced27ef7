import asyncio
from itertools import pairwise

import pytest

from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import TcpBus
from tests.support.virtual import MemoryPort, now, on_virtual_time

pytestmark = on_virtual_time


def gaps(times):
    return [later - earlier for earlier, later in pairwise(times)]


async def test_polls_do_not_drift(virtual, still):
    start = now()
    virtual.add("meter", MemoryPort(TcpBus({1: Meter(still)}), latency=0.3), interval=5)
    await asyncio.sleep(501)
    assert virtual.states["meter"][-1][0] - start == pytest.approx(500.3)
    assert len(virtual.states["meter"]) == 101


async def test_polls_do_not_pile_up_after_a_slow_one(virtual, still):
    port = MemoryPort(TcpBus({1: Meter(still)}))
    virtual.add("meter", port, interval=1)
    await asyncio.sleep(2.5)
    port.latency = 7.2
    await asyncio.sleep(1)
    port.latency = 0.01
    await asyncio.sleep(20)
    assert min(gaps(time for time, _ in virtual.states["meter"])) > 0.8
    assert virtual.pollers["meter"].counts.missed == 7


async def test_a_dead_device_is_retried_within_a_minute_with_a_fifth_of_its_bus(virtual, still):
    port = MemoryPort(TcpBus({1: Meter(still)}), is_mute=lambda request: request[6] == 2)
    virtual.add("alive", port, interval=1)
    virtual.add("dead", port, unit=2, interval=1)
    await asyncio.sleep(1800)
    waits = gaps(time for time, request in port.sent if request[6] == 2)
    assert 14.9 <= min(waits) <= max(waits) <= 60.2  # A try takes 3 s, and now and then all 10.
    assert len(virtual.states["alive"]) > 0.79 * 1800
    assert len(virtual.states["dead"]) == 1


async def test_the_routine_walk_of_one_device_does_not_hold_up_the_others(virtual, still):
    port = MemoryPort(TcpBus({1: Gen24(still), 2: Meter(still)}), latency=0.6)
    virtual.add("meter", port, unit=2)
    await asyncio.sleep(100)
    virtual.add("roof", port)
    await asyncio.sleep(30)
    virtual.states.clear()
    await asyncio.sleep(1000)
    polls = pairwise(time for time, _ in virtual.states["roof"])
    start, end = max(polls, key=lambda pair: pair[1] - pair[0])
    assert end - start > 15  # the walk
    assert len([time for time, _ in virtual.states["meter"] if start + 5 < time < end - 2]) >= 2


async def test_buses_do_not_wait_for_each_other(virtual, still):
    virtual.add("dead", MemoryPort(TcpBus({}), is_mute=lambda request: True))
    virtual.add("alive", MemoryPort(TcpBus({1: Meter(still)})), interval=1)
    await asyncio.sleep(60.5)
    assert len(virtual.states["alive"]) == 61


@pytest.mark.parametrize(("kind", "timeout"), [(Symo, 10), (Gen24, 3)])
async def test_each_vendor_has_its_timeout(virtual, still, kind, timeout):
    port = MemoryPort(TcpBus({1: kind(still)}), latency=0.6)
    virtual.add("roof", port, interval=30)
    await asyncio.sleep(29)
    port.is_mute = lambda request: True
    await asyncio.sleep(1 + timeout - 0.1)
    assert virtual.pollers["roof"].counts.failed == 0
    await asyncio.sleep(0.2)
    assert virtual.pollers["roof"].counts.failed == 1


async def test_pause_is_kept_between_requests(virtual, still):
    port = MemoryPort(TcpBus({1: Gen24(still)}))
    virtual.add("roof", port, pause=0.25)
    await asyncio.sleep(20)
    assert min(gaps(time for time, _ in port.sent)) >= 0.25


async def test_a_bug_in_one_driver_takes_down_one_device(virtual, still, monkeypatch):
    port = MemoryPort(TcpBus({1: Gen24(still), 2: Meter(still)}))
    virtual.add("roof", port)
    virtual.add("meter", port, unit=2)
    await asyncio.sleep(6)
    with monkeypatch.context() as patch:
        patch.setattr("sunwire.drivers.sunspec.dc.Battery.fill", lambda *_: 1 / 0)
        await asyncio.sleep(20)
    assert (virtual.state("roof")["status"], virtual.state("meter")["status"]) == (
        "offline",
        "running",
    )
    await asyncio.sleep(10)
    assert virtual.state("roof")["status"] == "running"


async def test_a_hung_poll_is_a_stall_but_a_dead_device_is_not(virtual, still, monkeypatch):
    virtual.add("dead", MemoryPort(TcpBus({}), is_mute=lambda request: True))
    virtual.add("hung", MemoryPort(TcpBus({1: Meter(still)})))
    monkeypatch.setattr("sunwire.drivers.sunspec.plan.Plan.read", lambda *_: asyncio.Event().wait())
    await asyncio.sleep(120)
    assert {name: each.is_stalled() for name, each in virtual.pollers.items()} == {
        "dead": False,
        "hung": True,
    }
