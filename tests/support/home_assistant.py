import asyncio
import json
import os
import shlex
from pathlib import Path

import pytest


def all_available(states):
    return states and "unavailable" not in states.values()


async def probe(rig, *calls, ready=all_available, tolerated=None):
    """What a real Home Assistant makes of the rig's broker. It must not complain.

    The probe waits for fixed times, so a busy machine gets further, more patient tries.
    """
    command = os.environ.get("SUNWIRE_HA_PROBE")
    if not command:
        pytest.skip("SUNWIRE_HA_PROBE does not name a Home Assistant probe")
    for seconds in (5, 15, 45):
        arguments = [str(rig.broker.port), str(seconds), "--settle", str(seconds / 3)]
        for service, data in calls:
            arguments += ["--call", service, json.dumps(data)]
        process = await asyncio.create_subprocess_exec(
            *shlex.split(command), *arguments, stdout=asyncio.subprocess.PIPE
        )
        seen = json.loads((await process.communicate())[0])
        seen["states"] = {k: v["state"] for k, v in seen["entities"].items() if not v["disabled"]}
        if seen["connected"] and ready(seen["states"]):
            break
    assert ready(seen["states"]), seen["states"]
    log = [
        each for each in seen["log"] if not tolerated or tolerated not in each["message"].lower()
    ]
    assert (log, seen["repairs"]) == ([], [])
    assert not any(call["error"] for call in seen["calls"])
    return seen


class Recorder:
    """A real Home Assistant that keeps running, with its recorder."""

    def __init__(self, rig):
        if not (command := os.environ.get("SUNWIRE_HA_PROBE")):
            pytest.skip("SUNWIRE_HA_PROBE does not name a Home Assistant probe")
        self._rig, self._python = rig, shlex.split(command)[0]
        (rig.folder / "ha").mkdir()

    async def start(self):
        script, rig = Path(__file__).with_name("recorder.py"), self._rig
        self._process = await asyncio.create_subprocess_exec(
            *(self._python, "-P", script, rig.folder / "ha", str(rig.broker.port)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
        rig.processes.append(self._process)

    async def stop(self):
        await self._process.communicate(b"\n")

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
        assert seen == values
