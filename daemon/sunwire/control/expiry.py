"""When a timed claim runs out, on clocks that may jump and across restarts.

The monotonic clock decides, since no time server moves it. But it starts anew with each boot, so
the end is also noted on the wall clock. A claim for an hour is made at 12:00, and the Pi reboots at
12:20. It comes up believing it to be 12:20, so 40 minutes are left. If a time server then says that
it is 14:00, the claim ends at once.
"""

import time

from msgspec import Struct

from sunwire.state.boot import boot_id


class Expiry(Struct, omit_defaults=True):
    lifetime: float
    due: float  # It is on the monotonic clock, which is the loop's.
    boot: str  # The boot during which `due` has a meaning.
    wall_due: float
    rebooted: bool = False  # `due` was worked out from a wall clock that may have been wrong.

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
        """Sets a saved expiry to this boot's clock. Where that is unsure, it ends early."""
        is_same_boot = bool(self.boot) and self.boot == boot_id()
        if is_same_boot and self.due - now <= self.lifetime:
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
