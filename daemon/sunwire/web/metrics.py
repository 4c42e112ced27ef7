"""Prometheus metrics, derived from the schema at each scrape."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from sunwire.energy.counter import CounterCheck
from sunwire.polling.device import Device
from sunwire.schema.controls import CONTROLS
from sunwire.schema.fields import Kind, lookup
from sunwire.web.view import View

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
_OURS = (
    *("broker_connected", "device_up", "device_info", "device_status", "bus_response_seconds"),
    *(
        name + end
        for name in (
            "polls",
            "failed_polls",
            "missed_polls",
            "writes",
            "bus_requests",
            "bus_errors",
        )
        for end in ("", "_total")
    ),
)


class _Series(NamedTuple):
    key: str
    suffix: str | None  # of its unit
    type: str  # "gauge" or "counter"

    def names_taken_by(self, name: str) -> list[str]:
        return [name, f"{name}_total"] if self.type == "counter" else [name]


class Metrics(Collector):
    def __init__(self, view: View) -> None:
        self._view = view
        self._pollers = view.pollers
        site = view.own.site
        self._devices = [poller.device for poller in view.pollers] + ([site] if site else [])
        self._families: dict[str, Metric] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        self._families = {}
        self._add(
            "broker_connected", "Whether the broker is connected", self._view.broker.is_connected
        )
        names = _names(self._devices)
        for device in self._devices:
            self._add_device(device, names)
        for poller in self._pollers:
            name = poller.device.id
            self._add("polls", "Polls begun", poller.counts.begun, "counter", device=name)
            self._add(
                "failed_polls", "Polls that failed", poller.counts.failed, "counter", device=name
            )
            self._add(
                "missed_polls",
                "Polls skipped for lack of time",
                poller.counts.missed,
                "counter",
                device=name,
            )
            writes = poller.device.health.writes
            self._add("writes", "Requests that write", writes, "counter", device=name)
        for line in dict.fromkeys(poller.bus.line for poller in self._pollers):
            health = line.health
            bus = str(line.port)
            self._add("bus_requests", "Requests", health.requests, "counter", bus=bus)
            self._add("bus_errors", "Requests without a reply", health.errors, "counter", bus=bus)
            self._add("bus_response_seconds", "Mean response time", health.response_time, bus=bus)
        return iter(self._families.values())

    def _add_device(self, device: Device, names: dict[_Series, str]) -> None:
        name = device.id
        self._add("device_up", "Whether the device answers", device.online, device=name)
        if identity := device.identity:
            about = {"name": device.name, "kind": identity.kind, "model": identity.model or ""}
            self._add("device_info", "What the device is", 1, "gauge", device=name, **about)
        if status := device.state.get("status"):
            self._add("device_status", "The present status", 1, device=name, status=status)
        shows_counters = self._view.counter_check is not CounterCheck.PENDING
        for series, label in _labelled_series(device):
            field = device.fields.get(series.key)
            is_counter = field is not None and field.is_counter
            if shows_counters or not is_counter:
                value = device.state.get(series.key)
                self._add(names[series], label, value, series.type, device=name)

    def _add(
        self, name: str, text: str, value: object, kind: str = "gauge", /, **labels: str
    ) -> None:
        """A value that is missing has no sample, rather than a false one."""
        value = len(value) if isinstance(value, list) else value
        if isinstance(value, int | float):
            name = f"sunwire_{name}"
            family = self._families.setdefault(name, Metric(name, text, kind))
            sample_name = f"{name}_total" if family.type == "counter" else name
            family.add_sample(sample_name, labels, float(value))


def _labelled_series(device: Device) -> list[tuple[_Series, str]]:
    """One series for each key of the state. Of a field and a control of one key, the control's."""
    by_key = {}
    for key, field in device.fields.items():
        kind = "counter" if field.kind is Kind.LIFETIME else "gauge"
        by_key[key] = (_Series(key, _SUFFIXES.get(field.unit or ""), kind), field.label)
    for key, control in device.controls.items():
        if control.in_state:
            by_key[key] = (_Series(key, _SUFFIXES.get(control.unit or ""), "gauge"), control.label)
    return list(by_key.values())


def _names(devices: Sequence[Device]) -> dict[_Series, str]:
    """Where two keys would share a name, the schema's keeps it, and the other gets `own_`."""
    all_series = {series for device in devices for series, _ in _labelled_series(device)}
    names: dict[_Series, str] = {}
    taken = {*_OURS}
    for series in sorted(all_series, key=_standard_first):
        name = f"{series.key}_{series.suffix}" if series.suffix else series.key
        while not taken.isdisjoint(series.names_taken_by(name)):
            name = f"own_{name}"
        taken.update(series.names_taken_by(name))
        names[series] = name
    return names


def _standard_first(series: _Series) -> tuple[bool, str]:
    return not _is_standard(series.key), str(series)


def _is_standard(key: str) -> bool:
    return key in CONTROLS or lookup(key) is not None
