"""Telling a restart, across which the clocks hold, from a reboot."""

import contextlib
from functools import cache
from pathlib import Path


@cache
def boot_id() -> str:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""
