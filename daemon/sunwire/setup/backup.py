"""A backup: the configuration with its maps and certificates, the counters, and the history.

It is one file of JSON. It has no password and no private key, since it leaves through the browser.
"""

import contextlib
import os
import re
import time
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from sunwire import __version__, drivers
from sunwire.config.editing import Document, table_at
from sunwire.config.model import Config
from sunwire.drivers.register_map.library import MAP_FILE
from sunwire.listening import address_text
from sunwire.schema.errors import ConfigError
from sunwire.setup import reach
from sunwire.setup.draft import (
    Draft,
    Tables,
    has_broker_password,
    is_same_broker,
    keeps_rights,
    named_files,
)
from sunwire.setup.edits import set_broker_password
from sunwire.setup.host import Host
from sunwire.setup.settings import Settings
from sunwire.state import store
from sunwire.tomlfile.reading import MAX_BYTES, read_text
from sunwire.web.history_file import KEPT_MINUTES, Minute

LARGEST = 16 * 2**20  # bytes
_FORMAT = 1
# A # inside quotes begins no comment.
_WITH_A_COMMENT = re.compile(r"""(?P<code>([^#"']|"([^"\\]|\\.)*"|'[^']*')*)#""")
_HEADER = re.compile(r"""\s*\[\s*["']?(?P<name>\w+)""")
_ABOUT_A_SECRET = re.compile(
    r"(?<![a-z])(pass(?!iv|e|through)|pw)|passw|login|secret|token|\S@\S"
    r"|kennwort|wachtwoord|mot de passe|contrase",
    re.IGNORECASE,
)
_OF_A_PRIVATE_KEY = "PRIVATE KEY"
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
    draft = Draft(_without_telling_comments(settings.draft().document))
    set_broker_password(draft, "")
    text = draft.document.text
    state = msgspec.Raw(plant.store.content())
    return _Backup(_FORMAT, __version__, text, _files_of(config, settings.file), state, history)


def _without_telling_comments(document: Document) -> Document:
    """Those in [mqtt] go, and those that speak of a secret, with the lines that continue them."""
    lines = document.text.split("\n")
    is_in_mqtt = is_telling = False
    for index, line in enumerate(lines):
        if header := _HEADER.match(line):
            is_in_mqtt = header["name"].lower() == "mqtt"
        parts = _WITH_A_COMMENT.match(line)
        continues = is_telling and line.lstrip().startswith("#")
        is_telling = bool(parts and (continues or is_in_mqtt or _ABOUT_A_SECRET.search(line)))
        if parts and is_telling:
            tried = [*lines[:index], parts["code"].rstrip(), *lines[index + 1 :]]
            with contextlib.suppress(ConfigError):  # It may be a line of a long text instead.
                if Document(document.file, "\n".join(tried)).tables == document.tables:
                    lines = tried
    return Document(document.file, "\n".join(lines))


def _files_of(config: Config, file: Path) -> dict[str, str]:
    paths = [Path(each) for each in (config.mqtt.ca_file, config.mqtt.cert_file) if each]
    for device in config.devices.values():
        paths += drivers.family(device.table.driver).files(device.options)
    own = [path.resolve() for path in paths if reach.is_own_file(path, file)]
    texts = {str(path.relative_to(file.parent.resolve())): read_text(path) for path in own}
    return {name: text for name, text in texts.items() if _OF_A_PRIVATE_KEY not in text}


async def restore(host: Host, settings: Settings, revision: str, data: bytes) -> list[str]:
    """Returns what the owner should know."""
    backup, before = _parsed(data), settings.tables()
    state = store.content_of(bytes(backup.state))
    if state is None:
        raise ConfigError(_NO_BACKUP)
    draft = Draft(Document(settings.file, backup.configuration), state=state)
    draft.files = _files_to_write(backup, draft.document, before)
    _keep_this_machine(draft.document, before, host)
    notes = [*_lower_access(draft.document, before), *_keep_password(draft, before)]
    notes += _without_missing_key(draft.document)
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


def _files_to_write(backup: _Backup, document: Document, before: Tables) -> dict[Path, bytes]:
    """Only maps and certificates that it names are written, and over no other kind of file."""
    folder = Path(os.path.realpath(document.file.parent))
    named, replaceable = (
        _maps_and_certificates(it, document.file) for it in (document.tables, before)
    )
    files = {folder / name: text.encode() for name, text in backup.files.items()}
    for path, content in files.items():
        if path not in named:
            raise ConfigError(f"this backup has a file that does not belong into {folder}")
        if os.path.lexists(path) and not _may_replace(path, content, path in replaceable):
            raise ConfigError(f"the backup would overwrite {path}; move that away first")
    return files


def _may_replace(path: Path, content: bytes, is_map_or_certificate: bool) -> bool:
    """A map that is damaged may be no text any more."""
    with contextlib.suppress(OSError, ConfigError):
        if is_map_or_certificate:
            return _OF_A_PRIVATE_KEY.encode() not in path.read_bytes()
        return read_text(path).encode() == content
    return False


def _maps_and_certificates(tables: Tables, file: Path) -> set[Path]:
    named = named_files(tables, file)
    paths = [path for (_, key), path in named.items() if key in ("map", "ca_file", "cert_file")]
    paths += [path / MAP_FILE for (_, key), path in named.items() if key == "map"]
    return {Path(os.path.realpath(path)) for path in paths if reach.is_own_file(path, file)}


def _without_missing_key(document: Document) -> list[str]:
    """Otherwise nothing at all could be restored."""
    named = named_files(document.tables, document.file)
    paths = [named[key] for key in (("mqtt", "key_file"), ("mqtt", "cert_file")) if key in named]
    if not paths or os.access(paths[0], os.R_OK):
        return []
    document.update(("mqtt",), {"cert_file": None, "key_file": None})
    return ["No backup has a private key, so add `cert_file` and `key_file` to [mqtt] again."]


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
        has_password = has_broker_password(before, document.file)
    else:
        set_broker_password(draft, "")
        has_password = False
    is_missing = "username" in new and not has_password
    return ["Type the broker's password again, since no backup has it."] if is_missing else []
