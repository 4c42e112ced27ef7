"""The routes that are open to anybody, and the server behind them."""

import asyncio
import contextlib
import resource
import socket

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from sunwire.config.load import load
from sunwire.polling.device import Device
from sunwire.schema.fields import FIELDS
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import Unit
from sunwire.web.last_hour import LastHour
from tests.support.broker import free_port, is_listening, until
from tests.support.page import HTML_NAME, open_page
from tests.support.virtual import on_virtual_time


@pytest.fixture
async def url(rig, still):
    await rig.attach("roof", Gen24(still), name=HTML_NAME, access="control")
    await rig.attach("meter", Meter(still))
    rig.tables["devices.gone"] = {"driver": "conext_rl", "serial": "no-such-port"}
    rig.tables["site"] = {"grid_meter": "meter", "devices": ["roof"]}
    url = await open_page(rig)
    await rig.state("site", battery_power=-5000)
    return url


async def test_metrics_health_and_nothing_to_write_to(rig, url):
    await rig.command("roof", "battery_min_soc", 30)
    async with aiohttp.ClientSession() as session:
        text = await (await session.get(url + "metrics")).text()
        assert 'sunwire_writes_total{device="roof"} 1.0' in text
        assert (await session.get(url + "healthz")).status == 200
        assert (await session.post(url)).status == 405
        assert (await session.get(url + "api/session")).status == 404
        assert (await session.get(url + "page/days/0001-01-01")).status == 404
        rig.daemon.pollers[0].is_stalled = lambda: True
        assert (await session.get(url + "healthz")).status == 503
    samples = {
        (each.name, each.labels.get("device")): each
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }
    assert samples["sunwire_battery_power_watts", "roof"].value == -5000
    assert samples["sunwire_energy_total_watthours_total", "roof"].value == 12_345_000
    assert samples["sunwire_device_info", "roof"].labels["name"] == HTML_NAME
    assert samples["sunwire_device_up", "gone"].value == 0
    assert ("sunwire_ac_power_watts", "gone") not in samples


async def test_a_taken_port_does_not_stop_the_polling(rig, still):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        rig.tables["http"] = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
        await rig.attach("meter", Meter(still))
        await rig.start()
        assert (await rig.state("meter"))["status"] == "running"


@on_virtual_time
async def test_the_history_holds_the_last_hour():
    history, device = LastHour(), Device("a", "a", 1, "read", (), fields=FIELDS)
    for second in range(7200):
        device.state = {"ac_power": second}
        history.updated(device)
        await asyncio.sleep(1)
    shown = history.of(device)
    assert (3590 <= shown["ages"][0] <= 3600, shown["series"]["ac_power"][-1]) == (True, 7199)


async def test_no_two_keys_share_a_metric(rig):
    entries = {
        "ac_power": "",
        "ac_power_watts": "",
        "starts": ", counter = true",
        "starts_total": "",
        "polls": "",
        "device_up": "",
    }
    lines = [
        f"{key} = {{ address = {at}{more} }}" for at, (key, more) in enumerate(entries.items())
    ]
    (rig.folder / "map.toml").write_text("\n".join(["[registers]", *lines]))
    (unit := Unit()).put(0, range(1001, 1007))
    await rig.attach("it", unit, "register_map", map="map.toml")
    url = await open_page(rig)
    await rig.state("it")
    async with aiohttp.ClientSession() as session:
        text = await (await session.get(url + "metrics")).text()
    samples = [each for family in text_string_to_metric_families(text) for each in family.samples]
    values = {each.name: each.value for each in samples}
    assert (len(values), values["sunwire_ac_power_watts"]) == (len(samples), 1001)
    assert {*range(1001, 1007)} <= {*values.values()}


@on_virtual_time
@pytest.mark.parametrize("begins_at", range(20, 31))
async def test_an_outage_leaves_a_gap_in_the_last_hour(begins_at):
    """An offline device publishes one state, and then nothing until it is back."""
    history, device = LastHour(), Device("a", "a", 1, "read", (), fields=FIELDS)
    for second in range(200):
        if not begins_at < second < 100:
            device.state = {"ac_power": None if second == begins_at else 4000}
            history.updated(device)
        await asyncio.sleep(1)
    assert history.of(device)["series"]["ac_power"].count(None) == 1


async def test_the_page_moves_with_a_reload_and_goes_with_its_table(rig, url):
    old_port, new_port = int(url.rstrip("/").rpartition(":")[2]), free_port()
    rig.tables["http"] = {"listen": f"127.0.0.1:{new_port}"}
    assert await rig.daemon.reload(load(rig.write())) == ["[http]"]
    await until(lambda: is_listening(new_port) and not is_listening(old_port))
    del rig.tables["http"]
    await rig.daemon.reload(load(rig.write()))
    assert not is_listening(new_port)


async def test_a_refresh_of_forty_devices_is_small(rig, still):
    for number in range(40):
        await rig.attach(f"roof_{number}", Gen24(still, serial=f"3411{number:04}"), interval=60)
    url = await open_page(rig)
    await until(lambda: all(each.device.online for each in rig.daemon.pollers))
    async with aiohttp.ClientSession() as session:
        response = await session.get(url + "page/live")
        assert len((await response.json())["devices"]) == 40
    assert int(response.headers["Content-Length"]) < 2000


@pytest.mark.parametrize("first_bytes", [b"", b"GET / HTTP/1.1\r\n", b"\x16\x03 nonsense\r\n\r\n"])
async def test_idle_connections_leave_descriptors_for_commands(rig, still, first_bytes):
    await rig.attach("roof", Gen24(still), access="control")
    rig.tables["http"] = {"listen": f"127.0.0.1:{(port := free_port())}"}
    await rig.spawn()
    await rig.state("roof", since=0)
    await until(lambda: is_listening(port))
    resource.prlimit(rig.process.pid, resource.RLIMIT_NOFILE, (1024, 1024))
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with contextlib.ExitStack() as stack:
        for number in range(1, 1101):
            idle = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            idle.send(first_bytes)
            if number % 50 == 0:  # A full backlog would cost a second each time.
                async with aiohttp.request("GET", f"http://127.0.0.1:{port}/healthz") as response:
                    assert response.status == 200
        assert (await rig.command("roof", "power_limit", 60, 900))["status"] == "ok"
    rig.process.terminate()
    _, log = await rig.process.communicate()
    assert (b"Traceback" in log, len(log) < 2000) == (False, True)


@pytest.mark.parametrize(("table", "loaded"), [(None, set()), ({}, {"aiohttp", "sqlite3"})])
async def test_only_what_is_configured_is_loaded(rig, still, table, loaded):
    await rig.attach("meter", Meter(still))
    if table is not None:
        rig.tables["http"] = {"listen": f"127.0.0.1:{free_port()}"}
    rig.uses_fork_server = False
    await rig.spawn(PYTHONPROFILEIMPORTTIME="1")
    log = asyncio.create_task(rig.process.stderr.read())
    await rig.state("meter", since=0)
    rig.process.terminate()
    names = {line.rpartition("|")[2].strip() for line in (await log).decode().splitlines()}
    assert names & {"aiohttp", "sqlite3", "argon2", "tomlkit", "sunwire.setup"} == loaded
    assert ("sunwire.web" in names) == bool(loaded)
