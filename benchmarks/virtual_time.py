"""Running a scenario with the daemon's own parts on virtual time, outside of pytest."""

import asyncio
import os
import tempfile
from pathlib import Path

import looptime

from sunwire.state import store
from tests.support.virtual import Virtual


def run(scenario, *arguments):
    """Runs `scenario(virtual, *arguments)` on virtual time."""

    async def at_once(call):
        return call()

    async def main():
        with tempfile.TemporaryDirectory() as folder:
            virtual = Virtual(Path(folder))
            try:
                return await scenario(virtual, *arguments)
            finally:
                await virtual.close()

    store.in_thread = at_once
    os.fsync = lambda descriptor: None
    loop = looptime.patch_event_loop(asyncio.new_event_loop(), noop_cycles=0)
    try:
        return loop.run_until_complete(main())
    finally:
        loop.close()
