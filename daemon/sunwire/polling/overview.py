"""The daemon's devices at a glance, for `sunwire status` and the status page."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from sunwire import __version__
from sunwire.polling.device import Device
from sunwire.polling.poller import Poller
from sunwire.schema.fields import Values


class OwnDevices(NamedTuple):
    site: Device | None = None
    schedule: Device | None = None


def overview(
    pollers: Sequence[Poller],
    own: OwnDevices,
    is_connected: bool,
    further: Callable[[Device], Values] = lambda device: {},
) -> Values:
    """`further` adds keys to each device."""
    return {
        "version": __version__,
        "broker_connected": is_connected,
        "site": _device(own.site) | further(own.site) if own.site else None,
        "schedule": _device(own.schedule) | further(own.schedule) if own.schedule else None,
        "devices": [
            _device(each.device) | further(each.device) | {"bus": _bus(each)} for each in pollers
        ],
    }


def _device(device: Device) -> Values:
    identity = device.identity
    return {
        "id": device.id,
        "name": device.name,
        "kind": identity.kind if identity else None,
        "model": identity.full_model if identity else "",
        "serial_number": identity.serial_number if identity else None,
        "error": device.error,
        "state": device.state,
        "claims": device.claims or {},
        "alarms": [*(device.state.get("alarms") or ()), *device.health.alarms],
    }


def _bus(poller: Poller) -> Values:
    line = poller.bus.line
    return {
        "name": str(line.port),
        "failed_polls": poller.counts.failed,
        "requests": line.health.requests,
        "errors": line.health.errors,
        "response_time": line.health.response_time,
        "last_error": line.health.last_error,
    }
