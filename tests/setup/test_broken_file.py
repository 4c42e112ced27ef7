"""With set-up, a file with mistakes leaves the daemon up, and harms nothing."""

import pytest

from sunwire.simulator.fronius import Gen24
from tests.support.broker import free_port, is_listening, until


async def start_with(rig, owner, breaking):
    """Returns the file as it was. It has had a run that has left a timed command on record."""
    rig.tables["http"] = {"listen": f"127.0.0.1:{(port := free_port())}", "setup": True}
    await rig.start()
    await rig.state("roof")
    await rig.command("roof", "power_limit", 40, 900)
    await rig.stop()
    good = rig.path.read_text()
    rig.path.write_text(breaking(good))
    rig.process = await rig.launch("run", "-c", rig.path)
    await until(lambda: is_listening(port))
    await owner.visit(f"http://127.0.0.1:{port}/")
    return good


@pytest.mark.parametrize(
    ("breaking", "cause"),
    [
        (lambda text: f"[mqtt\n{text}", "line 1"),
        (lambda text: text + "hosts = oops\n", "put text in quotes"),
        (lambda text: text + "[devices.roof]\n", "given twice"),
        (lambda text: text.replace("[mqtt]", '[mqtt]\ntls = true\nca_file = "x"'), "certificate"),
    ],
)
async def test_it_stays_up_and_goes_on_once_the_file_is_mended(rig, owner, still, breaking, cause):
    await rig.attach("roof", roof := Gen24(still), access="control")
    good = await start_with(rig, owner, breaking)
    state = (rig.folder / "state/state.json").read_bytes()
    live = await owner.get("page/live")
    assert (live["is_running"], [each["level"] for each in live["troubles"]]) == (False, ["fault"])
    assert cause not in str(live) and cause in str((await owner.get("settings"))["problems"])
    assert cause in str(await owner.refused("reload"))
    assert cause in str((await owner.post("report"))["log"])
    assert cause in (await rig.cli("status")).err
    assert await owner.refused("backup") and await owner.refused("verify", devices=[], seconds=5)
    assert (rig.folder / "state/state.json").read_bytes() == state

    rig.path.write_text(good)
    assert (await rig.cli("reload")).code == 0
    await rig.state("roof", power_limit=40)
    await owner.post("commands/end", device="roof", control="power_limit")
    await until(lambda: roof.source.limit == 100)


async def test_two_mistakes_are_mended_one_by_one_on_the_page(rig, owner, still):
    await rig.attach("roof", Gen24(still), access="control")
    await start_with(
        rig, owner, lambda it: it.replace("unit = 1", "unit = 999") + '[site]\ngrid_meter = "x"'
    )
    saved = await owner.save("ChangeDevice", id="roof", keys={"unit": 1})
    assert [each["where"] for each in saved["problems"]] == ["site.grid_meter"]
    assert (await owner.save("SetGrid", meter=None, is_turned=False))["is_applied"]
    await rig.state("roof", power_limit=40)
    rig.process.terminate()
    assert await rig.process.wait() == 0


@pytest.mark.parametrize(
    "text",
    [
        "[http]\n",
        "[http]\nsetup = false\n[x",
        "[site]\nsetup = true\n[x",
        "[http]\n# setup = true\n[x",
    ],
)
async def test_without_setup_it_ends_as_ever(rig, text):
    rig.path.write_text(text)
    assert (await rig.cli("run", "-c", rig.path)).code == 2
