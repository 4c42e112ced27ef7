import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from sunwire.simulator.plant import Plant
from sunwire.state import store
from tests.support.rig import Rig
from tests.support.virtual import Virtual, now
from tests.support.world import World

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A developer's own settings must not lead a test to a real broker or configuration.
for name in list(os.environ):
    if name.startswith(("SUNWIRE_MQTT_", "SUNWIRE_CONFIG")):
        del os.environ[name]


@pytest.fixture
async def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    await rig.close()


@pytest.fixture
def still():
    """A plant at one moment of noon."""
    return Plant(clock=lambda: 0)


@pytest.fixture
async def world(tmp_path, monkeypatch):
    world = await World(tmp_path, monkeypatch).open()
    yield world
    await world.close()


@pytest.fixture
async def virtual(tmp_path, monkeypatch):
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
