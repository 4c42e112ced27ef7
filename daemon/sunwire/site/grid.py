"""The grid reading, from a meter or from another device's topic."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median_low
from typing import Any

import msgspec
import structlog

from sunwire.config.model import GRID_TIMEOUT, SiteTable
from sunwire.polling.device import Device
from sunwire.schema.device import INVERTERS
from sunwire.schema.keys import OPPOSITES
from sunwire.schema.numbers import as_number, tidy
from sunwire.schema.plausible import MOST_POWER

_MAX_PAYLOAD = 16 * 1024
_USUAL_GAP, _GAPS_TO_WAIT = 10, 2.3
_SLOWEST_POWER, _SLOWEST_ENERGY = 30, 900  # the longest usual gap that each makes allowance for

log = structlog.get_logger()


@dataclass
class GridMemory:
    """The latest readings. They outlive a reload that leaves their source as it is."""

    source: object = None
    power: float | None = None
    read_at: float = -math.inf
    gaps: deque[float] = field(
        default_factory=lambda: deque(maxlen=5)
    )  # between a topic's messages

    def use(self, source: object) -> None:
        if source != self.source:
            self.source = source
            self.power = None
            self.read_at = -math.inf
            self.gaps.clear()


class Grid:
    def __init__(self, table: SiteTable, meter: Device | None, memory: GridMemory) -> None:
        self.meter = meter
        self.exists = bool(meter or table.grid_topic)
        self.source = (meter, msgspec.structs.replace(table, name="", devices=None))
        self._table = table
        self._memory = memory
        self._has_warned = False
        memory.use(self.source)
        if meter:
            self.take_state(meter)

    @property
    def read_at(self) -> float:
        return self._memory.read_at

    @property
    def misplacement(self) -> str | None:
        """An inverter has `ac_power` too, but that is its output and not the grid's."""
        identity = self.meter.identity if self.meter else None
        if self.meter is None or identity is None or identity.kind not in INVERTERS:
            return None
        return (
            f"the grid meter {self.meter.id} answers as an inverter; check its address and `unit`, "
            "or name the meter as `grid_meter` in [site]"
        )

    @property
    def timeout(self) -> float:
        """Unless it is configured, a topic may lose one message."""
        if self._table.grid_timeout or self.meter or self.read_at == -math.inf:
            return self._table.grid_timeout or GRID_TIMEOUT
        return max(GRID_TIMEOUT, _GAPS_TO_WAIT * min(self._usual_gap, _SLOWEST_POWER))

    @property
    def bridged_gap(self) -> float:
        """The longest time between two readings for which energy is counted."""
        usual = self.meter.interval if self.meter else min(self._usual_gap, _SLOWEST_ENERGY)
        return max(self.timeout, _GAPS_TO_WAIT * usual)

    @property
    def _usual_gap(self) -> float:
        return median_low(self._memory.gaps or [_USUAL_GAP])

    def counter(self, key: str) -> str | None:
        """The meter's own key for the site's import or export, if it counts that."""
        own = OPPOSITES[key] if self._table.grid_invert else key
        return own if self.meter and own in self.meter.fields and not self.misplacement else None

    def power(self, now: float) -> float | None:
        """Positive is import."""
        if self.meter:
            is_current = self.meter.is_fresh(now) and self.read_at == self.meter.read_at
        else:
            is_current = not self.is_silent(now)
        return self._memory.power if is_current else None

    def is_silent(self, now: float) -> bool:
        return now - self.read_at > self.timeout

    def take_state(self, meter: Device) -> None:
        if meter.online and not self.misplacement:
            self._take(meter.state.get("ac_power"), meter.read_at)

    def take_message(self, payload: bytes, now: float) -> None:
        power = as_number(self._pick(payload))
        if power is None and not self._has_warned:
            self._has_warned = True
            log.warning("a message on `grid_topic` holds no number; check `grid_key`")
        if power is not None and abs(power := tidy(power * self._table.grid_scale)) <= MOST_POWER:
            if self.read_at > -math.inf:
                self._memory.gaps.append(now - self.read_at)
            self._take(power, now)

    def _take(self, power: float | None, now: float) -> None:
        if power is not None:
            self._memory.power = 0 - power if self._table.grid_invert else power
            self._memory.read_at = now

    def _pick(self, payload: bytes) -> Any:
        """`grid_key` is a key, or a path of keys and list positions with dots between them."""
        key = self._table.grid_key
        if len(payload) > _MAX_PAYLOAD:
            return None
        if key is None:
            return payload.decode(errors="replace")
        try:
            found = msgspec.json.decode(payload)
            for step in [key] if key in found else key.split("."):
                found = found[int(step) if isinstance(found, list) else step]
        except (msgspec.DecodeError, LookupError, TypeError, ValueError, RecursionError):
            return None
        return found
