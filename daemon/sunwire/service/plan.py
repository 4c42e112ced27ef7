"""The parts that a configuration calls for, and what each of them depends on."""

import contextlib
from importlib.util import find_spec
from pathlib import Path

from sunwire.config.model import DEFAULT_BASE_TOPIC, Config
from sunwire.mqtt.discovery import instance_name
from sunwire.mqtt.tls import tls_context
from sunwire.schema.errors import ConfigError

# No device can have one of these as its id.
BRIDGE, SITE, PAGE, SERVER = "bridge", "site", "[http]", "[modbus_server]"


def parts(config: Config) -> dict[str, object]:
    """By name. A reload keeps the parts for which this stays equal."""
    found: dict[str, object] = dict(config.devices)
    grid_topic = config.site and config.site.table.grid_topic
    found[BRIDGE] = (config.mqtt, config.homeassistant, config.state_dir, grid_topic, _ages(config))
    if config.site:
        found[SITE] = (config.site, config.devices)
    if config.http:
        found[PAGE] = (config.http, config.site, config.devices)
    if config.server:
        found[SERVER] = (
            config.server,
            [found[unit.device] for unit in config.server.units.values()],
        )
    return found


def home(config: Config) -> object:
    """Where its topics are."""
    return config.mqtt.address, config.mqtt.base_topic


def address(config: Config, name: str) -> str:
    device = config.devices.get(name)
    return f"{device.port.key} {device.table.unit}" if device else name


def state_file(config: Config) -> Path:
    base = config.mqtt.base_topic
    name = "state" if base == DEFAULT_BASE_TOPIC else f"state-{instance_name(base)}"
    return config.state_dir / f"{name}.json"


def has_web() -> bool:
    return bool(find_spec("aiohttp") and find_spec("prometheus_client"))


def verify(config: Config) -> None:
    """Raises what would otherwise show only when a part is built."""
    tls_context(config.mqtt)
    if config.http and not has_web():
        raise ConfigError(
            '[http] needs the `web` extra; install it (pip install ".[web]"), or remove the table'
        )


def _ages(config: Config) -> list[float] | None:
    """A certificate that was renewed takes a new connection."""
    with contextlib.suppress(OSError):
        return [file.stat().st_mtime for file in config.mqtt.certificates]
    return None
