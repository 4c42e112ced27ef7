"""The routes below /api/. All but the login itself need one. They are for the page alone."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import Struct

from sunwire.config.editing import table_at
from sunwire.mqtt.bridge import trouble_connecting
from sunwire.mqtt.client import RefusedLogin
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.setup import backup, commands, forms, gate, scanning
from sunwire.setup.bug_report import bug_report
from sunwire.setup.edits import Edit, NewDevice, SetBroker, Text
from sunwire.setup.host import Host
from sunwire.setup.logins import Logins, TooManyGuesses, WrongPassword
from sunwire.setup.preview import preview
from sunwire.setup.settings import Outdated, Settings, mistakes_in
from sunwire.setup.verifying import Verification
from sunwire.tomlfile.checking import Mistake, Mistakes
from sunwire.verify.session import Request
from sunwire.web.server import json_response

S = TypeVar("S")
_Route = Callable[[web.Request], Awaitable[object]]

_LARGEST_FORM = 2**16  # bytes
_TIME_TO_SEND = 60  # s


class _Foreign(SunwireError):
    pass


class _LoggedOut(SunwireError):
    pass


class _TooLarge(SunwireError):
    pass


_STATUSES = {
    _LoggedOut: 401,
    _Foreign: 403,
    WrongPassword: 403,
    Outdated: 409,
    _TooLarge: 413,
    TooManyGuesses: 429,
}


class _Login(Struct):
    password: str


class _Save(Struct):
    revision: Text
    change: Edit


class _Answer(Struct):
    agrees: bool


class Setup:
    def __init__(self, host: Host, hosts: Collection[str]) -> None:
        self._host = host
        self._hosts = hosts
        self._logins = Logins(host.file)
        self._settings = Settings(host)
        self._scan: scanning.Scan | None = None
        self._verification: Verification | None = None
        # Whoever saves or opens a device's port has this. Many devices take only one connection.
        self._ports = asyncio.Lock()
        self.app = web.Application()
        self._add("GET", "session", self._session, needs_login=False)
        self._add("POST", "login", self._log_in, needs_login=False)
        for method, path, route in (
            ("POST", "logout", self._log_out),
            ("GET", "settings", self._forms),
            ("POST", "settings", self._save),
            ("POST", "reload", self._reload),
            ("GET", "running", self._running),
            ("GET", "choices", self._choices),
            ("POST", "broker/test", self._test_broker),
            ("GET", "scan", self._scan_so_far),
            ("POST", "scan", self._start_scan),
            ("POST", "scan/stop", self._stop_scan),
            ("POST", "preview", self._preview),
            ("POST", "commands", self._command),
            ("POST", "commands/end", self._end_command),
            ("GET", "verify", self._verification_so_far),
            ("POST", "verify", self._start_verification),
            ("POST", "verify/answer", self._answer_plan),
            ("POST", "verify/stop", self._stop_verification),
            ("GET", "log", self._log),
            ("POST", "report", self._bug_report),
            ("POST", "backup", self._backup),
            ("POST", "restore", self._restore),
        ):
            self._add(method, path, route)

    async def end_jobs(self) -> None:
        for job in filter(None, (self._scan, self._verification)):
            await job.cancel()

    def _add(self, method: str, path: str, route: _Route, *, needs_login: bool = True) -> None:
        self.app.router.add_route(method, f"/{path}", self._guarded(route, needs_login))

    def _guarded(self, route: _Route, needs_login: bool) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            try:
                if refusal := gate.why_not_ours(request, self._hosts):
                    raise _Foreign(refusal)
                if needs_login and not self._logins.knows(_token(request)):
                    raise _LoggedOut("Log in first.")
                response = json_response(await route(request))
            except SunwireError as error:
                problems = [each._asdict() for each in mistakes_in(error)]
                response = json_response({"problems": problems}, _STATUSES.get(type(error), 400))
            response.headers["Cache-Control"] = "no-store"
            return response

        return handle

    # Logging in.

    async def _session(self, request: web.Request) -> object:
        is_logged_in = self._logins.knows(_token(request))
        return {"has_password": self._logins.has_password, "is_logged_in": is_logged_in}

    async def _log_in(self, request: web.Request) -> object:
        login = await _form(request, _Login)
        return {"token": await self._logins.log_in(request.remote or "", login.password)}

    async def _log_out(self, request: web.Request) -> None:
        self._logins.log_out(_token(request))

    # The settings.

    async def _forms(self, request: web.Request) -> object:
        return forms.filled_in(self._settings, self._host.view())

    async def _running(self, request: web.Request) -> object:
        return forms.running(self._host.view())

    async def _choices(self, request: web.Request) -> object:
        return {"targets": scanning.suggestions(), "makes": forms.makes()}

    async def _save(self, request: web.Request) -> object:
        save = await _form(request, _Save)
        self._settings.check_revision(save.revision)
        draft = self._settings.draft()
        await save.change.make(draft, self._host.view())
        async with self._free_ports():
            await self._settings.save(save.revision, draft)
        return await self._forms(request)

    async def _reload(self, request: web.Request) -> None:
        async with self._free_ports():
            await self._settings.reload()

    async def _test_broker(self, request: web.Request) -> None:
        draft = self._settings.draft()
        await (await _form(request, SetBroker)).make(draft, self._host.view())
        if trouble := await trouble_connecting(self._settings.check(draft)):
            key = "password" if isinstance(trouble, RefusedLogin) else "host"
            mistake = Mistake(f"mqtt.{key}", f"the broker {trouble.brief}")
            raise Mistakes(self._settings.file, mistake)

    # Finding devices.

    async def _scan_so_far(self, request: web.Request) -> object:
        taken_ids = {*table_at(self._settings.tables(), "devices")}
        return self._scan and await self._scan.shown(taken_ids)

    async def _start_scan(self, request: web.Request) -> object:
        wanted = await _form(request, scanning.Wanted)
        async with self._ports:
            await self._stop_scan(request)
            self._scan = await scanning.start(self._host, wanted)
        return await self._scan_so_far(request)

    async def _stop_scan(self, request: web.Request) -> None:
        if self._scan:
            await self._scan.cancel()

    async def _preview(self, request: web.Request) -> object:
        device = await _form(request, NewDevice)
        async with self._free_ports():
            return await preview(self._host, self._settings, device)

    @contextlib.asynccontextmanager
    async def _free_ports(self) -> AsyncIterator[None]:
        async with self._ports:
            if self._scan and self._scan.holds_its_finds:
                await self._scan.cancel()
            yield

    # Commands.

    async def _command(self, request: web.Request) -> object:
        return (await commands.give(self._host, await _form(request, commands.Order)))._asdict()

    async def _end_command(self, request: web.Request) -> object:
        return (await commands.end(self._host, await _form(request, commands.Ending)))._asdict()

    # Checking, and what to send in or keep.

    async def _verification_so_far(self, request: web.Request) -> object:
        return self._verification and self._verification.shown()

    async def _start_verification(self, request: web.Request) -> object:
        wanted = await _form(request, Request)
        async with self._ports:  # A save that is under way may still replace the devices.
            if self._verification and self._verification.is_running:
                raise ConfigError("a check is running already; let it end, or stop it")
            self._verification = Verification(self._host, wanted)
        return self._verification.shown()

    async def _answer_plan(self, request: web.Request) -> None:
        answer = await _form(request, _Answer)
        if self._verification:
            self._verification.answer(answer.agrees)

    async def _stop_verification(self, request: web.Request) -> None:
        if self._verification:
            self._verification.end_early()

    async def _log(self, request: web.Request) -> object:
        return [*self._host.log_lines]

    async def _bug_report(self, request: web.Request) -> object:
        async with self._ports:
            return await bug_report(self._host, self._settings, self._scan, self._verification)

    async def _backup(self, request: web.Request) -> object:
        return await backup.make(self._host, self._settings)

    async def _restore(self, request: web.Request) -> object:
        data = await _body(request, backup.LARGEST)
        revision = request.query.get("revision", "")
        async with self._free_ports():
            return {"notes": await backup.restore(self._host, self._settings, revision, data)}


def _token(request: web.Request) -> str:
    return request.headers.get(gate.TOKEN_HEADER, "")


async def _body(request: web.Request, largest: int) -> bytes:
    too_large = _TooLarge(f"this has over {largest // 1024} KiB, which is too much")
    if (request.content_length or 0) > largest:
        raise too_large
    try:
        return await asyncio.wait_for(request.clone(client_max_size=largest).read(), _TIME_TO_SEND)
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except (TimeoutError, web.RequestPayloadError):
        raise ConfigError("it has not arrived whole; try again") from None


async def _form(request: web.Request, kind: type[S]) -> S:
    try:
        return msgspec.json.decode(await _body(request, _LARGEST_FORM), type=kind)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise ConfigError(f"this cannot be taken ({error}); check what you typed") from None
