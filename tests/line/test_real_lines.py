"""Adapters and gateways as they really are. None of their faults may produce a wrong value."""

import asyncio
import errno
import fcntl
import grp
import os
from types import SimpleNamespace

import pytest

from sunwire.line.serial import SerialPort
from sunwire.schema.errors import DeviceError, LineDown, NoAnswer
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import RtuBus
from sunwire.simulator.solarinvert import SolarInvert
from tests.support.broker import until
from tests.support.wires import echo

FAULTS = {
    "echo": echo,
    "echo without its last byte": lambda request, reply: [request[:-1] + reply],
    "echo without its first byte": lambda request, reply: [request[1:], 0.002, reply],
    "pieces": lambda request, reply: [reply[:3], 0.035, reply[3:]],
    "noise": lambda request, reply: [b"\x00\xff" + request[:2] + reply],
    "another unit's reply": lambda request, reply: [b"\x63" + reply[1:], reply],
}


def is_voltage(request):
    return request[1:4] == b"\x03\x17\xf8"


@pytest.mark.parametrize("serial", [True, False], ids=["serial", "gateway"])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("family", ["gen24", "fronius_ifp", "solarinvert", "conext_rl"])
async def test_harmless_faults_change_nothing(rig, still, family, fault, serial):
    simulated = CATALOG[family](still, Style(rtu=True))
    wire = await rig.serve(simulated.bus, serial=serial)
    rig.add("it", wire, **next(iter(simulated.devices.values())))
    clean = await rig.read("it")
    wire.fault = FAULTS[fault]
    assert await rig.read("it") == clean


async def test_a_late_reply_is_not_the_answer_to_the_next_request(rig, still):
    wire = await rig.attach("barn", Conext(still), "conext_rl", serial=True, timeout=0.5)
    driver = rig.driver("barn")
    await driver.identify()
    clean = (await driver.read()).values

    def hold_back(request, late):  # it comes in front of the next reply, however late that is
        wire.once(lambda request, reply: [late, 0.05, reply])
        return []

    wire.once(hold_back, is_voltage)
    with pytest.raises(NoAnswer):
        await driver.read()
    assert (await driver.read()).values.items() <= clean.items()


@pytest.mark.parametrize("delay", [0, 0.02])
async def test_a_replayed_reply_in_front_of_the_true_one_spoils_only_its_poll(rig, still, delay):
    wire = await rig.attach("barn", Conext(still), "conext_rl", serial=True)
    await rig.start()
    clean = await rig.state("barn")
    replay = wire.bus.answer(next(r for r in wire.requests if r[1:4] == b"\x03\x17\xf1"))
    queue = []

    def replaying(request, reply):
        queue.append(request)
        is_first = is_voltage(request) and sum(map(is_voltage, queue)) == 1
        return [replay, delay, reply] if is_first else [delay * 1.5, reply]

    wire.fault = replaying
    await until(lambda: rig.daemon.pollers[0].counts.failed)
    await rig.state("barn")
    for state in rig.mqtt.on("sunwire/barn/state"):
        assert state | {"time": 0} == clean | {"time": 0}


async def test_a_replay_in_front_of_any_request_of_a_poll_is_noticed_in_that_poll(rig, still):
    wire = await rig.attach("barn", Conext(still), "conext_rl", serial=True, access="control")
    driver = rig.driver("barn")
    await driver.identify()
    await driver.read()
    hours = wire.bus.answer(next(r for r in wire.requests if r[2:4] == b"\x08\x1e"))
    wire.once(lambda request, reply: [hours, 0.002, reply], lambda r: r[2:4] == b"\xfa\xf0")
    while wire.fault:
        await driver.read()
    assert driver.test.line.double_replies


async def test_a_replayed_tcp_reply_is_passed_over(rig, still):
    wire = await rig.attach("roof", Gen24(still))
    clean, replies = await rig.read("roof"), [b""]
    wire.fault = lambda request, reply: [replies.append(reply), replies[-2], reply]
    assert await rig.read("roof") == clean


async def test_a_half_open_connection_is_replaced(rig, still):
    wire = await rig.attach("meter", Meter(still), timeout=0.3)
    await rig.start()
    await rig.state("meter")
    [peer] = wire.peers
    peer.send = lambda data: None
    await until(lambda: rig.daemon.pollers[0].counts.failed)
    await rig.state("meter", status="running")
    assert peer not in wire.peers


async def test_an_adapter_is_unplugged_and_comes_back_under_a_new_name(rig, still):
    wire = await rig.attach("barn", Conext(still), "conext_rl", serial=True)
    await rig.start()
    await rig.state("barn")
    link, old_name = rig.folder / wire.path, os.path.realpath(wire.path)
    squatter = os.open(old_name, os.O_RDONLY | os.O_NOCTTY)
    wire.close()
    await rig.state("barn", status="offline")
    wire.plug_in(link)
    assert os.path.realpath(link) != old_name
    os.close(squatter)
    await rig.state("barn", status="running")


async def test_drivers_share_a_port_with_one_request_at_a_time(rig, still):
    wire = await rig.serve(
        RtuBus({1: Conext(still), 11: SolarInvert(still), 240: Meter(still)}), serial=True
    )
    busy, overlaps = [], []

    def slow(request, reply):
        overlaps.extend(busy)
        busy.append(request)
        yield 0.002
        busy.clear()
        yield reply

    wire.fault = slow
    rig.add("a", wire, "conext_rl")
    rig.add("b", wire, "solarinvert", unit=11, baudrate=9600)
    rig.add("c", wire, unit=240, serial=os.path.realpath(wire.path))
    await rig.start()
    for name in "abcabc":
        await rig.state(name, status="running")
    assert not overlaps


async def test_devices_on_one_host_share_one_connection(rig, still):
    simulated = CATALOG["datamanager"](still, Style())
    wire = await rig.serve(simulated.bus)
    for name, table in simulated.devices.items():
        rig.add(name, wire, **table)
    await rig.start()
    for name in simulated.devices:
        await rig.state(name)
    assert len(wire.peers) == 1


async def test_a_busy_port_is_explained(rig, still):
    await rig.attach("barn", Conext(still), "conext_rl", serial=True)
    await rig.driver("barn").identify()
    done = await rig.cli("read", "-c", rig.write())
    assert (done.code, "in use by another program" in done.err) == (1, True)


async def test_missing_permission_and_missing_port_are_explained(tmp_path, monkeypatch):
    def denied(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    port = SerialPort(str(tmp_path / "ttyUSB0"), 9600)
    with pytest.raises(LineDown, match="plugged in"):
        await port.open(asyncio.Protocol())
    with monkeypatch.context() as patch, pytest.raises(LineDown, match="dialout"):
        patch.setattr(os, "open", denied)  # root, which CI may be, is denied nothing
        await port.open(asyncio.Protocol())


@pytest.mark.parametrize(
    ("environment", "cure"),
    [((), "usermod -aG plugdev"), (("INVOCATION_ID", "STATE_DIRECTORY"), "Groups=plugdev")],
)
async def test_a_denied_port_is_explained_by_its_own_group(
    tmp_path, monkeypatch, environment, cure
):
    def denied(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    (path := tmp_path / "ttyUSB0").touch()
    monkeypatch.setattr(grp, "getgrgid", lambda number: SimpleNamespace(gr_name="plugdev"))
    for name in environment:
        monkeypatch.setenv(name, "set by systemd")
    with monkeypatch.context() as patch, pytest.raises(LineDown, match=cure):
        patch.setattr(os, "open", denied)
        await SerialPort(str(path), 9600).open(asyncio.Protocol())


async def test_a_line_that_never_falls_quiet_does_not_hang(rig, still):
    wire = await rig.attach("barn", Conext(still), "conext_rl", serial=True, timeout=0.1)
    wire.fault = lambda *_: [b"\x55" * 10, 0.01] * 3000
    driver = rig.driver("barn")
    for _ in range(2):
        with pytest.raises(DeviceError, match="check the baud rate"):
            await driver.identify()


async def test_another_reader_of_the_port_is_named(rig, still):
    wire = await rig.attach("barn", Conext(still), "conext_rl", serial=True, timeout=0.2)
    wire.fault = lambda request, reply: []  # or the other reader would win only now and then
    with os.fdopen(os.open(wire.path, os.O_RDONLY | os.O_NOCTTY)) as port:
        getty = await asyncio.create_subprocess_exec("sleep", "60", stdin=port)
    done = await rig.cli("read", "-c", rig.write())
    getty.kill()
    await getty.wait()
    assert (f"'sleep' (process {getty.pid})" in done.err, "getty" in done.err) == (True, True)
    assert "no answer" in (await rig.cli("read")).err


async def test_the_settings_that_a_getty_leaves_behind_are_undone(rig, still):
    wire = await rig.attach("roof", Symo(still), serial=True, timeout=0.2)
    await rig.start()
    await rig.state("roof", status="running")
    stty = await asyncio.create_subprocess_exec("stty", "-F", wire.path, "sane", "115200")
    await stty.wait()
    for _ in range(10):
        await rig.state("roof", status="running")
    stty = await asyncio.create_subprocess_exec(
        "stty", "-F", wire.path, "speed", stdout=asyncio.subprocess.PIPE
    )
    assert (await stty.communicate())[0] == b"9600\n"


async def test_rts_direction_control_needs_a_kernel_driver_that_has_it(rig, still):
    await rig.attach("roof", Symo(still), serial=True, rs485_rts=True)
    with pytest.raises(LineDown, match="no RS-485 mode"):  # a pseudo-terminal has none
        await rig.read("roof")


# The flags of linux/serial.h are 1 enabled, 2 RTS on send, 4 RTS after send, and 32 terminate bus.
# The two delays follow them.
@pytest.mark.parametrize(
    ("found", "in_use", "clears_when_off", "left"),
    [
        ([0, 0, 0], [3, 0, 0], False, [0, 0, 0]),
        ([36, 2, 7], [37, 2, 7], False, [36, 2, 7]),
        ([5, 0, 1], [5, 0, 1], False, [5, 0, 1]),
        ([0, 0, 0], [3, 0, 0], True, [0, 0, 0]),
        ([4, 0, 0], [5, 0, 0], True, [5, 0, 0]),
    ],
)
async def test_rts_direction_control_keeps_the_boards_settings(
    rig, still, monkeypatch, found, in_use, clears_when_off, left
):
    wire = await rig.attach("roof", Symo(still), serial=True, rs485_rts=True, timeout=0.3)
    held, real = list(found), fcntl.ioctl

    def kernel(descriptor, request, *rest):
        if request == 0x542E:  # TIOCGRS485
            rest[0][0], rest[0][1], rest[0][2] = held
        elif request == 0x542F:  # TIOCSRS485
            is_cleared = clears_when_off and not rest[0][0] & 1
            held[:] = [0, 0, 0] if is_cleared else rest[0][:3]
        else:
            return real(descriptor, request, *rest)
        return 0

    monkeypatch.setattr(fcntl, "ioctl", kernel)
    driver = rig.driver("roof")
    await driver.identify()
    assert held == in_use
    wire.fault = lambda request, reply: []
    with pytest.raises(NoAnswer):  # A timeout has the port's settings restored.
        await driver.check_serial_number()
    assert held == in_use
    driver.test.line.close()
    await asyncio.sleep(0.01)
    assert held == left
