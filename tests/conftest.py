import compileall
import contextlib
import gc
import os
import signal
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

import sunwire
from sunwire.simulator.plant import Plant
from sunwire.state import store
from tests.support import home_assistant
from tests.support.forks import fork_server
from tests.support.page import Owner, browsing
from tests.support.rig import Rig
from tests.support.virtual import Virtual, now
from tests.support.world import World

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A developer's own settings must not lead a test to a real broker or configuration.
for name in list(os.environ):
    if name.startswith(("SUNWIRE_MQTT_", "SUNWIRE_CONFIG")):
        del os.environ[name]

# A shell starts a background job with Ctrl-C ignored, and the tests' commands would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")
    if is_worker:
        return
    # Where Python is told to keep no bytecode, every command would compile the package anew.
    compileall.compile_dir(Path(sunwire.__file__).parent, quiet=2)
    servers = contextlib.ExitStack()
    config.add_cleanup(servers.close)
    libraries = Path(__file__).parent / "support/libraries.py"
    servers.enter_context(fork_server("sunwire", sys.executable, libraries))
    if home_assistant.PROBE:
        servers.enter_context(fork_server("home_assistant", *home_assistant.PROBE))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Deals the tests to the workers like cards, the slow ones first, so that none ends late.

    Each worker begins with one stretch of the list, and all stretches are equally long.
    """
    if not hasattr(config, "workerinput"):
        return
    workers = config.workerinput["workercount"]
    slow = [item for item in items if item.get_closest_marker("slow")]
    quick = [item for item in items if not item.get_closest_marker("slow")]
    # A fixed shuffle mixes the tests that wait with those that compute, so no core stands idle.
    quick.sort(key=lambda item: zlib.crc32(item.nodeid.encode()))
    deck = slow + quick
    hands = [deck[first::workers] for first in range(workers)]
    # xdist makes the last stretches the longer ones, if the tests do not come out even.
    items[:] = [item for hand in reversed(hands) for item in hand]


def pytest_collection_finish():
    # Each reload of the daemon collects garbage, and need not search pytest and the libraries.
    gc.freeze()


@pytest.fixture
def no_waiting_for_the_disk(monkeypatch):
    """On virtual time there are thousands of saves, and a simulated crash loses no file cache."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
async def rig(tmp_path):
    rig = Rig(tmp_path, uses_fork_server=True)
    yield rig
    await rig.close()


@pytest.fixture
async def owner(rig):
    owner = Owner(rig)
    yield owner
    await owner.close()


@pytest.fixture
async def page():
    async with browsing() as page:
        yield page


@pytest.fixture
def still():
    """A plant at one moment of noon."""
    return Plant(clock=lambda: 0)


@pytest.fixture
async def world(tmp_path, monkeypatch, no_waiting_for_the_disk):
    world = await World(tmp_path, monkeypatch).open()
    yield world
    await world.close()


@pytest.fixture
async def virtual(tmp_path, monkeypatch, no_waiting_for_the_disk):
    async def at_once(call):  # virtual time would race ahead of a thread
        return call()

    monkeypatch.setattr(store, "in_thread", at_once)
    virtual = Virtual(tmp_path)
    yield virtual
    await virtual.close()


@pytest.fixture
def saves(virtual, monkeypatch):
    """Each version of the state file that gets to the disk, with its `time` and its `data`."""
    versions = []
    replace = os.replace

    def replace_and_note(source, target):
        replace(source, target)
        if Path(target).name == "state.json":
            versions.append(SimpleNamespace(time=now(), data=Path(target).read_bytes()))

    monkeypatch.setattr(os, "replace", replace_and_note)
    return versions
