"""Which state file a configuration has.

The file is named after the base topic, so that two daemons can share a folder. But a base topic is
only a label: after a change of it, the daemon must find the file that it had before.
"""

import contextlib
import os
from pathlib import Path
from typing import Any

import structlog

from sunwire.config.model import DEFAULT_BASE_TOPIC, Config
from sunwire.mqtt.discovery import instance_name
from sunwire.service import plan
from sunwire.state import store
from sunwire.state.store import Store

log = structlog.get_logger()


def path_for(config: Config) -> Path:
    base = config.mqtt.base_topic
    name = "state" if base == DEFAULT_BASE_TOPIC else f"state-{instance_name(base)}"
    return config.state_dir / f"{name}.json"


def open_store(config: Config) -> Store:
    path = path_for(config)
    with contextlib.suppress(OSError):  # the store names the trouble with the folder
        others = [] if path.exists() else config.state_dir.glob("state*.json")
        for other in sorted(others, key=lambda each: each.stat().st_mtime, reverse=True):
            if _take_over(other, path, config):
                log.info("going on with the state of another base topic", was=str(other))
                break
    return Store(path, config.path)


def _take_over(other: Path, path: Path, config: Config) -> bool:
    try:
        lock = store.lock(other)
    except OSError:
        return False  # its daemon is running
    try:
        content = store.peek(other)
        if content is None or not _is_ours(content, config):
            return False
        other.rename(path)
        return True
    finally:
        os.close(lock)


def _is_ours(content: store.Content, config: Config) -> bool:
    """Whether this configuration wrote it, and not that of a second daemon which is stopped.

    In containers, two configurations can have one path. So a device must be the same as well.
    """
    if content.config and content.config != str(config.path) and Path(content.config).exists():
        return False
    addresses = [[*address] for address in plan.addresses(config).values() if address]

    def is_configured(device_id: str, saved: dict[str, Any]) -> bool:
        if "address" in saved:
            return saved["address"] in addresses
        device = config.devices.get(device_id)  # version 2 of the file has no addresses
        return device is not None and device.table.driver == saved.get("driver")

    return any(is_configured(device_id, saved) for device_id, saved in content.devices.items())
