import asyncio
import time

import pytest

from sunwire.control.expiry import Expiry
from sunwire.schema.commands import Command
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.modbus import Refusal, TcpBus
from sunwire.simulator.plant import Plant
from tests.support.broker import until
from tests.support.virtual import MemoryPort, now, on_virtual_time
from tests.support.world import set_limit_by_hand


async def start(virtual, kind=Symo, **keys):
    """A Datamanager's own timer never runs out while it is polled, so only sunwire can end it."""
    unit = kind(Plant(clock=lambda: 0))
    virtual.add("roof", MemoryPort(TcpBus({1: unit})), access="control", **keys)
    await asyncio.sleep(1)
    return unit


@on_virtual_time
async def test_a_renewed_command_returns_to_the_value_before_the_first(virtual):
    symo = await start(virtual)
    await virtual.command("roof", "power_limit", 70)
    await virtual.command("roof", "power_limit", 30, 100)
    await asyncio.sleep(90)
    await virtual.command("roof", "power_limit", 20, 100)
    await asyncio.sleep(99)
    assert (symo.source.limit, virtual.events) == (20, [])
    await asyncio.sleep(2)
    assert symo.writes[-1] == (40232, [7000, 0, 0, 0, 1])
    assert [event.type for event in virtual.events] == ["command_expired"]
    await asyncio.sleep(500)
    assert len(symo.writes) == 4


@on_virtual_time
async def test_an_untimed_command_ends_the_lifetime(virtual):
    symo = await start(virtual)
    await virtual.command("roof", "power_limit", 30, 100)
    await virtual.command("roof", "power_limit", 40)
    await asyncio.sleep(200)
    assert (symo.source.limit, virtual.events) == (40, [])


@on_virtual_time
async def test_expire_after_and_fallback(virtual):
    symo = await start(virtual, expire_after=120, fallback={"power_limit": 30})
    await virtual.command("roof", "power_limit", 80)
    assert symo.writes[0] == (40232, [8000, 0, 120, 0, 1])
    await asyncio.sleep(1000)
    assert list(symo.writes)[1:] == [(40232, [3000, 0, 0, 0, 1])]


@on_virtual_time
@pytest.mark.parametrize(
    ("control", "value"), [("battery_mode", "auto"), ("battery_window", {"min": -500, "max": 1000})]
)
async def test_the_battery_controls_share_a_lifetime(virtual, control, value):
    await start(virtual, Gen24)
    await virtual.command("roof", control, value)
    await virtual.command("roof", "battery_power_setpoint", -2000, 100)
    await virtual.command("roof", "battery_mode", "hold", 10)
    await asyncio.sleep(200)
    assert (virtual.state("roof")[control], len(virtual.events)) == (value, 1)


@on_virtual_time
@pytest.mark.parametrize("obstacle", ["is_present", "allows_control"])
async def test_the_return_is_retried_until_it_succeeds(virtual, obstacle):
    symo = await start(virtual)
    await virtual.command("roof", "power_limit", 30, 100)
    setattr(symo, obstacle, False)
    await asyncio.sleep(3600)
    assert (symo.source.limit, virtual.events) == (30, [])
    setattr(symo, obstacle, True)
    await asyncio.sleep(62)
    assert (symo.source.limit, len(virtual.events)) == (100, 1)


@on_virtual_time
async def test_a_refused_command_leaves_nothing_to_undo(virtual):
    symo = await start(virtual, fallback={"power_limit": 30})
    symo.allows_control = False
    assert (await virtual.command("roof", "power_limit", 80, 10)).status == "failed"
    symo.allows_control = True
    await asyncio.sleep(100)
    assert len(symo.writes) == 1


@on_virtual_time
@pytest.mark.parametrize("jump", [-1e9, 1e9])
async def test_a_jump_of_the_wall_clock_changes_nothing(virtual, monkeypatch, jump):
    symo = await start(virtual)
    await virtual.command("roof", "power_limit", 30, 100)
    later = time.time() + jump
    monkeypatch.setattr(time, "time", lambda: later)
    await asyncio.sleep(99)
    assert symo.source.limit == 30
    await asyncio.sleep(2)
    assert symo.source.limit == 100


@pytest.mark.parametrize(("wall_left", "left"), [(40, 40), (-5, -5), (1e9, 0)])
def test_after_a_reboot_a_claim_ends_early_rather_than_late(wall_left, left):
    expiry = Expiry(100, 987654, "another boot", time.time() + wall_left)
    expiry.resume(10)
    assert expiry.due - 10 == pytest.approx(left, abs=5)


@on_virtual_time
async def test_a_gen24_ends_a_timed_limit_by_itself_when_the_daemon_dies(virtual):
    gen24 = Gen24(Plant(clock=now))
    virtual.add("roof", MemoryPort(TcpBus({1: gen24})), access="control")
    await asyncio.sleep(1)
    await virtual.command("roof", "power_limit", 30, 100)
    await virtual.close()
    await asyncio.sleep(101)
    gen24.plant.advance()
    gen24.answer(b"\x03\x9c\x40\x00\x01")
    assert gen24.source.limit == 100


async def test_a_lifetime_survives_kill_9_and_a_broker_outage(rig, still):
    await rig.attach("roof", symo := Symo(still), access="control")
    await rig.spawn()
    await rig.state("roof")
    await rig.command("roof", "power_limit", 70)
    await rig.command("roof", "power_limit", 30, 2)
    await rig.kill()
    rig.broker.stop()
    assert symo.source.limit == 30
    await rig.spawn()
    await until(lambda: symo.source.limit == 70)


def after_each_write(unit, trouble):
    """The write lands, and then the read-back meets `trouble` for 3 s."""
    write = unit.write

    def read(address, count):
        raise trouble

    def troubled(address, values):
        write(address, values)
        unit.read = read
        asyncio.get_running_loop().call_later(3, delattr, unit, "read")
        del unit.write

    unit.write = troubled


@on_virtual_time
@pytest.mark.parametrize("earlier_lifetime", [None, 3600])
@pytest.mark.parametrize("code", [2, 6, 11])
async def test_a_write_whose_read_back_fails_still_ends_in_time(virtual, code, earlier_lifetime):
    symo = await start(virtual)
    await virtual.command("roof", "power_limit", 100, earlier_lifetime)
    after_each_write(symo, Refusal(code))
    assert (await virtual.command("roof", "power_limit", 20, 60)).status == "failed"
    assert symo.source.limit == 20
    await asyncio.sleep(62)
    assert symo.source.limit == 100


@on_virtual_time
async def test_a_command_that_was_never_sent_has_no_fallback(virtual):
    symo = await start(virtual, fallback={"power_limit": 30})
    port = virtual.pollers["roof"].bus.line.port
    port.is_mute = lambda request: True
    assert (await virtual.command("roof", "power_limit", 80, 60)).status == "failed"
    port.is_mute = lambda request: False
    await asyncio.sleep(200)
    assert not symo.writes


@on_virtual_time
async def test_an_ignored_untimed_command_does_not_cancel_the_return(virtual):
    symo = await start(virtual)
    await virtual.command("roof", "power_limit", 20, 60)
    symo.write = lambda address, values: None
    assert (await virtual.command("roof", "power_limit", 100)).status == "unverified"
    del symo.write
    await asyncio.sleep(62)
    assert symo.source.limit == 100


@on_virtual_time
async def test_a_rounded_timed_value_still_ends_if_the_device_ignores_a_later_command(virtual):
    symo = await start(virtual)
    await virtual.command("roof", "power_limit", 33.333, 100)
    symo.write = lambda address, values: None
    assert (await virtual.command("roof", "power_limit", 80)).status == "unverified"
    del symo.write
    await asyncio.sleep(110)
    assert symo.source.limit == 100


@on_virtual_time
async def test_a_short_write_interval_does_not_keep_up_a_fight_with_another_controller(virtual):
    symo = await start(virtual)
    command = Command("power_limit", 30, least_gap=1)
    virtual.commanders["roof"].submit(command, lambda result: None, "client")
    for _ in range(600):
        await asyncio.sleep(2)
        set_limit_by_hand(symo, 100)
    assert len(symo.writes) < 15
