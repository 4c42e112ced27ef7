"""What a real Home Assistant books, and how many rows it has to write."""

import asyncio
import json
import random
from collections import Counter
from itertools import pairwise

import pytest

from sunwire.config.model import SiteConfig, SiteTable
from sunwire.mqtt.discovery import Discovery
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter, SensorCard
from sunwire.simulator.modbus import TcpBus, Unit
from sunwire.simulator.plant import Plant
from tests.support.clock import skip_ahead
from tests.support.home_assistant import Recorder, probe
from tests.support.virtual import MemoryPort, now, on_virtual_time


async def skip_minutes_until_believed(rig, energy):
    """The same unit has to hold a new level for a quarter of an hour."""
    for _ in range(60):
        state = await rig.state("roof")
        if state["energy_total"] == energy:
            return
        skip_ahead(60)
    pytest.fail(f"{energy} Wh were not believed within an hour")


@pytest.mark.slow
async def test_only_energy_that_was_made_is_booked(rig, still):
    assistant, symo = Recorder(rig), Symo(still)
    # A request that is under way when the clock skips must not time out.
    await rig.attach("roof", symo, timeout=300)
    await rig.attach("meter", Meter(still), timeout=300)
    rig.tables["site"] = {"devices": ["roof"], "grid_meter": "meter"}
    await rig.attach("other", Meter(still), timeout=300)
    await rig.start()
    await assistant.start()
    made = 0

    async def make(watt_hours=100):
        nonlocal made
        made, symo.source.energy = made + watt_hours, symo.source.energy + watt_hours
        still.imported, still.exported = still.imported + watt_hours, still.exported + watt_hours
        await assistant.shows(
            roof_energy_total=10_698_000 + made,
            other_energy_import=5_432_100 + made,
            site_pv_energy=made,
            site_energy_export=made,
        )

    async def replace(energy, serial=None):
        symo.serial, symo.source.energy = serial or symo.serial, energy
        symo.build(floats=False)
        if not serial:
            await skip_minutes_until_believed(rig, energy)
        await rig.state("roof", energy_total=energy, pv_energy=energy)  # its own reading
        await make()

    await make(0)
    await make()
    await replace(4_000_000, "used")
    await replace(19_000_000, "older")
    await replace(500)  # a reset
    await replace(7_000_000)  # a leap
    await rig.stop()
    rig.tables["devices.other"]["invert"] = rig.tables["devices.meter"]["invert"] = True
    await rig.start()
    await make()
    await assistant.stop()
    await replace_unseen(rig, symo)
    await assistant.start()
    await make()
    rig.broker.stop()
    await rig.broker.start()
    await make()
    booked = await assistant.ask("sums")
    await assistant.stop()
    keys = ("roof_energy_total", "other_energy_import", "other_energy_export", "site_pv_energy")
    assert [booked[f"sensor.{key}"] for key in keys] == [made] * 4


async def test_a_swap_removes_no_entity_in_between(rig, still):
    await rig.attach("roof", symo := Symo(still))
    await rig.start()
    await rig.state("roof", status="running")
    since, symo.serial, topic = rig.mark, "used", "homeassistant/device/sunwire_roof/config"
    symo.build(floats=False)
    await rig.mqtt.wait(topic, lambda it: it["device"]["serial_number"] == "used", since)
    assert all(len(it["components"]["energy_total"]) > 1 for it in rig.mqtt.on(topic, since))


async def replace_unseen(rig, symo):
    await rig.stop()
    symo.serial, symo.source.energy = "third", 2_000_000
    symo.build(floats=False)
    await rig.start()
    await rig.state("roof", energy_total=2_000_000)


async def test_decimals_humidity_and_wind_direction(rig, still):
    card = SensorCard(still)
    card.set(307, {"RH": 55, "WndDir": 350})
    await rig.attach("card", card)
    await rig.attach("meter", Meter(still))
    (own := Unit()).put(0, [60, 10])
    entries = 'humidity = { address = 0, unit = "%RH" }\nwind_direction = { address = 1 }'
    (rig.folder / "map.toml").write_text(f"[registers]\n{entries}")
    await rig.attach("own", own, "register_map", map="map.toml")
    rig.tables["homeassistant"] = {"prefix": "draft"}
    await rig.start()
    for name in ("card", "meter", "own"):
        config = await rig.mqtt.wait(
            f"draft/device/sunwire_{name}/config", lambda it: len(it["components"]) > 2
        )
        for component in config["components"].values():
            component["enabled_by_default"] = True
        rig.mqtt.client.publish(
            f"homeassistant/device/sunwire_{name}/config", json.dumps(config), retain=True
        )
    entities = (await probe(rig))["entities"]
    for name in ("card", "own"):
        humidity, wind = (
            entities[f"sensor.{name}_{key}"] for key in ("humidity", "wind_direction")
        )
        assert (humidity["unit"], humidity["device_class"]) == ("%", "humidity")
        assert (wind["unit"], wind["state_class"]) == ("°", "measurement_angle")
    meter = rig.mqtt.latest["draft/device/sunwire_meter/config"]["components"]
    assert [
        meter[key]["suggested_display_precision"] for key in ("ac_frequency", "power_factor")
    ] == [2, 3]


class Restless(Plant):
    """No two polls meet the same load."""

    @property
    def load(self):
        return super().load - 400 + random.Random(round(self.seconds, 1)).uniform(-20, 20)


@on_virtual_time
@pytest.mark.parametrize("has_site", [False, True])
async def test_a_gen24_with_meter_writes_under_100_000_rows_a_day(virtual, has_site):
    """Two minutes of each hour of a sunny day, at the default interval."""
    plant = Restless(clock=now)
    port = MemoryPort(TcpBus({1: (gen24 := Gen24(plant)), 200: Meter(plant)}))
    virtual.add("roof", port)
    virtual.add("meter", port, unit=200)
    if has_site:
        virtual.add_site(SiteConfig(SiteTable(grid_meter="meter")))
    for hour in range(24):
        plant.start_hour, gen24.source.battery.level = hour, 1 if 11 <= hour < 18 else 0.5
        await asyncio.sleep(120)
    rows = Counter()
    for name, commander in virtual.commanders.items():
        device = commander.device
        device.site_role = device.identity.kind if has_site and name != "site" else None
        [message] = Discovery("ha", "sunwire").messages(device, {}, {}).values()
        for key, entity in json.loads(message)["components"].items():
            values = [state.get(key) for _, state in virtual.states[name]]
            changes = sum(one != other for one, other in pairwise(values))
            rows[name, key] = 30 * changes * entity.get("enabled_by_default", True)
    assert rows["roof", "pv_energy"] > 0
    assert rows.total() < 100_000
