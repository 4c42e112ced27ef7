import asyncio
import struct

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from sunwire.schema.errors import DeviceError
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter, SensorCard, StringControl
from sunwire.simulator.modbus import Refusal
from tests.support.sunspec import frozen, handmade
from tests.support.wires import capture

both_model_types = pytest.mark.parametrize("floats", [False, True], ids=["int+SF", "float"])


def scan_with_pysunspec2(port, number):
    device = SunSpecModbusClientDeviceTCP(number, "127.0.0.1", port, timeout=10)
    device.scan()
    points = {}

    def collect(prefix, group):
        points.update({f"{prefix}.{name}": each.cvalue for name, each in group.points.items()})
        for name, inner in group.groups.items():
            for index, each in enumerate(inner, 1):
                collect(f"{prefix}.{name}.{index}", each)

    for model in device.model_list:
        collect(model.model_id, model)
    return points


@both_model_types
@pytest.mark.parametrize("name", ["gen24", "datamanager"])
async def test_pysunspec2_decodes_the_simulated_devices_alike(rig, still, name, floats):
    simulated = CATALOG[name](still, Style(floats=floats))
    wire = await rig.serve(simulated.bus)
    for device, table in simulated.devices.items():
        theirs = await asyncio.to_thread(scan_with_pysunspec2, wire.port, table["unit"])
        rig.add(device, wire, **table)
        driver = rig.driver(device)
        await driver.identify()
        ours = await driver.read_all()
        theirs = {key: value for key, value in theirs.items() if not key.endswith("Pad")}
        assert len(theirs) > 20
        for key, value in theirs.items():
            assert ours[key] == (pytest.approx(value) if isinstance(value, float) else value), key


@both_model_types
@pytest.mark.parametrize("access", ["read", "installer"])
@pytest.mark.parametrize(("kind", "most"), [(Gen24, 3), (Symo, 2), (Meter, 1)])
async def test_requests_of_a_steady_poll(rig, still, kind, most, floats, access):
    unit = kind(still, floats=floats)
    await rig.attach("it", unit, access=access)
    driver = rig.driver("it")
    await driver.identify()
    await driver.read()
    unit.requests.clear()
    state = (await driver.read()).values
    assert len(unit.requests) <= most
    assert abs(state["ac_power"] - (still.grid if kind is Meter else unit.source.ac)) <= 0.5


@both_model_types
async def test_the_simulated_chain_lies_where_the_manual_says(still, floats):
    symo, meter = Symo(still, floats=floats), Meter(still, floats=floats)
    starts = [symo.slots[model]["ID"].address - 10 * floats for model in (120, 121, 122, 123, 160)]
    assert starts == [40121, 40149, 40181, 40227, 40253]
    assert meter.registers[40195 if floats else 40176] == 0xFFFF
    assert StringControl(still, symo.source).registers[40127] == 0xFFFF


@pytest.mark.parametrize("base", [50000, 0])
async def test_the_marker_may_lie_elsewhere(rig, base):
    unit = handmade("ACME", {101: {"W": 1234, "St": 4}})
    unit.registers = {at - 40000 + base: word for at, word in unit.registers.items()}
    await rig.attach("it", unit)
    assert (await rig.read("it"))["ac_power"] == 1234


@pytest.mark.parametrize("ending", [[], [0], [0, 0]], ids=["exception", "lone zero", "zeros"])
async def test_a_chain_may_end_without_its_end_block(rig, ending):
    unit = handmade("ACME", {101: {"W": 1234, "DCW": 1300, "St": 4}})
    end = max(unit.registers) - 1
    del unit.registers[end], unit.registers[end + 1]
    unit.put(end, ending)
    await rig.attach("it", unit)
    state = await rig.read("it")
    assert (state["ac_power"], state["pv_power"]) == (1234, 1300)


async def test_one_zero_header_does_not_cut_the_chain_short(rig, still):
    wire = await rig.attach("it", Gen24(still))
    wire.once(
        lambda _, reply: [reply[:9] + bytes(4)], lambda r: r[8:] == struct.pack(">HH", 40253, 2)
    )
    assert (await rig.read("it"))["battery_soc"] == 60


@pytest.mark.parametrize("refused", [120, 160])
async def test_one_model_may_be_refused_while_the_others_work(rig, still, refused):
    gen24 = frozen(Gen24(still))
    del gen24.registers[gen24.slots[refused]["L"].address + 3]
    await rig.attach("it", gen24)
    state = await rig.read("it")
    assert state["battery_soc"] == 60
    assert ("pv_power" in state) == (refused != 160)  # the DC side includes the battery


async def test_a_device_may_refuse_requests_that_span_models(rig, still):
    class Strict(Gen24):
        def read(self, address, count):
            starts = [slots["ID"].address for slots in self.slots.values()]
            if count > 4 and any(address < start < address + count for start in starts):
                raise Refusal(2)
            return super().read(address, count)

    await rig.attach("it", Strict(still))
    assert (await rig.read("it"))["battery_soc"] == 60


async def test_not_implemented_values_are_left_out(rig):
    unit = handmade("ACME", {103: {"W": 5, "St": 4, "Hz": 50, "Hz_SF": -2, "WH_SF": 0, "A_SF": 0}})
    unit.put(unit.slots[103]["Hz_SF"].address, [0x8000])
    await rig.attach("it", unit)
    assert await rig.read("it") == {"status": "running", "ac_power": 5}


async def test_scale_factors_change_at_run_time(rig, still):
    symo = frozen(Symo(still, floats=True))
    await rig.attach("it", symo)
    driver = rig.driver("it")
    await driver.identify()
    for factor, watts in ((-2, 123.45), (-1, 1234.5), (0, 12345)):
        symo.put(symo.slots[160]["DCW_SF"].address, [factor % 65536])
        symo.put(symo.slots[160]["1.DCW"].address, [12345])
        assert (await driver.read()).values["pv1_power"] == watts


async def test_a_factor_that_changes_between_the_parts_of_a_long_model(rig):
    fimer = capture("fimer-pvs")
    wire = await rig.attach("it", fimer)
    driver = rig.driver("it")
    await driver.identify()

    def rescale(request, reply):  # from tens of W to W, right after the part with the factor
        fimer.registers[41108] = 0
        for module in range(12):
            fimer.registers[41125 + 20 * module] *= 10
        return [reply]

    wire.once(rescale, lambda request: int.from_bytes(request[8:10]) == 41104)
    state = (await driver.read()).values
    assert wire.fault is None
    assert (state["pv1_power"], state["pv12_power"]) == (12260, 11980)


@both_model_types
async def test_an_all_zero_inverter_model_is_no_reading_but_a_true_fault_is(rig, still, floats):
    symo = frozen(Symo(still, floats=floats))
    model = 113 if floats else 103
    await rig.attach("it", symo)
    symo.set(model, {"W": 0, "St": 7, "Evt1": 1 << 4, "StVnd": 13})
    symo.put(213, [240])
    state = await rig.read("it")
    assert (state["status"], state["vendor_status"]) == ("fault", "Arc detected")
    assert (state["alarms"], state["state_code"]) == (["Grid disconnect", "State 240"], 240)
    symo.put(40071, [0] * symo.raw(model, "L"))
    symo.set(model, {"St": 7})
    with pytest.raises(DeviceError, match="zeros only"):
        await rig.read("it")


@both_model_types
async def test_fronius_energy_comes_from_the_long_counter(rig, still, floats):
    gen24 = Gen24(still, floats=floats)
    gen24.source.energy = 45_000_001
    frozen(gen24).set(113 if floats else 103, {"WH": 2_050_328.04})  # wrapped at 2**32 / 100
    await rig.attach("it", gen24)
    assert (await rig.read("it"))["energy_total"] == 45_000_001


@pytest.mark.parametrize(
    ("maker", "model", "points", "fraction"),
    [
        ("Fronius", 203, {"PF": 0.8, "W": 8, "VA": 1000}, 0.008),
        ("Fronius", 213, {"PF": 0.02, "W": 30, "VA": 3156}, 0.02),
        ("Fronius", 113, {"PF": -99.5, "W": 995, "VA": 1000}, -0.995),
        ("ACME", 203, {"PF": 0.8, "W": 8, "VA": 1000}, 0.008),
        ("ACME", 203, {"PF": 0.8, "W": 800, "VA": 1000}, 0.8),
        ("ACME", 203, {"PF": 0.8, "W": 800}, None),
    ],
)
async def test_power_factor_is_a_fraction(rig, maker, model, points, fraction):
    await rig.attach("it", handmade(maker, {model: points}))
    assert (await rig.read("it"))["power_factor"] == fraction


def modules(*rows):
    points = {"N": len(rows)}
    for number, (label, watts) in enumerate(rows, 1):
        points |= {f"{number}.IDStr": label, f"{number}.DCW": watts}
    return points


@pytest.mark.parametrize(
    ("model", "dc_power", "rows", "pv", "battery"),
    [
        ("Symo Hybrid 5.0-3-S", 3000, [("String 1", 2000), ("String 2", 1000)], 2000, 1000),
        ("Symo Hybrid 5.0-3-S", 1000, [("String 1", 2000), ("String 2", 1000)], 2000, -1000),
        ("Galvo 3.0-1", 900, [("String 1", 900), ("not supported", None)], 900, None),
        (
            "Verto 25.0 Plus",
            200,
            [
                ("MPPT 1", 100),
                ("MPPT 2", 200),
                ("MPPT 3", 300),
                ("StCha 4", 400),
                ("StDisCha 5", 0),
            ],
            600,
            -400,
        ),
    ],
)
async def test_modules_go_by_label(rig, model, dc_power, rows, pv, battery):
    models = {103: {"W": dc_power, "DCW": dc_power, "St": 4}, 160: modules(*rows)}
    await rig.attach("it", handmade("Fronius", models, model))
    state = await rig.read("it")
    assert (state["pv_power"], state.get("battery_power")) == (pv, battery)


async def test_storage_of_the_700_series(rig):
    ports = {"N": 2, "NPrt": 2, "1.PrtTyp": 0, "1.DCW": 4000, "2.PrtTyp": 1, "2.DCW": -1500}
    models = {
        701: {"W": 2400, "InvSt": 4, "Alrm": 1},
        713: {"WHRtg": 9000, "SoC": 55.5},
        714: ports,
    }
    await rig.attach("it", handmade("ACME", models))
    state = await rig.read("it")
    assert (state["pv_power"], state["battery_power"], state["battery_soc"]) == (4000, -1500, 55.5)
    assert (state["status"], state["alarms"]) == ("throttled", ["Ground fault"])


async def test_site_totals_are_asked_of_a_datamanager_only(rig, still):
    symo, gen24 = frozen(Symo(still)), Gen24(still)
    symo.put(499, [1, 2, 0, 0, 0, 3, 0, 0, 0, 4, 0, 1, 0, 0])
    await rig.attach("symo", symo)
    await rig.attach("gen24", gen24)
    state = await rig.read("symo")
    totals = [
        state[f"site_{key}"] for key in ("power", "energy_today", "energy_year", "energy_total")
    ]
    assert totals == [65538, 3, 4, 2**32]
    await rig.read("gen24")
    assert min(int.from_bytes(request[1:3]) for request in gen24.requests) == 40000


async def test_string_control_sensor_card_and_meter_events(rig, still):
    still.fixed_sun = 0.5
    strings, meter = StringControl(still, Symo(still).source), Meter(still, floats=True)
    strings.events, meter.events = 0x00040100, 1 << 3
    for name, unit in {"strings": strings, "card": SensorCard(still), "meter": meter}.items():
        await rig.attach(name, unit)
    state = await rig.read("strings")
    assert state["alarms"] == ["Fuse fault", "Arc detected"]
    assert (state["dc_voltage"], state["pv3_current"]) == (440, 1.7)
    card = await rig.read("card")
    assert (card["irradiance"], card["temperature_module"], card["wind_speed"]) == (500, 29.5, 3)
    assert (await rig.read("meter"))["alarms"] == ["Under voltage"]


@pytest.mark.parametrize("change", ["floats", "modules", "firmware", "unit"])
async def test_a_shifted_map_is_walked_again_before_anything_is_published(rig, still, change):
    gen24 = Gen24(still)
    await rig.attach("roof", gen24)
    await rig.start()
    before = await rig.state("roof")
    if change == "modules":
        gen24.labels += ("MPPT 5",)
    gen24.firmware = "2.0" if change == "firmware" else gen24.firmware
    gen24.serial = "777" if change == "unit" else gen24.serial
    gen24.source.energy = 5000 if change == "unit" else gen24.source.energy
    gen24.build(floats=change == "floats")
    for _ in range(3):
        after = await rig.state("roof")
    for state in rig.mqtt.on("sunwire/roof/state"):
        for key in ("ac_power", "pv_power", "battery_power", "battery_soc"):
            assert state[key] == before[key]
    info = rig.mqtt.latest["sunwire/roof/info"]
    assert (info["firmware"], info["serial_number"]) == (gen24.firmware, gen24.serial)
    assert after["energy_total"] == gen24.source.energy
    assert len(rig.mqtt.on("sunwire/roof/event")) == (change == "unit")


async def test_an_endless_chain_and_absurd_counts_end(rig):
    unit = handmade("ACME", {101: {"W": 7, "St": 4}})
    for address in range(40121, 65500, 22):
        unit.put(address, [707, 20, *[0xFFFE] * 20])
    await rig.attach("it", unit)
    driver = rig.driver("it")
    await driver.identify()
    assert (await driver.read_all())["101.W"] == 7
    assert len(unit.requests) < 400


async def test_a_gen24_never_falls_back_to_its_wrapping_counter(rig, still):
    frozen(gen24 := Gen24(still)).set(122, {"ActWh": 0})
    await rig.attach("it", gen24)
    assert (await rig.read("it"))["energy_total"] is None


async def test_a_refused_storage_model_does_not_make_a_string_a_battery(rig):
    rows = modules(("String 1", 2000), ("String 2", 1000))
    symo = handmade(
        "Fronius", {103: {"W": 2900, "DCW": 3000, "St": 4}, 160: rows, 124: {}}, "Symo 8.2"
    )
    del symo.registers[symo.slots[124]["ChaState"].address]
    await rig.attach("it", symo)
    state = await rig.read("it")
    assert (state["pv_power"], "battery_power" in state) == (3000, False)
