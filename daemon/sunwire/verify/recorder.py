"""Collecting the devices' readings, as they were before anything was withheld."""

import random
from collections.abc import Iterable

from sunwire.polling.device import Device, Observer
from sunwire.schema.fields import Values
from sunwire.verify.trace import Trace


class Recorder(Observer):
    def __init__(self, device_ids: Iterable[str], gap: float) -> None:
        """It takes a sample of each device about every `gap` seconds, or else at each poll."""
        self.traces: dict[str, Trace] = {}
        self._gap = gap
        self._due = dict.fromkeys(device_ids, 0.0)
        self._sources: dict[str, Device] = {}
        # A fixed gap could always miss a pulsing load, or a value that is read in turn with others.
        self._random = random.Random(0)

    def measured(self, device: Device, values: Values, now: float) -> None:
        due = self._due.get(device.id)
        if due is None or now < due or device.identity is None:
            return
        self._due[device.id] = now + self._gap * self._random.uniform(0.5, 1)
        trace = self.traces.get(device.id)
        # After a reload or a swap, the earlier samples are of something else.
        is_same = trace and self._sources[device.id] is device
        if trace is None or not is_same or trace.identity != device.identity:
            trace = self.traces[device.id] = Trace(device.identity)
            self._sources[device.id] = device
        trace.has_battery = device.has_battery
        trace.add(values, now)
