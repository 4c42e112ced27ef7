"""When timed commands run out, on clocks that may jump and across restarts."""

import contextlib
import time
from pathlib import Path
from typing import Any

from sunwire.poller.store import Lease


def _boot_id() -> str:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


class LeaseClock:
    def __init__(self) -> None:
        self._boot = _boot_id()

    def start(
        self, asked: tuple[str, Any], back: tuple[str, Any], lifetime: float, now: float
    ) -> Lease:
        return Lease(asked, back, lifetime, now + lifetime, self._boot, time.time() + lifetime)

    def resume(self, lease: Lease, now: float) -> None:
        """Sets a saved lease to this boot's clock. In doubt it ends early, never late."""
        if self._boot and lease.boot == self._boot and lease.due - now <= lease.lifetime:
            return
        left = lease.wall_due - time.time()
        # A Pi has no clock battery. If it thinks the command is yet to come, it knows nothing.
        lease.due = now + left if left <= lease.lifetime else now
        lease.boot, lease.rebooted = self._boot, True

    def has_run_out(self, lease: Lease, now: float) -> bool:
        # After a reboot, only a corrected wall clock tells how long the machine was off.
        return now >= lease.due or (lease.rebooted and time.time() >= lease.wall_due)
