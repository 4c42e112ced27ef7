"""`scan` before Wi-Fi loggers, and before devices that are busy or nearly known."""

import asyncio
import json
import os
import random
import tomllib

import pytest

from sunwire.simulator.fronius import Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.loggers import SolarmanBus
from sunwire.simulator.modbus import Refusal, RtuBus, TcpBus
from tests.support.loggers import deye, goodwe_et, logger_bus, with_habits
from tests.support.wires import case

# The loggers' ports are fixed, so each test has loopback addresses of its own.
NETWORKS = (
    f"127.{os.getpid() % 200 + 20}.{os.getpid() // 200 % 250}.{n}" for n in range(0, 256, 8)
)
BUSES = {
    "solarman": lambda: logger_bus("solarman", deye()),
    "goodwe_udp": lambda: logger_bus("goodwe_udp", goodwe_et()),
    "tcp": lambda: TcpBus({1: deye()}),
}


@pytest.fixture
def hosts():
    """The six hosts of a /29."""
    start, _, last = next(NETWORKS).rpartition(".")
    return [f"{start}.{int(last) + number}" for number in range(1, 7)]


async def scan(rig, *arguments):
    done = await rig.cli("scan", *arguments)
    rig.path.write_text(done.out)
    done.devices = tomllib.loads(done.out).get("devices", {})
    return done


async def encrypted_dongle(rig, host):
    class Discovery(asyncio.DatagramProtocol):
        def datagram_received(self, data, peer):
            if data == b"WIFIKIT-214028-READ":
                transport.sendto(b"dongle@sn,dtls_port:8899,9010KETU000W0001", peer)

    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_datagram_endpoint(Discovery, (host, 48899))
    rig.defer(transport.close)


def make_busy(unit, is_busy):
    answer = unit.answer

    def answer_unless_busy(pdu):
        if is_busy(pdu):
            raise Refusal(4)
        return answer(pdu)

    unit.answer = answer_unless_busy
    return unit


@pytest.mark.parametrize("framing", BUSES)
@pytest.mark.parametrize("target", ["host", "host:port"])
async def test_what_is_printed_for_a_logger_reads_it(rig, hosts, framing, target):
    port = 8899 if target == "host" else 0
    wire = await rig.serve(BUSES[framing](), port=port, host=hosts[0])
    if framing != "tcp":
        with_habits(wire, 0.1)
    done = await scan(rig, hosts[0] if target == "host" else f"{hosts[0]}:{wire.port}")
    assert list(done.devices) == ["inverter", "meter"]
    assert done.devices["inverter"].get("framing", "tcp") == framing
    states = json.loads((await rig.cli("read", "--json")).out)
    assert (states["inverter"]["ac_power"], abs(states["meter"]["ac_power"])) == (1234, 321)


async def test_sunspec_devices_are_found_behind_a_solarman(rig, still):
    wire = await rig.serve(SolarmanBus(RtuBus({1: Symo(still), 240: Meter(still)})))
    done = await scan(rig, f"127.0.0.1:{wire.port}")
    found = [(each["driver"], each["unit"], each["framing"]) for each in done.devices.values()]
    assert found == [("sunspec", 1, "solarman"), ("sunspec", 240, "solarman")]


async def test_a_network_scan_finds_each_kind_and_names_an_encrypted_dongle(rig, hosts):
    for number, (host, build) in enumerate(zip(hosts, BUSES.values(), strict=False)):
        bus = build()
        [unit] = getattr(bus, "inverters", bus).units.values()
        unit.registers[7] = 0x3030 + number  # Each Deye gets a serial number of its own.
        await rig.serve(bus, port=8899, host=host)
    await encrypted_dongle(rig, hosts[4])
    done = await scan(rig, f"{hosts[0]}/29")
    inverters = [table for table in done.devices.values() if "subdevice" not in table]
    assert [(each["host"], each.get("framing", "tcp")) for each in inverters] == [
        *zip(hosts, BUSES, strict=False)
    ]
    assert f"{hosts[4]} is an encrypted GoodWe dongle" in done.err


async def test_a_tcp_and_a_udp_port_of_one_number_are_two_buses(rig, hosts):
    for framing in ("solarman", "goodwe_udp"):
        await rig.serve(BUSES[framing](), port=8899, host=hosts[0])
    await scan(rig, f"{hosts[0]}/32")
    states = json.loads((await rig.cli("read", "--json")).out)
    assert [abs(state["ac_power"]) for state in states.values()] == [1234, 321] * 2


async def test_an_encrypted_dongle_is_named_with_the_cure(rig, hosts):
    await encrypted_dongle(rig, hosts[0])
    done = await scan(rig, hosts[0])
    assert (done.code, "encrypted GoodWe" in done.err, "Modbus TCP on" in done.err) == (
        1,
        True,
        True,
    )


async def test_a_shared_dongle_is_found_with_its_meter(rig):
    rng = random.Random(1)
    unit = case("sungrow-sh6.0rt-busy-dongle")
    make_busy(unit, lambda pdu: rng.random() < unit.facts["busy"]["share"])
    wire = await rig.serve(TcpBus({1: unit}))
    done = await scan(rig, f"127.0.0.1:{wire.port}", "--units", "1")
    assert list(done.devices) == ["inverter", "meter"]
    assert json.loads((await rig.cli("read", "--json")).out)["inverter"]["battery_power"] == -842


async def test_a_device_that_stays_busy_is_told_as_busy(rig):
    wire = await rig.serve(TcpBus({1: make_busy(deye(), lambda pdu: True)}))
    done = await scan(rig, f"127.0.0.1:{wire.port}", "--units", "1", "--driver", "sunspec")
    assert (done.code, "Unit 1 is busy" in done.err, "SunSpec" in done.err) == (1, True, False)


async def test_a_meter_that_is_left_out_for_being_busy_is_named(rig):
    unit = make_busy(goodwe_et(), lambda pdu: int.from_bytes(pdu[1:3]) // 1000 == 36)
    wire = await rig.serve(TcpBus({247: unit}))
    done = await scan(rig, f"127.0.0.1:{wire.port}", "--units", "247")
    assert (list(done.devices), "The meter of unit 247 is busy" in done.err) == (["inverter"], True)


async def test_a_near_miss_is_reported_and_its_owner_can_insist(rig):
    unit = deye()
    unit.registers[0] = 0x0777
    wire = await rig.attach("roof", unit, "register_map", map="deye-single-phase")
    done = await scan(rig, f"127.0.0.1:{wire.port}", "--units", "1")
    assert (done.code, "near miss for the map deye-" in done.err) == (1, True)
    assert ("type = 1911" in done.err, "recognise = false" in done.err) == (True, True)
    refused = await rig.cli("read", "-c", rig.write())
    assert (refused.code, "recognise = false" in refused.err) == (1, True)
    rig.tables["devices.roof"]["recognise"] = False
    assert (await rig.read("roof"))["ac_power"] == 1234


async def test_a_unit_that_hangs_up_and_then_refuses_connections_for_a_moment(rig):
    unit = case("sungrow-sh10rt-hangs-up")
    wire = await rig.serve(TcpBus({2: unit}))
    low, high = unit.facts["hangs_up_on"]["input"]

    def hang_up(request, reply):
        if not low <= int.from_bytes(request[8:10]) <= high:
            return [reply]
        wire.close()
        asyncio.get_running_loop().call_later(0.5, asyncio.ensure_future, wire.listen(wire.port))
        return []

    wire.fault = hang_up
    done = await scan(rig, f"127.0.0.1:{wire.port}", "--units", "2", "--driver", "register_map")
    assert list(done.devices) == ["inverter"]


@pytest.mark.parametrize("framing", ["solarman", "goodwe_udp"])
@pytest.mark.parametrize("first_lost", [2, 4, 9])
async def test_two_lost_replies_in_a_row_cost_no_device(rig, framing, first_lost):
    wire = await rig.serve(BUSES[framing]())
    lost = (first_lost, first_lost + 1)
    wire.fault = lambda request, reply: [] if len(wire.requests) in lost else [reply]
    done = await scan(rig, f"127.0.0.1:{wire.port}", "--framing", framing, "--timeout", "0.3")
    assert list(done.devices) == ["inverter", "meter"]


async def test_a_logger_whose_inverter_sleeps_is_named(rig):
    wire = await rig.serve(BUSES["solarman"]())
    wire.bus.inverters.units.clear()
    done = await scan(rig, f"127.0.0.1:{wire.port}")
    assert (done.code, "A Solarman logger answers" in done.err) == (1, True)
