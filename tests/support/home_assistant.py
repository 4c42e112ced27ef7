import asyncio
import json
import os
import shlex
from pathlib import Path

import pytest

from tests.support.forks import fork

# Home Assistant's own Python, and the probe's script.
PROBE = shlex.split(os.environ.get("SUNWIRE_HA_PROBE", ""))


def skip_without_home_assistant():
    if not PROBE:
        pytest.skip("SUNWIRE_HA_PROBE does not name a Home Assistant probe")


async def launch(rig, script, *arguments):
    """Runs a script in Home Assistant's Python."""
    process = await fork(
        "home_assistant",
        script,
        *arguments,
        folder=Path.cwd(),
        environment=dict(os.environ),
        captures_stderr=False,
    )
    rig.processes.append(process)
    return process


def all_available(states):
    return states and "unavailable" not in states.values()


async def probe(rig, *calls, ready=all_available, tolerated=None, sign_of_haste=None):
    """What a real Home Assistant makes of the rig's broker. It must not complain.

    The probe waits for fixed times, so a busy machine gets further, more patient tries.
    `sign_of_haste` is what Home Assistant logs if a call comes before it is done with the last.
    That too leads to another try, and is a complaint like any other in the last one.
    """
    skip_without_home_assistant()
    _, script = PROBE
    for seconds in (5, 15, 45):
        arguments = [str(rig.broker.port), str(seconds), "--settle", str(seconds / 3)]
        for service, data in calls:
            arguments += ["--call", service, json.dumps(data)]
        process = await launch(rig, script, *arguments)
        seen = json.loads((await process.communicate())[0])
        seen["states"] = {k: v["state"] for k, v in seen["entities"].items() if not v["disabled"]}
        was_hasty = sign_of_haste and any(sign_of_haste in each["message"] for each in seen["log"])
        if seen["connected"] and ready(seen["states"]) and not was_hasty:
            break
    assert ready(seen["states"]), seen["states"]
    log = [
        each for each in seen["log"] if not tolerated or tolerated not in each["message"].lower()
    ]
    assert (log, seen["repairs"]) == ([], []), (log, seen["repairs"])
    assert not any(call["error"] for call in seen["calls"])
    return seen


class Recorder:
    """A real Home Assistant that keeps running, with its recorder."""

    def __init__(self, rig):
        skip_without_home_assistant()
        self._rig = rig
        (rig.folder / "ha").mkdir()

    async def start(self):
        script, rig = Path(__file__).with_name("recorder.py"), self._rig
        self._process = await launch(rig, script, rig.folder / "ha", rig.broker.port)

    async def stop(self):
        """The end of its input ends it."""
        await self._process.communicate()

    async def kill(self):
        self._process.kill()
        await self._process.wait()

    async def ask(self, question):
        self._process.stdin.write(f"{question}\n".encode())
        return json.loads(await self._process.stdout.readline())

    async def shows(self, **values):
        """Waits for these sensors' states."""
        for _ in range(900):
            states = await self.ask("states")
            seen = {key: states.get(f"sensor.{key}", "").removesuffix(".0") for key in values}
            if seen == {key: str(value) for key, value in values.items()}:
                return
            await asyncio.sleep(0.1)
        assert seen == values, seen
