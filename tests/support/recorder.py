"""Run by Home Assistant's own Python: recorder.py FOLDER PORT

It keeps its database in FOLDER, and runs the automations in its automations.json, if there is one.
It answers each line on its input with a line of JSON. The lines are `states`; `set ENTITY STATE`;
`trigger`, which runs each automation whose conditions hold; `complaints`, for what was logged;
`notifications`; and `sums`, which has the recorder compile its statistics and can be asked once.
"""

import asyncio
import json
import logging
import sys
from datetime import timedelta
from pathlib import Path
from types import MappingProxyType

from homeassistant import bootstrap, config_entries, core, core_config, loader
from homeassistant.components.recorder import get_instance, statistics
from homeassistant.components.recorder.tasks import StatisticsTask
from homeassistant.helpers import recorder
from homeassistant.setup import async_setup_component
from homeassistant.util import dt

PERIOD = timedelta(minutes=5)


async def start(folder, port):
    Path(folder, "configuration.yaml").write_text("{}")
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await loader.async_get_custom_components(hass)
    await bootstrap.async_load_base_functionality(hass)
    await core_config.async_process_ha_core_config(hass, {"time_zone": "UTC"})
    for unwanted in ("http", "file_upload"):  # they would open a port
        hass.config.components.add(unwanted)
    recorder.async_initialize_recorder(hass)
    settings = {"recorder": {"commit_interval": 0}}
    for name in ("homeassistant", "persistent_notification", "recorder", "sensor"):
        assert await async_setup_component(hass, name, settings)
    if hass.config_entries.async_entries("mqtt"):
        await async_setup_component(hass, "mqtt", {})
    else:
        entry = config_entries.ConfigEntry(
            domain="mqtt",
            data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
            title="test",
            source="user",
            version=1,
            minor_version=2,
            unique_id=None,
            options={},
            discovery_keys=MappingProxyType({}),
            subentries_data=None,
        )
        await hass.config_entries.async_add(entry)
    if (automations := Path(folder, "automations.json")).exists():
        settings = {"automation": json.loads(automations.read_text())}
        assert await async_setup_component(hass, "automation", settings)
    await hass.async_start()
    return hass


async def sums(hass):
    instance, now = get_instance(hass), dt.utcnow()
    current = now.replace(minute=now.minute - now.minute % 5, second=0, microsecond=0)
    await instance.async_block_till_done()
    for period in (current - PERIOD, current):
        instance.queue_task(StatisticsTask(period, False))
    await instance.async_block_till_done()
    rows = await instance.async_add_executor_job(
        statistics.statistics_during_period,
        hass,
        now - 9 * PERIOD,
        None,
        None,
        "5minute",
        None,
        {"sum"},
    )
    return {name: periods[-1].get("sum") for name, periods in rows.items()}


class Complaints(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.messages = []

    def emit(self, record):
        self.messages.append(record.getMessage())


async def answer(hass, complaints, question, *arguments):
    if question == "sums":
        return await sums(hass)
    if question == "complaints":
        return complaints.messages
    if question == "notifications":
        return [each["message"] for each in hass.data.get("persistent_notification", {}).values()]
    if question == "set":
        hass.states.async_set(*arguments)
    if question == "trigger":
        call = {"entity_id": "all", "skip_condition": False}
        await hass.services.async_call("automation", "trigger", call, blocking=True)
    return {each.entity_id: each.state for each in hass.states.async_all()}


async def main(folder, port):
    logging.basicConfig(level=logging.WARNING)
    logging.getLogger().addHandler(complaints := Complaints())
    hass = await start(folder, int(port))
    while question := (await asyncio.to_thread(sys.stdin.readline)).strip():
        print(json.dumps(await answer(hass, complaints, *question.split())), flush=True)
    await hass.async_stop()


asyncio.run(main(*sys.argv[1:]))
