import asyncio
import contextlib
import gc
import signal
from argparse import Namespace
from pathlib import Path

import structlog

from sunwire.cli.common import stop_signal
from sunwire.config.load import find, load
from sunwire.config.model import Config
from sunwire.config.salvage import salvage
from sunwire.schema.errors import ConfigError
from sunwire.service import plan, state_file, supervisor
from sunwire.service.daemon import Daemon

_OBJECTS_PER_DEVICE = 4
_TICK = 1  # s

log = structlog.get_logger()


async def run(args: Namespace) -> int:
    def reload() -> None:
        with contextlib.suppress(ConfigError):  # the daemon has logged it
            daemon.reload_file()

    stop = stop_signal()
    # A reload reads it by its absolute path, and would otherwise take all other paths for changed.
    path = find(args.config).absolute()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # There is nothing to reload yet.
    config = _load(path)
    if not config.problems and state_file.is_borrowed(config):
        await _wait_for_state_file(config, stop)
        if stop.is_set():
            return 0
        config = _load(path)  # The owner may have applied a cure meanwhile.
    daemon = Daemon(config, trace=args.trace)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
    # Otherwise the polls of a large plant start one collection after another, to find nothing.
    gc.set_threshold(gc.get_threshold()[0] + _OBJECTS_PER_DEVICE * len(config.devices))
    await daemon.run(stop)
    return 0


def _load(path: Path) -> Config:
    try:
        config = load(path)
        plan.verify(config)
    except ConfigError as error:
        return salvage(path, error)
    return config


async def _wait_for_state_file(config: Config, stop: asyncio.Event) -> None:
    """Without that file, it would have no counters and take no timed command until a restart."""
    log.warning("waiting for `sunwire verify` or `sunwire put-back` to end")
    while state_file.is_borrowed(config) and not stop.is_set():
        supervisor.notify(f"EXTEND_TIMEOUT_USEC={10 * _TICK * 10**6}")
        await asyncio.sleep(_TICK)
