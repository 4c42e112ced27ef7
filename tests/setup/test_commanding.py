"""Commands and `verify` from the page."""

import pytest

from sunwire.drivers.register_map import library
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24
from tests.support.broker import until

LIMIT = {"device": "roof", "control": "power_limit"}


@pytest.fixture
async def roof(rig, owner, still):
    wire = await rig.attach("roof", unit := Gen24(still), access="installer")
    wire.fault = lambda request, reply: [0.01, reply]
    await owner.start()
    await rig.state("roof", since=0)
    return unit


async def test_an_ended_command_gives_way_to_the_owners_own_value(rig, owner, roof):
    await rig.command("roof", "power_limit", 70)
    assert (await owner.post("commands", **LIMIT, value=30, seconds=900))["status"] == "ok"
    assert roof.source.limit == 30
    await owner.post("commands/end", **LIMIT)
    await until(lambda: roof.source.limit == 70)
    await rig.mqtt.wait("sunwire/roof/claims", lambda claims: claims == {})
    await until(lambda: rig.mqtt.latest["sunwire/roof/claims"] == {})
    assert (
        "no command" in (await owner.refused("commands/end", **LIMIT))[""],
        roof.source.limit,
    ) == (True, 70)


async def test_only_everyday_commands_with_a_lifetime_are_sent(owner, roof):
    assert "how long" in (await owner.refused("commands", **LIMIT, value=30))[""]
    assert await owner.refused("commands", **LIMIT, value=30, seconds=0)
    grid_code = {"device": "roof", "control": "power_factor_setpoint", "value": 0.9, "seconds": 9}
    assert "everyday" in (await owner.refused("commands", **grid_code))[""]
    entry = {"device": "roof", "from": "00:00", "to": "24:00", "set": {"power_factor_setpoint": 1}}
    assert "everyday" in str(await owner.cannot_save("SetEntry", id="a", is_new=True, keys=entry))
    assert (await owner.post("commands", **LIMIT, value="1,5", seconds=9))["status"] == "rejected"
    assert not roof.writes


async def test_a_device_under_a_command_keeps_its_access_until_that_is_put_back(rig, owner, roof):
    await owner.post("commands", device="roof", control="battery_mode", value="hold", seconds=900)
    assert "end that first" in str(await owner.cannot_save("RemoveDevice", id="roof"))
    for keys in ({"access": "read"}, {"access": "control", "unit": 2}):
        assert "under a command" in str(
            await owner.cannot_save("ChangeDevice", id="roof", keys=keys)
        )
    await owner.post("commands/end", device="roof", control="battery_mode")
    await until(lambda: rig.mqtt.latest["sunwire/roof/claims"] == {})
    await rig.state("roof", battery_mode="auto")
    await owner.save("RemoveDevice", id="roof")


async def test_an_edit_by_hand_strands_no_command_and_can_be_mended(rig, owner, roof):
    await owner.post("commands", **LIMIT, value=40, seconds=900)
    good = rig.path.read_text()
    rig.path.write_text(good.replace('access = "installer"', ""))
    assert "under a command" in str(await owner.refused("reload"))
    assert "under a command" in str(await owner.cannot_save("SetBroker", keys={"tls": False}))
    rig.path.write_text(good.replace("unit = 1", "unit = 999").replace("installer", "control"))
    assert (await owner.save("ChangeDevice", id="roof", keys={"unit": 1}))["is_applied"]


@pytest.mark.parametrize(
    "mistake", [("[mqtt]", "[mqtt]\nqos = 9"), ("unit = 1", "unit = 1\nretries = -1")]
)
async def test_an_old_mistake_is_no_way_to_strand_a_command(rig, owner, roof, mistake):
    await owner.post("commands", **LIMIT, value=40, seconds=900)
    rig.path.write_text(rig.path.read_text().replace(*mistake))
    assert not (await owner.save("SetBroker", keys={"tls": False}))["is_applied"]
    assert "under a command" in str(await owner.cannot_save("RemoveDevice", id="roof"))
    for keys in ({"access": "read"}, {"access": "control", "unit": 2}):
        problems = await owner.cannot_save("ChangeDevice", id="roof", keys=keys)
        assert "under a command" in str(problems)


async def test_an_own_map_stops_a_save_under_a_command_only_if_it_has_changed(rig, owner, still):
    (own := rig.folder / "own.toml").write_text(library.path("goodwe-et").read_text())
    goodwe = CATALOG["goodwe-et"](still, Style())
    keys = goodwe.devices["goodwe"] | {"map": "own.toml", "access": "control"}
    rig.add("roof", await rig.serve(goodwe.bus), **keys)
    await owner.start()
    await rig.state("roof", since=0)
    await owner.post("commands", device="roof", control="battery_mode", value="hold", seconds=900)
    assert (await owner.save("ChangeDevice", id="roof", keys={"name": "Roof"}))["is_applied"]
    own.write_text(own.read_text().replace("47511", "47510"))
    assert "map must stay" in str(await owner.refused("reload"))


@pytest.mark.parametrize("command", [("battery_mode", "hold"), ("battery_power_setpoint", -3000)])
async def test_a_battery_command_without_a_lifetime_is_shown_and_ended(rig, owner, roof, command):
    await rig.command("roof", *command)
    live = await owner.wait("page/live", lambda live: live["devices"][0].get("claims"))
    [claim] = live["devices"][0]["claims"]
    assert (claim["control"], claim["value"], claim["until"]) == (*command, None)
    await owner.post("commands/end", device="roof", control=claim["control"])
    await rig.state("roof", battery_mode="auto")
    await owner.wait("page/live", lambda live: "claims" not in live["devices"][0])


@pytest.mark.parametrize("reply", ["verify/answer", "verify/stop"])
async def test_verify_writes_nothing_without_a_yes(owner, roof, reply):
    await owner.post("verify/answer", agrees=True)  # It comes too early to count.
    await owner.post("verify", devices=[], seconds=0.5, with_commands=True)
    assert "power_limit" in str((await owner.wait("verify", lambda run: run["plan"]))["plan"])
    assert "running already" in (await owner.refused("verify", devices=[], seconds=1))[""]
    await owner.post(reply, agrees=False)
    run = await owner.wait("verify", lambda run: not run["is_running"])
    assert (bool(run["checks"]), run["error"], [*roof.writes]) == (True, None, [])


async def test_a_trial_that_is_stopped_is_put_back(owner, roof):
    await owner.post("verify", devices=[], seconds=0.5, with_commands=True)
    await owner.wait("verify", lambda run: run["plan"])
    await owner.post("verify/answer", agrees=True)
    await until(lambda: roof.writes)
    await owner.post("verify/stop")
    assert (await owner.get("verify"))["is_stopping"]
    run = await owner.wait("verify", lambda run: not run["is_running"])
    assert [each["verdict"] for each in run["checks"] if each["name"] == "put_back"] == ["right"]


async def test_a_stop_during_a_trial_puts_back_a_device_without_a_timer(rig, owner, still):
    await rig.attach("roof", conext := Conext(still), "conext_rl", access="control")
    await owner.start()
    await owner.post("verify", devices=[], seconds=0.5, with_commands=True)
    await owner.wait("verify", lambda run: run["plan"])
    await owner.post("verify/answer", agrees=True)
    await until(lambda: conext.source.limit < 100)
    await rig.stop()
    assert conext.source.limit == 100
