"""When a timed claim runs out, on clocks that may jump and across restarts."""

import time

from msgspec import Struct

from sunwire.state.boot import boot_id


class Expiry(Struct, omit_defaults=True):
    lifetime: float
    due: float  # on the monotonic clock, which no time server moves
    boot: str  # the boot during which `due` has a meaning
    wall_due: float
    rebooted: bool = False

    @classmethod
    def of(cls, lifetime: float, now: float) -> "Expiry":
        return cls(lifetime, now + lifetime, boot_id(), time.time() + lifetime)

    def renew(self, now: float, seconds: float) -> None:
        self.lifetime = max(self.lifetime, seconds)
        self.due = now + seconds
        self.wall_due = time.time() + seconds
        self.boot = boot_id()
        self.rebooted = False

    def resume(self, now: float) -> None:
        """Sets a saved expiry to this boot's clock. In doubt it ends early, never late."""
        if self.boot and self.boot == boot_id() and self.due - now <= self.lifetime:
            return
        left = self.wall_due - time.time()
        # A Pi has no clock battery. If it thinks the command is yet to come, it knows nothing.
        self.due = now + left if left <= self.lifetime else now
        self.boot = boot_id()
        self.rebooted = True

    def follow_wall_clock(self, now: float) -> None:
        """After a reboot, only a corrected wall clock tells how long the machine was off."""
        if self.rebooted and time.time() >= self.wall_due:
            self.due = min(self.due, now)
