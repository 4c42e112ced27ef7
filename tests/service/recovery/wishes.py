"""Which power limits a unit may hold. This is worked out from what was asked, not by sunwire."""

import itertools
from dataclasses import dataclass, field

from tests.support.virtual import now

UNLIMITED = 100
SLACK = 8  # s by which a claim may end early or late: a poll, and a write that waits for its turn


@dataclass
class Wish:
    percent: int
    due: float | None  # None: until it is replaced
    is_certain: bool = True  # else it may just as well be gone

    def outcomes(self):
        """Its value if it may still run, and None if it may have ended."""
        may_run = self.due is None or now() < self.due + SLACK
        may_be_over = not self.is_certain or (self.due is not None and now() > self.due - SLACK)
        return [self.percent] * may_run + [None] * may_be_over


@dataclass
class Wishes:
    lasting: set = field(default_factory=lambda: {UNLIMITED})  # the owner's; one of these
    timed: Wish | None = None
    client: Wish | None = None
    leftover: float | None = None  # a limit with a timer, of which no record is left
    meant: set = field(default_factory=lambda: {UNLIMITED})  # all that was ever meant for it
    # The sources whose claims the records may have wrong, until each has asked anew.
    unknown: set = field(default_factory=set)

    def owner_asked(self, percent, lifetime):
        self.meant.add(percent)
        self.leftover = None
        self.timed = Wish(percent, now() + lifetime) if lifetime else None
        if not lifetime:
            self.lasting = {percent}
            self.unknown.discard("owner")

    def client_asked(self, percent, lifetime):
        self.meant.add(percent)
        self.leftover = None
        self.client = Wish(percent, now() + lifetime if lifetime else None)
        self.unknown.discard("client")

    def client_may_be_gone(self):
        if self.client:
            self.client.is_certain = False

    def start_anew(self, percent):
        self.meant.add(percent)
        self.lasting = {percent}
        self.timed = self.client = self.leftover = None
        self.unknown.clear()

    def allowed(self):
        timed, client = (each.outcomes() if each else [None] for each in (self.timed, self.client))
        return {
            min(own or lasting, clients or UNLIMITED)
            for lasting, own, clients in itertools.product(self.lasting, timed, client)
        }
