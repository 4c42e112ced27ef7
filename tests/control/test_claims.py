"""Any sequence of commands, outages, expiries and restarts, against a model of the rules."""

import asyncio
import random

import pytest

from sunwire.simulator.conext import Conext
from sunwire.simulator.modbus import RtuBus, TcpBus
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.virtual import MemoryPort, Virtual, now, on_virtual_time

SOURCES = ("owner", "export_limit", "client")


class Model:
    def __init__(self):
        self.lasting, self.timed = {"owner": 100}, {}

    def command(self, source, value, lifetime):
        self.timed.pop(source, None)
        if source != "owner":
            self.lasting.pop(source, None)
        if value is not None:
            (self.timed if lifetime else self.lasting)[source] = (
                (value, now() + lifetime) if lifetime else value
            )

    def value(self):
        return min(
            (self.lasting | {s: v for s, (v, due) in self.timed.items() if due > now()}).values()
        )


@on_virtual_time
@pytest.mark.parametrize("seed", range(40))
async def test_the_device_ends_at_the_value_that_the_model_predicts(virtual, still, tmp_path, seed):
    """Lifetimes end between the steps. A Conext has no timer that could hide a slip."""
    rng, model, conext = random.Random(seed), Model(), Conext(still)
    port, daemon = MemoryPort(TcpBus({1: conext})), virtual
    daemon.add("it", port, "conext_rl", access="control")
    started, away_since, results = now(), None, []
    for step in range(1, 61):
        await asyncio.sleep(started + 10 * step - now())
        device, commander = daemon.pollers["it"].device, daemon.commanders["it"]
        if conext.is_present and device.online and now() > (away_since or -99) + 40:
            assert conext.registers[0xFAF1] == model.value()
        action, source = (
            rng.choice([*["command"] * 6, "withdraw", "outage", "crash"]),
            rng.choice(SOURCES),
        )
        if not conext.is_present:
            conext.is_present, away_since = rng.random() < 0.4, now()
        if action == "command":
            value, lifetime = rng.choice([10, 30, 50, 70, 100]), rng.choice([None, 15, 45, 405])
            result = await daemon.command("it", "power_limit", value, lifetime, source)
            results.append(result.status)
            is_release = (source, value) == ("owner", 100)  # It counts although it has failed.
            if result.status == "ok" or is_release:
                model.command(source, value, lifetime)
        elif action == "withdraw" and source != "owner":
            commander.withdraw("power_limit", source)
            model.command(source, None, None)
        elif action == "outage":
            conext.is_present = False
        elif action == "crash":
            await daemon.close()
            daemon = Virtual(tmp_path)
            daemon.add("it", port, "conext_rl", access="control")
    await daemon.close()
    assert "ok" in results
    assert {*results} <= {"ok", "failed"}


@on_virtual_time
@pytest.mark.parametrize(("sources", "after"), [(["export_limit"], 20), ([], 70)])
async def test_a_stream_of_limits_after_a_crash(virtual, still, tmp_path, sources, after):
    port = MemoryPort(TcpBus({1: (conext := Conext(still))}))
    virtual.add("it", port, "conext_rl", access="control")
    await asyncio.sleep(1)
    await virtual.command("it", "power_limit", 70)
    for value in (65, 20):  # only the first is saved
        await virtual.command("it", "power_limit", value, source="export_limit", revert_time=60)
    await virtual.close()
    conext.writes.clear()
    again = Virtual(tmp_path)
    again.add("it", port, "conext_rl", access="control")
    again.commanders["it"].keep_only(sources)
    await asyncio.sleep(200)
    await again.close()
    assert (conext.registers[0xFAF1], len(conext.writes)) == (after, after != 20)


@on_virtual_time
@pytest.mark.parametrize(
    ("claim", "has_crashed", "after"),
    [((70,), True, 70), ((40, 900, "client", 900), False, 40)],
    ids=["the owner's", "a client's timed one"],
)
async def test_a_limit_is_back_after_the_regulators_guard_ran_out(
    virtual, still, tmp_path, claim, has_crashed, after
):
    port = MemoryPort(TcpBus({1: (conext := Conext(still))}))
    virtual.add("it", port, "conext_rl", access="control")
    await asyncio.sleep(1)
    await virtual.command("it", "power_limit", *claim)
    await virtual.command("it", "power_limit", 20, source="export_limit", revert_time=60)
    if not has_crashed:
        await virtual.store.save(last=True)
    await virtual.close()
    conext.registers[0xFAF1] = 100  # as a device with a timer would
    again = Virtual(tmp_path)
    again.add("it", port, "conext_rl", access="control")
    await asyncio.sleep(10)
    await again.close()
    assert conext.registers[0xFAF1] == after


@on_virtual_time
async def test_a_reload_during_an_outage_revives_no_setpoint(virtual, still):
    port = MemoryPort(RtuBus({1: (unit := SolarInvert(still, "battery"))}))
    device = (
        "it",
        port,
        "solarinvert",
        "rtu",
        {"battery_voltage_min": 44, "battery_voltage_max": 56},
    )
    virtual.add(*device, access="control")
    await asyncio.sleep(1)
    await virtual.command("it", "battery_power_setpoint", -300)
    unit.is_present = False
    await virtual.close()
    virtual.add(*device, access="control")
    await asyncio.sleep(600)
    unit.is_present = True
    await asyncio.sleep(90)
    assert virtual.state("it")["battery_power_setpoint"] == 0
    assert [event.type for event in virtual.events] == ["command_expired"]
