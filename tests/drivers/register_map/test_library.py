"""The built-in maps, against captures of real devices and independent decoders."""

import asyncio
import time
import tomllib

import pytest

from sunwire.config.load import load
from sunwire.drivers.register_map import library
from sunwire.schema.errors import ConfigError, DeviceError
from sunwire.simulator.capture import Replay, read_capture
from sunwire.simulator.modbus import RtuBus, TcpBus
from tests.support.makers import MAPS, Always, Eastron, Em540, huawei
from tests.support.virtual import MemoryPort, on_virtual_time
from tests.support.wires import capture, capture_path, case, case_names

GOODWE, SUNGROW, DEYE, SOLIS = (
    "goodwe-gw10k-et",
    "sungrow-sh15t",
    "sunsynk-3.6k-sg01lp1",
    "solis-rhi-6k-48es-5g",
)


def device(name):
    return case(name, Em540 if "em540" in name else Replay)


async def read(rig, unit, name, **keys):
    await rig.attach("it", unit, "register_map", map=name, pause=0, **keys)
    return await rig.read("it")


async def scan(rig, wire, *flags):
    done = await rig.cli("scan", wire.path or f"127.0.0.1:{wire.port}", *flags)
    rig.path.write_text(done.out)
    return tomllib.loads(done.out)


@pytest.mark.parametrize("name", case_names("makers"))
async def test_what_scan_prints_gives_the_truth(rig, name):
    unit = device(name)
    facts = unit.facts
    printed = await scan(rig, await rig.serve(TcpBus({unit.number: unit})))
    extra = {key: value for key, value in facts.get("extra_truth", {}).items() if "pv_" in key}
    truths = [facts["truth"] | extra, *filter(None, [facts["meter_truth"]])]
    assert len(printed["devices"]) == len(truths)
    assert printed["site"] == ({"grid_meter": "meter"} if "meter" in printed["devices"] else {})
    await rig.start_broker()
    place = {"SUNWIRE_MQTT_HOST": "127.0.0.1", "SUNWIRE_MQTT_PORT": str(rig.broker.port)}
    await rig.launch("run", **place, XDG_STATE_HOME=str(rig.folder))
    for device_id, truth in zip(printed["devices"], truths, strict=True):
        state = await rig.state(device_id, since=0)
        assert {key: state.get(key) for key in truth} == truth
        assert ("energy_total" in state, None in state.values()) == ("energy_total" in truth, False)
        assert ("pv3_power" in state, "ac_voltage_l2" in state) == (
            "pv3_power" in truth,
            "ac_voltage_l2" in truth,
        )
    info = rig.mqtt.latest[f"sunwire/{next(iter(printed['devices']))}/info"]
    for key, value in facts["identity"].items():
        assert info[key] == value or (key == "model" and (value or info[key]).startswith(info[key]))
    assert (info["controls"], list(unit.writes)) == ({}, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "medium", "flags"),
    [
        (DEYE, "serial", []),
        (GOODWE, "serial", ["--timeout", "0.1"]),
        (SUNGROW, "gateway", ["--framing", "rtu", "--timeout", "0.1"]),
    ],
)
async def test_scan_on_a_line(rig, name, medium, flags):
    unit = device(name)
    wire = await rig.serve(
        RtuBus({unit.number: unit, 2: Eastron("SDM630", 0x70)}), serial=medium == "serial"
    )
    printed = await scan(rig, wire, *(flags or ["--driver", "register_map", "--units", "1,2"]))
    assert sorted(table["map"] for table in printed["devices"].values()) == sorted(
        [MAPS[name]] * 2 + ["eastron-sdm630"]
    )
    assert (await rig.cli("read")).code == 0


@pytest.mark.parametrize(("unit", "flags"), [(0, []), (1, ["--units", "1"])])
async def test_scan_finds_a_huawei_that_ignores_a_new_connection_and_other_units(rig, unit, flags):
    wire, opened = await rig.serve(TcpBus({unit: huawei()})), [0]

    class Peers(set):
        def add(self, peer):
            opened[0] = time.monotonic()
            super().add(peer)

    def is_heard(request):
        return request[6] == unit and time.monotonic() > opened[0] + 0.9

    wire.peers, wire.fault = Peers(), lambda request, reply: [reply] if is_heard(request) else []
    printed = await scan(rig, wire, "--timeout", "0.2", *flags)
    assert [(each["map"], each["unit"]) for each in printed["devices"].values()] == [
        ("huawei-sun2000", unit)
    ] * 2


def everyone():
    yield from ((MAPS.get(name), device(name)) for name in case_names("makers"))
    for name in case_names("field"):
        unit = case(name)
        yield MAPS.get(name, unit.facts.get("map")), unit
    yield "carlo-gavazzi-em540", case("carlo-gavazzi-em540")
    yield from ((None, case(name)) for name in case_names("sunspec"))
    yield from ((None, capture(path.stem)) for path in capture_path("any").parent.glob("*.json"))
    yield from ((None, Always(word)) for word in (0, 0xFFFF, 3, 1760, 0x0E25, 0x3105))
    yield from ((None, Always(word)) for word in (1, 0x20, 0x200, 0x3030, 0x4141, 0x4248))
    yield "huawei-sun2000", huawei()
    for model, code in (("SDM120", 0x20), ("SDM120", None), ("SDM630", 0x79), ("SDM630", None)):
        yield f"eastron-{model.lower()}", Eastron(model, code)
    (three_phases := device(DEYE)).registers[0] = 5
    yield None, three_phases


@on_virtual_time
@pytest.mark.parametrize("fills_holes", [False, True])
async def test_no_map_takes_one_maker_for_another(virtual, fills_holes):
    expected = {}
    for index, (own, unit) in enumerate(everyone()):
        if fills_holes:
            unit.registers = dict.fromkeys(range(65536), 0) | unit.registers
            unit.inputs = dict.fromkeys(range(65536), 0) | unit.inputs
        for name in library.NAMES:
            virtual.add(
                f"{index} {name}",
                MemoryPort(TcpBus({1: unit})),
                "register_map",
                options={"map": name},
            )
            expected[f"{index} {name}"] = name == own
    await asyncio.sleep(4)
    devices = {name: poller.device for name, poller in virtual.pollers.items()}
    assert {name: each.online for name, each in devices.items()} == expected
    assert all(
        "this is no " in each.error and not each.identity
        for each in devices.values()
        if not each.online
    )


async def test_huawei_against_an_independent_table(rig):
    state = await read(rig, huawei(), "huawei-sun2000")
    expected = {
        "status": "throttled",
        "alarms": ["Alarm word 2, bit 2"],
        "ac_power": 3900,
        "pv_power": 5100,
    }
    expected |= {
        "pv1_power": 2566,
        "ac_reactive_power": -120,
        "power_factor": 0.998,
        "temperature": -3.5,
    }
    expected |= {
        "ac_voltage": 231.2,
        "ac_current_l3": 5.678,
        "ac_frequency": 49.98,
        "energy_today": 21500,
    }
    expected |= {"energy_total": 12_345_670, "battery_power": -1100, "battery_soc": 47.5}
    expected |= {"battery_energy_charged": 800_250, "battery_energy_discharged": 700_500}
    assert ({key: state[key] for key in expected}, "pv3_voltage" in state) == (expected, False)
    meter = await read(rig, huawei(), "huawei-sun2000", subdevice=2)
    assert (meter["ac_power"], meter["ac_power_l2"]) == (-2500, -800)
    assert (meter["energy_import"], meter["energy_export"]) == (3_000_250, 5_000_500)


async def test_a_huawei_with_one_phase_and_no_battery(rig):
    zeros = dict.fromkeys(("PhaseBVoltage", "PhaseCVoltage", "SOC", "TotalCharge"), 0)
    state = await read(rig, huawei(**zeros, LineVoltageBetweenPhasesAAndB=233.3), "huawei-sun2000")
    assert state["ac_voltage"] == 233.3
    assert not [key for key in state if key.startswith("battery") or key.endswith("l2")]


async def test_a_huawei_that_has_lost_a_phase_gives_no_line_voltage(rig):
    unit = huawei(PhaseCVoltage=0, LineVoltageBetweenPhasesAAndB=400)
    state = await read(rig, unit, "huawei-sun2000")
    assert (state["ac_voltage"] < 240, state["ac_voltage_l3"]) == (True, 0)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (
            "SDM120",
            {"ac_voltage": "voltage", "ac_current": "current", "ac_power": "power_active"}
            | {
                "ac_apparent_power": "power_apparent",
                "ac_reactive_power": "power_reactive",
                "power_factor": "power_factor",
            },
        ),
        (
            "SDM630",
            {
                "ac_voltage": "voltage_ln",
                "ac_current_l2": "l2_current",
                "ac_power": "total_power_active",
            }
            | {
                "ac_power_l3": "l3_power_active",
                "ac_voltage_l2": "l2_voltage",
                "power_factor": "total_power_factor",
            }
            | {
                "ac_apparent_power": "total_power_apparent",
                "ac_reactive_power": "total_power_reactive",
            },
        ),
    ],
)
async def test_eastron_against_an_independent_table(rig, model, names):
    unit = Eastron(model, None)
    state = await read(rig, unit, f"eastron-{model.lower()}")
    assert {key: state[key] for key in names} == {
        key: unit.values[name] for key, name in names.items()
    }
    for flow in ("import", "export"):
        assert state[f"energy_{flow}"] == 1000 * unit.values[f"{flow}_energy_active"]


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        (GOODWE, {35184: 0}, dict.fromkeys(("battery_soc", "battery_power"), "absent")),
        (GOODWE, {37003: None, 37007: None}, {"battery_soc": "absent", "battery_power": -2512}),
        (GOODWE, {35176: 0x7FFF, 35174: 0xFFFF}, {"temperature": None, "temperature_air": None}),
        (GOODWE, {35126: 0xFFFF}, {"ac_power_l2": "absent", "ac_voltage": 239.3}),
        (GOODWE, {35001: 50_000, 35137: 0, 35138: 45_000}, {"ac_power": 45_000}),
        (GOODWE, {35001: 50_000, 35137: 0xFFFF, 35138: 0x6000}, {"ac_power": -40_960}),
        (GOODWE, {35137: 0, 35138: 0xFF9C}, {"ac_power": -100}),
        (GOODWE, {35264: 0xFFFF, 35265: 0xFB1A, 35266: 3}, {"battery_power": -2512}),
        (
            GOODWE,
            {35001: 25_000, 35264: 0xFFFF, 35265: 0xFB1A, 35266: 3},
            {"battery_power": -2512 - 1254},
        ),
        ("goodwe-gw17k-dt", {30007: int.from_bytes(b"TA")}, {"ac_power": 12470}),
        (SUNGROW, {5213: None, 13021: 0xFFFF}, {"battery_power": None}),
        (SUNGROW, {5011: 0x7FFF}, {"pv1_current": None}),
        (SUNGROW, {13049: 0xFFFF, 13050: 0x7FFF}, {"alarms": []}),
        (
            DEYE,
            {16: 0x7100, 17: 2, 113: 3000, 114: 100, 186: 1000, 187: 2000, 188: 3000},
            {"pv3_current": 10, "pv_power": 6000},
        ),
        (GOODWE, {35190: 1 << 9}, {"alarms": ["Grid lost"]}),
        ("goodwe-gw17k-dt", {30145: 0xFFFF, 30146: 0xFFFF}, {"energy_total": None}),
        ("goodwe-gw17k-dt", {30107: 1000, 30108: 20}, {"pv3_power": 200, "pv_power": 12907}),
        (SUNGROW, {5213: None, 13000: 2}, {"battery_power": -928, "battery_status": "charging"}),
        (
            SUNGROW,
            {13052: 1, 13077: 2},
            {"alarms": ["Alarm word 2, bit 16", "Alarm word 15, bit 1"]},
        ),
        (DEYE, {103: 1 << 12, 91: 0}, {"alarms": ["F13"], "temperature": "absent"}),
        (SOLIS, {33150: 500, 33135: 0}, {"battery_power": -500}),
        (SOLIS, {33150: 500, 33095: 0x1015}, {"battery_power": 500, "status": "fault"}),
        ("carlo-gavazzi-em540", {41: 0x7FFF}, {"ac_power": None}),
    ],
)
async def test_a_trap(rig, name, changes, expected):
    unit = device(name)
    table = unit.inputs or unit.registers
    table |= changes
    for address in [each for each in changes if changes[each] is None]:
        del table[address]
    state = await read(rig, unit, MAPS[name])
    assert {key: state.get(key, "absent") for key in expected} == expected


@pytest.mark.parametrize(("step", "watts"), [(0, 875), (1, 875), (10, 8750)])
async def test_a_deye_may_count_its_grid_power_in_tens(rig, step, watts):
    (unit := device(DEYE)).registers |= {54: step, 172: 875}
    assert (await read(rig, unit, MAPS[DEYE], subdevice=2))["ac_power"] == watts


async def test_a_lost_meter_gives_no_value_and_a_wrong_length_is_no_obstacle(rig):
    wire = await rig.attach(
        "it", unit := device(GOODWE), "register_map", map="goodwe-et", subdevice=2
    )
    wire.fault = lambda request, reply: [reply[:4] + b"\0\6" + reply[6:]]
    assert (await rig.read("it"))["ac_power"] == 110
    unit.registers[36004] = 0
    with pytest.raises(DeviceError, match="no grid meter"):
        await rig.read("it")


@pytest.mark.parametrize("filling", [0, 0xFF])
async def test_one_blank_reply_is_asked_again(rig, filling):
    wire = await rig.attach("roof", device(DEYE), "register_map", map="deye-single-phase")
    driver = rig.driver("roof")
    await driver.identify()
    true = (await driver.read()).values
    wire.once(lambda request, reply: [reply[:9] + bytes([filling]) * (len(reply) - 9)])
    assert (await driver.read()).values == true


@on_virtual_time
async def test_an_inverter_and_its_meter_share_their_requests(virtual):
    (unit := device(DEYE)).registers |= dict.fromkeys([*range(54, 59), 113, 114], 0)
    port = MemoryPort(RtuBus({1: unit}), latency=0.15)
    for subdevice in (1, 2):
        virtual.add(
            f"d{subdevice}",
            port,
            "register_map",
            "rtu",
            {"map": MAPS[DEYE], "subdevice": subdevice},
        )
    await asyncio.sleep(9)
    port.sent.clear()
    await asyncio.sleep(50)
    assert (len(port.sent), virtual.state("d2")["ac_power"], len(virtual.states["d2"])) == (
        20,
        20,
        12,
    )


def test_a_map_brings_its_defaults_and_the_owners_file_wins(tmp_path):
    def loaded(keys):
        (tmp_path / "s.toml").write_text(f'[devices.a]\ndriver = "register_map"\n{keys}')
        return load(tmp_path / "s.toml").devices["a"]

    assert loaded('map = "goodwe-et"\nhost = "h"').table.unit == 247
    assert loaded('map = "eastron-sdm120"\nserial = "p"').port.baudrate == 2400
    assert loaded('map = "huawei-sun2000"\nserial = "p"').table.unit == 1
    assert [
        loaded(f'map = "solis-hybrid"\nhost = "h"\n{it}').table.pause for it in ("", "pause = 0")
    ] == [0.3, 0]
    with pytest.raises(ConfigError, match="did you mean `goodwe-et`"):
        loaded('map = "godwe-et"\nhost = "h"')
    (tmp_path / "goodwe-et").write_text("[registers]\nx = { address = 1 }")
    assert loaded('map = "goodwe-et"\nhost = "h"').table.unit == 1


async def test_maps_lists_the_library_and_prints_one_to_copy(rig):
    listing = (await rig.cli("maps")).out
    assert all(name in listing for name in library.NAMES)
    assert "register tables alone" in listing
    (rig.folder / "mine.toml").write_text((await rig.cli("maps", "deye-single-phase")).out)
    assert (await read(rig, device(DEYE), "mine.toml"))["ac_power"] == 539
    assert (await rig.cli("maps", "nothing")).code == 2


@pytest.mark.parametrize("name", case_names("makers"))
async def test_a_dump_replays_without_its_serial_number(rig, name):
    before = await read(rig, unit := device(name), MAPS[name])
    dump = (await rig.cli("dump", "it")).out
    (rig.folder / "dump.json").write_text(dump)
    replay, serial = (
        Replay(read_capture(rig.folder / "dump.json")),
        unit.facts["identity"]["serial_number"],
    )
    assert serial.encode().hex() not in dump.lower() or serial.startswith("XX000")
    assert await read(rig, replay, replay.options["map"]) == before
