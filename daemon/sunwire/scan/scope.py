"""What the owner knows about a target, which narrows a scan."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sunwire import drivers
from sunwire.drivers.base import Framing
from sunwire.schema.errors import ConfigError


@dataclass(frozen=True)
class Scope:
    drivers: Sequence[str] = ()  # Without any, all families are looked for.
    units: Sequence[int] = ()
    framing: Framing | None = None
    baudrates: Sequence[int] = ()
    parity: str = "none"
    has_rts: bool = False
    timeout: float | None = None  # It stands in for every wait for a reply.
    trace: bool = False
    in_use: Collection[str] = ()  # The keys of the ports that a search of a network leaves out.

    def includes(self, driver: str) -> bool:
        return not self.drivers or driver in self.drivers

    @property
    def includes_modbus(self) -> bool:
        names = filter(self.includes, drivers.NAMES)
        return any(drivers.family(name).protocol == "Modbus" for name in names)


def unit_ids(text: str) -> list[int]:
    units: list[int] = []
    for part in text.split(","):
        if not (span := _unit_span(part)):
            raise ConfigError(f"{text!r:.80}: write ids from 0 to 255, such as 1-5,240")
        units += span
    return list(dict.fromkeys(units))


def _unit_span(part: str) -> range | None:
    """Of `240` or `1-5`. None for anything else."""
    ends = part.split("-")
    if len(ends) > 2 or not all(end.strip().isdecimal() for end in ends):
        return None
    first, last = int(ends[0]), int(ends[-1])
    return range(first, last + 1) if first <= last <= 255 else None
