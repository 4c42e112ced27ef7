"""The README's picture: the real page, after the real daemon has polled a simulated week."""

import asyncio
import itertools
import math
import os
import random
import sys
import tempfile
import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import looptime
import pytest
from playwright.sync_api import sync_playwright

from sunwire.service import logs
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from tests.support.broker import free_port
from tests.support.page import CHROMIUM
from tests.support.world import DAY, World

SUNSHINE = (0.8, 0.55, 0.85, 0.3, 0.45, 0.75, 0.7, 0.62)  # of each day
KITCHEN_HOURS = ((7, 7.3), (12, 12.6), (18.5, 19.5))
BEGINS_AT, ENDS_AT = 0.1, 18.8  # hours of the first day and of the last
HEIGHT = 868
SCREENS = {1040: "light", 380: "dark"}  # by their widths


async def weather(plant):
    chance, clearness = random.Random(1), 1
    for minute in itertools.count(round(60 * BEGINS_AT)):
        day, hour = minute // 1440, minute % 1440 / 60
        clearness = min(max(clearness + chance.gauss(0.006, 0.03), 0.3), 1)
        height = math.sin(math.pi * (hour - 5.5) / 15) if 5.5 < hour < 20.5 else 0
        is_cooking = any(start < hour < end for start, end in KITCHEN_HOURS)
        plant.advance()
        plant.fixed_sun = height**2 * clearness * SUNSHINE[day]
        plant.fixed_load = 450 + chance.randrange(120) + 1900 * is_cooking
        await asyncio.sleep(60)


def photograph(url, path):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        images = ""
        for width, scheme in SCREENS.items():
            size = {"width": width, "height": HEIGHT}
            page = browser.new_page(viewport=size, color_scheme=scheme)
            page.goto(url)
            page.wait_for_selector(".plot")
            images += f'<img src="data:image/png;base64,{b64encode(page.screenshot()).decode()}">'
        page = browser.new_page(viewport={"width": sum(SCREENS), "height": HEIGHT})
        page.set_content(f'<body style="margin: 0; display: flex">{images}')
        page.screenshot(path=path)


async def main(folder, patch, path):
    world = await World(folder, patch).open()
    world.turn_clock((BEGINS_AT - 12) * 3600)
    await world.attach("inverter", Gen24(world.plant), interval=30)
    await world.attach("meter", Meter(world.plant), interval=30)
    world.tables["devices.inverter"]["name"] = "Roof"
    world.tables["devices.meter"]["name"] = "Meter"
    address = f"127.0.0.1:{free_port()}"
    world.tables |= {"site": {"grid_meter": "meter"}, "http": {"listen": address, "setup": True}}
    changing = asyncio.create_task(weather(world.plant))
    await world.start((len(SUNSHINE) - 1) * DAY + (ENDS_AT - BEGINS_AT) * 3600)
    with ThreadPoolExecutor() as threads:
        taken = threads.submit(photograph, f"http://{address}/", path)
        while not taken.done():  # The browser needs virtual time to keep the real pace.
            time.sleep(0.005)
            await asyncio.sleep(0.005)
        taken.result()
    changing.cancel()
    await world.close()


if __name__ == "__main__":
    logs.set_up("warning")
    loop = looptime.patch_event_loop(asyncio.new_event_loop(), noop_cycles=0)
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        loop.run_until_complete(main(Path(scratch), patch, sys.argv[1]))
