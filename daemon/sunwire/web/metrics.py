"""Prometheus metrics, derived from the schema at each scrape."""

from collections.abc import Callable, Iterator, Sequence

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from sunwire.polling.device import Device
from sunwire.polling.poller import Poller
from sunwire.schema.fields import Kind

_SUFFIXES = {
    "W": "watts",
    "VA": "voltamperes",
    "var": "vars",
    "Wh": "watthours",
    "V": "volts",
    "A": "amperes",
    "Hz": "hertz",
    "%": "percent",
    "°C": "celsius",
    "W/m²": "watts_per_square_meter",
    "Ω": "ohms",
    "m/s": "meters_per_second",
}


class Metrics(Collector):
    def __init__(
        self, pollers: Sequence[Poller], site: Device | None, is_connected: Callable[[], bool]
    ) -> None:
        self._pollers = pollers
        self._devices = [poller.device for poller in pollers] + ([site] if site else [])
        self._is_connected = is_connected
        self._families: dict[str, Metric] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        self._families = {}
        self._add("broker_connected", "Whether the broker is connected", self._is_connected())
        for device in self._devices:
            self._add_device(device)
        for poller in self._pollers:
            name = poller.device.id
            self._add("polls", "Polls begun", poller.polls, "counter", device=name)
            self._add(
                "failed_polls", "Polls that failed", poller.failed_polls, "counter", device=name
            )
            self._add(
                "missed_polls",
                "Polls skipped for lack of time",
                poller.missed_polls,
                "counter",
                device=name,
            )
        for line in dict.fromkeys(poller.bus.line for poller in self._pollers):
            health, bus = line.health, str(line.port)
            self._add("bus_requests", "Requests", health.requests, "counter", bus=bus)
            self._add("bus_errors", "Requests without a reply", health.errors, "counter", bus=bus)
            self._add("bus_response_seconds", "Mean response time", health.response_time, bus=bus)
        return iter(self._families.values())

    def _add_device(self, device: Device) -> None:
        name = device.id
        self._add("device_up", "Whether the device answers", bool(device.online), device=name)
        if identity := device.identity:
            about = {"name": device.name, "kind": identity.kind, "model": identity.model or ""}
            self._add("device_info", "What the device is", 1, "gauge", device=name, **about)
        if status := device.state.get("status"):
            self._add("device_status", "The present status", 1, device=name, status=status)
        for key, field in device.fields.items():
            kind = "counter" if field.kind is Kind.LIFETIME else "gauge"
            self._add(_name(key, field.unit), field.label, device.state.get(key), kind, device=name)
        for key, control in device.controls.items():
            if control.in_state:
                self._add(
                    _name(key, control.unit), control.label, device.state.get(key), device=name
                )

    def _add(
        self, name: str, text: str, value: object, kind: str = "gauge", /, **labels: str
    ) -> None:
        """A value that is missing has no sample, rather than a false one."""
        value = len(value) if isinstance(value, list) else value
        if isinstance(value, int | float):
            name = f"sunwire_{name}"
            family = self._families.setdefault(name, Metric(name, text, kind))
            family.add_sample(name + "_total" * (family.type == "counter"), labels, float(value))


def _name(key: str, unit: str | None) -> str:
    return f"{key}_{_SUFFIXES[unit]}" if unit in _SUFFIXES else key
