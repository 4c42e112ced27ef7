"""The page without set-up, in Chromium."""

import asyncio
import re
from datetime import date, datetime, timedelta

import pytest
from playwright.async_api import expect

from sunwire.config.load import load
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.plant import Plant
from sunwire.web import history_file
from sunwire.web.history_file import Minute
from tests.support.page import HTML_NAME, card, inspect, open_page, press

pytestmark = pytest.mark.slow
GROUND_FAULT = 1  # SunSpec's first event.


def tile(page, name):
    return page.locator(".devices > li").filter(has=page.get_by_role("link", name=name, exact=True))


def record_yesterday(rig):
    """From 10:00 to 14:00, with an outage at 13:00."""
    ten = datetime.combine(date.today() - timedelta(1), datetime.min.time()) + timedelta(hours=10)
    first = int(ten.timestamp() // 60)
    values = (4000, 500, -1500, -2000, 75, 16000, 2000, 0, 8000)
    minutes = [Minute(first + at, *values) for at in range(240) if not 170 < at < 190]
    history_file.add(rig.folder / "state/history.sqlite", minutes)


async def test_a_day_of_an_owner(rig, page):
    plant = Plant(clock=lambda: 0, fixed_sun=1, fixed_load=1000)
    await rig.attach("roof", Gen24(plant), name=HTML_NAME, access="control", interval=0.5)
    await rig.attach("meter", Meter(plant), interval=0.5)
    rig.tables["site"] = {"grid_meter": "meter"}
    record_yesterday(rig)
    await page.goto(await open_page(rig))
    await expect(page.get_by_role("heading", level=1)).to_have_text("All is well")
    await expect(page.locator(".flow")).to_contain_text("House1.00 kWusing")
    await expect(page.locator(".flow")).to_contain_text("Battery 60 %5.00 kWcharging")
    await expect(page.locator(".flow")).to_contain_text(re.compile(r"Grid\d\.\d\d\skWexporting"))
    assert not re.search(r"[-\u2212]\d", await page.locator("main").inner_text())
    assert (await page.title(), await page.locator("img, nav").count()) == ("sunwire", 0)
    box = await page.locator(".flow").bounding_box()
    assert box["y"] + box["height"] < page.viewport_size["height"]

    # A touch gives that time's values, and so do the arrow keys.
    await press(page, "The day before")
    day, plot = card(page, "The day"), page.get_by_role("slider")
    await expect(day).to_contain_text("YesterdayProduced16.0 kWh")
    await expect(day).to_contain_text("These are up to 13:59")
    width = (await plot.bounding_box())["width"]
    await plot.tap(position={"x": width / 2, "y": 40})
    await expect(day).to_contain_text(re.compile(r"At 1(1:5|2:0).*Battery1.50\skW charging"))
    await plot.tap(position={"x": width * 13 / 24, "y": 40})
    await expect(day).to_contain_text("Sun\u2013House\u2013")
    assert (await day.locator(".pv_power .line").get_attribute("d")).count("M") == 2
    await plot.press("End")
    await plot.press("ArrowLeft")
    await expect(plot).to_have_attribute("aria-valuetext", re.compile(r"At 13:58, Sun 4.00\skW"))
    await card(page, "The last seven days").get_by_role("button").nth(-2).tap()
    await expect(card(page, "The last seven days")).to_contain_text("Exported8.00 kWh")
    await inspect(page, "now")

    # A value that is selected can be copied, although it changes meanwhile.
    await page.locator(".place.load_power b").click(click_count=3)
    plant.fixed_load = 2000
    await expect(tile(page, "Site")).to_contain_text("House2.00 kW")
    assert (await page.evaluate("getSelection().toString()")).strip() == "1.00\u00a0kW"
    await page.get_by_role("heading", level=1).click()
    await expect(page.locator(".flow")).to_contain_text("House2.00 kW")

    # The broker's absence has a cause, and a renamed device leaves nothing behind.
    rig.broker.stop()
    await expect(page.locator(".verdict")).to_contain_text(
        "broker cannot be reached (Connection re"
    )
    rig.tables["devices.grid"] = rig.tables.pop("devices.meter")
    rig.tables["site"] = {"grid_meter": "grid"}
    await rig.daemon.reload(load(rig.write()))
    await expect(page.locator(".devices h3")).to_have_text([HTML_NAME, "grid", "Site"])

    await press(page, HTML_NAME)
    await expect(card(page, "All values")).to_contain_text("Battery power5000 W charging")
    await expect(card(page, "About")).to_contain_text("Serial number34110001")
    await inspect(page, "device")
    await rig.stop()
    await expect(page.get_by_role("alert")).to_contain_text("sunwire is not answering")
    await expect(card(page, "All values").locator(".live")).not_to_have_css("opacity", "1")


async def test_the_broken_ones_of_forty_are_on_the_first_screen(rig, still, page):
    units = [Gen24(still, serial=f"3411{number:04}") for number in range(38)]
    for number, unit in enumerate(units):
        await rig.attach(f"roof_{number}", unit, interval=60)
    goodwe = CATALOG["goodwe-et"](still, Style())
    rig.add("goodwe", await rig.serve(goodwe.bus), **goodwe.devices["goodwe"], interval=60)
    wire = await rig.attach("barn", barn := Gen24(still), access="control", interval=0.5)
    units[-1].events = GROUND_FAULT
    await page.goto(await open_page(rig))
    verdict = page.locator(".verdict.fault")
    await expect(verdict).to_contain_text(re.compile("roof_37: ground.fault", re.I))
    await expect(tile(page, "goodwe")).to_contain_text(re.compile(r"Battery.*Battery level\d+\s%"))

    # Its last values are dimmed, and the error and the command that has ended have their times.
    await rig.command("barn", "power_limit", 60, 2)
    barn.is_present = False
    await expect(verdict).to_contain_text(re.compile(r"barn: No values since \d\d:\d\d"))
    await expect(verdict).to_be_in_viewport(ratio=1)
    await expect(page.locator(".devices h3").nth(1)).to_have_text("barn")
    await expect(tile(page, "barn").locator(".brief")).not_to_have_css("opacity", "1")
    await expect(card(page, "Commands")).to_contain_text(re.compile(r"It ended at \d\d:\d\d, and"))
    await expect(page.locator(".flow")).to_contain_text("Sun\u2013not known")
    await inspect(page, "faults")
    wire.close()
    await press(verdict, "barn")
    await expect(card(page, "About")).to_contain_text(re.compile(r"Last error\d\d:\d\d: "))


async def test_all_is_well_while_the_inverter_sleeps(rig, page):
    await rig.attach("roof", roof := Symo(Plant(clock=lambda: 0, fixed_sun=0.001)))
    await page.goto(await open_page(rig))
    await rig.state("roof", since=0)
    roof.is_present = False
    await expect(page.locator(".verdict.good")).to_contain_text("1 device, 1 asleep")
    await expect(page.locator(".flow")).to_contain_text("Sun0 Wno production")


async def test_all_is_not_yet_well_while_the_broker_is_silent(rig, still, page):
    silent = await asyncio.start_server(lambda _, writer: rig.defer(writer.close), "127.0.0.1", 0)
    rig.defer(silent.close)
    rig.tables["mqtt"]["port"] = silent.sockets[0].getsockname()[1]
    await rig.attach("roof", Gen24(still))
    await page.goto(await open_page(rig, broker=False))
    await expect(tile(page, "roof")).to_contain_text("running")
    assert "broker" in await page.locator(".verdict").inner_text()


async def test_a_house_that_seems_to_give_power_is_not_shown(rig, still, page):
    Gen24(still)  # It exports, and sunwire does not know of it.
    await rig.attach("meter", Meter(still), interval=0.5)
    rig.tables["site"] = {"grid_meter": "meter"}
    await page.goto(await open_page(rig))
    await expect(page.locator(".flow")).to_contain_text(re.compile("House\u2013.*exporting"))
    await expect(tile(page, "Site")).not_to_contain_text(re.compile(r"Sun|-\d"))


async def test_the_page_and_status_show_a_command_and_the_entry_that_it_outranks(rig, still, page):
    await rig.attach("roof", Gen24(still), access="control")
    entry = {"device": "roof", "from": "00:00", "to": "24:00", "until_soc": 80}
    rig.tables |= {"schedule.night": entry, "schedule.night.set": {"battery_power_setpoint": -900}}
    rig.tables["site"] = {"grid_topic": "silent", "grid_timeout": 0.1}
    rig.tables["site.export_limit"] = {"devices": ["roof"]}
    await page.goto(await open_page(rig))
    await rig.state("roof", battery_power_setpoint=-900)
    await rig.command("roof", "battery_mode", "hold", 900)
    status = (await rig.cli("status")).out
    assert re.search(r"battery_mode +hold +owner", status) and "entries now: night" in status
    assert re.search(r"setpoint +-900 W +schedule_night \(outranked\) .* or 80 %", status)
    both = r"Hold the batterySet by you, until .*Outranked: Charge the battery to 80\s% with 900\sW"
    await expect(card(page, "Commands")).to_contain_text(re.compile(both))
    await expect(tile(page, "Schedule")).to_contain_text("Running nownight")
    await expect(page.locator(".verdict")).to_contain_text("in fallback: there is no grid reading")
