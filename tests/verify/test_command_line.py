"""The real commands as processes, with and without a daemon."""

import asyncio
import json
import signal
import sys
import tomllib

import pytest

from sunwire.drivers.register_map import library
from sunwire.simulator import ifp
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.hybrids.goodwe import GoodweEt
from sunwire.simulator.hybrids.solax import SolaxG4
from sunwire.simulator.hybrids.sungrow import SungrowSh
from sunwire.simulator.modbus import words
from sunwire.simulator.plant import Plant
from tests.support.broker import until
from tests.support.verifying import falsified_map

SUNGROW_TYPE, GOODWE_RESERVE = 4999, 45356


async def attach_goodwe(rig, map_name="goodwe-et", sun=0, **keys):
    unit = GoodweEt(Plant(fixed_sun=sun, fixed_load=2000), serial="9010KETU224W7531")
    await rig.attach("roof", unit, "register_map", map=map_name, **keys)
    return unit


async def verify(rig, *arguments):
    return await rig.cli("verify", "-c", rig.write(), "--seconds", 1, *arguments)


async def launch_with_stdin(rig, *arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    command = ["-m", "sunwire", "verify", "-c", str(rig.write()), "--seconds", "0.5", *arguments]
    process = await asyncio.create_subprocess_exec(sys.executable, *command, **pipes)
    rig.processes.append(process)
    return process


@pytest.mark.parametrize("has_daemon", [False, True])
async def test_json_and_the_exit_status(rig, has_daemon):
    unit = await attach_goodwe(rig, sun=0.5, access="installer")
    if has_daemon:
        await rig.spawn()
        await rig.state("roof")
    done = await verify(rig, "--json")
    checks = json.loads(done.out)["checks"]
    assert done.code == 0
    assert all(each.keys() == {"device", "name", "keys", "verdict", "text"} for each in checks)
    assert {each["verdict"] for each in checks} == {"right", "undecided"}
    assert ("through the running sunwire daemon." in done.err) == has_daemon
    assert "1 of 1 devices answer" in done.err
    assert not unit.writes
    assert has_daemon or not (rig.folder / "state").exists()


async def test_what_is_wrong_comes_last_with_its_cure(rig):
    (rig.folder / "own.toml").write_text(falsified_map("goodwe-et", "ac_power", 10))
    await attach_goodwe(rig, "own.toml", sun=0.5)
    done = await verify(rig)
    assert done.code == 1
    wrong = " ".join(done.out.partition("WRONG: roof (GoodWe GW10K-ET)")[2].split())
    assert "ac_power 20000 W" in wrong
    assert "multiply the `scale` of ac_power by 0.1" in wrong


async def test_watching_turns_nothing_on_in_a_fronius_ring(rig):
    bus = ifp.SolarNet("card", {1: ifp.Inverter(Plant())}, {})
    requests, answer = [], bus.answer
    bus.answer = lambda request: requests.append(request) or answer(request)
    rig.add("roof", await rig.serve(bus, serial=True), "fronius_ifp", error_forwarding=True)
    assert (await verify(rig, "--seconds", 2)).code == 0
    commands = {request[6] for request in requests}
    assert 0x10 in commands
    assert commands.isdisjoint({0x07, 0x0D})


async def test_without_a_daemon_the_grid_still_comes_from_its_topic(rig):
    await rig.start_broker()
    await rig.attach("roof", Symo(Plant()))
    rig.tables["site"] = {"grid_topic": "reader/power"}
    verifying = asyncio.create_task(verify(rig, "--json", "--seconds", 6))
    while not verifying.done():
        rig.mqtt.client.publish("reader/power", "-20000")
        await asyncio.sleep(0.1)
    [wrong] = [
        it for it in json.loads(verifying.result().out)["checks"] if it["verdict"] == "wrong"
    ]
    assert "add `grid_invert = true` to [site]" in wrong["text"]
    assert [it for it in rig.mqtt.messages if it[0].startswith("sunwire/")] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rof"], "did you mean"),
        (["--seconds", "1e9"], "at most 86400"),
        (["--report", "missing/report.json"], "name a file that you may write"),
        (["--report", "sunwire.toml"], "no earlier report"),
    ],
)
async def test_wrong_usage_is_told_at_once(rig, arguments, message):
    await attach_goodwe(rig)
    done = await verify(rig, *arguments)
    assert (done.code, done.out) == (2, "")
    assert message in done.err


@pytest.mark.parametrize("answer", [b"", b"\n", b"no\n"])
async def test_only_a_yes_lets_it_write(rig, answer):
    unit = await attach_goodwe(rig, access="control")
    process = await launch_with_stdin(rig, "--commands")
    _, err = await process.communicate(answer)
    assert b"hold the battery still (battery_mode)" in err
    assert (process.returncode, list(unit.writes)) == (0, [])


@pytest.mark.parametrize("has_daemon", [False, True])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
async def test_ctrl_c_puts_everything_back(rig, has_daemon, number):
    unit = await attach_goodwe(rig, access="control")
    unit.obey = lambda: None  # So the first trial goes on.
    if has_daemon:
        await rig.start()
    process = await launch_with_stdin(rig, "--commands")
    process.stdin.write(b"Yes\r\n")
    await until(lambda: unit.registers[GOODWE_RESERVE] != 10)
    process.send_signal(number)
    out, _ = await process.communicate()
    assert (process.returncode, unit.registers[GOODWE_RESERVE]) == (130, 10)
    assert b"Every register is as it was" in out


async def in_mid_trial(rig):
    """The unit ignores the trial, which therefore lasts."""
    unit = await attach_goodwe(rig, access="control")
    unit.obey = lambda: None
    process = await launch_with_stdin(rig, "--commands")
    process.stdin.write(b"y\n")
    await until(lambda: unit.registers[GOODWE_RESERVE] != 10)
    return unit, process


async def test_put_back_mends_a_trial_that_was_killed(rig):
    unit, process = await in_mid_trial(rig)
    process.kill()
    await process.wait()
    assert (await rig.cli("put-back", "-c", rig.path)).code == 0
    assert unit.registers[GOODWE_RESERVE] == 10


async def test_without_a_daemon_what_an_earlier_run_has_left_keeps_the_trials_off(rig):
    unit = await attach_goodwe(rig, access="control")
    await rig.start()
    await rig.state("roof")
    await rig.command("roof", "battery_min_soc", 20, 600)
    await rig.stop()
    unit.writes.clear()
    out, _ = await (await launch_with_stdin(rig, "--commands")).communicate(b"y\n")
    assert b"a command is on record" in b" ".join(out.split())
    assert not unit.writes


async def test_a_daemon_that_starts_meanwhile_waits_for_its_state_file(rig):
    _, process = await in_mid_trial(rig)
    await rig.spawn()
    await rig.process.stderr.readuntil(b"waiting for `sunwire verify`")
    process.send_signal(signal.SIGINT)
    await rig.state("roof", battery_min_soc=10, since=0)
    assert (await rig.command("roof", "battery_min_soc", 30, 600))["status"] == "ok"


# Reports.


def without_time(states):
    return {name: state | {"time": None} for name, state in json.loads(states).items()}


@pytest.mark.parametrize("has_daemon", [False, True])
async def test_a_report_is_private_and_can_be_replayed(rig, has_daemon):
    plant = Plant(fixed_sun=0.5, fixed_load=2000, clock=lambda: 0)
    goodwe, gen24 = GoodweEt(plant, serial="9010KETU224W7531"), Gen24(plant)
    goodwe.put(35150, words(b"9010KETU224W7531"))  # A copy in a gap that its requests span.
    await rig.attach("roof", goodwe, "register_map", map="goodwe-et")
    await rig.attach("barn", gen24)
    await rig.attach("meter", Meter(plant), invert=True)
    rig.tables["devices.gone"] = {"driver": "sunspec", "host": "localhost", "port": 1}
    rig.tables["site"] = {"grid_meter": "meter"}
    rig.tables["mqtt"] |= {"username": "owner", "password": "top secret"}
    real = await rig.cli("read", "-c", rig.write(), "--json", "roof", "barn", "meter")
    if has_daemon:
        await rig.start()
    assert (await verify(rig, "--report", "report.json")).code == 0
    await rig.stop()
    text = (rig.folder / "report.json").read_text()
    for secret in ("224W7531", "34110001", "127.0.0.1", "localhost", "top secret", str(rig.folder)):
        assert secret not in text
        assert secret.encode().hex() not in text.lower()
    report = json.loads(text)
    assert report["devices"]["roof"]["firmware"] == "02041-11-S00"
    assert {each["device"] for each in report["checks"]} == {
        "roof",
        "barn",
        "meter",
        "gone",
        "site",
    }
    assert "gone has no dump" in (await rig.simulate("report.json", "--port", 0)).err
    replayed = await rig.cli("read", "-c", rig.path, "--json")
    assert without_time(replayed.out) == without_time(real.out)


async def test_a_report_becomes_an_example(rig):
    await attach_goodwe(rig, sun=0.5)
    await verify(rig, "--report", "report.json")
    example = await rig.cli("maps", "--examples", "goodwe-et", "--from", "report.json")
    [values] = [each["values"] for each in tomllib.loads(example.out).values()]
    assert (values["ac_power"], values["pv_power"], values["battery_power"]) == (2000, 4500, -2500)
    folder = rig.folder / "own"
    folder.mkdir()
    built_in = library.folder("goodwe-et")
    (folder / "examples.toml").write_text((built_in / "examples.toml").read_text() + example.out)
    (folder / "map.toml").write_text((built_in / "map.toml").read_text())
    assert (await rig.cli("maps", "--test", folder)).code == 0
    other = await rig.cli("maps", "--examples", "sofar-g3", "--from", "report.json")
    assert (other.code, "mend the map first" in other.err) == (2, True)


@pytest.mark.parametrize("how", ["scan", "verify", "verify with a daemon", "dump", "as sunspec"])
async def test_a_map_can_be_mended_from_the_report_of_a_unit_that_it_turns_down(rig, how):
    unit = SungrowSh(Plant(fixed_sun=0.5, fixed_load=2000))
    unit.inputs[SUNGROW_TYPE] = 0x0F21
    table = {} if how == "as sunspec" else {"map": "sungrow-sh"}
    wire = await rig.attach("roof", unit, "register_map" if table else "sunspec", **table)
    path = rig.folder / "report.json"
    if how == "scan":
        target = f"127.0.0.1:{wire.port}"
        assert "--report FILE" in (await rig.cli("scan", target, "--units", 1)).err
        assert (await rig.cli("scan", target, "--units", 1, "--report", path)).code == 1
    elif how in ("dump", "as sunspec"):
        path.write_text((await rig.cli("dump", "roof", "-c", rig.write())).out)
    else:
        if "daemon" in how:
            await rig.start()
        await verify(rig, "--report", path)
        await rig.stop()
    text = path.read_text()
    assert '"type": 3873' in text
    assert "1234567" not in text
    assert b"1234567".hex() not in text.lower()
    assert not unit.writes

    replay = await rig.simulate(path, "--port", 0)
    first, *_ = replay.devices.values()
    mended = library.path("sungrow-sh").read_text().replace("max = 0x0EFF", "max = 0x0FFF")
    (rig.folder / "mended.toml").write_text(mended)
    rig.tables["devices.roof"] = first | {"map": "mended.toml", "recognise": True}
    read = await rig.cli("read", "-c", rig.write(), "--json")
    assert json.loads(read.out)["roof"]["ac_power"] == 2000


@pytest.mark.parametrize(
    ("serial", "left"),
    [
        ("9010K-TU224W7531", "0000K-TU000X0000"),
        ("QWL0CKD0AF\0\0\0\0\0\0", "QXX0XXX0XX"),
        ("QWL0CKD0AF      ", "QXX0XXX0XX"),
    ],
)
async def test_a_strangers_serial_number_is_masked_and_its_model_is_not(rig, serial, left):
    await rig.attach("roof", GoodweEt(Plant(), serial=serial), "register_map", map="goodwe-et")
    dump = json.loads((await rig.cli("dump", "roof", "-c", rig.write())).out)
    assert dump["recognition"]["goodwe-et"]["serial_number"] == left
    assert b"GW10K-ET".hex().upper() in "".join(dump["blocks"].values())


@pytest.mark.parametrize(
    ("address", "serial", "secret"),
    [(3, b"23041234567890" + bytes(8), b"7890"), (35003, b"QWL0CKD0AF\1\0\0\0\0\0", b"CKD")],
    ids=["longer than a known make's", "with a stray byte"],
)
async def test_no_part_of_a_strangers_serial_number_is_left(rig, address, serial, secret):
    unit = GoodweEt(Plant(), serial="9010K-TU224W7531")
    unit.put(address, words(serial))
    await rig.attach("roof", unit, "register_map", map="goodwe-et")
    dump = json.loads((await rig.cli("dump", "roof", "-c", rig.write())).out)
    assert "recognition" in dump
    assert not any(secret in bytes.fromhex(block) for block in dump["blocks"].values())


async def test_the_series_that_a_rule_turns_down_stays_in_the_dump(rig):
    unit = SolaxG4(Plant(), serial="H58A10I1234567")
    await rig.attach("roof", unit, "register_map", map="solax-hybrid-g4", pause=0)
    dump = json.loads((await rig.cli("dump", "roof", "-c", rig.write())).out)
    assert dump["recognition"]["solax-hybrid-g4"]["series"] == "H58A"
    assert not any(b"4567" in bytes.fromhex(block) for block in dump["blocks"].values())


async def test_a_dump_has_no_ip_settings(rig):
    unit = Symo(Plant())
    end = max(at for at, word in unit.registers.items() if at > 40000 and word == 0xFFFF)
    unit.put(end, [12, 98, *words(b"192.168.77.5".ljust(196, b"\0")), 0xFFFF, 0])
    await rig.attach("roof", unit)
    dump = (await rig.cli("dump", "roof", "-c", rig.write())).out
    assert "000C0062" in dump
    assert b"192.168".hex() not in dump.lower()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"report": 2, "devices": {}}', "no older"),
        ('{"report": 1, "devices": {"a]\\n": {}}}', "no report"),
        ('{"report": 1, "devices": {"a": {"dumps": [{"blocks": {"0": "0"}}]}}}', "no report"),
        ('{"report": 1, "devices": {"a": {}}}', "no dump"),
    ],
)
async def test_a_report_that_cannot_be_replayed_says_why(rig, text, message):
    (rig.folder / "report.json").write_text(text)
    done = await rig.cli("simulate", "report.json", "--port", 0)
    assert (done.code, message in done.err) == (2, True)
