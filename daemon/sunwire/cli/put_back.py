import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from sunwire.config.load import find, load
from sunwire.config.model import Config, Mqtt
from sunwire.schema.errors import SunwireError
from sunwire.service import confinement, control_socket, state_file
from sunwire.service.daemon import Daemon
from sunwire.state import store

# This is enough for a first poll and a few tries through a slow Wi-Fi logger.
_PATIENCE = 60  # s
_RUNNING = "sunwire is running; stop it first, as with: sudo systemctl stop sunwire"


async def run(args: Namespace) -> int:
    config = _load(find(args.config).absolute())
    try:
        file = await _unused_state_file(config)
    except OSError as error:
        raise SunwireError(f"{config.state_dir}: {error.strerror}; use sudo") from None
    if file is None:
        print(f"Nothing is on record to put back, since there is no {state_file.path_for(config)}.")
        print("If the daemon keeps its state elsewhere, name that folder as `state_dir`.")
        return 0
    if store.peek(file) is None:
        raise SunwireError(
            f"{file} is corrupt or from a newer sunwire, so nothing was put back; "
            "check the settings in the maker's app"
        )
    if leftovers := await Daemon(config, trace=args.trace).put_everything_back(_PATIENCE):
        raise SunwireError("\n".join(leftovers))
    print("All that commands had overwritten is put back.")
    return 0


def _load(path: Path) -> Config:
    config = load(path, with_password=False)
    if not config.is_state_dir_given and (root := confinement.installed_below(path)):
        config = replace(config, state_dir=confinement.state_dir(root))
    # The broker is not asked, and its key may be one that only the service is given.
    return replace(config, mqtt=Mqtt(base_topic=config.mqtt.base_topic))


async def _unused_state_file(config: Config) -> Path | None:
    assert config.path
    if await control_socket.ask_for_status(config.path):
        raise SunwireError(_RUNNING)
    file = state_file.find(config)
    if file:
        try:
            os.close(store.lock(file))
        except BlockingIOError:
            raise SunwireError(_RUNNING) from None
    return file
