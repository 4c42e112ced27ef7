import asyncio
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import structlog

from sunwire.service import logs, supervisor
from sunwire.simulator.fronius import Symo
from tests.support.broker import free_port, is_listening, until
from tests.support.virtual import on_virtual_time
from tests.support.wires import silence

ROOT = Path(__file__).parents[2]
UNIT = ROOT / "systemd/sunwire.service"


@pytest.fixture
def notify_socket(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.bind(f"\0sunwire-test-{os.getpid()}")
        link.setblocking(False)
        yield link, f"@sunwire-test-{os.getpid()}"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_unit_is_valid_and_confined():
    def analyze(*arguments):
        return subprocess.run(
            ["systemd-analyze", *arguments, UNIT], capture_output=True, text=True, check=True
        )

    assert analyze("verify", "--recursive-errors=no").stderr == ""
    exposure = re.search(
        r"level for sunwire.service: ([\d.]+)", analyze("security", "--offline=true").stdout
    )
    assert float(exposure[1]) <= 2.0


async def test_ready_watchdog_and_a_clean_stop_in_the_middle_of_a_request(
    rig, still, notify_socket
):
    rig.uses_fork_server = False  # what a library prints on import must show in the log too
    link, address = notify_socket
    symo = Symo(still)
    wire = await rig.attach("roof", symo, timeout=300)
    heartbeat = rig.folder / "alive"
    await rig.spawn(
        NOTIFY_SOCKET=address, WATCHDOG_USEC="3000000", SUNWIRE_HEARTBEAT=str(heartbeat)
    )
    loop = asyncio.get_running_loop()
    assert {await loop.sock_recv(link, 99) for _ in range(2)} == {b"READY=1", b"WATCHDOG=1"}
    await rig.state("roof")
    symo.source.energy += 5
    await rig.state("roof", energy_total=10_698_005)
    wire.fault, asked = silence, len(wire.requests)
    await until(lambda: len(wire.requests) > asked)
    rig.process.terminate()
    _, log = await asyncio.wait_for(rig.process.communicate(), 30)
    assert (rig.process.returncode, len(log.splitlines()), heartbeat.exists()) == (0, 2, True)
    for topic in ("bridge", "roof"):
        await rig.mqtt.wait(f"sunwire/{topic}/availability", lambda word: word == "offline")
    saved = json.loads((rig.folder / "state/state.json").read_text())
    counter = saved["devices"]["roof"]["counters"]["energy_total"]
    assert (saved["version"], counter["value"], counter["exact"]) == (4, 10_698_005, True)


@on_virtual_time
async def test_the_watchdog_is_not_fed_without_progress(notify_socket, monkeypatch):
    link, address = notify_socket
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    monkeypatch.setenv("WATCHDOG_USEC", "60000000")
    health = iter([True, False, False, False])
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(supervisor.show_signs_of_life(lambda: next(health)), 70)
    assert link.recv(99) == b"WATCHDOG=1"
    with pytest.raises(BlockingIOError):
        link.recv(99)


@pytest.fixture
def journal_log():
    settings_before = structlog.get_config()
    logs.set_up(style="journal")
    yield structlog.get_logger()
    structlog.configure(**settings_before)


def test_a_journal_line_has_a_priority_and_cannot_be_forged(journal_log, capfd):
    journal_log.warning("offline", device="roof", reason="a\n<0>b")
    assert capfd.readouterr().err == "<4>roof: offline reason='a\\n<0>b'\n"


async def test_the_node_red_flow_shows_values_and_sends_a_timed_limit(rig, still):
    if not (node_red := os.environ.get("SUNWIRE_NODE_RED")):
        pytest.skip("SUNWIRE_NODE_RED does not name a node-red program")
    await rig.attach("roof", symo := Symo(still), access="control", interval=0.2)
    await rig.start()
    flow, port = json.loads((ROOT / "config/node-red-flow.json").read_text()), free_port()
    for node in flow:
        node |= (
            {"broker": "127.0.0.1", "port": rig.broker.port}
            if node["type"] == "mqtt-broker"
            else {}
        )
        node |= {"console": True} if node["type"] == "debug" else {}
    (rig.folder / "flows.json").write_text(json.dumps(flow))
    settings = {"uiHost": "127.0.0.1", "uiPort": port, "disableEditor": True}
    settings |= {
        "telemetry": {"enabled": False},
        "externalModules": {"palette": {"allowInstall": False}},
    }
    (rig.folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    output = rig.folder / "node-red.log"
    with output.open("w") as file:
        process = subprocess.Popen(
            [node_red, "--no-telemetry", "-u", rig.folder, "flows.json"], stdout=file
        )
    try:
        await until(
            lambda: "roof: running, 5850 W" in output.read_text() and is_listening(port), 120
        )
        _, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"POST /inject/sunwire-limit HTTP/1.0\r\n\r\n")
        await until(lambda: "power_limit: ok, 60" in output.read_text())
        writer.close()
    finally:
        process.kill()
        process.wait()
    assert list(symo.writes) == [(40232, [6000, 0, 900, 0, 1])]
    assert "[error]" not in output.read_text()


async def test_a_log_that_cannot_be_written_does_not_end_the_daemon(rig, still):
    await rig.attach("roof", Symo(still))
    await rig.start_broker()
    with Path("/dev/full").open("w") as full:
        process = subprocess.Popen(
            [sys.executable, "-m", "sunwire", "run", "-c", rig.write()], stderr=full
        )
    for _ in range(3):
        await rig.state("roof")
    process.terminate()
    assert await asyncio.to_thread(process.wait) == 0
