import os
from argparse import Namespace
from dataclasses import replace

from sunwire.config.load import find, load
from sunwire.config.model import Mqtt
from sunwire.schema.errors import SunwireError
from sunwire.service import state_file
from sunwire.service.daemon import Daemon
from sunwire.state import store

# This is enough for a first poll and a few tries through a slow Wi-Fi logger.
_PATIENCE = 60  # s


async def run(args: Namespace) -> int:
    config = load(find(args.config).absolute(), with_password=False)
    # The broker is not asked, and its key may be one that only the service is given.
    config = replace(config, mqtt=Mqtt(base_topic=config.mqtt.base_topic))
    path = state_file.path_for(config)
    try:
        path.stat()
        os.close(store.lock(path))
    except FileNotFoundError:
        print(f"Nothing is on record to put back, since there is no {path}.")
        return 0
    except BlockingIOError:
        raise SunwireError(
            "sunwire is running; stop it first, as with: sudo systemctl stop sunwire"
        ) from None
    except OSError as error:
        raise SunwireError(f"{path}: {error.strerror}; use sudo") from None
    if leftovers := await Daemon(config, trace=args.trace).put_everything_back(_PATIENCE):
        raise SunwireError("\n".join(leftovers))
    print("All that commands had overwritten is put back.")
    return 0
