"""The configuration and the state file, for a command that works in the daemon's place."""

import os
from dataclasses import replace
from pathlib import Path

from sunwire.config.model import Config
from sunwire.schema.errors import SunwireError
from sunwire.service import confinement, control_socket, state_file
from sunwire.state import store

_RUNNING = "sunwire is running; stop it first, as with: sudo systemctl stop sunwire"


def with_services_state_dir(config: Config) -> Config:
    assert config.path
    if not config.is_state_dir_given and (root := confinement.installed_below(config.path)):
        return replace(config, state_dir=confinement.state_dir(root))
    return config


async def unused_state_file(config: Config) -> Path | None:
    """None if there is none. Raises if a daemon has it."""
    assert config.path
    if await control_socket.ask_for_status(config.path):
        raise SunwireError(_RUNNING)
    if state_file.is_borrowed(config):
        raise SunwireError(state_file.BORROWED)
    try:
        file = state_file.find(config)
        if file:
            os.close(store.lock(file))
    except BlockingIOError:
        raise SunwireError(_RUNNING) from None
    except OSError as error:
        raise SunwireError(f"{config.state_dir}: {error.strerror}; use sudo") from None
    return file
