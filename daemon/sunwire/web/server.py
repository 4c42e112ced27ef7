"""The HTTP server, and the routes that need no login. All of these only read."""

import asyncio
import contextlib
import logging
import zlib
from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path

import msgspec
import structlog
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from sunwire.listening import address_text, dual_stack_socket
from sunwire.web import days, live
from sunwire.web.connections import Connections
from sunwire.web.history import History
from sunwire.web.last_hour import LastHour
from sunwire.web.metrics import Metrics
from sunwire.web.status import snapshot
from sunwire.web.view import View

_STATIC = Path(__file__).parent / "static"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_RETRY = 10  # s between two attempts to listen
_IDLE_TIME = 30  # s
_YEARS = range(1971, 3000)  # Beyond these, a day's start cannot always be worked out.

log = structlog.get_logger()


def json_response(content: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(content)
    response = web.Response(body=body, status=status, content_type="application/json")
    response.enable_compression()
    return response


class Server:
    def __init__(
        self,
        address: tuple[str, int],
        view: Callable[[], View],
        last_hour: LastHour,
        history: History,
    ) -> None:
        self._address = address
        self._view = view
        self._last_hour = last_hour
        self._history = history
        self._connections = Connections()
        self._logged_bugs: set[type] = set()
        self._app = web.Application(middlewares=[self._attend])
        routes = {
            "/": _file(_STATIC / "index.html"),
            "/status.json": self._status,
            "/metrics": self._metrics,
            "/healthz": self._health,
            "/page/live": self._live,
            "/page/devices/{id}": self._device,
            "/page/days": self._week,
            "/page/days/{day}": self._day,
        }
        for file in (*_STATIC.rglob("*.js"), *_STATIC.rglob("*.css")):
            routes[f"/{file.relative_to(_STATIC)}"] = _file(file)
        self._app.add_routes(web.get(path, handler) for path, handler in routes.items())

    def mount(self, prefix: str, app: web.Application) -> None:
        self._app.add_subapp(prefix, app)

    async def run(self) -> None:
        # aiohttp would log a traceback for each malformed request, which anybody can send.
        unheard = logging.Logger("http", logging.CRITICAL)
        runner = web.AppRunner(
            self._app,
            access_log=None,
            logger=unheard,
            keepalive_timeout=_IDLE_TIME,
            shutdown_timeout=0.1,
        )
        await runner.setup()
        assert runner.server
        try:
            server = await self._listen(partial(self._connections.admitting, runner.server))
            with contextlib.closing(server):
                await asyncio.Event().wait()
        finally:
            await runner.cleanup()

    async def _listen(self, protocol: Callable[[], asyncio.Protocol]) -> asyncio.Server:
        """The polling must not depend on the page, so a taken port is only a warning."""
        address = address_text(self._address)
        create_server = asyncio.get_running_loop().create_server
        has_warned = False
        while True:
            try:
                if both := dual_stack_socket(self._address):
                    server = await create_server(protocol, sock=both)
                else:
                    server = await create_server(protocol, *self._address)
            except OSError as error:
                if not has_warned:
                    problem = "the status page cannot listen yet; check `listen` in [http]"
                    log.warning(problem, address=address, reason=error.strerror)
                has_warned = True
                await asyncio.sleep(_RETRY)
            else:
                log.info("status page is up", address=address)
                return server

    @web.middleware
    async def _attend(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.transport is None:
            raise web.HTTPRequestTimeout  # The client has gone.
        try:
            with self._connections.in_use(request.transport):
                response = await handler(request)
        except (web.HTTPException, ConnectionError):
            raise
        except Exception as error:  # The daemon goes on, and a repeat cannot flood the log.
            if type(error) not in self._logged_bugs:
                self._logged_bugs.add(type(error))
                log.exception("internal error; please report this")
            raise
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    async def _status(self, request: web.Request) -> web.Response:
        return json_response(snapshot(self._view(), self._last_hour))

    async def _metrics(self, request: web.Request) -> web.Response:
        body = Metrics(self._view()).render()
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _health(self, request: web.Request) -> web.Response:
        view = self._view()
        if view.is_healthy():
            return web.Response(text="ok\n")
        cause = (
            "the configuration has a mistake" if view.config.problems else "the polling has stalled"
        )
        return web.Response(status=503, text=f"{cause}\n")

    async def _live(self, request: web.Request) -> web.Response:
        return json_response(live.live(self._view()))

    async def _device(self, request: web.Request) -> web.Response:
        return json_response(live.details(self._view(), self._last_hour, request.match_info["id"]))

    async def _week(self, request: web.Request) -> web.Response:
        return json_response(await days.week(self._history))

    async def _day(self, request: web.Request) -> web.Response:
        try:
            day = date.fromisoformat(request.match_info["day"])
        except ValueError:
            raise web.HTTPNotFound from None
        if day.year not in _YEARS:
            raise web.HTTPNotFound
        return json_response(await days.curve(self._history, day))


def _file(path: Path) -> Handler:
    """It is read once, since an upgrade removes the files of the version that is running."""
    body = path.read_bytes()
    version = f'"{zlib.crc32(body):08x}"'
    headers = {"Content-Type": f"{_TYPES[path.suffix]}; charset=utf-8", "ETag": version}

    async def handle(request: web.Request) -> web.Response:
        if request.headers.get("If-None-Match") == version:
            return web.Response(status=304, headers=headers)
        return web.Response(body=body, headers=headers)

    return handle
