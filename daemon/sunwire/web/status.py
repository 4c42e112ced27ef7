"""What the page shows, as JSON."""

import asyncio
from collections import deque
from collections.abc import Sequence

from sunwire import __version__
from sunwire.polling.device import Device, Observer
from sunwire.polling.poller import Poller
from sunwire.schema.fields import Rank, Values
from sunwire.schema.keys import SITE_POWERS

_SPAN = 3600  # s of history
_STEP = 10  # s between two samples
_CHARTED = ("ac_power", *SITE_POWERS)


class History(Observer):
    """Each device's powers over the last hour, in memory only."""

    def __init__(self) -> None:
        self._now = asyncio.get_running_loop().time
        # A sample is a time and the charted values. A plain tuple is the cheapest at each poll.
        self._samples: dict[str, deque[tuple[float, tuple[float | None, ...]]]] = {}

    def updated(self, device: Device) -> None:
        if (samples := self._samples.get(device.id)) is None:
            samples = self._samples[device.id] = deque(maxlen=_SPAN // _STEP + 2)
        # The newest sample keeps moving until it is a step away from the one before.
        if len(samples) > 1:
            newest_time, _ = samples[-1]
            previous_time, _ = samples[-2]
            if newest_time - previous_time < _STEP:
                samples.pop()
        samples.append((self._now(), tuple(map(device.state.get, _CHARTED))))

    def of(self, device: Device) -> Values:
        now = self._now()
        samples = self._samples.get(device.id, ())
        recent = [(time, values) for time, values in samples if now - time <= _SPAN]
        series = {
            key: [values[index] for _, values in recent]
            for index, key in enumerate(_CHARTED)
            if key in device.fields
        }
        return {"ages": [round(now - time, 1) for time, _ in recent], "series": series}


def snapshot(
    pollers: Sequence[Poller], site: Device | None, history: History, is_connected: bool
) -> Values:
    return {
        "version": __version__,
        "broker_connected": is_connected,
        "site": _device(site, history) if site else None,
        "devices": [_device(each.device, history) | {"bus": _bus(each)} for each in pollers],
    }


def _device(device: Device, history: History) -> Values:
    identity = device.identity
    about = (identity.manufacturer, identity.model) if identity else ()
    values = [
        {"key": key, "label": each.label, "unit": each.unit, "main": device.rank(key) is Rank.MAIN}
        for key, each in device.fields.items()
    ]
    values += [
        {"key": name, "label": each.label, "unit": each.unit, "main": False}
        for name, each in device.controls.items()
        if each.in_state
    ]
    return {
        "id": device.id,
        "name": device.name,
        "model": " ".join(filter(None, about)),
        "serial_number": identity.serial_number if identity else None,
        "error": device.error,
        "values": values,
        "state": device.state,
        "history": history.of(device),
    }


def _bus(poller: Poller) -> Values:
    line = poller.bus.line
    return {"name": str(line.port), "failed_polls": poller.counts.failed} | vars(line.health)
