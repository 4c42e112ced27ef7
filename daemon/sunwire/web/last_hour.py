"""Each device's powers over the last hour, in memory only."""

import asyncio
from collections import deque

from sunwire.polling.device import Device, Observer
from sunwire.schema.fields import Values
from sunwire.schema.keys import SITE_POWERS

_SPAN = 3600  # s
_STEP = 10  # s between two samples
_CHARTED = ("ac_power", *SITE_POWERS)

# A time and the charted values. A plain tuple is the cheapest at each poll.
_Sample = tuple[float, tuple[float | None, ...]]


class _Samples(deque[_Sample]):
    """A companion of the device's record, so that they go when that does."""


class LastHour(Observer):
    def __init__(self) -> None:
        self._now = asyncio.get_running_loop().time

    def updated(self, device: Device) -> None:
        samples, now = device.record.companion(_Samples), self._now()
        if len(samples) > 1 and _may_move(samples[-1], samples[-2]):
            samples.pop()
        samples.append((now, tuple(map(device.state.get, _CHARTED))))
        while samples[0][0] < now - _SPAN:
            samples.popleft()

    def of(self, device: Device) -> Values:
        now = self._now()
        samples = device.record.companion(_Samples)
        recent = [(time, values) for time, values in samples if now - time <= _SPAN]
        series = {
            key: [values[index] for _, values in recent]
            for index, key in enumerate(_CHARTED)
            if key in device.fields
        }
        return {"ages": [round(now - time, 1) for time, _ in recent], "series": series}


def _may_move(newest: _Sample, previous: _Sample) -> bool:
    """The newest sample moves until it is a step away. But the start of an outage has to stay."""
    (time, values), (previous_time, previous_values) = newest, previous
    begins_a_gap = values.count(None) > previous_values.count(None)
    return time - previous_time < _STEP and not begins_a_gap
