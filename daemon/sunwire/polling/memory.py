"""The poller's section of the state file."""

from msgspec import Struct

from sunwire.schema.device import Identity


class SavedCounter(Struct):
    value: int | float
    time: float  # when the device last confirmed it, in Unix time
    exact: bool  # nothing newer has been published


class Memory(Struct, omit_defaults=True):
    driver: str = ""
    generation: int = 0  # how many other units have had this device's id
    identity: Identity | None = None
    keys: list[str] = []
    counters: dict[str, SavedCounter] = {}
    asleep: bool = False
    inverted: bool = False  # import and export are exchanged in `counters`

    def use(self, driver: str) -> None:
        if self.driver not in ("", driver):  # the id now names something else
            self.generation += 1
            self.identity, self.keys, self.counters, self.asleep = None, [], {}, False
        self.driver = driver
