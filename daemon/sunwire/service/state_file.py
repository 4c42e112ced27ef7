"""Which state file a configuration has.

The file is named after the base topic, so that two daemons can share a folder. But a base topic is
only a label: after a change of it, the daemon must find the file that it had before.
"""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import structlog

from sunwire.config.model import DEFAULT_BASE_TOPIC, Config
from sunwire.mqtt.discovery import instance_name
from sunwire.schema.errors import SunwireError
from sunwire.service import plan
from sunwire.state import store
from sunwire.state.store import Store

BORROWED = "another `sunwire verify` or `put-back` has the state file; let that end first"

log = structlog.get_logger()


def path_for(config: Config) -> Path:
    base = config.mqtt.base_topic
    name = "state" if base == DEFAULT_BASE_TOPIC else f"state-{instance_name(base)}"
    return config.state_dir / f"{name}.json"


def history_beside(state_file: Path) -> Path:
    return state_file.with_name(state_file.stem.replace("state", "history", 1) + ".sqlite")


def move_history(old_state_file: Path, new_state_file: Path) -> None:
    old, new = history_beside(old_state_file), history_beside(new_state_file)
    with contextlib.suppress(OSError):  # There may be none, and nothing depends on it.
        if not new.exists():
            shutil.move(old, new)


class _Earlier(NamedTuple):
    """A file of this configuration, from when it had another base topic."""

    path: Path
    content: store.Content
    # If not, either the addresses have changed too, or it is a second container's, whose
    # configuration has the same path.
    has_same_device: bool


def find(config: Config) -> Path | None:
    """The file that a start would take its units from. Raises OSError if the folder is closed."""
    if (path := path_for(config)).exists():
        return path
    return next((earlier.path for earlier in _earlier_files(config)), None)


@contextlib.contextmanager
def borrowed(config: Config) -> Iterator[None]:
    """A command has the file in the daemon's place. A daemon that starts meanwhile waits for it."""
    try:
        descriptor = store.lock(_mark_of_borrowing(config))
    except BlockingIOError:
        raise SunwireError(BORROWED) from None
    except OSError as error:
        raise SunwireError(f"{config.state_dir}: {error.strerror}; use sudo") from None
    with contextlib.suppress(OSError):  # One that was left behind may be another user's.
        os.fchmod(descriptor, 0o644)  # The service has to read it, and may be another user.
    try:
        yield
    finally:
        _mark_of_borrowing(config).unlink(missing_ok=True)
        os.close(descriptor)


def is_borrowed(config: Config) -> bool:
    try:
        with _mark_of_borrowing(config).open("rb") as mark:
            fcntl.flock(mark, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _mark_of_borrowing(config: Config) -> Path:
    return path_for(config).with_suffix(".borrowed.lock")


def open_store(config: Config) -> Store:
    path = path_for(config)
    units: list[dict[str, Any]] = []
    with contextlib.suppress(OSError):  # the store names the trouble with the folder
        for earlier in _earlier_files(config) if not path.exists() else ():
            if earlier.has_same_device:
                earlier.path.rename(path)
                move_history(earlier.path, path)
                log.info("going on with the state of another base topic", was=str(earlier.path))
                return Store(path, config.path)
            # The file may be another daemon's. So it stays, and the serial numbers decide.
            units += [it["unit"] for it in earlier.content.devices.values() if "unit" in it]
    opened = Store(path, config.path)
    for saved in units:
        if isinstance(saved, dict):
            opened.add_spare_unit(saved)
    return opened


def _earlier_files(config: Config) -> list[_Earlier]:
    """Those in the folder that no other daemon is known to have, the latest first."""
    files = config.state_dir.glob("state*.json")
    found = []
    for file in sorted(files, key=lambda each: each.stat().st_mtime, reverse=True):
        try:
            os.close(store.lock(file))
        except OSError:
            continue  # its daemon is running
        content = store.peek(file)
        if content is None or _is_of_other_configuration(content, config):
            continue
        has_same_device = _has_device_of(content, config)
        if has_same_device or content.config == str(config.path):
            found.append(_Earlier(file, content, has_same_device))
    return found


def _is_of_other_configuration(content: store.Content, config: Config) -> bool:
    named = content.config
    return named is not None and named != str(config.path) and Path(named).exists()


def _has_device_of(content: store.Content, config: Config) -> bool:
    addresses = [[*address] for address in plan.addresses(config).values() if address]

    def is_configured(device_id: str, saved: dict[str, Any]) -> bool:
        if "address" in saved:
            return saved["address"] in addresses
        device = config.devices.get(device_id)  # version 2 of the file has no addresses
        return device is not None and device.table.driver == saved.get("driver")

    return any(is_configured(device_id, saved) for device_id, saved in content.devices.items())
