"""Finding and loading the configuration."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec import Struct, structs

from sunwire.config.devices import load_devices
from sunwire.config.model import (
    Config,
    DeviceConfig,
    Entry,
    HomeAssistant,
    Http,
    Mqtt,
    MqttTable,
    PageConfig,
    Text,
    split_address,
)
from sunwire.config.schedule import load_schedule
from sunwire.config.server import load_server
from sunwire.config.site import load_site
from sunwire.schema.errors import ConfigError
from sunwire.tomlfile.checking import Checker
from sunwire.tomlfile.reading import read_table, read_text

_PLACES = (Path("sunwire.toml"), Path("/etc/sunwire/sunwire.toml"))
_TABLES = ("mqtt", "homeassistant", "devices", "http", "site", "modbus_server", "schedule")
OVERRIDES = ("host", "port", "username", "password")
TLS_FILES = ("ca_file", "cert_file", "key_file")
CREDENTIAL = "mqtt_password"  # as the systemd unit names it
_HTTP_PORT = 8480


class _Top(Struct):
    state_dir: Text | None = None


def find(given: str | None) -> Path:
    if named := given or os.environ.get("SUNWIRE_CONFIG"):
        return Path(named)
    for place in _PLACES:
        if os.path.lexists(place):
            return place
    raise ConfigError(
        f"there is no {_PLACES[0]} here and no {_PLACES[1]}; name a file with -c, "
        "or make one with: sunwire scan HOST_OR_PORT > sunwire.toml"
    )


def load(
    path: Path, *, with_password: bool = True, environment: Mapping[str, str] = os.environ
) -> Config:
    """Raises one ConfigError that lists every mistake."""
    return from_tables(path, read_table(path), with_password=with_password, environment=environment)


def from_tables(
    path: Path,
    given: dict[str, Any],
    *,
    with_password: bool = True,
    environment: Mapping[str, str] = os.environ,
) -> Config:
    """As if the file at `path` held these."""
    checker = Checker(path)
    tables = checker.lowered("", given)
    top = checker.convert("", tables, _Top, beside=_TABLES) or _Top()
    mqtt = _mqtt(checker, tables.get("mqtt", {}), with_password, environment)
    assistant = checker.convert("homeassistant", tables.get("homeassistant", {}), HomeAssistant)
    assistant = assistant or HomeAssistant()
    _check_topic(checker, "homeassistant.prefix", assistant.prefix)
    page = load_page(checker, tables["http"]) if "http" in tables else None
    devices: dict[str, DeviceConfig] = {}
    ids: list[str] = []
    if tables.get("devices") or not (page and page.has_setup):
        devices, ids = load_devices(checker, tables.get("devices", {}))
    site = None
    if "site" in tables:
        site = load_site(checker, tables["site"], devices, ids, mqtt.base_topic)
    if not ids:
        site = None  # Its sums would be zeros, where nothing is known.
    served = tables.get("modbus_server")
    server = None if served is None else load_server(checker, served, devices, ids, site)
    schedule: tuple[Entry, ...] = ()
    if "schedule" in tables:
        schedule = load_schedule(checker, tables["schedule"], devices, ids, site)
    checker.finish()
    state_dir = checker.resolve(top.state_dir) if top.state_dir else _default_state_dir()
    # Links are not followed, since an edit may point one to another file.
    absolute = Path(os.path.abspath(path))  # noqa: PTH100
    is_given = bool(top.state_dir)
    return Config(
        state_dir, mqtt, assistant, devices, page, site, server, is_given, absolute, schedule
    )


def _default_state_dir() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(home, "sunwire")


def _mqtt(
    checker: Checker, table: Any, with_password: bool, environment: Mapping[str, str]
) -> Mqtt:
    mqtt = checker.convert("mqtt", table, MqttTable) or MqttTable()
    if mqtt.password is not None and mqtt.password_file:
        checker.note("mqtt", "has both `password` and `password_file`; keep one")
    mqtt = _overridden(checker, mqtt, environment)
    _check_topic(checker, "mqtt.base_topic", mqtt.base_topic)
    if mqtt.host.count(":") == 1 or "/" in mqtt.host:
        checker.note("mqtt.host", "must be a bare name or address; the port goes in `port`")
    tls_files = _tls_files(checker, mqtt)
    file = _password_file(checker, mqtt)
    place = _password_place(checker, mqtt, file, environment)
    mqtt = structs.replace(
        mqtt,
        password=_password(checker, mqtt, file) if with_password else None,
        password_file=str(file) if file else None,
        **tls_files,
    )
    return Mqtt(**structs.asdict(mqtt), password_place=place)


def _tls_files(checker: Checker, mqtt: MqttTable) -> dict[str, str]:
    """The absolute path of each file that is named, by its key."""
    files = {key: str(checker.resolve(name)) for key in TLS_FILES if (name := getattr(mqtt, key))}
    if files and not mqtt.tls:
        checker.note("mqtt", "names certificate files, but TLS is off; add `tls = true`")
    if mqtt.key_file and not mqtt.cert_file:
        checker.note("mqtt", "has a `key_file` without its `cert_file`; add it")
    return files


def _overridden(checker: Checker, mqtt: MqttTable, environment: Mapping[str, str]) -> MqttTable:
    for key in OVERRIDES:
        variable = f"SUNWIRE_MQTT_{key.upper()}"
        if not (value := environment.get(variable)):
            continue
        if value != value.encode(errors="replace").decode():
            checker.note(f"${variable}", "is not valid UTF-8; set it again")
        else:
            parsed = checker.convert(f"${variable}", {key: value}, MqttTable)
            mqtt = structs.replace(mqtt, **{key: getattr(parsed, key)})
    return mqtt


def _password_file(checker: Checker, mqtt: MqttTable) -> Path | None:
    """systemd hands the service a copy of the usual one; `sudo sunwire set` reads the original."""
    usual = checker.resolve(CREDENTIAL)
    if mqtt.password is not None:
        return None
    if mqtt.password_file and checker.resolve(mqtt.password_file) != usual:
        return checker.resolve(mqtt.password_file)
    copy = Path(os.environ.get("CREDENTIALS_DIRECTORY") or usual.parent, CREDENTIAL)
    # With set-up, the service gets no copy, since that would not follow a change on the page.
    file = copy if os.path.lexists(copy) else usual
    return file if mqtt.password_file or (mqtt.username and os.access(file, os.R_OK)) else None


def _password(checker: Checker, mqtt: MqttTable, file: Path | None) -> str | None:
    password = _read_password(checker, file) if file else mqtt.password
    if password and not mqtt.username:
        checker.note("mqtt", "has a password but no `username`; add it")
    return password


def _read_password(checker: Checker, file: Path) -> str | None:
    try:
        return read_text(file).rstrip("\n") or None
    except ConfigError as error:
        checker.note("mqtt.password_file", str(error))
        return None


def _password_place(
    checker: Checker, mqtt: MqttTable, file: Path | None, environment: Mapping[str, str]
) -> str:
    """What to check if the broker refuses the login."""
    usual = checker.resolve(CREDENTIAL)
    if environment.get("SUNWIRE_MQTT_PASSWORD"):
        return "the password in $SUNWIRE_MQTT_PASSWORD"
    if file and str(file.parent) == os.environ.get("CREDENTIALS_DIRECTORY"):
        return f"the password in {usual}, which is read at `sudo systemctl restart sunwire`"
    if file:
        return f"the password in {file}"
    is_unreadable = os.access(usual, os.F_OK) and not os.access(usual, os.R_OK)
    if is_unreadable and mqtt.password is None:
        return f"that you have used sudo, since this user may not read the password in {usual}"
    return f"`password` in [mqtt] of {checker.path}"


def _check_topic(checker: Checker, where: str, topic: str) -> None:
    if set(topic) & set("+#") or topic[0] == "$" or topic[-1] == "/" or not topic.isprintable():
        checker.note(where, "must be a topic without + or #, a leading $ or a trailing /")


def load_page(checker: Checker, table: Any) -> PageConfig:
    """What has a mistake gets its default."""
    http = checker.convert("http", table, Http) or Http()
    listen = f"127.0.0.1:{http.listen}" if http.listen.isdecimal() else http.listen
    try:
        address = split_address(listen, _HTTP_PORT)
    except ValueError:
        checker.note("http.listen", 'must be an address and port such as "127.0.0.1:8480"')
        address = split_address(Http().listen, _HTTP_PORT)
    hosts = tuple(each.strip().lower() for each in http.hosts)
    if any(set(each) & set("/:* ") for each in hosts):
        checker.note("http.hosts", 'must be bare names such as ["solar.example.org"]')
    return PageConfig(address, http.setup, hosts)
