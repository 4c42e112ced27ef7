"""The owner's ways through set-up, in Chromium. Each screen is inspected on the way."""

import json
import re
import time
import tomllib

import aiohttp
import pytest
from aiohttp import web
from playwright.async_api import expect

from sunwire.setup import password
from sunwire.simulator.catalog import CATALOG, Style
from sunwire.simulator.fronius import Gen24
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import TcpBus
from tests.support.broker import free_port, until
from tests.support.page import HTML_NAME, PASSWORD, card, inspect, open_page, press

pytestmark = pytest.mark.slow


@pytest.fixture
async def proxy():
    """It passes on what is below /solar/, as a reverse proxy does."""
    runners = []

    async def start(target):
        async def pass_on(request):
            url = f"{target}{request.match_info['rest']}?{request.query_string}"
            options = {"headers": request.headers, "data": await request.read() or None}
            async with aiohttp.request(request.method, url, **options) as reply:
                kind = {"Content-Type": reply.headers["Content-Type"]}
                return web.Response(body=await reply.read(), status=reply.status, headers=kind)

        app, port = web.Application(), free_port()
        app.router.add_route("*", "/solar/{rest:.*}", pass_on)
        runners.append(runner := web.AppRunner(app, shutdown_timeout=0.1))
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", port).start()
        return f"http://127.0.0.1:{port}/solar/"

    yield start
    for runner in runners:
        await runner.cleanup()


async def with_setup(rig):
    password.store(rig.path, PASSWORD)
    return await open_page(rig, setup=True)


async def logged_in(rig, page, screen):
    await page.goto(f"{await with_setup(rig)}#/{screen}")
    await page.get_by_label("Password").fill(PASSWORD)
    await press(page, "Log in")


async def open_screen(page, link):
    async with page.expect_response("**/api/settings"):
        await link.click()


async def tab_to(page, target):
    await expect(target).to_be_visible()
    for _ in range(30):
        if await target.evaluate("it => it === document.activeElement"):
            return
        await page.keyboard.press("Tab")
    pytest.fail(f"the Tab key does not reach {target}")


async def by_keyboard(page, role, name):
    await tab_to(page, page.get_by_role(role, name=name).first)
    await page.keyboard.press("Enter")


async def type_into(page, label, text):
    await tab_to(page, page.get_by_label(label))
    await page.keyboard.press("Control+a")
    await page.keyboard.type(text)


async def test_a_newcomer_gets_to_live_values_by_keyboard_under_a_prefix(rig, still, page, proxy):
    wire = await rig.serve(TcpBus({1: Gen24(still), 200: Meter(still)}))
    rig.tables["mqtt"]["port"] = free_port()
    url = await proxy(await with_setup(rig))
    await page.goto(url)
    await expect(page.get_by_role("heading", level=1)).to_have_text("Welcome to sunwire")
    await inspect(page, "welcome")
    await by_keyboard(page, "link", "Find my devices")
    await type_into(page, "Password", "a wrong one\n")
    await expect(page.get_by_label("Password")).to_have_accessible_description(
        re.compile("not the")
    )
    await inspect(page, "login")
    await type_into(page, "Password", f"{PASSWORD}\n")

    await type_into(page, "Address, network", f"127.0.0.1:{free_port()}\n")
    await expect(page.get_by_role("alert")).to_contain_text("refused the connection")
    await inspect(page, "nothing-found")
    await type_into(page, "Address, network", f"127.0.0.1:{wire.port}\n")
    await expect(page.get_by_role("button", name="Add all")).to_be_visible()
    await inspect(page, "finds")
    await by_keyboard(page, "link", "Values")
    await expect(card(page, "Its values now")).to_contain_text("Battery5.00 kW charging")
    assert "devices" not in tomllib.loads(rig.path.read_text())
    await type_into(page, "Id", "my roof\n")
    await expect(page.get_by_label("Id")).to_have_accessible_description(re.compile("letters"))
    await expect(page.get_by_label("Id")).to_be_focused()
    await inspect(page, "find")
    await type_into(page, "Id", "roof\n")
    await by_keyboard(page, "button", "Add it")
    await expect(page.locator(".flow")).to_contain_text(re.compile("Grid.*exporting"))

    await by_keyboard(page, "link", "Set the broker")
    await by_keyboard(page, "button", "Test")
    await expect(page.get_by_label("Address")).to_have_accessible_description(
        re.compile("cannot be")
    )
    await inspect(page, "broker")
    await type_into(page, "Port", f"{rig.broker.port}\n")
    await rig.state("site", battery_power=-5000, since=0)
    await by_keyboard(page, "link", "Now")
    await expect(page.get_by_role("heading", level=1)).to_have_text("All is well")
    assert all(each.startswith((url, "data:")) for each in page.requests)


async def test_an_owner_controls_the_plant(rig, still, page):
    await rig.attach("roof", roof := Gen24(still), name=HTML_NAME, interval=0.5)
    await rig.attach("meter", Meter(still), interval=0.5)
    rig.tables["site"] = {"grid_meter": "meter"}
    await logged_in(rig, page, "control")
    await press(page, "Allow")
    command = card(page, "Give a command")
    await command.get_by_label("Power in W").fill("2.000")
    await press(command, "Send")
    await expect(command.get_by_label("Power in W")).to_have_attribute("aria-invalid", "true")
    assert not roof.writes
    await command.get_by_label("Power in W").fill("2000")
    await command.get_by_label("Stop at this level").fill("80")
    await press(command, "Send")
    await rig.state("roof", battery_power_setpoint=-2000)
    await expect(card(page, "Running now")).to_contain_text(
        "Charge the battery to 80 % with 2.00 kW"
    )

    await press(page, "Add an entry")
    await page.get_by_label("What").select_option("Set the battery reserve")
    await page.get_by_label("Battery reserve in %").fill("30")
    await page.get_by_label("To", exact=True).fill("05:30")
    await page.get_by_label("Sun").uncheck()
    await inspect(page, "entry")
    await press(page, "Save")
    await press(card(page, "Schedule"), "Turn off")
    await rig.state("schedule", night_enabled=False, since=0)
    await press(page, "night")
    await page.get_by_label("From").fill("01:00")
    await press(page, "Save")
    await expect(card(page, "Schedule")).to_contain_text("01:00 to 05:30, Mon")
    assert tomllib.loads(rig.path.read_text())["schedule"]["night"] == {
        "device": "roof",
        "from": "01:00",
        "to": "05:30",
        "days": ["mon", "tue", "wed", "thu", "fri", "sat"],
        "set": {"battery_min_soc": 30},
    }

    limit = card(page, "Export limit")
    await press(limit, "Start limiting")
    await expect(limit).to_contain_text("Fill this in")
    await limit.get_by_label("Export at most").fill("600")
    await press(limit, "Start limiting")
    await expect(limit).to_contain_text("In force: 600 W")
    await rig.command("site", "export_limit", 3000, 900)
    await expect(limit).to_contain_text("In force: 3000 W")
    await expect(limit).not_to_contain_text("has set the limit")
    await rig.command("site", "export_limit", 4000)
    await expect(limit).to_contain_text("has set the limit to 4000 W")
    await inspect(page, "control")
    await press(limit, "Go back to 600 W")
    await rig.state("site", export_limit=600)
    await rig.command("site", "export_limit", 4000)
    await expect(limit).to_contain_text("In force: 4000 W")
    await limit.get_by_label("Export at most").fill("600.0")
    await press(limit, "Save")
    await expect(limit).to_contain_text("In force: 600 W")
    await press(page, "End")
    await rig.state("roof", battery_mode="auto")
    await press(limit, "Remove")
    await press(limit, "Yes, remove")
    await until(lambda: "export_limit" not in rig.path.read_text())
    assert (await page.title(), await page.locator("img").count()) == ("sunwire", 0)


async def test_an_entry_keeps_what_its_form_does_not_edit(rig, still, page):
    await rig.attach("roof", Gen24(still), access="control", interval=0.5)
    rig.tables["schedule.night"] = {"device": "roof", "from": "2:00", "to": "2:01", "until_soc": 80}
    rig.tables["schedule.night.set"] = {"power_limit": 50, "Battery_Power_Setpoint": -3000}
    await logged_in(rig, page, "control")
    await expect(card(page, "Give a command")).to_be_visible()
    rig.path.write_text(rig.path.read_text().replace("until_soc = 80", "until_soc = 800"))
    await page.reload()
    await press(page, "night")
    await expect(page.get_by_label("Stop at this level")).to_have_value("800")
    await page.get_by_label("Stop at this level").fill("40")
    await page.get_by_label("Power in W").fill("1000")
    await press(page, "Save")
    await expect(card(page, "Schedule")).to_contain_text("to 40 % with 1.00 kW")
    entry = tomllib.loads(rig.path.read_text())["schedule"]["night"]
    assert (entry["from"], entry["set"]) == (
        "2:00",
        {"power_limit": 50, "Battery_Power_Setpoint": -1000},
    )


async def test_edits_by_hand_show_and_leave_a_way_to_end_a_command(rig, still, page):
    await rig.attach("roof", Gen24(still), access="installer", interval=0.5)
    await logged_in(rig, page, "tools")
    await expect(card(page, "Backup")).to_be_visible()
    entry = 'from = "2:00"\nto = "2:01"\nuntil_soc = 80\nset.power_limit = 100\n'
    rig.path.write_text(f"{rig.path.read_text()}[schedule.night]\n{entry}")
    await press(page, "Control")
    await press(page, "night")
    await page.get_by_label("Device", exact=True).select_option("roof")
    await expect(page.get_by_label("Stop at this level")).to_have_value("80")
    await inspect(page, "stray-level")
    await page.get_by_label("Stop at this level").clear()
    await press(page, "Save")
    await expect(card(page, "Schedule")).to_contain_text("roof: Power limit 100 %")
    assert "until_soc" not in rig.path.read_text()
    await press(page, "Only read")
    await expect(card(page, "Allow control")).to_contain_text("loses its installer access")
    await inspect(page, "installer")

    await rig.command("roof", "battery_mode", "hold")
    rig.path.write_text(rig.path.read_text() + "[oops\n")
    await page.reload()
    await expect(card(page, "Running now")).to_contain_text("Hold the battery")
    await inspect(page, "broken-control")
    await press(page, "End")
    await rig.state("roof", battery_mode="auto")


async def test_nothing_is_sent_but_what_was_meant(rig, still, page):
    await rig.attach("roof", roof := Gen24(still), access="control", interval=0.5)
    goodwe = CATALOG["goodwe-et"](still, Style())
    rig.add("barn", await rig.serve(goodwe.bus), **goodwe.devices["goodwe"] | {"interval": 0.5})
    await logged_in(rig, page, "control")
    await press(page, "Allow")
    command = card(page, "Give a command")
    await expect(command.get_by_label("Device")).to_contain_text("barn")

    # The device that was chosen loses its access, and no other takes its place.
    await command.get_by_label("Device").select_option("barn")
    await command.get_by_label("Power in W").fill("2000")
    await page.get_by_role("button", name="Only read").last.click()
    await expect(command.get_by_label("Device")).to_contain_text("Choose")
    await press(command, "Send")
    await expect(command).to_contain_text("Choose one")
    assert not roof.writes

    # After the first tap of a double one, the next command's button is in the same place.
    for control in ("power_limit", "battery_min_soc"):
        await rig.command("roof", control, 50, 900)
    ends = page.get_by_role("button", name="End", exact=True)
    await expect(ends).to_have_count(2)
    await ends.first.scroll_into_view_if_needed()
    box, devtools = await ends.first.bounding_box(), await page.context.new_cdp_session(page)
    tap = {"x": box["x"] + 20, "y": box["y"] + 20, "button": "left", "clickCount": 1}
    for at in (now := time.time(), now + 0.3):
        for kind in ("mousePressed", "mouseReleased"):
            await devtools.send("Input.dispatchMouseEvent", tap | {"type": kind, "timestamp": at})
        await expect(ends).to_have_count(1)
    await press(page, "Now")
    await expect(card(page, "Commands")).to_be_visible()
    assert sum(each.endswith("commands/end") for each in page.requests) == 1


async def test_commands_are_tried_only_after_their_plan_is_agreed_to(rig, still, page):
    await rig.attach("roof", roof := Gen24(still), access="control", name=HTML_NAME, interval=0.2)

    async def watch_briefly(route):
        wanted = route.request.post_data_json
        await route.continue_(post_data=wanted and wanted | {"seconds": 1})

    await page.route("**/api/verify", watch_briefly)
    await logged_in(rig, page, "tools")
    check = card(page, "Check the plant")
    await check.get_by_label("Also try the commands").check()
    await press(check, "Start")
    await expect(check.get_by_role("listitem").first).to_be_visible()
    await inspect(page, "plan")
    assert not roof.writes
    await press(check, "Go ahead")
    await until(lambda: roof.writes)
    await expect(check).to_contain_text("trying the commands")
    await inspect(page, "trying")
    await press(check, "Stop")
    await expect(check).to_contain_text(re.compile(r"After \d+ s"))
    assert roof.source.limit == 100
    await check.get_by_text(re.compile(r"Right: \d")).click()
    await inspect(page, "tried")


async def test_an_owner_looks_after_the_settings(rig, still, page):
    await rig.attach("roof", Gen24(still), interval=0.2)
    wire = await rig.serve(TcpBus({1: Meter(still)}))
    await logged_in(rig, page, "setup/by-hand")
    await page.get_by_label("Address").fill(f"127.0.0.1:{wire.port}")
    await page.get_by_label("Id", exact=True).fill("meter")
    await press(page, "Show values")
    await expect(page.locator(".preview")).to_contain_text("Smart Meter")
    await inspect(page, "by-hand")
    await press(page, "Add")
    await expect(page.locator(".flow")).to_be_visible()
    await press(page, "Set up")
    await expect(page.get_by_label("The meter at")).to_have_value("meter")
    await page.get_by_label("Swap import and export").check()
    await press(page, "Save")
    await expect(card(page, "Grid meter")).to_contain_text(re.compile("kW importing"))
    await inspect(page, "setup")

    await press(page, "Tools")
    async with page.expect_download() as download:
        await press(page, "Download a backup")
    await (await download.value).save_as(backup := rig.folder / "backup.json")
    assert "[devices.meter]" in json.loads(backup.read_text())["configuration"]
    await press(page, "Start")
    await expect(page.get_by_role("progressbar")).to_be_visible()
    await expect(card(page, "Check the plant")).to_contain_text(re.compile(r"[2-9] of 120 s"))
    await press(page, "Stop")
    await expect(card(page, "Check the plant")).to_contain_text(re.compile(r"After \d+ s"))
    await inspect(page, "tools")
    await press(page, "Show the log")
    await expect(page.locator(".log")).to_contain_text("the page has saved the configuration")
    await inspect(page, "log")

    # An edit by hand is not saved over, and what was typed is not lost for that.
    await open_screen(page, page.get_by_role("link", name="Set up"))
    await open_screen(page, page.get_by_role("link", name="roof"))
    await page.get_by_label("Name").fill("South")
    rig.path.write_text(rig.path.read_text() + "# by hand\n")
    await press(page, "Save")
    await expect(page.get_by_role("alert")).to_contain_text("changed elsewhere")
    async with page.expect_response("**/api/settings"):
        await press(page, "Load it again")
    await press(page, "Remove")
    await inspect(page, "settings")
    await press(page, "No, keep it")
    await press(page, "Save")
    await expect(page.get_by_role("heading", level=1)).to_have_text("South")
    assert rig.path.read_text().endswith("# by hand\n")
    await press(page, "Remove")
    await press(page, "Yes, remove")
    await expect(card(page, "Devices").get_by_role("listitem")).to_have_count(1)

    # A file that is broken beyond the forms gives way to the backup.
    rig.path.write_text(rig.path.read_text() + "[oops\n")
    await page.reload()
    await expect(page.get_by_role("alert")).to_contain_text(re.compile(r"has a mistake.*Line \d+"))
    await inspect(page, "broken")
    await press(page, "restore a backup")
    await page.get_by_label("Restore a backup").set_input_files(backup)
    await press(page, "Restore")
    await expect(card(page, "Backup")).to_contain_text("It is restored")
    assert [*rig.daemon.config.devices] == ["roof", "meter"]
    await press(page, "Set up")
    await press(page, "Log out")
    await expect(page.get_by_role("heading", level=1)).to_have_text("Log in")
