"""A configuration that the page has changed and not yet saved, and what it may not change."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msgspec import Struct

from sunwire.config.devices import load_devices
from sunwire.config.editing import Document, table_at
from sunwire.config.load import CREDENTIAL, TLS_FILES
from sunwire.config.model import SCHEDULE, DeviceConfig, MqttTable
from sunwire.control.ledger import ledger_of
from sunwire.polling.device import Device
from sunwire.schema.controls import CONTROLS, Access
from sunwire.setup import reach
from sunwire.state.store import Content
from sunwire.tomlfile.checking import Checker, Mistake
from sunwire.web.view import View

Tables = dict[str, Any]

_HARMLESS = ("name", "interval", "invert")  # These cannot lead a device's access to other hardware.


@dataclass
class Draft:
    document: Document
    broker_password: str | None = None  # A new one, which is empty if there is to be none.
    files: dict[Path, bytes] = field(default_factory=dict)  # They are saved along with it.
    state: Content | None = None  # That of a backup.


class _Rights(Struct):
    access: Access = "read"


def access_in(table: Tables) -> Access:
    """As the daemon will read it, however it is spelt."""
    rights = Checker(Path()).convert("", table, _Rights)
    return rights.access if rights else "read"


def keeps_rights(before: Tables, after: Tables) -> bool:
    """Whether a device's table has installer access only where the owner has written that."""

    def essentials(table: Tables) -> Tables:
        return {key: value for key, value in table.items() if key not in _HARMLESS}

    return access_in(after) != "installer" or essentials(before) == essentials(after)


def is_same_broker(before: Tables, after: Tables) -> bool:
    def where(tables: Tables) -> object:
        mqtt = Checker(Path()).convert("", table_at(tables, "mqtt"), MqttTable) or MqttTable()
        return mqtt.address, mqtt.tls

    return where(before) == where(after)


def has_broker_password(tables: Tables, file: Path) -> bool:
    mqtt, usual = table_at(tables, "mqtt"), file.with_name(CREDENTIAL)
    is_in_usual_file = os.access(usual, os.F_OK) and usual.stat().st_size > len("\n")
    return is_in_usual_file or bool(mqtt.get("password") or mqtt.get("password_file"))


def oversteps(before: Tables, draft: Draft, file: Path, view: View) -> list[Mistake]:
    """This comes before the draft is loaded, since loading opens the files that it names."""
    after = draft.document.tables
    return [
        *_raised_access(before, after),
        *_installers_entries(before, after, view),
        *_foreign_files(before, after, file),
        *_password_to_another_broker(before, draft, file),
    ]


def _raised_access(before: Tables, after: Tables) -> Iterator[Mistake]:
    for name in table_at(after, "devices"):
        if not keeps_rights(table_at(before, "devices", name), table_at(after, "devices", name)):
            cure = "edit the configuration file for that"
            yield Mistake(
                f"devices.{name}.access",
                f"the page cannot give installer access, or move it to another address; {cure}",
            )


def _installers_entries(before: Tables, after: Tables, view: View) -> Iterator[Mistake]:
    """The schedule would otherwise be a way to the grid settings of a device with that access."""
    offered = {device.id: device.controls for device in view.devices}
    for name in table_at(after, SCHEDULE):
        old, new = table_at(before, SCHEDULE, name), table_at(after, SCHEDULE, name)
        device = str(new.get("device"))
        if access_in(table_at(after, "devices", device)) != "installer":
            continue
        for key, value in table_at(new, "set").items():
            control = offered.get(device, {}).get(key) or CONTROLS.get(key)
            is_as_before = old.get("device") == device and table_at(old, "set").get(key) == value
            if not (is_as_before or (control and control.access == "control")):
                yield Mistake(f"{SCHEDULE}.{name}.set.{key}", "the page has only everyday controls")


def _foreign_files(before: Tables, after: Tables, file: Path) -> Iterator[Mistake]:
    known = named_files(before, file)
    for (where, key), path in named_files(after, file).items():
        if known.get((where, key)) == path:
            continue
        if key == "serial" and not reach.is_serial_port(path):
            cure = "plug its adapter in, or name one such as /dev/ttyUSB0"
            yield Mistake(f"{where}.{key}", f"is no serial port; {cure}")
        elif key != "serial" and not reach.is_own_file(path, file):
            yield Mistake(f"{where}.{key}", f"the page can only name a file in {file.parent}")


def named_files(tables: Tables, file: Path) -> dict[tuple[str, str], Path]:
    """By the table and the key that name each. A built-in map is taken for a file too."""
    places: list[tuple[str, Tables, tuple[str, ...]]]
    places = [("mqtt", table_at(tables, "mqtt"), (*TLS_FILES, "password_file"))]
    for name in table_at(tables, "devices"):
        places.append((f"devices.{name}", table_at(tables, "devices", name), ("map", "serial")))
    return {
        (where, key): Checker(file).resolve(str(table[key]))
        for where, table, keys in places
        for key in keys
        if key in table
    }


def _password_to_another_broker(before: Tables, draft: Draft, file: Path) -> Iterator[Mistake]:
    """Otherwise, whoever is logged in could have it sent to a broker of their own."""
    if is_same_broker(before, draft.document.tables):
        return
    if os.environ.get("SUNWIRE_MQTT_PASSWORD"):
        problem = "the password is in $SUNWIRE_MQTT_PASSWORD, so change the broker in the file"
        yield Mistake("mqtt.host", problem)
    elif draft.broker_password is None and has_broker_password(before, file):
        yield Mistake("mqtt.password", "type the password again, since the broker is another one")


def stranded_commands(before: Tables, after: Tables, file: Path, view: View) -> Iterator[Mistake]:
    """A mistake for each device whose running command could not be undone with `after`.

    It opens the maps that `after` names, so check `oversteps` first.
    """
    commanded = [poller for poller in view.pollers if _has_command_to_undo(poller.device)]
    if not commanded:
        return
    sound, _ = load_devices(Checker(file), table_at(after, "devices"))
    for poller in commanded:
        device = poller.device
        if config := sound.get(device.id):
            is_safe = config.table.access != "read" and _way(config) == _way(poller.config)
            need = "its access, address and map must stay"
        else:
            # A table with a mistake is not applied, and is judged when it is mended.
            old, new = (table_at(each, "devices", device.id) for each in (before, after))
            is_safe = bool(new) and new == old
            need = "its settings must have no mistake" if new else "it must stay"
        if not is_safe:
            problem = f"{device.name} is under a command, so {need}"
            yield Mistake(f"devices.{device.id}", f"{problem}; end that first, under Control")


def _has_command_to_undo(device: Device) -> bool:
    """One that is offline may have moved or be gone for good, so that has to be possible."""
    may_answer = device.online or device.awaits_first_poll
    return may_answer and device.access != "read" and bool(ledger_of(device).groups)


def _way(device: DeviceConfig) -> object:
    """All that decides which unit a write reaches, and what it means there."""
    return device.port, device.framing, device.table.driver, device.table.unit, device.options
