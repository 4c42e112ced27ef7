"""Scanning and looking at a find, from inside the running daemon."""

import pytest

from sunwire.schema.errors import ConfigError
from sunwire.setup import reach
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import RtuBus, TcpBus
from tests.support.broker import free_port, until


def new(find):
    return {key: find[key] for key in ("id", "keys", "kind")}


# These are asked of the guard alone, so that a fault in it cannot send a packet anywhere.
@pytest.mark.parametrize(
    "address", ["203.0.113.9", "169.254.1.1", "0.0.0.0", "172.32.0.1", "2001:db8::1", "3405803785"]
)
async def test_other_addresses_than_private_ones_are_refused(address):
    with pytest.raises(ConfigError, match="not in a private network"):
        await reach.private_address(address)


@pytest.mark.parametrize("network", ["203.0.113.0/24", "192.168.0.0/15", "0.0.0.0/0", "x/24"])
def test_other_networks_than_private_ones_are_refused(network):
    with pytest.raises(ConfigError, match=r"such as 192\.168"):
        reach.check_network(network)


async def test_each_way_to_an_address_goes_through_that_guard(rig, owner, still, monkeypatch):
    wire = await rig.serve(TcpBus({1: Gen24(still)}))
    await owner.start(broker=False)
    monkeypatch.setattr(reach, "_PRIVATE", ())  # Loopback stands in for the internet.
    for target in (f"127.0.0.1:{wire.port}", f"localhost:{wire.port}", f"127.0.0.0/30:{wire.port}"):
        assert "not in a private" in (await owner.refused("scan", target=target))[""]
    device = {"id": "a", "keys": {"driver": "sunspec", "host": "127.0.0.1", "port": wire.port}}
    assert [*await owner.refused("preview", **device)] == ["devices.a.host"]
    assert [*await owner.cannot_save("AddDevices", devices=[device])] == ["devices.a.host"]
    for target in ("", "/etc/passwd", "/dev/null", "a b"):
        assert await owner.refused("scan", target=target)
    assert wire.requests == []


async def test_a_network_is_scanned_and_a_port_in_use_is_left_out(rig, owner, still):
    port = free_port()
    polled = await rig.attach("roof", Gen24(still), port=port, interval=60)
    await rig.serve(TcpBus({1: Gen24(still, serial="34110002")}), port=port, host="127.0.0.2")
    await owner.start()
    await rig.state("roof", since=0)
    polled.requests.clear()
    scan = await owner.scan(f"127.0.0.0/30:{port}", units="1")
    assert [each["keys"]["host"] for each in scan["finds"]] == ["127.0.0.2"]
    assert (scan["progress"]["done"], polled.requests) == (scan["progress"]["total"], [])


async def test_a_second_device_is_found_on_a_serial_port_in_use(rig, owner, still):
    wire = await rig.serve(RtuBus({1: Gen24(still), 2: Meter(still)}), serial=True)
    rig.add("roof", wire, baudrate=9600)
    await owner.start()
    await rig.state("roof", since=0)
    scan = await owner.scan(str(wire.path), units="1-2")
    assert [(it["id"], it["is_added"]) for it in scan["finds"]] == [
        ("roof", True),
        ("meter", False),
    ]
    reading = await owner.post("preview", **new(scan["finds"][1]))
    assert {each["key"]: each["value"] for each in reading["values"]}["energy_import"] == 5_432_100
    await owner.save("AddDevices", devices=[new(scan["finds"][1])])
    await rig.state("site", lambda state: state["load_power"] is not None)


async def test_finds_come_before_the_end_and_a_look_at_one_ends_the_scan(rig, owner, still):
    wire = await rig.serve(TcpBus({1: (unit := Gen24(still))}))
    wire.fault = lambda request, reply: [0.01, reply] if request[6] == 1 else []
    await owner.start(broker=False)
    await owner.post("scan", target=f"localhost:{wire.port}", units="1-247")
    scan = await owner.wait("scan", lambda scan: scan["finds"])
    assert (scan["is_running"], scan["finds"][0]["keys"]["host"]) == (True, "localhost")
    assert (await owner.post("preview", **new(scan["finds"][0])))["serial_number"] == "34110001"
    assert ((await owner.get("scan"))["is_running"], [*unit.writes]) == (False, [])


async def test_no_scan_interrupts_a_command(rig, owner, still):
    wire = await rig.attach("roof", Conext(still), "conext_rl", access="control")
    await owner.start()
    await until(lambda: rig.daemon.pollers[0].device.online)
    await owner.post("commands", device="roof", control="power_limit", value=50, seconds=900)
    assert "under a command" in (await owner.refused("scan", target=f"localhost:{wire.port}"))[""]


async def test_a_device_that_is_silent_now_can_be_added(rig, owner):
    await owner.start(broker=False)
    device = {"id": "a", "keys": {"driver": "sunspec", "host": "127.0.0.1", "port": free_port()}}
    assert "refused the connection" in (await owner.post("preview", **device))["error"]
    assert (await owner.save("AddDevices", devices=[device]))["is_applied"]
