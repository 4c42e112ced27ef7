"""The state files that 0.3.0 wrote, in format 3, still mean what they meant.

Its daemon wrote them against the simulators, and only the boot id and the configuration's path were
replaced.
"""

import asyncio
import json
import time
from pathlib import Path

import pytest

from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from tests.support.hybrids import (
    DEYE,
    GOODWE,
    HUAWEI,
    MODE,
    SETPOINT,
    SOLIS,
    SUNGROW,
    attach,
    take_writes,
)
from tests.support.virtual import on_virtual_time

pytestmark = on_virtual_time

STOPPED_AT, CRASHED_AT = 1_811_854_820, 1_811_851_242
DISCHARGE_LIMIT = 33047  # in steps of 10 W


def restore(world, file, at):
    world.turn_clock(at - time.time())
    world.state_dir.mkdir()
    world.restore_files({"state.json": Path(__file__).with_name(file).read_bytes()})


async def test_counters_go_on_and_the_owners_limit_is_put_back(world):
    """A Sungrow was on `charge_only` for ten minutes, and the site had counted 9,000 Wh of sun."""
    restore(world, "state-3.json", STOPPED_AT)
    hybrid = await attach(world, SUNGROW, name="hybrid")
    hybrid.registers[DISCHARGE_LIMIT] = 1
    hybrid.source.energy += 9000
    await world.attach("meter", Meter(world.plant))
    world.tables["site"] = {"grid_meter": "meter"}
    await world.start(30)
    assert world.state("hybrid")["battery_mode"] == "charge_only"
    assert 9000 <= world.state("site")["pv_energy"] <= 9200
    await asyncio.sleep(600)
    assert hybrid.registers[DISCHARGE_LIMIT] == 540


async def crashed_plant(world, seconds_later=0):
    """The units as they were at the crash. Each timed command had ten minutes left.

    | Device  | The owner had                  | And then sent                            |
    |---------|--------------------------------|------------------------------------------|
    | huawei  | A discharge limit of 4,500 W   | A timed `charge_only`                    |
    | deye    | A discharge limit of 85 A      | An untimed `charge_only`                 |
    | goodwe  | A feed-in limit that is off    | An untimed -1,500 W, and a timed 500 W   |
    | sungrow | Mode 4, and an old read-back   | A timed -2,000 W                         |
    | solis   | An untimed -3,000 W            | A timed 500 W                            |
    | gen24   | A reserve of 25 %              | A timed 60 %                             |
    """
    restore(world, "state-3-crashed.json", CRASHED_AT + seconds_later)
    makes = {"huawei": HUAWEI, "deye": DEYE, "goodwe": GOODWE, "sungrow": SUNGROW, "solis": SOLIS}
    units = {name: await attach(world, make, name=name) for name, make in makes.items()}
    units["huawei"].registers[47078] = 0
    units["deye"].registers[211] = 0
    units["goodwe"].registers |= {47509: 1, 47510: 500, 47511: 11, 47512: 1500}
    units["sungrow"].registers |= {13049: 2, 13050: 0xAA, 13051: 2000}
    units["solis"].registers |= {43135: 2, 43129: 50, 43136: 300}
    gen24 = await world.attach("gen24", Gen24(world.plant), access="control")
    gen24.write(gen24.slots[124]["MinRsvPct"].address, [6000])
    return units | {"gen24": gen24}


@pytest.mark.parametrize("seconds_later", [0, 3600], ids=["running", "overdue"])
async def test_each_timed_command_of_a_crash_is_put_back(world, seconds_later):
    units = await crashed_plant(world, seconds_later)
    await world.start(30)
    if not seconds_later:
        assert units["huawei"].registers[47078] == 0
        assert units["sungrow"].registers[13049] == 2
        assert world.on("goodwe/claims")[-1]["feed_in_limit"]["value"] == 500
        await asyncio.sleep(600)
        assert world.state("solis")[SETPOINT] == -3000
    assert units["huawei"].registers[47078] == 4500
    assert [units["goodwe"].registers[at] for at in range(47509, 47513)] == [0, 4321, 11, 1500]
    assert [units["sungrow"].registers[at] for at in (13049, 13050)] == [4, 0xCC]
    assert world.state("gen24")["battery_min_soc"] == 25


async def test_the_untimed_commands_of_a_crash_stand(world):
    units = await crashed_plant(world)
    await world.start(30)
    assert take_writes(units["deye"]) == []
    assert (await world.command("deye", MODE, "auto"))["status"] == "ok"
    assert take_writes(units["deye"]) == [(211, 85)]
    await world.command("goodwe", MODE, "hold", 20)
    await asyncio.sleep(30)
    assert world.state("goodwe")[SETPOINT] == -1500


async def test_a_forced_charge_that_0_3_0_had_merely_found_is_not_returned_to(world):
    units = await crashed_plant(world, 3600)
    file = json.loads(world.copy_files()["state.json"])
    [claim] = file["devices"]["sungrow"]["unit"]["groups"]["battery"]["claims"]
    claim["then"] = [SETPOINT, -4000, None]
    world.restore_files({"state.json": json.dumps(file).encode()})
    await world.start(30)
    assert units["sungrow"].registers[13049] == 0


async def test_a_mode_that_0_3_0_had_merely_found_is_no_command(world):
    """That version noted the mode to which it had returned among the values that were asked."""
    units = await crashed_plant(world, 3600)
    file = json.loads(world.copy_files()["state.json"])
    file["devices"]["goodwe"]["unit"]["asked"] = {MODE: "custom"}
    world.restore_files({"state.json": json.dumps(file).encode()})
    units["goodwe"].registers[47511] = 4
    await world.start(30)
    await world.command("goodwe", SETPOINT, -3000, 60)
    await asyncio.sleep(120)
    await world.stop()
    assert await world.put_back() == []
    assert [units["goodwe"].registers[at] for at in (47511, 47512)] == [4, 1500]
