import asyncio
import contextlib
import gc
import signal
from argparse import Namespace

from sunwire.cli.common import stop_signal
from sunwire.config.load import find, load
from sunwire.schema.errors import ConfigError
from sunwire.service.daemon import Daemon

_OBJECTS_PER_DEVICE = 4


async def run(args: Namespace) -> int:
    def reload() -> None:
        with contextlib.suppress(ConfigError):  # the daemon has logged it
            daemon.reload_file()

    stop = stop_signal()
    # A reload reads it by its absolute path, and would otherwise take all other paths for changed.
    path = find(args.config).absolute()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
    config = load(path)
    daemon = Daemon(config, trace=args.trace)
    # Otherwise the polls of a large plant start one collection after another, to find nothing.
    gc.set_threshold(gc.get_threshold()[0] + _OBJECTS_PER_DEVICE * len(config.devices))
    await daemon.run(stop)
    return 0
