"""Backups and the bug report: what they hold, and what they never do."""

import json
import time
import tomllib

import pytest

from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import Unit
from sunwire.web import history_file
from sunwire.web.history_file import Minute
from tests.support.page import Owner
from tests.support.rig import Rig

MAP = "[registers]\nac_power = { address = 0 }\n"


@pytest.fixture
async def roof(rig, owner, still):
    await rig.attach("roof", unit := Gen24(still), access="installer", host="localhost")
    await rig.attach("meter", Meter(still), name="No. #1, password: in the safe")
    (rig.folder / "maps/own").mkdir(parents=True)
    (rig.folder / "maps/own/map.toml").write_text(MAP)
    (own := Unit()).put(0, [0])
    await rig.attach("own", own, "register_map", map="maps/own")
    rig.tables["site"] = {"grid_meter": "meter", "devices": ["roof"]}
    rig.tables["mqtt"] |= {"username": "owners-login", "password": "s3cret"}
    await owner.start()
    text = rig.path.read_text().replace('"s3cret"', '"s3cret"  # before: s3cret 2')
    rig.path.write_text(
        text
        + "# The roof is new.\n# The test broker's password:\n# s3cret 3\n\n# mqtt_pass = s3cret\n"
        + "\n# MQTT_PW=s3cret\n\n# mqtt_pwd = s3cret\n\n# wachtwoord: s3cret\n"
    )
    await rig.state("site", lambda state: state["grid_power"] is not None, since=0)
    return unit


@pytest.fixture
async def new_card(tmp_path_factory):
    """Another machine, on which sunwire has just been installed."""
    owner = Owner(Rig(tmp_path_factory.mktemp("new")))
    await owner.start(broker=False)
    yield owner
    await owner.close()
    await owner.rig.close()


async def test_a_backup_brings_all_to_a_new_card_but_secrets_and_commands(
    rig, owner, roof, still, new_card
):
    yesterday = int(time.time() // 60) - 1440
    history_file.add(rig.folder / "state/history.sqlite", [Minute(yesterday, 1234)])
    still.clock = lambda: 2
    made = (await rig.state("site", lambda state: state["pv_energy"]))["pv_energy"]
    await owner.post("commands", device="roof", control="battery_mode", value="hold", seconds=900)
    backup = await owner.post("backup")
    assert "s3cret" not in owner.heard and "argon2" not in owner.heard
    await rig.stop()
    rig.broker.stop()  # Its last states would bring the counters back too.
    roof.writes.clear()

    notes = " ".join((await new_card.restore(json=backup)).content["notes"])
    assert "roof has lost its installer access" in notes and "password again" in notes
    text = new_card.rig.path.read_text()
    assert (
        "# The roof is new." in text and tomllib.loads(text)["http"] == new_card.rig.tables["http"]
    )
    live = await new_card.wait("page/live", lambda live: live["flows"].get("load_power"))
    assert {each["status"] for each in live["devices"]} == {"running"}
    assert live["flows"]["pv_energy_today"] == made
    day = time.strftime("%Y-%m-%d", time.localtime(yesterday * 60))
    assert (await new_card.get(f"page/days/{day}"))["series"]["pv_power"][-1] == 1234
    assert not roof.writes


async def test_a_missing_private_key_does_not_stop_the_rest(owner, roof, new_card):
    backup = await owner.post("backup")
    keys = '[mqtt]\ntls = true\ncert_file = "my.pem"\nkey_file = "my.key"'
    backup["configuration"] = backup["configuration"].replace("[mqtt]", keys)
    assert "private key" in str((await new_card.restore(json=backup)).content["notes"])
    assert (new_card.rig.folder / "maps/own/map.toml").stat().st_mode & 0o777 == 0o644


async def test_a_certificate_with_a_private_key_is_never_replaced(rig, owner, roof):
    backup = await owner.post("backup")
    with_certificate = ("[mqtt]", '[mqtt]\ntls = true\ncert_file = "my.pem"')
    rig.path.write_text(rig.path.read_text().replace(*with_certificate))
    (rig.folder / "my.pem").write_text("BEGIN PRIVATE KEY")
    backup["configuration"] = backup["configuration"].replace(*with_certificate)
    backup["files"]["my.pem"] = "BEGIN CERTIFICATE"
    assert "would overwrite" in (await owner.restore(json=backup)).problems[""]


async def test_on_the_same_machine_counters_commands_and_the_password_go_on(rig, owner, roof):
    backup = await owner.post("backup")
    await owner.save("ChangeDevice", id="roof", keys={"name": "Renamed"})
    await rig.state("roof")
    await owner.post("commands", device="roof", control="power_limit", value=40, seconds=900)
    assert "counters go on" in (await owner.restore(json=backup)).content["notes"][0]
    config = rig.daemon.config
    assert (config.devices["roof"].name, config.mqtt.password) == ("roof", "s3cret")
    await rig.state("roof", power_limit=40)
    await owner.post("commands/end", device="roof", control="power_limit")
    await rig.state("roof", power_limit=100)


async def test_a_restore_mends_a_broken_file_and_a_damaged_map(rig, owner, roof):
    backup = await owner.post("backup")
    await owner.post("commands", device="roof", control="power_limit", value=40, seconds=900)
    rig.path.write_text(rig.path.read_text() + "[oops\n")
    (rig.folder / "maps/own/map.toml").write_bytes(b"\x81\xff\x90")
    assert (await owner.restore(json=backup)).status == 200
    assert (rig.folder / "maps/own/map.toml").read_text() == MAP
    assert rig.daemon.config.devices["roof"].table.access == "installer"
    await rig.state("roof", power_limit=40)


async def test_a_backup_that_is_damaged_or_oversteps_changes_nothing(rig, owner, roof, new_card):
    backup = await owner.post("backup")
    text, whole = backup["configuration"], json.dumps(backup).encode()
    bad = [
        {"backup": 2},
        {"state": {"version": 99}},
        {"history": [["x"]]},
        {"history": [[1, 1e308]]},
        {"configuration": text.replace("maps/own", "my.key"), "files": {"my.key": MAP}},
        {
            "configuration": text.replace("maps/own", "mqtt_password/x"),
            "files": {"mqtt_password/x": MAP},
        },
        {"configuration": "[x"},
        {"configuration": text + "[nonsense]\n"},
        {"configuration": text.replace("maps/own", "../own"), "files": {"../own/map.toml": MAP}},
        {"configuration": text.replace("[mqtt]", '[mqtt]\ntls = true\nca_file = "/etc/hostname"')},
        {
            "configuration": text.replace("maps/own", "page_password"),
            "files": {"page_password": MAP},
        },
        {"files": backup["files"] | {"/tmp/unasked": ""}},
        {"files": {"maps/own/map.toml": "[no map"}},
    ]
    folder = new_card.rig.folder
    (folder / "my.key").write_text("private")
    before = {path: path.read_bytes() for path in folder.glob("*") if path.is_file()}
    for data in (b"", whole[:-9], text.encode(), *(json.dumps(backup | it).encode() for it in bad)):
        assert (await new_card.restore(data=data)).status == 400, data[:200]
    assert {path: path.read_bytes() for path in before} == before
    assert not [*folder.rglob("map.toml")]


async def test_the_bug_report_is_masked_and_can_be_replayed(rig, owner, roof):
    await owner.save(
        "AddDevices", devices=[{"id": "gone", "keys": {"driver": "sunspec", "host": "127.0.0.9:1"}}]
    )
    await rig.state("gone", status="offline", since=0)
    report = await owner.post("report")
    text = json.dumps(report)
    for telling in (
        "34110001",
        b"34110001".hex(),
        "127.0.0",
        "localhost",
        "owners-login",
        "s3cret",
    ):
        assert telling not in text
    assert any("gone: offline" in line for line in report["log"])
    (rig.folder / "report.json").write_text(text)
    assert "roof" in (await rig.simulate("report.json", "--port", 0)).devices
