import os
import sys
from argparse import Namespace

from sunwire.config.load import find
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.service import control_socket


async def run(args: Namespace) -> int:
    path = find(args.config)
    process = os.environ.get("MAINPID", "")  # systemd sets this for the unit's ExecReload
    outcome = await control_socket.ask_to_reload(
        path, int(process) if process.isdecimal() else None
    )
    if outcome is None:
        raise SunwireError(
            f"no running sunwire has answered for {path}; start it, or name its file with -c"
        )
    if outcome.problems:
        raise ConfigError("The daemon goes on as it was, and has not reloaded:", *outcome.problems)
    print(f"Reloaded. Changed: {', '.join(outcome.changed) or 'nothing'}.")
    if not outcome.has_broker:
        print("It has no connection to the broker; its log says why.", file=sys.stderr)
    return 0
