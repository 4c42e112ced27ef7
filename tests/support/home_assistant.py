import asyncio
import json
import os
import shlex

import pytest


async def probe(rig, *calls, seconds=3):
    """What a real Home Assistant makes of the rig's broker. It must not complain."""
    command = os.environ.get("SUNWIRE_HA_PROBE")
    if not command:
        pytest.skip("SUNWIRE_HA_PROBE does not name a Home Assistant probe")
    arguments = [str(rig.broker.port), str(seconds), "--settle", "1.5"]
    for service, data in calls:
        arguments += ["--call", service, json.dumps(data)]
    process = await asyncio.create_subprocess_exec(
        *shlex.split(command), *arguments, stdout=asyncio.subprocess.PIPE
    )
    seen = json.loads((await process.communicate())[0])
    assert seen["connected"]
    assert (seen["log"], seen["repairs"]) == ([], [])
    assert not any(call["error"] for call in seen["calls"])
    return seen
