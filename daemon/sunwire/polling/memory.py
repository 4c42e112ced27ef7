"""The poller's section of the state file."""

from msgspec import Struct

from sunwire.schema.device import Identity


class SavedCounter(Struct, gc=False):
    value: int | float
    time: float  # when the device last confirmed it, in Unix time
    exact: bool  # nothing newer has been published


class Tally(Struct, omit_defaults=True, gc=False):
    """A counter that goes on, whatever happens to the device's own."""

    made: float = 0  # since sunwire began to count
    origin: float = 0
    mark: float | None = None  # the device's reading at `made`; None after a swap

    @property
    def shown(self) -> float:
        return round(self.origin + self.made, 3)

    def add(self, amount: float) -> None:
        self.made = round(self.made + amount, 6)


class Memory(Struct, omit_defaults=True):
    driver: str = ""
    generation: int = 0  # how many other units have had this device's id
    identity: Identity | None = None
    keys: list[str] = []
    counters: dict[str, SavedCounter] = {}
    tallies: dict[str, Tally] = {}
    # From the broker's copy of the last state: each counter as continued, and as the device read.
    # It waits here for the device, since the next state replaces that copy.
    recalled: dict[str, tuple[float, float]] = {}
    doubted: list[str] = []  # keys that go unless the next poll delivers them
    boot: str = ""  # during which the counters' times were taken
    asleep: bool = False
    inverted: bool = False  # import and export are exchanged in `counters`

    def use(self, driver: str) -> None:
        if self.driver not in ("", driver):  # the id now names something else
            self.generation += 1
            self.identity, self.keys, self.counters, self.asleep = None, [], {}, False
            for tally in self.tallies.values():
                tally.mark = None
        self.driver = driver
