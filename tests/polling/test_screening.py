import json

import pytest

from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import Unit
from tests.support.sunspec import frozen, handmade


async def shown(rig):
    return json.loads((await rig.cli("read", "--json", "-c", rig.write())).out)


async def test_no_driver_publishes_an_impossible_value(rig, still):
    ports = {"N": 1, "NPrt": 1, "1.PrtTyp": 1, "1.DCW": 40, "1.DCWhInj": 1e17}
    await rig.attach("outback", handmade("OutBack", {701: {"W": 5, "InvSt": 3}, 714: ports}))
    gen24 = frozen(Gen24(still))
    gen24.set(103, {"W": 327_000, "Hz": 499.9, "TmpCab": 452})
    gen24.set(103, {"PhVphA": 3276, "PhVphB": 230, "PhVphC": 230})
    gen24.set(124, {"ChaState": 255})
    gen24.set(123, {"WMaxLimPct": 655, "WMaxLimPct_SF": -2, "WMaxLim_Ena": 1})
    await rig.attach("gen24", gen24, access="control")
    conext = frozen(Conext(still))
    conext.registers |= {0x0802: 0xFFFF, 0x17FB: 0x7FFF}
    await rig.attach("conext", conext, "conext_rl")
    states = await shown(rig)
    nulls = {name: {key for key in state if state[key] is None} for name, state in states.items()}
    assert nulls == {
        "outback": {"battery_energy_discharged"},
        "conext": {"energy_total", "ac_current"},
        "gen24": {"ac_power", "ac_frequency", "temperature", "temperature_cabinet", "battery_soc"}
        | {"ac_voltage", "ac_voltage_l1", "power_limit", "battery_power_setpoint"},
    }


async def test_what_is_only_large_is_published(rig):
    await rig.attach(
        "plant", handmade("ACME", {213: {"W": -4e6, "PhVphA": 11547, "TotWhExp": 9e10}})
    )
    (flue := Unit()).put(0, [450, 500])
    (rig.folder / "map.toml").write_text(
        '[registers]\ntemperature_flue = { address = 0 }\nspeed = { address = 1, unit = "Hz" }'
    )
    await rig.attach("stove", flue, "register_map", map="map.toml")
    assert all(None not in state.values() for state in (await shown(rig)).values())


async def test_an_impossible_counter_in_the_state_file_is_dropped(rig, still):
    memory = {"driver": "sunspec", "identity": {"kind": "meter"}, "keys": ["energy_import"]}
    memory["counters"] = {"energy_import": {"value": 10**17, "time": 1.7e9, "exact": True}}
    (rig.folder / "state").mkdir()
    (rig.folder / "state/state.json").write_text(
        json.dumps({"version": 1, "devices": {"m": memory}})
    )
    await rig.attach("m", Meter(still))
    await rig.start()
    assert (await rig.state("m", since=0))["energy_import"] == 5_432_100


async def test_invert_exchanges_day_counters_too(rig):
    (unit := Unit()).put(0, [5, 900])
    (rig.folder / "map.toml").write_text(
        'kind = "meter"\n[registers]\n'
        "energy_import_today = { address = 0 }\nenergy_export_today = { address = 1 }"
    )
    await rig.attach("m", unit, "register_map", map="map.toml", invert=True)
    state = (await shown(rig))["m"]
    assert (state["energy_import_today"], state["energy_export_today"]) == (900, 5)


@pytest.mark.parametrize("has_run_before", [False, True])
async def test_invert_turns_a_meter_round_at_once(rig, still, has_run_before):
    still.fixed_load = -1900
    await rig.attach("m", Meter(still))
    await rig.start_broker()
    if has_run_before:
        await rig.start()
        await rig.state("m", ac_power=-1900, energy_import=5_432_100)
        await rig.stop()
    rig.tables["devices.m"]["invert"] = True
    await rig.start()
    state = await rig.state("m", ac_power=1900, ac_power_l1=633.3)
    assert (state["energy_import"], state["energy_export"]) == (8_765_400, 5_432_100)
