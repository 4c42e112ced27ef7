"""How much of a battery's discharge the sun can replace.

A battery that covers the house keeps the grid at 0, so the meter asks for nothing, although sun is
being thrown away. So what a battery gives counts as room for more sun, and the battery gives way.

But a battery may also have been told to discharge into the grid. That one does not give way, and
more sun would only be more export. If it goes on beside export, its discharge stops counting.
"""

from typing import NamedTuple

from sunwire.export_limit.battery_probe import Storage

# A battery is giving way if its discharge falls below this share of what it was.
_GIVING_WAY = 0.8
# It gets this long for that, which is several times what a battery needs to follow its meter.
_PATIENCE = 15  # s
# A discharge that did not give way is not counted for this long. Each new try causes export.
_IGNORED_FOR = 300  # s


class _Sample(NamedTuple):
    watts: float
    at: float


class Discharge:
    def __init__(self) -> None:
        self._before_export: _Sample | None = None  # From here, it should have given way.
        self._ignored_until: float | None = None

    def room_for_sun(
        self, storage: Storage | None, slack: float, should_give_way: bool, now: float
    ) -> float:
        """Returns W. A battery `should_give_way` if there is export with the inverters at rest."""
        is_ignored = self._ignored_until is not None and now < self._ignored_until
        if storage is None or storage.discharge <= slack or is_ignored:
            self._before_export = None
            return 0
        before = self._before_export
        if before is None or not should_give_way or storage.discharge < _GIVING_WAY * before.watts:
            self._before_export = _Sample(storage.discharge, now)
        elif now > before.at + _PATIENCE:
            self._ignored_until = now + _IGNORED_FOR
        return storage.discharge
