from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from sunwire.cli.stopped_service import unused_state_file, with_services_state_dir
from sunwire.config.load import find, load
from sunwire.config.model import Config, Mqtt
from sunwire.schema.errors import SunwireError
from sunwire.service import state_file
from sunwire.service.daemon import Daemon
from sunwire.state import store

# This is enough for a first poll and a few tries through a slow Wi-Fi logger.
_PATIENCE = 60  # s


async def run(args: Namespace) -> int:
    config = _load(find(args.config).absolute())
    file = await unused_state_file(config)
    if file is None:
        print(f"Nothing is on record to put back, since there is no {state_file.path_for(config)}.")
        print("If the daemon keeps its state elsewhere, name that folder as `state_dir`.")
        return 0
    if store.peek(file) is None:
        raise SunwireError(
            f"{file} is corrupt or from a newer sunwire, so nothing was put back; "
            "check the settings in the maker's app"
        )
    with state_file.borrowed(config):
        leftovers = await Daemon(config, trace=args.trace).put_everything_back(_PATIENCE)
    if leftovers:
        raise SunwireError("\n".join(leftovers))
    print("All that commands had overwritten is put back.")
    return 0


def _load(path: Path) -> Config:
    config = with_services_state_dir(load(path, with_password=False))
    # The broker is not asked, and its key may be one that only the service is given.
    return replace(config, mqtt=Mqtt(base_topic=config.mqtt.base_topic))
