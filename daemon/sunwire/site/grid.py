"""The grid reading, from a meter or from another device's topic."""

import math
from collections import deque
from typing import Any

import msgspec
import structlog

from sunwire.config.model import GRID_TIMEOUT, SiteTable
from sunwire.polling.device import Device
from sunwire.schema.numbers import as_number, tidy
from sunwire.schema.plausible import MOST_POWER

_MAX_PAYLOAD = 16 * 1024
_USUAL_GAP, _LONGEST_GAP, _GAPS_TO_WAIT = 10, 30, 2.3

log = structlog.get_logger()


class Grid:
    def __init__(self, table: SiteTable, meter: Device | None) -> None:
        self.meter = meter
        self.is_topic, self.is_inverted = bool(table.grid_topic), table.grid_invert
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
        gaps = sorted(self._gaps) or [_USUAL_GAP]
        return max(GRID_TIMEOUT, _GAPS_TO_WAIT * min(gaps[(len(gaps) - 1) // 2], _LONGEST_GAP))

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
            self._power, self.read_at = 0 - power if self.is_inverted else power, now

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
