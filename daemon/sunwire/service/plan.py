"""The parts that a configuration calls for, and what each of them depends on."""

import contextlib
from collections.abc import Mapping
from importlib.util import find_spec
from typing import NamedTuple

from msgspec import structs

from sunwire import drivers
from sunwire.config.model import SCHEDULE, Config
from sunwire.mqtt.tls import tls_context
from sunwire.schema.errors import ConfigError
from sunwire.state.records import Address

# No device can have one of these as its id.
BRIDGE, SITE, PAGE, SERVER = "bridge", "site", "[http]", "[modbus_server]"
SCHEDULE_PART = "[schedule]"  # A device may be called `schedule` where there is none.
NO_WEB_EXTRA = '[http] needs the `web` extra; install it (pip install ".[web]")'


class _BridgeBasis(NamedTuple):
    login: object  # what takes a new connection
    topics: object


def parts(config: Config) -> dict[str, object]:
    """By name. A reload keeps the parts for which this stays equal."""
    found: dict[str, object] = dict(config.devices)
    of_site = config.site.table.topics if config.site else []
    login = (structs.replace(config.mqtt, value_topics=False), _ages(config))
    topics = (config.mqtt.value_topics, config.homeassistant, config.state_dir, of_site)
    found[BRIDGE] = _BridgeBasis(login, topics)
    if config.site:
        found[SITE] = (config.site, config.devices)
    if config.schedule:
        found[SCHEDULE_PART] = (config.schedule, config.site, config.devices)
    if config.server:
        found[SERVER] = (
            config.server,
            [found[unit.device] for unit in config.server.units.values()],
        )
    return found


def keeps_connection(old: Mapping[str, object], new: Mapping[str, object]) -> bool:
    before, after = old[BRIDGE], new[BRIDGE]
    assert isinstance(before, _BridgeBasis) and isinstance(after, _BridgeBasis)
    return before.login == after.login


def home(config: Config) -> object:
    """Where its topics are."""
    return config.mqtt.address, config.mqtt.base_topic


def addresses(config: Config) -> dict[str, Address | None]:
    """Of each id that has topics. The site and the schedule have none."""
    found: dict[str, Address | None] = {}
    for name, device in config.devices.items():
        table = device.table
        subaddress = drivers.family(table.driver).subaddress(device.options)
        unit = str(table.unit) if subaddress is None else f"{table.unit}/{subaddress}"
        found[name] = Address(table.driver, str(device.port), unit)
    if config.site:
        found[SITE] = None
    if config.schedule:
        found[SCHEDULE] = None
    return found


def has_web() -> bool:
    return bool(find_spec("aiohttp") and find_spec("prometheus_client"))


def has_setup_libraries() -> bool:
    return has_web() and bool(find_spec("argon2"))


def verify(config: Config) -> None:
    """Raises what would otherwise show only when a part is built."""
    tls_context(config.mqtt)
    if config.page and not (has_setup_libraries() if config.has_setup else has_web()):
        raise ConfigError(f"{NO_WEB_EXTRA}, or remove the table")


def _ages(config: Config) -> list[float] | None:
    """A certificate that was renewed takes a new connection."""
    with contextlib.suppress(OSError):
        return [file.stat().st_mtime for file in config.mqtt.certificates]
    return None
