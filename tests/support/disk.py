"""The state file's disk on virtual time. It can stall like an SD card, or be full."""

import asyncio
import errno
import os


class Disk:
    def __init__(self):
        self.delay = 0  # The seconds that each save takes.
        self.is_full = False
        self.saves = 0
        self._process = 0

    async def save(self, write):
        """It stands in for the store's thread, which virtual time would race ahead of."""
        process = self._process
        if self.delay:
            await asyncio.sleep(self.delay)
        if process != self._process:
            raise asyncio.CancelledError  # Its thread has died with the daemon.
        if self.is_full:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write()
        self.saves += 1

    def end_process(self):
        self._process += 1
