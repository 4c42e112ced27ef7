"""The tables of the configuration, with their defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import time
from ipaddress import IPv4Network, IPv6Network, ip_address
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct, field

from sunwire import drivers
from sunwire.drivers.base import Framing
from sunwire.line.line import Port
from sunwire.schema.controls import Access, Control

Text = Annotated[str, Meta(min_length=1)]
PortNumber = Annotated[int, Meta(ge=1, le=65535)]
DEFAULT_BASE_TOPIC = "sunwire"
MODBUS_PORT = 502
MODBUS_PORTS = (MODBUS_PORT, 1502)  # Kostal and SolarEdge use the second.
LOGGER_PORT = 8899
GRID_TIMEOUT = 11
EXPORT_LIMIT, VERIFY = "export_limit", "verify"  # the sources of their claims
SITE, SCHEDULE = "site", "schedule"  # the ids of the devices that are sunwire's own


class MqttTable(Struct, frozen=True):
    host: Text = "localhost"
    port: PortNumber | None = None
    username: str | None = None
    password: str | None = None
    password_file: Text | None = None
    client_id: Text | None = None
    tls: bool = False
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    base_topic: Text = DEFAULT_BASE_TOPIC
    value_topics: bool = False

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)


class Mqtt(MqttTable, frozen=True):
    password_place: str = "`password` in [mqtt]"  # for the message about a refused login

    @property
    def certificates(self) -> list[Path]:
        return [Path(each) for each in (self.ca_file, self.cert_file, self.key_file) if each]

    def __repr__(self) -> str:
        return "{}:{}".format(*self.address)  # never the password


class HomeAssistant(Struct, frozen=True):
    enabled: bool = True
    prefix: Text = "homeassistant"


class Http(Struct, frozen=True):
    listen: Text = "127.0.0.1:8480"
    setup: bool = False
    hosts: tuple[Text, ...] = ()


class PageConfig(NamedTuple):
    address: tuple[str, int]
    has_setup: bool = False
    hosts: tuple[str, ...] = ()  # Set-up may also be opened under these names.


class DeviceTable(Struct, frozen=True):
    """The keys that every driver takes."""

    driver: Text
    name: Text | None = None
    host: Text | None = None
    port: PortNumber | None = None
    framing: Framing | None = None
    serial: Text | None = None
    baudrate: Annotated[int, Meta(ge=300, le=4_000_000)] | None = None
    parity: Literal["none", "even", "odd"] | None = None
    stopbits: Literal[1, 2] | None = None
    rs485_rts: bool = False
    unit: Annotated[int, Meta(ge=0, le=255)] = 1
    interval: Annotated[float, Meta(ge=0.001, le=86400)] = 5
    invert: bool = False
    access: Access = "read"
    timeout: Annotated[float, Meta(gt=0, le=300)] | None = None
    pause: Annotated[float, Meta(ge=0, le=60)] = 0
    expire_after: Annotated[float, Meta(gt=0, le=31_622_400)] | None = None
    fallback: dict[str, Any] = {}


@dataclass(frozen=True)
class DeviceConfig:
    id: str
    table: DeviceTable
    port: Port
    framing: Framing
    options: Any  # as the family prepared them

    @property
    def name(self) -> str:
        return self.table.name or self.id

    @property
    def possible_controls(self) -> Mapping[str, Control] | None:
        """None if only the device itself can tell."""
        return drivers.family(self.table.driver).controls(self.options)

    def may_have(self, control: str) -> bool:
        controls = self.possible_controls
        return controls is None or control in controls

    @property
    def stores_limit(self) -> bool:
        """Whether it may have a power limit that wears its permanent memory."""
        controls = self.possible_controls
        may_have_limit = controls is None or "power_limit" in controls
        return may_have_limit and drivers.family(self.table.driver).stores_limit


class ExportLimit(Struct, frozen=True):
    devices: list[str]
    limit: Annotated[float, Meta(ge=0, le=10_000_000)] = 0
    enabled: bool = True
    fallback: Annotated[float, Meta(ge=0, le=100)] = 0
    settle: Annotated[float, Meta(ge=0, le=120)] | None = None
    allow_standby: bool = False
    min_write_interval: Annotated[float, Meta(gt=0, le=86400)] | None = None


class PvTopic(Struct, frozen=True):
    topic: Text
    key: Text | None = None
    scale: Annotated[float, Meta(ge=-1e6, le=1e6)] = 1


class SiteTable(Struct, frozen=True):
    name: Text = "Site"
    devices: list[str] | None = None
    grid_meter: Text | None = None
    grid_topic: Text | None = None
    grid_key: Text | None = None
    grid_export_key: Text | None = None
    grid_scale: Annotated[float, Meta(gt=0, le=1e6)] = 1
    grid_invert: bool = False
    grid_timeout: Annotated[float, Meta(gt=0, le=3600)] | None = None
    pv_topics: tuple[PvTopic, ...] = ()

    @property
    def topics(self) -> list[str]:
        """Those of other programs that it listens to."""
        of_pv = [each.topic for each in self.pv_topics]
        return [self.grid_topic, *of_pv] if self.grid_topic else of_pv


@dataclass(frozen=True)
class SiteConfig:
    table: SiteTable
    export_limit: ExportLimit | None = None
    wearing: frozenset[str] = frozenset()  # devices whose limit may wear their memory

    def sources(self, device_id: str) -> list[str]:
        return (
            [EXPORT_LIMIT] if self.export_limit and device_id in self.export_limit.devices else []
        )

    def role(self, device_id: str) -> Literal["meter", "inverter"] | None:
        """As which kind of device it counts in the site's totals."""
        if device_id == self.table.grid_meter:
            return "meter"
        return "inverter" if self.table.devices is None or device_id in self.table.devices else None


class ServerTable(Struct, frozen=True):
    units: dict[str, Any]
    listen: Text = "0.0.0.0:502"
    allow: list[str] | None = None


class ServedUnit(Struct, frozen=True):
    device: Text
    role: Literal["meter", "pv", "proxy"] | None = field(default=None, name="as")
    model: Literal[203, 213] | None = None
    control: bool = False
    battery_control: bool = False
    min_write_interval: Annotated[float, Meta(gt=0, le=86400)] | None = None


@dataclass(frozen=True)
class ServerConfig:
    address: tuple[str, int]
    allow: list[IPv4Network | IPv6Network] | None
    units: dict[int, ServedUnit]

    def source(self, unit_id: int) -> str:
        """The name under which a unit's clients hold their claim."""
        return f"modbus_unit_{unit_id}"

    def battery_source(self, unit_id: int) -> str:
        """The reserve has a source of its own, since a unit can lose either right alone."""
        return f"{self.source(unit_id)}_battery"

    def sources(self, device_id: str) -> list[str]:
        units = {number: each for number, each in self.units.items() if each.device == device_id}
        return [
            *(self.source(number) for number, unit in units.items() if unit.control),
            *(
                self.battery_source(number)
                for number, unit in units.items()
                if unit.battery_control
            ),
        ]

    def admits(self, peer: str) -> bool:
        return not self.allow or any(ip_address(peer) in network for network in self.allow)


@dataclass(frozen=True)
class Entry:
    """One `[schedule.<id>]`."""

    id: str
    device: str
    start: time  # It and `end` are local. An end that is no later is on the next day.
    end: time
    days: tuple[int, ...]  # Those on which it begins. Monday is 0.
    settings: dict[str, Any]  # Each control, with its value.
    until_soc: float | None

    @property
    def source(self) -> str:
        """The name under which it holds its claims."""
        return f"{SCHEDULE}_{self.id}"

    @property
    def switch(self) -> str:
        """The name of the control that turns it off and on."""
        return f"{self.id}_enabled"


@dataclass(frozen=True)
class Config:
    state_dir: Path
    mqtt: Mqtt
    homeassistant: HomeAssistant
    devices: dict[str, DeviceConfig]
    page: PageConfig | None = None
    site: SiteConfig | None = None
    server: ServerConfig | None = None
    is_state_dir_given: bool = False
    path: Path | None = None  # of the file that it was loaded from, made absolute
    schedule: tuple[Entry, ...] = ()
    problems: tuple[str, ...] = ()  # If its file has any, nothing but `page` is taken from it.

    @property
    def has_setup(self) -> bool:
        return self.page is not None and self.page.has_setup

    @property
    def buses(self) -> list[list[DeviceConfig]]:
        return by_bus(self.devices)


def by_bus(devices: dict[str, DeviceConfig]) -> list[list[DeviceConfig]]:
    buses: dict[str, list[DeviceConfig]] = {}
    for device in devices.values():
        buses.setdefault(device.port.key, []).append(device)
    return list(buses.values())


def split_address(address: str, default_port: int) -> tuple[str, int]:
    """`host`, `host:port`, `[::1]:port` or a bare IPv6 address. Raises ValueError."""
    host = address.strip()
    port = str(default_port)
    if host.count(":") == 1 or "]:" in host:
        host, _, port = host.rpartition(":")
    if not (port.isdecimal() and int(port) <= 65535) or not host or set(host) & set("/ \0"):
        raise ValueError(address)
    return host.strip("[]"), int(port)


def broker_keys(address: str) -> dict[str, str | int]:
    """`host`, and `port` if the address has one, as people type it. Raises ValueError."""
    host, port = split_address(address.strip().removeprefix("mqtt://").rstrip("/"), default_port=0)
    if host.count(":") == 1 or "@" in host:  # An IPv6 address has more colons.
        raise ValueError
    return {"host": host, "port": port} if port else {"host": host}
