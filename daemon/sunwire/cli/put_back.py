from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from sunwire.config.load import find, load
from sunwire.config.model import Config, Mqtt
from sunwire.schema.errors import SunwireError
from sunwire.service import confinement, control_socket
from sunwire.service.daemon import Daemon

# This is enough for a first poll and a few tries through a slow Wi-Fi logger.
_PATIENCE = 60  # s


async def run(args: Namespace) -> int:
    path = find(args.config).absolute()
    config = _load(path)
    if await control_socket.ask_for_status(path):
        raise SunwireError(
            "sunwire is running; stop it first, as with: sudo systemctl stop sunwire"
        )
    if not _has_state_file(config.state_dir):
        print(f"Nothing is on record to put back, since {config.state_dir} has no state file.")
        return 0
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


def _has_state_file(folder: Path) -> bool:
    """That of an earlier base topic counts too, since a start would go on with it."""
    try:
        return any(each.match("state*.json") for each in folder.iterdir())
    except FileNotFoundError:
        return False
    except OSError as error:
        raise SunwireError(f"{folder}: {error.strerror}; use sudo") from None
