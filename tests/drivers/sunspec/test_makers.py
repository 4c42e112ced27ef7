"""What other makers' devices do differently, from public dumps and reports."""

import json

import pytest

from sunwire.simulator.capture import Replay, read_capture
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.modbus import Refusal, TcpBus
from tests.support.sunspec import frozen, handmade
from tests.support.wires import capture, case, case_names

LOAD_METER, KACO, HYBRID = (
    "fronius-meter-load-position",
    "kaco-blueplanet-8.6-tl3",
    "kaco-solplanet-nh3-hybrid",
)
KOSTAL, SOLAREDGE = "kostal-plenticore-plus-7-battery", "solaredge-7xx-after-meter"


async def test_the_truth_of_every_case_arrives_at_the_broker(rig):
    truths = {}
    for index, name in enumerate(case_names("sunspec")):
        unit = case(name)
        wire = await rig.attach(f"d{index}", unit, invert=name == LOAD_METER)
        truths[f"d{index}"] = unit.facts["truth"]
        if second := unit.facts.get("truth_subdevice_2"):
            rig.add(f"m{index}", wire, unit=unit.number, subdevice=2)
            truths[f"m{index}"] = second
    await rig.spawn()
    for name, truth in truths.items():
        state = await rig.state(name)
        assert {key: state.get(key) for key in truth} == truth


async def test_models_after_a_solaredges_meter_are_the_inverters(rig):
    wire = await rig.attach("roof", case(SOLAREDGE), access="control")
    rig.add("meter", wire, subdevice=2, access="control")
    rig.tables["site"] = {"grid_meter": "meter"}
    await rig.start()
    await rig.state("site", grid_power=58, load_power=1453)
    roof, meter = [await rig.mqtt.wait(f"sunwire/{name}/info") for name in ("roof", "meter")]
    assert (roof["rated_power"], list(roof["controls"])) == (5000, ["power_limit"])
    assert (meter["kind"], meter["controls"]) == ("meter", {})


async def test_a_meter_among_an_inverters_models_is_its_second_device(rig):
    wire = await rig.serve(TcpBus({3: case(HYBRID)}))
    rig.path.write_text((await rig.cli("scan", f"127.0.0.1:{wire.port}")).out)
    states = json.loads((await rig.cli("read", "--json")).out)
    assert (states["inverter"]["ac_power"], states["meter"]["ac_power"]) == (5900, -2800)


@pytest.mark.parametrize(
    ("models", "expected"),
    [
        ({713: {"SoC": 0}}, {}),
        ({713: {"SoC": 0, "WHRtg": 9000}}, {"battery_soc": 0, "battery_capacity": 9000}),
        ({802: {"AHRtg": 0, "WHRtg": 0, "SoC": 0, "W": 0, "V": 0, "ChaSt": 1}}, {}),
        (
            {802: {"WHRtg": 9000, "SoC": 47, "W": -900, "V": 410.5, "ChaSt": 4}},
            {"battery_soc": 47, "battery_power": -900, "battery_capacity": 9000}
            | {"battery_voltage": 410.5, "battery_status": "charging"},
        ),
    ],
)
async def test_only_a_battery_that_is_there_has_keys(rig, models, expected):
    await rig.attach("it", handmade("ACME", {103: {"W": 100, "DCW": 110, "St": 4}} | models))
    state = await rig.read("it")
    assert {key: state[key] for key in state if key.startswith("battery")} == expected
    assert ("pv_power" in state) == (not expected)  # else its DC power includes the battery's


@pytest.mark.parametrize(
    ("image", "name", "sizes"),
    [
        (capture, "fronius-symo-gen24-10.0", [10240, 10240, 10240]),
        (capture, "sma-sunny-boy-3.6", [None, None, None]),
        (case, "franklinwh-agate", [13600, 5000, 5000]),
        (case, "kaco-solplanet-nh3-hybrid", [10000, None, None]),
        (case, "kostal-plenticore-plus-7-battery", [11680, 11960, 11960]),
    ],
)
async def test_a_batterys_sizes_where_the_device_tells_them(rig, image, name, sizes):
    await rig.attach("it", image(name))
    state = await rig.read("it")
    keys = ("battery_capacity", "battery_max_charge_power", "battery_max_discharge_power")
    assert [state.get(key) for key in keys] == sizes


@pytest.mark.parametrize(
    ("maker", "model", "points", "key", "value"),
    [
        ("TQ-Systems", 203, {"TotWhExp": 10 * (2**32 - 77), "TotWh_SF": 1}, "energy_export", 770),
        ("KOSTAL", 203, {"TotWhExp": 77, "TotWh_SF": 0}, "energy_export", 77),
        ("ABB", 103, {"TmpCab": 45.2}, "temperature", 45.2),
        ("ABB", 103, {"TmpCab": 85, "TmpOt": 9}, "temperature", 8.5),
        ("ABB", 103, {"TmpCab": 20, "TmpOt": 5}, "temperature", 20),
        ("FIMER", 103, {"TmpCab": 48, "TmpSnk": 20}, "temperature", 48),
        ("ABB", 103, {"TmpCab": 45.2, "TmpOt": 0}, "temperature", 45.2),
        ("SMA", 103, {"AphB": 3276.8, "A_SF": -1}, "ac_current_l2", None),
        ("SolarEdge", 101, {"PPVphAB": 235.7}, "ac_voltage", 235.7),
        ("SolarEdge", 101, {"Evt1": 0, "EvtVnd1": 1}, "alarms", []),
        ("ACME", 103, {"St": 7, "Hz": 0, "PhVphA": 0}, "ac_voltage", 0),
        ("ACME", 103, {"St": 2, "Hz": 0, "PhVphA": 0}, "ac_voltage", None),
        ("ACME", 103, {"St": 2, "Hz": 50, "TmpCab": 0}, "temperature", 0),
        ("ACME", 701, {"ConnSt": 0}, "grid_connected", False),
        ("ACME", 103, {"St": 12}, "vendor_status", "12"),
        ("ACME", 103, {"St": 12, "StVnd": 0}, "vendor_status", "0 (state 12)"),
        ("ACME", 701, {"InvSt": 9}, "vendor_status", "9"),
        ("Fronius", 103, {"StVnd": 77}, "vendor_status", "77"),
        ("ACME", 101, {"AphA": 4}, "ac_current", 4),
        ("ACME", 103, {"AphA": 4, "AphB": 5, "AphC": 6}, "ac_current", 15),
        ("ACME", 103, {"AphA": 4}, "ac_current", None),
        ("ACME", 701, {"ACType": 0, "AL1": 4}, "ac_current", 4),
        ("ACME", 201, {"AphA": 4}, "ac_current", 4),
    ],
)
async def test_one_point(rig, maker, model, points, key, value):
    await rig.attach("it", handmade(maker, {model: {"W": 5, "WH": 9, "St": 4} | points}))
    assert (await rig.read("it")).get(key) == value


@pytest.mark.parametrize(
    ("name", "ohms", "is_connected"),
    [
        ("fronius-symo-gen24-10.0", 8_607_000, True),
        ("fimer-pvs", 433_000, True),
        ("sma-sunny-boy-3.6-night", None, False),
    ],
)
async def test_isolation_and_grid_connection(rig, name, ohms, is_connected):
    await rig.attach("it", capture(name))
    state = await rig.read("it")
    assert (state.get("isolation_resistance"), state["grid_connected"]) == (ohms, is_connected)


class OnlyFunction6(Replay):
    def answer(self, pdu):
        if pdu[0] == 16:
            raise Refusal(2)
        return super().answer(pdu)


@pytest.mark.parametrize(
    ("name", "writes"),
    [(KOSTAL, [(40217, [60]), (40221, [1])]), (KACO, [(40295, [600]), (40297, [0]), (40299, [1])])],
    ids=["known to", "found to"],
)
async def test_a_device_that_refuses_function_16_gets_its_switch_last(rig, name, writes):
    await rig.attach("it", unit := case(name, OnlyFunction6), access="control")
    await rig.start()
    await rig.state("it")
    assert (await rig.command("it", "power_limit", 60))["status"] == "ok"
    assert list(unit.writes) == writes
    unit.write = lambda address, values: None
    assert (await rig.command("it", "power_limit", 30))["status"] == "unverified"
    assert len(unit.writes) == len(writes) + 1  # the old limit is not enabled again
    unit.functions = (3,)
    error = (await rig.command("it", "power_limit", 20))["error"]
    assert ("Kostal" in error, "Inverter control" in error) == (name == KOSTAL, False)


async def test_junk_ratings_are_ignored(rig):
    await rig.attach("it", case(KACO), access="installer")
    await rig.attach("huge", handmade("ACME", {101: {"W": 5, "St": 4}, 120: {"WRtg": 6e12}}))
    await rig.start()
    await rig.state("it")
    for value in (0.95, 1):
        assert (await rig.command("it", "power_factor_setpoint", value))["status"] == "ok"
    assert (await rig.mqtt.wait("sunwire/huge/info"))["rated_power"] is None


async def test_a_map_at_4096_and_its_dump(rig):
    unit = handmade("Accuenergy", {203: {"W": 1234}})
    unit.registers = {at - 40000 + 4096: word for at, word in unit.registers.items()}
    await rig.attach("it", unit)
    assert "base_address" in (await rig.cli("read", "-c", rig.write())).err
    rig.tables["devices.it"]["base_address"] = 4096
    assert (await rig.read("it"))["ac_power"] == 1234
    (rig.folder / "dump.json").write_text((await rig.cli("dump", "it")).out)
    assert Replay(read_capture(rig.folder / "dump.json")).options == {"base_address": 4096}


@pytest.mark.slow
async def test_scan_finds_a_kostal_on_its_own_port(rig):
    wire = await rig.serve(TcpBus({71: case(KOSTAL)}), host="127.0.71.1", port=1502)
    wire.fault = lambda request, reply: [reply] if request[6] == 71 else []
    done = await rig.cli("scan", "127.0.71.1", "--timeout", "0.05")
    assert "port = 1502\nunit = 71" in done.out


@pytest.mark.parametrize(
    ("code", "flags", "watts", "status", "alarms"),
    [
        (306, 1 << 5, 0, "standby", []),
        (307, 1 << 6, 0, "standby", []),
        (0xFFFF, 1 << 5, 0, "standby", []),
        (523, 0, 500, "running", []),
        (475, 1, 0, "fault", ["Insulation fault", "State 475: insulation fault"]),
        (111, 0, 0, "fault", ["State 111: grid trouble"]),
    ],
)
async def test_a_datamanagers_states_have_names(rig, still, code, flags, watts, status, alarms):
    symo = frozen(Symo(still))
    symo.set(103, {"W": watts, "St": 7, "StVnd": 7, "EvtVnd1": flags, "EvtVnd2": 1 << 7})
    symo.put(213, [code])
    await rig.attach("it", symo)
    state = await rig.read("it")
    assert (state["status"], state["alarms"]) == (status, alarms)


@pytest.mark.parametrize(("state", "code"), [(10, 0), (11, 0), (13, 307)])
async def test_a_flag_left_from_dawn_hides_no_other_fault(rig, still, state, code):
    symo = frozen(Symo(still))
    symo.set(103, {"W": 0, "St": 7, "StVnd": state, "EvtVnd1": 1 << 6})
    symo.put(213, [code])
    await rig.attach("it", symo)
    assert (await rig.read("it"))["status"] == "fault"


async def test_raw_event_words_stay_in_read_all(rig, still):
    frozen(gen24 := Gen24(still)).set(103, {"EvtVnd1": 5})
    await rig.attach("it", gen24)
    state = json.loads((await rig.cli("read", "--all", "--json", "-c", rig.write())).out)["it"]
    assert (state["alarms"], state["103.EvtVnd1"]) == ([], 5)


async def test_point_by_point_model_704_gets_its_mode_before_its_switch(rig):
    unit = capture("dersec-emulator-7xx")
    unit.put(40004, [int.from_bytes(pair) for pair in (b"KO", b"ST", b"AL", b"\0\0")])
    await rig.attach("it", unit, access="installer")
    await rig.start()
    await rig.state("it")
    assert (await rig.command("it", "reactive_power_setpoint", 10))["status"] == "ok"
    (mode, _), (switch, words) = list(unit.writes)[-2:]
    assert (mode - switch, words) == (1, [1])  # VarSetEna stands before VarSetMod
