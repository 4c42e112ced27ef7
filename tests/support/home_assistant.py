import asyncio
import json
import os
import shlex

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
