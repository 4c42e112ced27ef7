"""A backup: the configuration with its maps and certificates, the counters, and the history.

It is one file of JSON. It has no password and no private key, since it leaves through the browser.
"""

import re
import time
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from sunwire import __version__, drivers
from sunwire.config.editing import Document, table_at
from sunwire.config.model import Config
from sunwire.listening import address_text
from sunwire.schema.errors import ConfigError
from sunwire.setup import reach
from sunwire.setup.draft import Draft, Tables, is_same_broker, keeps_rights
from sunwire.setup.edits import set_broker_password
from sunwire.setup.host import Host
from sunwire.setup.settings import Settings
from sunwire.state import store
from sunwire.tomlfile.reading import MAX_BYTES, read_text
from sunwire.web.history_file import KEPT_MINUTES, Minute

LARGEST = 16 * 2**20  # bytes
_FORMAT = 1
_PASSWORD_IN_A_COMMENT = re.compile(r"(?im)(#.*?password\W*[=:]).*")
_NO_BACKUP = "this is no backup of sunwire's, or it is damaged; choose a sunwire-backup file"


class _Format(Struct):
    backup: int


class _Backup(_Format):
    sunwire_version: str
    configuration: Annotated[str, Meta(max_length=MAX_BYTES)]
    files: Annotated[dict[str, str], Meta(max_length=100)]  # By their paths in its folder.
    state: msgspec.Raw  # The state file.
    history: list[Minute]


async def make(host: Host, settings: Settings) -> Struct:
    minute = int(time.time() // 60)
    history = await host.history.between(minute - KEPT_MINUTES, minute + 1)
    config, plant = settings.loaded().config, host.plant()
    if config is None or plant is None:
        raise ConfigError("the configuration has a mistake; mend that first")
    draft = settings.draft()
    set_broker_password(draft, "")
    text = _PASSWORD_IN_A_COMMENT.sub(r"\1", draft.document.text)
    state = msgspec.Raw(plant.store.content())
    return _Backup(_FORMAT, __version__, text, _files_of(config, settings.file), state, history)


def _files_of(config: Config, file: Path) -> dict[str, str]:
    paths = [Path(each) for each in (config.mqtt.ca_file, config.mqtt.cert_file) if each]
    for device in config.devices.values():
        paths += drivers.family(device.table.driver).files(device.options)
    own = [path.resolve() for path in paths if reach.is_own_file(path, file)]
    texts = {str(path.relative_to(file.parent.resolve())): read_text(path) for path in own}
    return {name: text for name, text in texts.items() if "PRIVATE KEY" not in text}


async def restore(host: Host, settings: Settings, revision: str, data: bytes) -> list[str]:
    """Returns what the owner should know."""
    backup, before = _parsed(data), settings.tables()
    state = store.content_of(bytes(backup.state))
    if state is None:
        raise ConfigError(_NO_BACKUP)
    draft = Draft(Document(settings.file, backup.configuration), state=state)
    draft.files = _named_files(backup, draft.document)
    _keep_this_machine(draft.document, before, host)
    notes = [*_lower_access(draft.document, before), *_keep_password(draft, before)]
    plant = host.plant()
    if plant and not plant.store.devices.keys().isdisjoint(state.devices):
        notes.append("The counters go on as they are here, so that no energy history leaps.")
    await settings.save(revision, draft)
    await host.history.take_backup(backup.history)
    return notes


def _parsed(data: bytes) -> _Backup:
    try:
        if msgspec.json.decode(data, type=_Format).backup > _FORMAT:
            raise ConfigError("this backup is from a newer sunwire; upgrade first")
        return msgspec.json.decode(data, type=_Backup)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        raise ConfigError(_NO_BACKUP) from None


def _named_files(backup: _Backup, document: Document) -> dict[Path, bytes]:
    """Only maps and certificates that its configuration names are written."""
    tables, folder = document.tables, document.file.parent
    mqtt = table_at(tables, "mqtt")
    maps = [table_at(tables, "devices", name).get("map") for name in table_at(tables, "devices")]
    names = [
        *maps,
        *(f"{each}/map.toml" for each in maps),
        mqtt.get("ca_file"),
        mqtt.get("cert_file"),
    ]
    paths = [folder / name for name in names if isinstance(name, str)]
    named = {path.resolve() for path in paths if reach.is_own_file(path, document.file)}
    files = {folder.resolve() / name: text.encode() for name, text in backup.files.items()}
    if not files.keys() <= named:
        raise ConfigError(f"this backup has a file that does not belong into {folder}")
    return files


def _keep_this_machine(document: Document, before: Tables, host: Host) -> None:
    """Another address for the page could lock the owner out."""
    document.update((), {"state_dir": before.get("state_dir")})
    page = host.view().config.page
    assert page
    keys = {"listen": address_text(page.address), "setup": True, "hosts": [*page.hosts] or None}
    document.update(("http",), dict.fromkeys(table_at(document.tables, "http")) | keys)


def _lower_access(document: Document, before: Tables) -> list[str]:
    lowered = [
        name
        for name in table_at(document.tables, "devices")
        if not keeps_rights(
            table_at(before, "devices", name), table_at(document.tables, "devices", name)
        )
    ]
    for name in lowered:
        document.update(("devices", name), {"access": "control"})
    return [
        f"{name} has lost its installer access, which only the file can give." for name in lowered
    ]


def _keep_password(draft: Draft, before: Tables) -> list[str]:
    """The stored one stays if it is for the same login at the same broker."""
    document = draft.document
    old, new = table_at(before, "mqtt"), table_at(document.tables, "mqtt")
    if is_same_broker(before, document.tables) and old.get("username") == new.get("username"):
        if old or new:
            document.update(("mqtt",), {key: old.get(key) for key in ("password", "password_file")})
        return []
    set_broker_password(draft, "")
    return (
        ["Type the broker's password again, since no backup has it."] if "username" in new else []
    )
