"""The grid reading, from a meter or from another device's topic."""

import math
from collections import deque
from statistics import median_low
from typing import Any

import msgspec
import structlog

from sunwire.config.model import GRID_TIMEOUT, SiteTable
from sunwire.polling.device import Device
from sunwire.schema.keys import OPPOSITES
from sunwire.schema.numbers import as_number, tidy
from sunwire.schema.plausible import MOST_POWER

_MAX_PAYLOAD = 16 * 1024
_USUAL_GAP, _GAPS_TO_WAIT = 10, 2.3
_SLOWEST_POWER, _SLOWEST_ENERGY = 30, 900  # the longest usual gap that each makes allowance for

log = structlog.get_logger()


class Grid:
    def __init__(self, table: SiteTable, meter: Device | None) -> None:
        self.meter = meter
        self.exists = bool(meter or table.grid_topic)
        self.source = (meter, msgspec.structs.replace(table, name="", devices=None))
        self.read_at = -math.inf
        self._gaps: deque[float] = deque(maxlen=5)  # between a topic's messages
        self._table = table
        self._power: float | None = None
        self._has_warned = False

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
        return median_low(self._gaps or [_USUAL_GAP])

    def counter(self, key: str) -> str | None:
        """The meter's own key for the site's import or export, if it counts that."""
        own = OPPOSITES[key] if self._table.grid_invert else key
        return own if self.meter and own in self.meter.fields else None

    def power(self, now: float) -> float | None:
        """Positive is import."""
        if self.meter:
            return (
                self._power
                if self.meter.is_fresh(now) and self.read_at == self.meter.read_at
                else None
            )
        return None if self.is_silent(now) else self._power

    def is_silent(self, now: float) -> bool:
        return now - self.read_at > self.timeout

    def take_state(self, meter: Device) -> None:
        if meter.online:
            self._take(meter.state.get("ac_power"), meter.read_at)

    def take_message(self, payload: bytes, now: float) -> None:
        power = as_number(self._pick(payload))
        if power is None and not self._has_warned:
            self._has_warned = True
            log.warning("a message on `grid_topic` holds no number; check `grid_key`")
        if power is not None and abs(power := tidy(power * self._table.grid_scale)) <= MOST_POWER:
            if self.read_at > -math.inf:
                self._gaps.append(now - self.read_at)
            self._take(power, now)

    def _take(self, power: float | None, now: float) -> None:
        if power is not None:
            self._power, self.read_at = 0 - power if self._table.grid_invert else power, now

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
