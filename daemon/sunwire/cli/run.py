from argparse import Namespace

from sunwire.cli.common import stop_signal
from sunwire.config.load import find, load
from sunwire.service.daemon import Daemon


async def run(args: Namespace) -> int:
    stop = stop_signal()
    await Daemon(load(find(args.config)), trace=args.trace).run(stop)
    return 0
