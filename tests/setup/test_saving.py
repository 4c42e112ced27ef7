"""The forms' way into the one file, and what the page may not put there."""

import asyncio
import codecs
import errno
import os
import subprocess
import tomllib

import pytest

from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from tests.support.broker import Broker, needs_mosquitto, until

SECRET = 's3cret "x'
NEW = {"driver": "sunspec", "host": "127.0.0.1", "port": 1}


@pytest.fixture
async def started(rig, owner, still):
    await rig.attach("roof", Gen24(still))
    await rig.attach("meter", Meter(still))
    rig.tables["site"] = {"grid_meter": "meter", "devices": ["roof"]}
    await owner.start()
    await rig.state("site", lambda state: state["grid_power"] is not None, since=0)
    return owner


def in_file(rig):
    return tomllib.loads(rig.path.read_text())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
async def test_a_save_keeps_the_comments_and_is_applied(rig, started, encoding):
    text = rig.path.read_text().replace(
        "[devices.meter]", "# Z\u00e4hler\n[devices.meter]  # cellar"
    )
    rig.path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    rig.path.chmod(0o640)
    assert (await started.save("ChangeDevice", id="roof", keys={"name": "S\u00fcd"}))["is_applied"]
    assert rig.daemon.pollers[0].device.name == "S\u00fcd"
    saved = rig.path.read_bytes().removeprefix(codecs.BOM_UTF8).decode()
    assert saved.replace('name = "S\u00fcd"\n', "") == text
    assert rig.path.stat().st_mode & 0o777 == 0o640


async def test_a_newer_edit_is_never_saved_over(rig, started):
    revision = (await started.get("settings"))["revision"]

    def rename(name):
        change = {"edit": "ChangeDevice", "id": "roof", "keys": {"name": name}}
        return started.send("POST", "api/settings", json={"revision": revision, "change": change})

    replies = await asyncio.gather(rename("one"), rename("other"))
    assert sorted(each.status for each in replies) == [200, 409]
    revision = (await started.get("settings"))["revision"]
    rig.path.write_text(by_hand := rig.path.read_text() + 'name = "By hand"\n')
    assert ((await rename("late")).status, rig.path.read_text()) == (409, by_hand)


async def test_problems_name_their_fields(started):
    keys = {"unit": 999, "interval": "0,5", "port": "x"}
    problems = await started.cannot_save("ChangeDevice", id="roof", keys=keys)
    assert {*problems} == {f"devices.roof.{key}" for key in keys}
    for taken in ("ROOF", "site", "a b", "", "x]\n[http"):
        problems = await started.cannot_save("AddDevices", devices=[{"id": taken, "keys": NEW}])
        assert [*problems] == [f"devices.{taken}.id"]
    assert await started.cannot_save("ChangeDevice", id="gone", keys={})


async def test_devices_join_and_leave_the_site(rig, started):
    await started.save("AddDevices", devices=[{"id": "barn", "keys": NEW, "kind": "inverter"}])
    assert in_file(rig)["site"]["devices"] == ["roof", "barn"]
    for name in ("meter", "roof", "barn"):
        await started.save("RemoveDevice", id=name)
    await rig.mqtt.wait("sunwire/site/state", lambda payload: payload == "")
    assert (in_file(rig)["site"], (await started.get("page/live"))["devices"]) == (
        {"devices": []},
        [],
    )


async def test_a_second_meter_is_not_taken_for_the_grids(rig, started):
    await started.save("SetGrid", meter=None, is_turned=False)
    await started.save("AddDevices", devices=[{"id": "pump", "keys": NEW, "kind": "meter"}])
    assert in_file(rig)["site"] == {"devices": ["roof"]}


async def test_an_entry_with_mistakes_is_shown_as_far_as_it_is_right(rig, started):
    entry = 'from = "10 pm"\nto = "3:00"\ndays = ["mo", "di"]\nset = { power_limit = 50 }\n'
    rig.path.write_text(f"{rig.path.read_text()}[schedule.night]\n{entry}")
    [shown] = (await started.get("settings"))["schedule"]
    blanks = {"device": "", "from": "", "days": [], "until_soc": None}
    assert shown == {"id": "night", "to": "03:00", "set": {"power_limit": 50}} | blanks


async def test_the_days_that_stay_keep_their_comments(rig, started):
    days = '  "Sunday",  # cheap\n  "Mon",  # washing\n'
    entry = f'device = "roof"\nfrom = "2:00"\nto = "2:01"\ndays = [\n{days}]\nset.power_limit = 50'
    await started.save("ChangeDevice", id="roof", keys={"access": "control"})
    rig.path.write_text(f"{rig.path.read_text()}[schedule.night]\n{entry}")
    await started.save("SetEntry", id="night", is_new=False, keys={"days": ["mon", "sat", "sun"]})
    assert rig.daemon.config.schedule[0].days == (0, 5, 6)
    assert all(line in rig.path.read_text() for line in days.splitlines())


@pytest.mark.parametrize("by_hand", ["", "grid_invert = true\n"])
async def test_the_grids_sign(rig, started, by_hand):
    rig.path.write_text(rig.path.read_text().replace("[site]\n", f"[site]\n{by_hand}"))
    for is_turned in (True, False):
        saved = await started.save("SetGrid", meter="meter", is_turned=is_turned)
        assert saved["grid"]["turned"] == ["meter"] * is_turned
        state = await rig.state("site", lambda state: state["grid_power"] is not None)
        assert (state["grid_power"] > 0) == is_turned  # At noon, the plant exports.


@pytest.mark.parametrize("spelling", ["installer", " Installer", "i", "I"])
async def test_the_page_cannot_give_installer_access(started, spelling):
    keys = {"access": spelling}
    assert "devices.roof.access" in await started.cannot_save("ChangeDevice", id="roof", keys=keys)
    for key in ("access", "Access", "access "):
        assert await started.cannot_save(
            "AddDevices", devices=[{"id": "b", "keys": NEW | {key: spelling}}]
        )


async def test_installer_access_stays_with_its_device(rig, started):
    rig.path.write_text(rig.path.read_text().replace("roof]\n", 'roof]\naccess = "installer"\n', 1))
    await started.save("ChangeDevice", id="roof", keys={"name": "Roof"})
    assert await started.cannot_save("ChangeDevice", id="roof", keys={"unit": 2})
    await started.save("ChangeDevice", id="roof", keys={"access": "control"})
    assert await started.cannot_save("ChangeDevice", id="roof", keys={"access": "installer"})


async def test_the_page_names_no_file_outside_the_folder(rig, started, tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside") / "map.toml"
    for file in (outside, rig.folder / "own.toml"):
        file.write_text("[registers]\nac_power = { address = 1 }\n")
    (rig.folder / "link.toml").symlink_to(outside)
    (rig.folder / "mqtt_password").write_text("a = 1")
    mapped = NEW | {"driver": "register_map"}
    names = (str(outside), os.path.relpath(outside, rig.folder), "link.toml", "~/x.toml", "a\0")
    for name in (*names, "mqtt_password", "page_password", "sunwire.toml"):
        devices = [{"id": "b", "keys": mapped | {"map": name}}]
        assert (
            "only name a file in"
            in (await started.cannot_save("AddDevices", devices=devices))["devices.b.map"]
        )
        assert [*await started.refused("preview", **devices[0])] == ["devices.b.map"]
    for name in (str(outside), "/dev/null", "/dev/shm/x", "/dev/ttyUSB0/../null"):
        devices = [{"id": "b", "keys": {"driver": "sunspec", "serial": name}}]
        assert [*await started.cannot_save("AddDevices", devices=devices)] == ["devices.b.serial"]
    for key in ("ca_file", "password_file", "base_topic"):
        assert await started.cannot_save("SetBroker", keys={key: str(outside)})
    await started.save("AddDevices", devices=[{"id": "b", "keys": mapped | {"map": "own.toml"}}])


async def test_a_full_disk_changes_nothing(rig, started, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", no_space)
    problems = await started.cannot_save("SetBroker", keys={"username": "u"}, password=SECRET)
    assert "No space left" in problems[""]
    assert {each.name for each in rig.folder.iterdir() if "password" in each.name} == {
        "page_password"
    }


@needs_mosquitto
async def test_the_broker_is_tested_and_set_and_its_password_never_comes_back(rig, started):
    logins = rig.folder / "logins"
    subprocess.run(["mosquitto_passwd", "-b", "-c", logins, "me", SECRET], check=True)
    other = Broker(rig.folder)
    rig.defer(other.stop)
    keys = {"port": other.port, "username": "me"}
    assert "cannot be reached" in (await started.refused("broker/test", keys=keys))["mqtt.host"]
    await other.start(f"password_file {logins}")
    problems = await started.refused("broker/test", keys=keys, password="wrong")
    assert problems == {"mqtt.password": "the broker refuses the login"}
    await started.post("broker/test", keys=keys, password=SECRET)
    assert "username" not in in_file(rig)["mqtt"]

    assert (await started.save("SetBroker", keys=keys, password=SECRET))["broker"]["has_password"]
    await started.wait("running", lambda running: running["broker"]["is_connected"])
    assert (rig.folder / "mqtt_password").stat().st_mode & 0o777 == 0o600
    await started.post("broker/test", keys={"host": f"mqtt://127.0.0.1:{other.port}/"})
    # The stored password goes to no other broker.
    elsewhere = {"port": rig.broker.port}
    assert [*await started.refused("broker/test", keys=elsewhere)] == ["mqtt.password"]
    assert [*await started.cannot_save("SetBroker", keys=elsewhere)] == ["mqtt.password"]
    await started.get("log")
    assert "s3cret" not in started.heard + rig.path.read_text()


async def test_the_schedule_and_the_export_limit(rig, started):
    entry = {
        "device": "roof",
        "from": "00:00",
        "to": "24:00",
        "set": {"battery_power_setpoint": -900},
    }
    limit = {"devices": ["roof"], "limit": 500}
    assert "control" in (await started.cannot_save("SetExportLimit", keys=limit))["devices.roof"]
    await started.save("ChangeDevice", id="roof", keys={"access": "control"})
    await until(lambda: rig.daemon.pollers[0].device.controls)
    wrong = entry | {"set": {"battery_power_setpoint": -90000}}
    problems = await started.cannot_save("SetEntry", id="night", is_new=True, keys=wrong)
    assert [*problems] == ["schedule.night.set.battery_power_setpoint"]
    await started.save("SetEntry", id="night", is_new=True, keys=entry)
    await started.save("SetExportLimit", keys=limit)
    await rig.state("roof", lambda state: state["power_limit"] < 100, battery_power_setpoint=-900)
    assert "night uses" in (await started.cannot_save("RemoveDevice", id="roof"))[""]
    assert "export limit uses" in (await started.cannot_save("RemoveDevice", id="meter"))[""]
    meter = rig.tables["devices.meter"]
    assert "export limit goes by it" in str(
        await started.refused("scan", target=f"127.0.0.1:{meter['port']}")
    )
    await started.save("RemoveEntry", id="night")
    await started.save("SetExportLimit", keys=None)
    await rig.state("roof", power_limit=100, battery_mode="auto")


async def test_an_old_mistake_stops_no_other_save_and_shows_no_password(rig, started):
    text = rig.path.read_text().replace('grid_meter = "meter"', 'grid_meter = "zzz"')
    rig.path.write_text(text.replace('"127.0.0.1"', '"mqtt://me:s3cret@127.0.0.1"', 1))
    await started.save("AddDevices", devices=[{"id": "barn", "keys": NEW}])
    long_name = NEW | {"driver": "register_map", "map": "x" * 300}
    assert await started.cannot_save("AddDevices", devices=[{"id": "b", "keys": long_name}])
    assert "s3cret" not in started.heard


async def test_nothing_is_saved_once_the_file_has_setup_off(rig, started):
    rig.path.write_text(rig.path.read_text().replace("setup = true", "setup = false"))
    assert "turned off" in str(
        await started.cannot_save("ChangeDevice", id="roof", keys={"name": "a"})
    )
