"""The daemon's page, as a browser uses it and as its script does."""

import asyncio
import contextlib
import os
import shutil
from types import SimpleNamespace

import aiohttp
import pytest
from playwright.async_api import async_playwright, expect

from sunwire.setup import password
from tests.support.broker import PATIENCE, free_port, is_listening, until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HTML_NAME = '<img src=x onerror="document.title=1">"\\'
PASSWORD = "correct horse"
PHONE, DESKTOP = {"width": 360, "height": 740}, {"width": 1280, "height": 800}
# With a folder in this variable, each screen that a test inspects is saved there as a picture.
PICTURES = os.environ.get("SUNWIRE_PICTURES")

expect.set_options(timeout=PATIENCE * 1000)

# It returns what is cut off, has no name, or has less contrast than WCAG's 4.5 to 1.
_FLAWS = """() => {
  const channels = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const linear = (part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4);
  const luminance = (colour) => {
    const [red, green, blue] = channels(colour).map((part) => linear(part / 255));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
  };
  const background = (element) => {
    const colour = getComputedStyle(element).backgroundColor;
    return channels(colour)[3] === 0 ? background(element.parentElement) : colour;
  };
  const flaws = [];
  for (const element of document.querySelectorAll("#page *:not(option, svg *)")) {
    if (!element.checkVisibility()) continue;
    const box = element.getBoundingClientRect();
    const text = element.textContent.trim().slice(0, 40);
    const hasText = [...element.childNodes].some((node) => node.data?.trim());
    const overflows = hasText && element.scrollWidth > element.clientWidth + 1;
    if (box.left < 0 || box.right > innerWidth || overflows) flaws.push(`cut off: ${text}`);
    const name = text || element.ariaLabel || element.labels?.length;
    if (element.matches("a, button, input, select") && !name) flaws.push(element.outerHTML);
    if (!hasText || element.closest(".stale, .lost, [aria-disabled]")) continue;
    const both = [getComputedStyle(element).color, background(element)].map(luminance);
    if ((Math.max(...both) + 0.05) / (Math.min(...both) + 0.05) < 4.5) flaws.push(`faint: ${text}`);
  }
  return flaws;
}"""


async def open_page(rig, *, broker=True, **keys):
    """Starts the daemon with a page, and returns its address."""
    port = free_port()
    rig.tables["http"] = {"listen": f"127.0.0.1:{port}"} | keys
    await rig.start(broker=broker)
    await until(lambda: is_listening(port))
    return f"http://127.0.0.1:{port}/"


class Owner:
    """Sends set-up the requests that the page's script would."""

    def __init__(self, rig):
        self.rig = rig
        self.url = self.token = None
        self.heard = ""  # All that the daemon has ever answered.
        self._session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True))

    async def start(self, *, broker=True, **keys):
        await self.visit(await open_page(self.rig, broker=broker, setup=True, **keys))

    async def visit(self, url):
        self.url = url
        password.store(self.rig.path, PASSWORD)
        self.token = (await self.post("login", password=PASSWORD))["token"]

    async def close(self):
        await self._session.close()

    async def send(self, method, path, headers=(), **body):
        own = {"Origin": self.url.rstrip("/"), "X-Sunwire-Session": self.token} | dict(headers)
        headers = {name: value for name, value in own.items() if value is not None}
        async with self._session.request(method, self.url + path, headers=headers, **body) as reply:
            self.heard += await reply.text()
            content = await reply.json()
        problems = content["problems"] if reply.status != 200 else []
        by_place = {each["where"]: each["text"] for each in problems}
        return SimpleNamespace(status=reply.status, content=content, problems=by_place)

    async def get(self, path):
        reply = await self.send("GET", path if path.startswith("page/") else f"api/{path}")
        assert reply.status == 200, reply
        return reply.content

    async def post(self, path, /, **content):
        reply = await self.send("POST", f"api/{path}", json=content)
        assert reply.status == 200, reply
        return reply.content

    async def refused(self, path, /, **content):
        """The problems, by their places."""
        reply = await self.send("POST", f"api/{path}", json=content)
        assert reply.status == 400, reply
        return reply.problems

    async def save(self, edit, **content):
        return await self.post("settings", **await self._saving(edit, content))

    async def cannot_save(self, edit, **content):
        before = self.rig.path.read_bytes()
        problems = await self.refused("settings", **await self._saving(edit, content))
        assert self.rig.path.read_bytes() == before
        return problems

    async def restore(self, **body):
        revision = (await self.get("settings"))["revision"]
        return await self.send("POST", f"api/restore?revision={revision}", **body)

    async def wait(self, path, condition):
        async with asyncio.timeout(2 * PATIENCE):
            while not condition(found := await self.get(path)):
                await asyncio.sleep(0.05)
        return found

    async def scan(self, target, **more):
        await self.post("scan", target=target, **more)
        return await self.wait("scan", lambda scan: not scan["is_running"])

    async def _saving(self, edit, content):
        revision = (await self.get("settings"))["revision"]
        return {"revision": revision, "change": {"edit": edit} | content}


@contextlib.asynccontextmanager
async def browsing():
    """A phone's page. It must raise no error, and ask nothing of another machine."""
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM)
        page = await browser.new_page(viewport=PHONE, has_touch=True)
        page.set_default_timeout(PATIENCE * 1000)
        page.requests, errors = [], []
        page.on("request", lambda request: page.requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error.stack))
        yield page
        await browser.close()
    assert errors == []
    assert all(each.startswith(("http://127.0.0.1:", "data:", "blob:")) for each in page.requests)


async def inspect(page, name):
    """Checks the screen at a desktop's width and a phone's, dark and light."""
    backgrounds = set()
    for size in (DESKTOP, PHONE):
        await page.set_viewport_size(size)
        for scheme in ("dark", "light"):
            await page.emulate_media(color_scheme=scheme)
            assert await page.evaluate(_FLAWS) == [], (name, size, scheme)
            backgrounds.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"))
            if PICTURES:
                path = f"{PICTURES}/{size['width']}-{scheme}-{name}.png"
                await page.screenshot(path=path, full_page=True)
    assert len(backgrounds) == 2


def card(page, title):
    return page.get_by_role("region", name=title)


async def press(within, name):
    """A button or a link."""
    both = (within.get_by_role(role, name=name, exact=True) for role in ("button", "link"))
    target = next(both).or_(next(both))
    # A tap elsewhere keeps this one from being taken for the second of a double tap.
    await target.page.dispatch_event("body", "click", {"detail": 1, "clientX": -99})
    await target.click()
