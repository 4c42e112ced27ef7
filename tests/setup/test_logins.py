"""Who gets into set-up."""

import asyncio
import os
import pty
import sys

import pytest
from argon2 import PasswordHasher

from sunwire.setup import password
from tests.support.clock import skip_ahead
from tests.support.page import PASSWORD, open_page

WITHOUT_LOGIN = {"/api/session", "/api/login"}


@pytest.fixture
async def started(owner):
    await owner.start(broker=False, hosts=["Solar.Example.org"])
    return owner


async def log_in(owner, given):
    return (await owner.send("POST", "api/login", json={"password": given})).status


async def test_every_route_needs_a_login_and_the_page_as_its_origin(started):
    routes = started.rig.daemon._page._setup.app.router.routes()
    paths = {(each.method, each.resource.canonical) for each in routes}
    assert len(paths) > 20
    for method, path in paths:
        for token in (None, "", "guessed"):
            reply = await started.send(method, path[1:], {"X-Sunwire-Session": token})
            assert (reply.status == 401) == (path not in WITHOUT_LOGIN), path
        for headers in ({"Origin": "http://evil.example"}, {"Origin": "null"}, {"Host": "a.b"}):
            assert (await started.send(method, path[1:], headers)).status == 403, path
        if method == "POST":
            assert (await started.send(method, path[1:], {"Origin": None})).status == 403, path


@pytest.mark.parametrize(
    ("host", "origin", "is_taken"),
    [
        ("sunwire.local:8480", "http://sunwire.local:8480", True),
        ("sunwire:8480", "http://sunwire:8480", True),
        ("[fd00::5]:8480", "http://[fd00::5]:8480", True),
        ("solar.example.org", "https://solar.example.org", True),
        ("127.0.0.1:8480", "https://solar.example.org", True),
        ("192.168.1.5:8480", "http://192.168.1.5:8123", False),
        ("rebound.example.org:8480", "http://rebound.example.org:8480", False),
        ("sunwire.local.example.org", "http://sunwire.local.example.org", False),
        ("[", "http://[", False),
    ],
)
async def test_names_under_which_it_opens(started, host, origin, is_taken):
    headers = {"Host": host, "Origin": origin}
    assert (await started.send("POST", "api/scan/stop", headers)).status == (
        200 if is_taken else 403
    )
    assert (await started.send("GET", "status.json", headers)).status == 200


async def test_guesses_are_limited_also_in_parallel_and_for_a_while(started):
    statuses = await asyncio.gather(*(log_in(started, f"guess {n}") for n in range(20)))
    assert sorted(statuses) == [403] * 5 + [429] * 15
    assert await log_in(started, PASSWORD) == 429
    await started.get("settings")  # Whoever is logged in stays so.
    skip_ahead(301)
    assert await log_in(started, PASSWORD) == 200


async def test_there_is_no_password_until_the_command_sets_one(rig, owner):
    owner.url = await open_page(rig, broker=False, setup=True)
    assert await owner.get("session") == {"has_password": False, "is_logged_in": False}
    assert [await log_in(owner, each) for each in ("", "sunwire", "admin")] == [403] * 3

    typed = "gr\u00fcn " * 200
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "sunwire", "password", "-c", rig.path), stdin=-1, stdout=-1
    )
    await process.communicate(f"{typed}\r\n".encode())
    file = rig.folder / "page_password"
    assert PasswordHasher().verify(file.read_text().strip(), typed)
    assert file.stat().st_mode & 0o777 == 0o600
    assert await log_in(owner, typed[:-1]) == 403
    assert await log_in(owner, typed.replace("\u00fc", "u\u0308")) == 200


@pytest.mark.parametrize(
    ("first", "second", "code"), [(PASSWORD, PASSWORD, 0), (PASSWORD, "other", 2), ("a", "a", 2)]
)
async def test_at_a_terminal_it_is_typed_twice_and_not_shown(rig, first, second, code):
    terminal, its_end = pty.openpty()
    command = [sys.executable, "-m", "sunwire", "password", "-c", rig.write()]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), its_end)
    process = await asyncio.create_subprocess_exec(*command, **streams, start_new_session=True)
    shown = b""
    for prompt, answer in ((b"page: ", first), (b"again: ", second)):
        while prompt not in shown:
            shown += await asyncio.to_thread(os.read, terminal, 1000)
        os.write(terminal, f"{answer}\n".encode())
    assert await process.wait() == code
    assert PASSWORD.encode() not in shown + os.read(terminal, 1000)
    os.close(terminal)
    os.close(its_end)
    assert (rig.folder / "page_password").exists() == (code == 0)


@pytest.mark.parametrize("ending", ["logout", "reset", "age"])
async def test_a_session_ends(started, ending):
    if ending == "logout":
        await started.post("logout")
    elif ending == "reset":
        password.store(started.rig.path, "another one")
    else:
        skip_ahead(31 * 86400)
        await asyncio.sleep(0.1)
    assert (await started.send("GET", "api/settings")).status == 401


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b"", 400),
        (b"\xff", 400),
        (b"[" * 60000, 400),
        (b'{"password": 1}', 400),
        (b" " * 70000, 413),
    ],
    ids=lambda each: str(each)[:12],
)
async def test_bad_requests_get_a_message(started, body, status):
    assert (await started.send("POST", "api/login", data=body)).status == status
