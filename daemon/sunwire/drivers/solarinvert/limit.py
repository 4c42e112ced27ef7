"""The power limit, which 44h takes in % of the PV generator and 3Eh reports in W.

sunwire's limit is in % of the inverter's rating. The generator's power cannot be read, so it is
configured, or learned from what a write turns into.
"""

from sunwire.drivers.solarinvert.replies import Summary


class Limit:
    def __init__(self, generator_power: float | None) -> None:
        self._generator = generator_power
        self._is_configured = generator_power is not None
        self._stored: tuple[int, int] | None = None  # the last byte written, and what it read as

    def percent(self, held: Summary) -> int | None:
        if not held.rated_power or held.limit < 0:
            return None
        watts = held.limit / 10
        most = min(self._generator or held.rated_power, held.rated_power)
        return 100 if watts >= most - 1 else round(100 * watts / held.rated_power)

    def byte(self, percent: int, held: Summary) -> int:
        ratio = held.rated_power / self._generator if self._generator else 1
        return 100 if percent == 100 else min(round(percent * ratio), 100)

    def holds(self, percent: int, held: Summary) -> bool:
        if not self._generator or percent == 100:
            return self.percent(held) == percent
        return abs(held.limit / 10 - self.byte(percent, held) * self._generator / 100) <= 1

    def is_stored(self, percent: int, held: Summary) -> bool:
        """44h goes to permanent memory, so an unchanged value is not written again."""
        return self.holds(percent, held) or self._stored == (self.byte(percent, held), held.limit)

    def learn(self, byte: int, before: Summary, after: Summary) -> None:
        self._stored = (byte, after.limit)
        if self._is_configured or byte == 0 or after.limit == before.limit:
            return
        if 0 < after.limit < 10 * after.rated_power:
            self._generator = after.limit * 10 / byte
