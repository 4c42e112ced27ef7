"""For tests that have a real program beside the daemon, which rules out virtual time."""

import asyncio


def skip_ahead(seconds):
    """Moves the running loop's clock forward. From there it goes on at its real pace."""
    loop = asyncio.get_running_loop()
    time_before = loop.time
    loop.time = lambda: time_before() + seconds
