"""The raw registers of each SunSpec control."""

import pytest

from sunwire.simulator.capture import Replay
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.modbus import Refusal
from sunwire.simulator.plant import Plant
from tests.support.wires import capture, silence

LIMIT, MODE, OUT, INTO, REVERT = 40232, 40348, 40355, 40356, 40358


async def start(rig, unit, access="installer", **keys):
    wire = await rig.attach("roof", unit, access=access, **keys)
    await rig.start()
    await rig.state("roof", since=0)
    return wire


def signed(*values):
    return [value % 65536 for value in values]


@pytest.fixture
async def gen24(rig, still):
    unit = Gen24(still)
    unit.set(124, {"WChaMax": 3300, "WChaMax_SF": 0})  # as in the manual's examples
    unit.wire = await start(rig, unit, timeout=0.5)
    return unit


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("fronius-symo-gen24-10.0", (40232, [8000, 0, 0, 0, 1])),
        ("fimer-pvs", (40233, [800, 0, 0, 0, 1])),
    ],
)
async def test_a_limit_is_one_write_in_the_devices_own_scale(rig, name, write):
    unit = capture(name)  # the FIMER has a leftover revert time of 60 s
    await start(rig, unit, "control")
    result = await rig.send("roof", "power_limit", "80")
    assert result == {
        "id": None,
        "control": "power_limit",
        "status": "ok",
        "value": 80,
        "error": None,
    }
    assert list(unit.writes) == [write]
    assert rig.mqtt.latest["sunwire/roof/state"]["power_limit"] == 80


@pytest.mark.parametrize(
    ("control", "value", "more", "writes"),
    [
        ("power_limit", 100, {}, [(LIMIT, [10000, 0, 0, 0, 0])]),
        (
            "power_limit",
            42.5,
            {"lifetime": 899.5, "ramp": 20, "window": 5},
            [(LIMIT, [4250, 5, 900, 20, 1])],
        ),
        ("power_limit", 0, {"lifetime": 28801}, [(LIMIT, [0, 0, 0, 0, 1])]),
        ("enabled", False, {"lifetime": 60}, [(40229, [0, 60, 0])]),
        ("enabled", True, {}, [(40229, [0, 0, 1])]),
        ("power_factor_setpoint", 0.95, {}, [(40237, [950, 0, 0, 0, 1])]),
        ("power_factor_setpoint", -0.9, {}, [(40237, signed(-900, 0, 0, 0, 1))]),
        ("power_factor_setpoint", 1, {}, [(40237, [1000, 0, 0, 0, 0])]),
        ("reactive_power_setpoint", 80, {}, [(40243, [80]), (40245, [0, 0, 0, 2, 1])]),
        ("reactive_power_setpoint", 0, {}, [(40243, [0]), (40245, [0, 0, 0, 2, 0])]),
        ("battery_min_soc", 20, {}, [(40350, [2000])]),
        ("grid_charging", False, {}, [(40360, [0])]),
        ("battery_mode", "hold", {"lifetime": 600}, [(OUT, [0, 0]), (REVERT, [600]), (MODE, [3])]),
        ("battery_mode", "auto", {}, [(MODE, [0]), (OUT, [10000, 10000]), (REVERT, [0])]),
        ("121.VRefOfs", -3, {}, [(40153, signed(-3))]),
    ],
)
async def test_raw_writes(rig, gen24, control, value, more, writes):
    result = await rig.command("roof", control, value, **more)
    assert (result["status"], result["value"], list(gen24.writes)) == ("ok", value, writes)
    topic = "settings" if "." in control else "state"
    assert rig.mqtt.latest[f"sunwire/roof/{topic}"][control] == value


# control, value; InWRte, OutWRte, StorCtl_Mod; the window
EXAMPLES = [
    ("battery_mode", "charge_only", (100, 0, 2), (-3300, 0)),
    ("battery_mode", "discharge_only", (0, 100, 1), (0, 3300)),
    ("battery_mode", "hold", (0, 0, 3), (0, 0)),
    ("battery_window", {"min": -1650, "max": 1650}, (50, 50, 3), (-1650, 1650)),
    ("battery_window", {"min": -2475, "max": -1650}, (75, -50, 3), (-2475, -1650)),
    ("battery_power_setpoint", 1650, (-50, 50, 3), (1650, 1650)),
    ("battery_window", {"min": -3300, "max": -1650}, (100, -50, 2), (-3300, -1650)),
]


async def test_the_seven_examples_of_the_manual_from_each_other(rig, gen24):
    """The simulated GEN24 refuses an empty window, even within one request."""
    for before in EXAMPLES:
        for control, value, (into, out, mode), (low, high) in EXAMPLES:
            await rig.command("roof", *before[:2])
            result = await rig.command("roof", control, value)
            assert (result["status"], result["value"]) == ("ok", value)
            assert [gen24.registers[at] for at in (INTO, OUT, MODE)] == signed(
                into * 100, out * 100, mode
            )
            state = rig.mqtt.latest["sunwire/roof/state"]
            assert state["battery_window"] == {"min": low, "max": high}
            assert state["battery_mode"] == (value if control == "battery_mode" else "custom")
    assert all(at + len(words) <= 40360 for at, words in gen24.writes)  # ChaGriSet is left alone


async def test_the_simulated_inverter_really_follows(rig):
    await start(rig, Symo(Plant(fixed_sun=1)))
    await rig.command("roof", "power_limit", 50)
    await rig.state("roof", lambda state: state["ac_power"] < 5000, status="throttled")
    await rig.command("roof", "power_limit", 9)
    await rig.state("roof", status="standby")


async def test_the_retrigger_option_passes_through_0(rig, still):
    await start(rig, unit := Gen24(still), limit_retrigger=True)
    for limit in (50, 60):
        await rig.command("roof", "power_limit", limit)
    assert list(unit.writes) == [
        (LIMIT, [5000, 0, 0, 0, 1]),
        (40236, [0]),
        (LIMIT, [6000, 0, 0, 0, 1]),
    ]


async def test_a_write_finds_a_moved_model_and_a_new_scale_factor(rig, still):
    await start(rig, unit := capture("fronius-symo-gen24-10.0"), interval=3600)
    unit.registers = Gen24(still, floats=True, serial="90000001").registers
    unit.put(40260, signed(-1))
    assert (await rig.command("roof", "power_limit", 80))["status"] == "ok"
    assert list(unit.writes) == [(40242, [800, 0, 0, 0, 1])]
    unit.put(40260, [0x8000])
    result = await rig.command("roof", "power_limit", 70)
    assert (result["status"], len(unit.writes)) == ("rejected", 1)


async def test_control_that_is_off_in_the_web_interface_is_explained(rig, gen24):
    gen24.allows_control = False
    result = await rig.command("roof", "battery_mode", "hold")
    assert (result["status"], "Inverter control via Modbus" in result["error"]) == ("failed", True)


async def test_an_ignored_write_is_unverified(rig, gen24):
    gen24.write = lambda address, values: None
    result = await rig.command("roof", "power_limit", 50)
    assert (result["status"], result["value"], len(gen24.writes)) == ("unverified", 100, 1)


@pytest.mark.parametrize(("arrives", "status"), [(True, "ok"), (False, "failed")])
async def test_a_lost_reply_is_settled_by_reading_back(rig, gen24, arrives, status):
    if not arrives:
        gen24.write = lambda address, values: None
    gen24.wire.once(silence, lambda request: request[7] == 16)
    assert (await rig.command("roof", "power_limit", 50))["status"] == status
    assert len(gen24.writes) == 1


async def test_an_sma_does_not_show_its_write_only_points_nor_a_battery(rig):
    await start(rig, capture("sma-sunny-boy-3.6"), "control")
    await rig.state("roof", power_limit=None, enabled=None)
    assert list(rig.mqtt.latest["sunwire/roof/info"]["controls"]) == ["power_limit", "enabled"]


async def test_a_datamanagers_own_registers(rig, still):
    await start(rig, symo := Symo(still))
    symo.state_code, symo.events = 306, 1
    await rig.state("roof", state_code=306)
    for control in ("clear_alarms", "store_ratings", "delete_ratings"):
        assert (await rig.send("roof", control, "PRESS"))["status"] == "ok"
    assert (await rig.send("roof", "model_type", "float"))["status"] == "ok"
    assert list(symo.writes) == [
        (214, [0xFFFF]),
        (212, [0xFFFF]),
        (211, [0xFFFF]),
        (215, [1]),
        (215, [6]),
    ]
    await rig.state("roof", alarms=[], status="running")
    assert (symo.registers[40069], rig.mqtt.latest["sunwire/roof/settings"]["model_type"]) == (
        113,
        "float",
    )


@pytest.mark.parametrize(
    ("control", "value", "lifetime", "writes"),
    [
        ("power_limit", 80, None, [(40311, [800, 1000, 0, 0, 0]), (40310, [1])]),
        ("power_limit", 80, 90000, [(40311, [800, 1000, 0, 1, 24464]), (40310, [1])]),
        ("enabled", False, None, [(40279, [0])]),
        (
            "power_factor_setpoint",
            -0.9,
            None,
            [(40355, [900, 0, 1000, 1]), (40299, [0, 0, 0]), (40298, [1])],
        ),
        (
            "reactive_power_setpoint",
            -20,
            None,
            [(40338, signed(-200, 0, 0, 0, 0)), (40331, [1, 1])],
        ),
        ("703.ESDlyTms", 70000, None, [(40286, [1, 4464])]),
    ],
)
async def test_a_device_without_model_123(rig, control, value, lifetime, writes):
    await start(rig, unit := capture("dersec-emulator-7xx"))
    result = await rig.command("roof", control, value, lifetime)
    assert (result["status"], result["value"], list(unit.writes)) == ("ok", value, writes)


class Adopting(Replay):
    outcome = 1

    def write(self, address, values):
        super().write(address, values)
        # model: where its curves start, their size, and the place of ReadOnly in one
        shapes = {40363: (15, 18, 9), 40474: (9, 49, 0), 40962: (14, 10, 9)}
        if shape := shapes.get(address - 3):
            first, size, read_only = address - 3 + shape[0], *shape[1:]
            if self.outcome == 1:
                self.put(first, self.read(first + (values[0] - 1) * size, size))
            self.registers |= {first + read_only: 1, address + 1: self.outcome}


@pytest.mark.parametrize(
    ("name", "curve", "shown"),
    [
        (
            "volt_var",
            {"Pt": [[90, 40], {"V": 110, "Var": -40}]},
            {"Pt": [{"V": 90, "Var": 40}, {"V": 110, "Var": -40}]},
        ),
        (
            "trip_low_voltage",
            {"MustTrip": {"Pt": [[50, 2]]}},
            {"MustTrip": {"Pt": [{"V": 50, "Tms": 2}]}},
        ),
        ("frequency_droop", {"DbOf": 0.05}, {"DbOf": 0.05}),
    ],
)
async def test_a_curve_is_written_to_a_spare_one_and_adopted(rig, name, curve, shown):
    await start(rig, unit := capture("dersec-emulator-7xx", Adopting))
    before = rig.mqtt.latest["sunwire/roof/settings"][name]
    result = await rig.command("roof", name, curve)
    assert (result["status"], result["value"]) == ("ok", before | shown)
    assert unit.writes[-1][1] == [2]
    assert rig.mqtt.latest["sunwire/roof/settings"][name] == before | shown


class AdoptingUnheard(Adopting):
    def write(self, address, values):
        super().write(address, values)
        if address == 40366:  # AdptCrvReq of model 705
            raise Refusal(11)  # the gateway gave up waiting


async def test_an_adoption_behind_a_gateway_timeout_is_settled_by_reading_back(rig):
    await start(rig, unit := capture("dersec-emulator-7xx", AdoptingUnheard))
    result = await rig.command("roof", "volt_var", {"Pt": [[90, 40]]})
    assert (result["status"], result["value"]["Pt"]) == ("ok", [{"V": 90, "Var": 40}])
    assert unit.writes[-1] == (40366, [2])


async def test_a_curve_that_is_wrong_or_not_adopted(rig):
    await start(rig, unit := capture("dersec-emulator-7xx", Adopting))
    for curve in (
        {"Pt": [[1, 2]] * 5},
        {"Pt": [[1]]},
        {"Pt": [{"V": 1}]},
        {"Pt": [[-1, 0]]},
        {"X": 1},
        {"Pri": 9},
        5,
    ):
        assert (await rig.command("roof", "volt_var", curve))["status"] == "rejected"
    assert (await rig.command("roof", "705.Crv.1.ActPt", 2))["status"] == "rejected"
    assert not unit.writes
    unit.outcome = 2
    assert (await rig.command("roof", "volt_var", {"Pt": [[90, 40]]}))["status"] == "failed"


async def test_an_sma_gets_the_whole_command_although_it_shows_none_of_it(rig):
    sma = capture("sma-sunny-boy-3.6")
    sma.write = lambda address, values: None
    await start(rig, sma, "control")
    result = await rig.command("roof", "power_limit", 60)
    assert (result["status"], list(sma.writes)) == ("unverified", [(40348, [6000]), (40352, [1])])


@pytest.mark.parametrize(("seconds", "status"), [(300, "ok"), (301, "rejected")])
@pytest.mark.parametrize(("control", "value"), [("power_limit", 50), ("enabled", False)])
async def test_a_datamanagers_window_ends_at_300_s(rig, still, control, value, seconds, status):
    await rig.attach("roof", symo := Symo(still), access="control")
    await rig.start()
    await rig.state("roof", since=0)
    result = await rig.command("roof", control, value, window=seconds)
    assert (result["status"], bool(symo.writes)) == (status, status == "ok")
