"""python -m sunwire.cli.installer STEP FILE ..."""

import argparse
import asyncio
import signal
import sys
from pathlib import Path

from sunwire.cli.installer import page
from sunwire.cli.installer.arrival import report_arrival
from sunwire.cli.installer.broker import set_broker
from sunwire.config.load import load
from sunwire.config.salvage import page_of
from sunwire.schema.errors import SunwireError
from sunwire.service import logs


def main() -> None:
    parser = argparse.ArgumentParser()
    steps = parser.add_subparsers(dest="step", required=True)
    broker = steps.add_parser("set-broker")
    broker.add_argument("file", type=Path)
    broker.add_argument("--broker", default="")
    broker.add_argument("--user", default="")
    broker.add_argument("--new-password", action="store_true", help="it is in the usual file")
    arrival = steps.add_parser("report-arrival")
    arrival.add_argument("file", type=Path)
    arrival.add_argument("--since", type=float, required=True, help="in seconds since 1970")
    arrival.add_argument("--patience", type=float, default=30, help="in seconds")
    for name in ("turn-on-setup", "has-setup", "whats-next"):
        steps.add_parser(name).add_argument("file", type=Path)
    args = parser.parse_args()
    logs.set_up("error", "console")
    try:
        _take_step(args)
    except SunwireError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"{args.file}: {error.strerror}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def _take_step(args: argparse.Namespace) -> None:
    match args.step:
        case "set-broker":
            set_broker(args.file, args.broker, args.user, has_new_password=args.new_password)
        case "report-arrival" if load(args.file).devices:
            print(asyncio.run(report_arrival(args.file, args.since, args.patience)))
        case "turn-on-setup":
            page.turn_on_setup(args.file)
        case "has-setup":
            sys.exit(0 if page_of(args.file).has_setup else 1)
        case "whats-next":
            if load(args.file).devices:
                print("To prove its values on your own plant, run this by day: sunwire verify")
            if page_of(args.file).has_setup:
                print("Open this in a browser:", *page.urls(args.file), sep="\n  ")


main()
